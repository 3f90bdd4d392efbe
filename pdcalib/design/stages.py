"""The stages of a sample as arrays, and the variance of a Horvitz-Thompson total at each.

Every stage adds `Σ scale (z - centre)²` to the variance of a total, where z is a unit's part of it.
The units of any stage are called PSUs here.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    Floats,
    Ints,
    Sparse,
    dense,
    divide,
    entry_rows,
    first_of,
    indicator,
    scale_rows,
    sum_by,
)
from pdcalib.columns.codes import group


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One stage's PSUs, in order of stratum and label. Certain PSUs have strata of their own.

    Attributes
    ----------
    psu_of_row : -1 outside the sample
    parent : the PSU of the stage before that each PSU lies in
    probability : each PSU's chance of being drawn at this stage; 0 with replacement
    fpc : each PSU's finite population correction 1 - π, times the chances of the stages before
    centres : (centres, psus), the averages that PSUs are compared with; 0 under Poisson sampling
    """

    psu_of_row: Ints
    stratum_of_psu: Ints
    centre_of_psu: Ints
    parent: Ints
    probability: Floats
    fpc: Floats
    centres: Sparse
    poisson: bool

    @classmethod
    def of_independent_units(cls, fpc: Floats) -> Stage:
        """A stage at which each unit adds `fpc` times the square of its part."""
        zeros = np.zeros(len(fpc), np.intp)
        return cls(
            psu_of_row=np.arange(len(fpc)),
            stratum_of_psu=zeros,
            centre_of_psu=zeros,
            parent=zeros,
            probability=1 - fpc,
            fpc=fpc,
            centres=averages(zeros - 1, 1),
            poisson=True,
        )

    @property
    def n_psus(self) -> int:
        return len(self.stratum_of_psu)

    @property
    def adjusts(self) -> bool:
        """Whether some single PSU is compared with the mean of all."""
        return bool(self.centres.shape[0] > len(self.sizes))

    @cached_property
    def sizes(self) -> Ints:
        """The number of PSUs in each stratum."""
        return np.bincount(self.stratum_of_psu)

    @cached_property
    def scale(self) -> Floats:
        """What each PSU's square is multiplied by: `fpc` × n / (n - 1), or `fpc` if Poisson."""
        if self.poisson:
            return self.fpc
        return self.fpc * divide(self.sizes, self.sizes - 1, 1.0)[self.stratum_of_psu]

    @cached_property
    def by_centre(self) -> Sparse:
        """The matrix (centres, psus) that sums, by `scale`, the PSUs compared with each centre."""
        return indicator(self.centre_of_psu, self.centres.shape[0], self.scale).T.tocsr()

    @cached_property
    def to_centres(self) -> list[Sparse | Floats]:
        """`centres` and `by_centre` transposed, (psus, centres), for totals that come by figure."""
        both = self.centres.T, self.by_centre.T
        return [matrix.toarray() if matrix.shape[1] == 1 else matrix.tocsr() for matrix in both]

    @cached_property
    def mass(self) -> Floats:
        """The sum of `scale` over the PSUs that are compared with each centre."""
        return sum_by(self.centre_of_psu, self.scale, self.centres.shape[0])

    def as_squares(self) -> tuple[Sparse, Floats]:
        """Rows r and signs s such that the variance of PSU totals z is Σ s (r z)²."""
        of_psus = sparse.diags_array(np.sqrt(self.scale), format="csr")
        if self.poisson:
            return of_psus, np.ones(self.n_psus)
        means = scale_rows(self.by_centre, divide(np.ones(1), self.mass, 0.0))
        root = np.sqrt(self.mass)
        # Σ a (z - c)² = Σ a z² - mass × mean² + mass × (mean - c)², for the mean weighted by a.
        rows = [of_psus, scale_rows(means, root), scale_rows((means - self.centres).tocsr(), root)]
        signs = np.repeat([1.0, -1.0, 1.0], [block.shape[0] for block in rows])
        return sparse.vstack(rows, format="csr"), signs

    def covariance(self, totals: Sparse, transposed: Sparse | None = None) -> Floats:
        """The covariances of totals (psus, columns). Unlike `variance`, it subtracts squares."""
        if is_well_filled(totals):
            filled = totals.toarray()
            filled -= (self.centres @ filled)[self.centre_of_psu]
            filled *= np.sqrt(self.scale)[:, None]
            return np.asarray(filled.T @ filled)
        transposed = totals.T.tocsr() if transposed is None else transposed
        means, sums = (transposed @ to_centre for to_centre in self.to_centres)
        crossed = dense(means @ (means * (self.mass / 2) - sums).T)
        squares = (transposed @ scale_rows(totals, self.scale)).toarray()
        return np.asarray(squares + crossed + crossed.T)

    def variance(self, totals: Sparse) -> Floats:
        """The variance of each column of (psus, columns). PSUs without an entry are counted."""
        psu, count, width = entry_rows(totals), totals.nnz, totals.shape[1]
        means = (self.centres @ totals).tocoo()
        centres = np.concatenate([self.centre_of_psu[psu], means.row])
        columns = np.concatenate([totals.indices, means.col])
        cell, cells = group([centres, columns], [len(self.mass), width], len(columns))
        of_entry, averaged, scale = cell[:count], cell[count:], self.scale[psu]
        mean = np.zeros(cells)
        mean[averaged] = means.data
        members = np.bincount(self.centre_of_psu, minlength=len(self.mass))[means.row]
        absent = self.mass[means.row] - sum_by(of_entry, scale, cells)[averaged]
        absent *= np.bincount(of_entry, minlength=cells)[averaged] < members
        present = sum_by(totals.indices, scale * (totals.data - mean[of_entry]) ** 2, width)
        return present + sum_by(means.col, np.maximum(absent, 0) * means.data**2, width)


@dataclass(frozen=True)
class Draw:
    """A stage, with the PSU of each unit. `position` is that of a phase among the adjustments."""

    stage: Stage
    psu: Ints
    position: int = -1

    @cached_property
    def _summing(self) -> Sparse | None:
        if np.array_equal(self.psu, np.arange(self.stage.n_psus)):
            return None
        return indicator(self.psu, self.stage.n_psus).T.tocsr()

    def totals(self, values: Sparse) -> Sparse:
        """The totals (psus, columns) of values (units, columns)."""
        return values if self._summing is None else self._summing @ values


@dataclass(frozen=True)
class Sample:
    """The stages of a sample. It is `stated` if a `SampleDesign` gave it, and not the shorthand."""

    stages: list[Stage]
    stated: bool

    @property
    def is_finite(self) -> bool:
        return bool(self.stages[0].probability.any())

    @cached_property
    def inclusion(self) -> Floats:
        """Each row's probability over all stages; 0 with replacement or outside the sample."""
        chances = [np.append(stage.probability, 0)[stage.psu_of_row] for stage in self.stages]
        return np.asarray(np.prod(chances, axis=0))

    @cached_property
    def clusters(self) -> Clusters:
        """Each row's PSU and stratum. A certain PSU is no draw, so its units take its place."""
        first = self.stages[0]
        if (first.probability < 1).all() and first.psu_of_row.min() >= 0:
            return Clusters(first.psu_of_row, first.stratum_of_psu[first.psu_of_row])
        psu, stratum = np.full((2, len(first.psu_of_row)), -1)
        psus = strata = 0
        for stage in self.stages:
            at_stage = stage.psu_of_row
            drawn = (psu < 0) & (at_stage >= 0) & (stage.probability < 1)[at_stage]
            np.copyto(psu, psus + at_stage, where=drawn)
            np.copyto(stratum, strata + stage.stratum_of_psu[at_stage], where=drawn)
            psus, strata = psus + stage.n_psus, strata + len(stage.sizes)
        return Clusters(psu, stratum)


@dataclass(frozen=True)
class Clusters:
    """Each row's PSU and stratum, or -1 if certain, which give up to `most` degrees of freedom."""

    psu: Ints
    stratum: Ints
    most: float = np.inf

    @cached_property
    def has_single_rows(self) -> bool:
        """Whether no PSU has more than one row."""
        return bool(np.bincount(self.psu + 1)[1:].max(initial=0) <= 1)

    def of(self, rows: Ints) -> Clusters:
        return Clusters(self.psu[rows], self.stratum[rows], self.most)

    def with_separate_units(self, unit: Ints) -> Clusters:
        """These clusters, with a PSU for each certain `unit` that might drop out; others are -1."""
        added = (self.psu < 0) & (unit >= 0)
        psu = np.where(added, self.psu.max() + 1 + unit, self.psu)
        return Clusters(psu, np.where(added, self.stratum.max() + 1, self.stratum), self.most)

    def as_stage(self) -> Stage:
        """A stage at which these PSUs were drawn with replacement."""
        drawn = self.psu >= 0
        psu, stratum = np.full(len(drawn), -1), self.stratum[drawn]
        strata, stratum = np.unique(stratum, return_inverse=True)
        sizes = [len(strata), int(self.psu.max()) + 1]
        psu[drawn], count = group([stratum, self.psu[drawn]], sizes, len(stratum))
        stratum = stratum[first_of(psu[drawn], count)]
        return Stage(
            psu_of_row=psu,
            stratum_of_psu=stratum,
            centre_of_psu=stratum,
            parent=np.zeros(count, np.intp),
            probability=np.zeros(count),
            fpc=np.ones(count),
            centres=averages(stratum, len(strata)),
            poisson=False,
        )

    def dof(self, domain: Ints, size: int, rows: Ints | None = None) -> Floats:
        """Each domain's PSUs less its strata; 0 only if it lies wholly in one PSU.

        Where domains overlap, `rows` has the row of each entry of `domain`.
        """
        entries = self if rows is None else self.of(rows)
        psus = _count_distinct(entries.psu, domain, size, unshared=self.has_single_rows)
        strata = np.minimum(psus, 1)
        if self.stratum.max(initial=0) > 0:
            strata = _count_distinct(entries.stratum, domain, size, unshared=False)
        of_certain = domain[entries.psu < 0]
        certain = np.bincount(of_certain[of_certain >= 0], minlength=size) > 0
        dof = np.where((psus == 1) & ~certain, 0.0, np.maximum(psus - strata, 1))
        if not psus.all():
            # Whatever error such a domain has comes from the rest of the sample.
            drawn, all_strata = (len(np.unique(c[c >= 0])) for c in (self.psu, self.stratum))
            dof[psus == 0] = max(drawn - all_strata, 1) if drawn else np.inf
        return np.asarray(np.minimum(dof, self.most))


def is_well_filled(matrix: Sparse) -> bool:
    """Whether products with it are quicker once it is made dense."""
    return bool(matrix.nnz > np.prod(matrix.shape) / 10)


def averages(codes: Ints, size: int) -> Sparse:
    """The matrix (size, positions) that takes the mean over the positions of each code."""
    shares = divide(np.ones(1), np.bincount(codes[codes >= 0], minlength=size), 0.0)
    return indicator(codes, size, shares[codes]).T.tocsr()


def _count_distinct(codes: Ints, domain: Ints, size: int, *, unshared: bool) -> Ints:
    """How many different codes each domain has, by entry. No two rows have an `unshared` code."""
    if min(domain.min(initial=0), codes.min(initial=0)) < 0:
        inside = (domain >= 0) & (codes >= 0)
        codes, domain = codes[inside], domain[inside]
    if unshared:
        return np.bincount(domain, minlength=size)
    count = int(codes.max(initial=0)) + 1
    if size * count <= 8 * len(codes):
        seen = np.zeros(size * count, bool)
        pairs = np.multiply(domain, count, dtype=np.intp)
        seen[np.add(pairs, codes, out=pairs)] = True
        return np.asarray(np.count_nonzero(seen.reshape(size, -1), axis=1))
    met = indicator(domain, size).T.tocsr() @ indicator(codes, count)
    return np.asarray(np.diff(met.indptr))
