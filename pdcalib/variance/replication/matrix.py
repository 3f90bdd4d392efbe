"""Replicate weights on the rows of the frame at hand."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, divide, is_identity
from pdcalib.columns import rules
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.numerals import is_numeric, read_numbers
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units, with_true_zeros
from pdcalib.columns.weight_tables import locate_weights
from pdcalib.design.stages import Clusters, Sample
from pdcalib.parallel import Workers
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.replication.replicates import (
    CELLS_AT_ONCE,
    Provenance,
    Replicates,
    column_slices,
    first_replicate_maker,
    known_provenance,
    provenance_and_frame,
    shape_of,
    weights_of,
    with_provenance,
)

# Smaller frames are checked anew in no time.
_LEAST_CELLS = 1_000_000
# A judgement: a copy of a weight that was stored with fewer digits differs by less than this share.
_SAME_WEIGHT = 1e-3
_ROWS_GLANCED_AT = 2000


class Scan(NamedTuple):
    """`means` as in `ReplicateMatrix`, and whether the cells can be used as they stand."""

    means: Floats
    is_clean: bool


@dataclass
class CheckMemory:
    """What checks of large replicates have shown, which holds while no cell changes.

    Attributes
    ----------
    fingerprint : each column's sum under the random `multipliers` of the rows
    passed : weights that they were found to belong to, and their clusters under those
    """

    multipliers: Floats
    fingerprint: Floats
    scan: Scan | None = None
    passed: tuple[Floats, Clusters] | None = None

    @classmethod
    def of(
        cls, replicates: Replicates, frame: pd.DataFrame, workers: Workers
    ) -> CheckMemory | None:
        """The memory of these very cells, each of which is read to tell; None for small frames."""
        if frame.size < _LEAST_CELLS:
            return None
        known = replicates._checks
        if known is not None and len(known.multipliers) == len(frame):
            multipliers = known.multipliers
        else:
            known, multipliers = None, np.random.default_rng(0).uniform(1, 2, len(frame))
        fingerprint = _column_sums(frame, multipliers, workers)
        if known is None or not np.array_equal(known.fingerprint, fingerprint):
            known = replicates._checks = cls(multipliers, fingerprint)
        return cast(CheckMemory, known)


def _column_sums(frame: pd.DataFrame, multipliers: Floats, workers: Workers) -> Floats:
    """Each column's sum of products, read in the order of memory; NaN unless it holds numbers."""

    def summed(cells: Floats | None, rows: slice = slice(None)) -> Floats | float:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.nan if cells is None else np.dot(multipliers[rows], cells[rows])

    if (frame.dtypes == np.float64).all() and not frame.iloc[:, 0].to_numpy().flags.contiguous:
        by_stretch = workers.stretches(partial(summed, frame.to_numpy()), *frame.shape)
        return np.asarray(np.array(by_stretch).sum(axis=0))

    def of_column(column: pd.Series) -> Floats | float:
        return summed(read_numbers(column, "")[0] if is_numeric(column) else None)

    columns = [column for _, column in frame.items()]
    return np.array(replace(workers, progress=False).map(of_column, columns, ""))


class ReplicateMatrix:
    """Replicates on the rows of a frame, read some columns at a time so that memory stays small.

    Attributes
    ----------
    made_from : the full-sample weights (rows,) that they belong to, where that is known
    design_clusters : those of the design that they were made from, where that is known
    inputs : the columns that they were made from, where that is known
    inclusion, stated, caveats, fit_caveats, seed : as in `Provenance`, for these rows
    """

    def __init__(self, replicates: Replicates, reader: Reader) -> None:
        self.replicates, self.length = replicates, reader.length
        self._workers = reader.workers
        self._provenance, self._frame = provenance, frame = provenance_and_frame(replicates)
        self.made_from: Floats | None = None
        self.inputs: Sequence[Hashable] | None = None
        self.inclusion: Floats | None = None
        self.design_clusters: Clusters | None = None
        self.stated = provenance is not None and provenance.stated
        self.seed = provenance.seed if provenance else ""
        self.caveats = provenance.caveats if provenance else NO_CAVEAT
        self.fit_caveats = provenance.fit_caveats if provenance else NO_CAVEAT
        if provenance is not None and (
            frame is None or frame.index.equals(provenance.identity.frame.index)
        ):
            rows = provenance.identity.locate(reader, "replicates")
            if known_provenance(replicates):
                self.made_from = provenance.identity.weights[rows]
                self.inputs = provenance.identity.inputs
            if provenance.inclusion is not None:
                self.inclusion = provenance.inclusion[rows]
            self.design_clusters = provenance.clusters and provenance.clusters.of(rows)
        else:
            rows = locate_weights(weights_of(replicates), reader, "replicates")
        made_names = provenance.names if provenance else []
        self.names = list(made_names if frame is None else frame.columns)
        self._rows = None if is_identity(rows, shape_of(replicates)[0]) else rows
        self._last: tuple[slice, Floats] | None = None
        is_whole = frame is not None and self._rows is None
        self._memory = CheckMemory.of(replicates, frame, self._workers) if is_whole else None

    def passed_with(self, weights: Floats) -> Clusters | None:
        """The clusters, if an earlier call showed that the replicates belong to these weights."""
        passed = self._memory and self._memory.passed
        return passed[1] if passed and np.array_equal(passed[0], weights) else None

    def note_passed(self, weights: Floats, clusters: Clusters) -> None:
        if self._memory is not None:
            self._memory.passed = np.array(weights), clusters

    def _slices(self, widest: int) -> list[slice]:
        longest = max(self.length, shape_of(self.replicates)[0])
        return column_slices(len(self.names), min(widest, CELLS_AT_ONCE // longest))

    def blocks(self, widest: int = CELLS_AT_ONCE) -> Iterator[tuple[slice, Floats]]:
        """Slices of the replicates, each with its weights (rows, replicates)."""
        for columns in self._slices(widest):
            if self._last is None or self._last[0] != columns:
                self._last = columns, self._read(columns)
            yield self._last

    def _cells(self, columns: slice) -> pd.DataFrame:
        assert self._frame is not None
        cells = self._frame.iloc[:, columns]
        return cells if self._rows is None else cells.take(self._rows)

    def _read(self, columns: slice) -> Floats:
        if self._frame is None:
            assert self._provenance is not None
            block = self._provenance.make(columns)
            return block if self._rows is None else block[self._rows]
        cells = self._cells(columns)
        return np.asarray(cells.to_numpy(float)) if self._scan.is_clean else _checked_cells(cells)

    @property
    def means(self) -> Floats:
        """The mean of each row's replicates, and an uneven one that tells rows apart, (2, rows)."""
        return self._scan.means

    @cached_property
    def _scan(self) -> Scan:
        """The means are finite only if every weight is, which spares plain numbers that check."""
        if self._memory is not None and self._memory.scan is not None:
            return self._memory.scan
        frame = self._frame
        is_plain = is_clean = frame is not None and all(
            isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in frame.dtypes
        )
        count, means = len(self.names), np.zeros((2, self.length))
        shares = np.array([np.ones(count), np.sqrt(np.arange(2.0, count + 2))])
        shares /= shares.sum(axis=1, keepdims=True)
        for columns in self._slices(CELLS_AT_ONCE):
            if frame is None:
                block = self._read(columns)
            elif is_plain:
                block = self._cells(columns).to_numpy(float)
            else:
                block = _checked_cells(self._cells(columns))
            add = partial(_add_products, means, shares[:, columns], block)
            extremes = np.ravel(self._workers.stretches(add, *block.shape))
            is_clean = is_clean and (self.made_from is not None or _has_true_zeros(block, extremes))
        scan = Scan(with_true_zeros(means), is_clean and bool(np.isfinite(means).all()))
        if self._memory is not None:
            self._memory.scan = scan
        return scan

    def require_constant(self, reader: Reader, units: Units) -> None:
        varies = np.zeros(reader.length, bool)
        for _, block in self.blocks():
            if units.households is not None:
                varies |= rules.varies_in_groups(block, units.households)
        units.collapse(reader, varies, "replicates")

    def refitted(
        self, weights: Floats, identity: RowIdentity, sample: Sample | None, caveats: Caveat
    ) -> Replicates:
        """The replicates that a fit gave, with the `sample` and the `caveats` of that fit."""
        columns = self.names if self._frame is None else self._frame.columns
        frame = pd.DataFrame(weights, identity.frame.index, columns, copy=False)
        clusters = self.design_clusters or (sample.clusters if sample else None)
        stated, make = self.stated or sample is not None, first_replicate_maker(weights)
        lasting = self.caveats | self.fit_caveats
        provenance = Provenance(
            identity, self.names, make, clusters, stated, None, lasting, caveats, self.seed
        )
        return with_provenance(self.replicates, provenance, frame)

    @property
    def knows_clusters(self) -> bool:
        return self.design_clusters is not None

    def clusters(self, weights: Floats) -> Clusters:
        """The design's clusters. Where those are not known, rows that move as one form a PSU."""
        stated = self.replicates.df
        if self.design_clusters is not None:
            return replace(self.design_clusters, most=stated or len(self.names) - 1.0)
        moves = divide(self.means[1], weights, 1.0)
        moves -= 1
        moves *= 1e11
        # A table with room for every row would take longer to clear than to fill.
        psu = pd.factorize(np.rint(moves, out=moves), size_hint=len(self.names))[0]
        psu[moves == 0] = -1
        return Clusters(psu, np.minimum(psu, 0), stated or self._usual_dof(weights))

    def _usual_dof(self, weights: Floats) -> float:
        """The method's degrees of freedom, from the replicates that differ from the weights."""
        method, varies = self.replicates.method, np.zeros(len(self.names), bool)
        some = slice(None, None, self.length // _ROWS_GLANCED_AT + 1)
        for columns, block in self.blocks():
            of_block = np.asarray(_departs(block[some], weights[some, None]).any(axis=0))
            for column in np.flatnonzero(~of_block):
                of_block[column] = _departs(block[:, column], weights).any()
            varies[columns] = of_block
        if method == "jkn":
            return float(max((self.replicates.scale * varies).sum().round(6), 1.0))
        return max(float(varies.sum()) - (method != "jk2"), 1.0)

    def deviations(
        self, under: Callable[[Floats], Floats], estimate: Floats, *, jointly: bool = False
    ) -> Deviations:
        """Each figure's spread over the replicates, leaving out those where it has no value."""
        blocks = []
        scale = np.broadcast_to(self.replicates.scale, len(self.names))
        plain, first, second, mass = np.zeros((4, len(estimate)))
        used = np.zeros(len(estimate), np.intp)
        for columns, block in self.blocks(CELLS_AT_ONCE // len(estimate)):
            deviation = under(block) - estimate[:, None]
            if jointly:
                blocks.append(deviation.copy())
            known = ~np.isnan(deviation)
            deviation[~known] = 0
            used += known.sum(axis=1)
            mass += (known * scale[columns]).sum(axis=1)
            plain += deviation.sum(axis=1)
            first += (deviation * scale[columns]).sum(axis=1)
            second += (deviation**2 * scale[columns]).sum(axis=1)
        shift = divide(plain, used)
        bias = shift**2 * mass
        centred = np.maximum(second - 2 * shift * first + bias, 0)
        spread = centred if self.replicates.center == "mean" else second
        left_out = np.where(np.isnan(estimate), 0, len(scale) - used)
        variance = np.where(used > 0, spread, np.nan)
        deviations = Deviations(variance, shift, divide(bias, second, 0.0), left_out)
        if not jointly:
            return deviations
        each = np.hstack(blocks) - shift[:, None] * (self.replicates.center == "mean")
        failed = tuple(self.names[column] for column in np.flatnonzero(np.isnan(each).all(axis=0)))
        each = np.nan_to_num(each) * np.sqrt(scale)
        return replace(deviations, covariance=each @ each.T, failed=failed)


def _departs(replicate: Floats, weights: Floats) -> Bools:
    return np.abs(replicate - weights) > _SAME_WEIGHT * np.abs(weights)


def _checked_cells(cells: pd.DataFrame) -> Floats:
    hint = " If a blank means a weight of 0, use fillna(0); a skipped replicate cannot be used."
    return with_true_zeros(read_cells(cells, rules.AMOUNT, "replicates=", hint))


def _add_products(sums: Floats, shares: Floats, block: Floats, rows: slice) -> list[float]:
    """Add to the `sums` of these rows, and return their least and greatest cell while at hand."""
    with np.errstate(invalid="ignore"):
        sums[:, rows] += shares @ block[rows].T
    return [block[rows].min(), block[rows].max()]


def _has_true_zeros(block: Floats, extremes: Floats) -> bool:
    """Whether no weight is 0 in all but name. If all are positive, their `extremes` tell."""
    telling = extremes if extremes.min() > 0 else block
    return with_true_zeros(telling) is telling


@dataclass(frozen=True)
class Deviations:
    """Figures over replicates. `shift` is the mean deviation, `share` its part of the variance.

    The `covariance`, and the replicates that `failed` to give any figure, come on request.
    """

    variance: Floats
    shift: Floats
    share: Floats
    left_out: Ints
    covariance: Floats | None = None
    failed: tuple[object, ...] = ()
