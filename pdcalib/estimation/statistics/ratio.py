"""Totals, means, shares and ratios by domain."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, divide, indicator
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.sums import Domains, Sum, under_replicates
from pdcalib.memory import LastResult
from pdcalib.variance.taylor.linearisation import Influence


@dataclass(frozen=True)
class Ratio(DomainStatistic):
    """Σ w y / Σ w x, with the denominator of each figure's `parent`. For x = 1 it is Hájek's mean.

    Without a denominator it is the total, and without a `parent` both sums are over the same rows.
    `among` is for counts of classes.
    """

    numerator: Sum
    denominator: Sum | None = None
    parent: Ints | None = None
    among: Domains | None = None
    _last_totals: LastResult[list[Floats]] = field(default_factory=LastResult, init=False)
    _last_influence: LastResult[Influence] = field(default_factory=LastResult, init=False)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.numerator.size

    @property
    def sums(self) -> list[Sum]:
        return [self.numerator] if self.denominator is None else [self.numerator, self.denominator]

    @property
    def domains(self) -> Domains:
        rows = self.denominator or self.numerator
        return self.among or Domains(rows.domain, rows.size, self.parent, rows.overlap)

    @property
    def is_proportion(self) -> bool:
        values = self.numerator.values
        of_rows = self.denominator is not None and self.denominator.values is None
        return of_rows and (values is None or bool(((values == 0) | (values == 1)).all()))

    def _by_figure(self, denominators: Floats) -> Floats:
        return denominators if self.parent is None else denominators[self.parent]

    def _of_sums(self, numerators: Floats, denominators: Floats | None = None) -> Floats:
        if denominators is None:
            return numerators
        return divide(numerators, self._by_figure(denominators))

    def under(self, weights: Floats) -> Floats:
        if weights.ndim > 1:
            return self._of_sums(*under_replicates(self.sums, weights))
        return self._of_sums(*self._totals(weights)).copy()

    def _totals(self, weights: Floats) -> list[Floats]:
        """The `sums` under one set of weights. An estimate and its error both ask for them."""
        return self._last_totals.get(
            [weights], lambda: [total.under(weights) for total in self.sums]
        )

    def influences(self, weights: Floats) -> Iterator[Influence]:
        # The differences of the figures often follow their own errors.
        yield self._last_influence.get([weights], lambda: self._influence(weights))

    def _influence(self, weights: Floats) -> Influence:
        """The influence function z = (y - R x) / Σ w x."""
        numerator, denominator = self.numerator, self.denominator
        if denominator is None:
            return Influence.of(numerator.matrix)
        above, below = self._totals(weights)
        reciprocal = divide(np.ones(1), self._by_figure(below), 0.0)
        estimate, of_entry = above * reciprocal, reciprocal.take(numerator.domain)
        values = 1.0 if numerator.entry_values is None else numerator.entry_values
        if self.parent is None:
            unit = 1.0 if denominator.entry_values is None else denominator.entry_values
            linearised = (values - estimate.take(numerator.domain) * unit) * of_entry
            return Influence.of(numerator.matrix_of(linearised))
        loadings = indicator(self.parent, denominator.size, estimate * reciprocal).T.tocsr()
        return Influence(numerator.matrix_of(values * of_entry), denominator.matrix, loadings)

    def rows_counted(self, weights: Floats) -> Ints:
        return self.numerator.of_ones().contributors(weights).astype(np.intp)

    def simple_variance(self, weights: Floats, finite: bool) -> Floats:
        # A total varies as the mean does, times the population.
        numerator, domains = self.numerator, self.domains
        if self.denominator is None and numerator.values is None and self.among is None:
            # A domain's size is no mean over that domain, but over everyone.
            domains = Domains(np.minimum(numerator.domain, 0), 1, np.zeros(numerator.size, np.intp))
        size, rows = domains.sums(weights), domains.sums(1.0 * (weights != 0))
        denominator = self.denominator
        unit = None if denominator is None else denominator.values
        unit = np.ones(len(weights)) if unit is None else unit
        whole = domains.sums(weights * unit)
        centre = divide(numerator.under(weights), whole)
        inside = Sum(numerator.domain, numerator.size)
        values = 1.0 if numerator.values is None else numerator.values
        squares = inside.under(weights * (values - centre[numerator.domain] * unit) ** 2)
        if domains.of_figure is not None:
            outside = domains.sums(weights * unit**2) - inside.under(weights * unit**2)
            squares += centre**2 * outside
        variance = divide(size * squares, rows - 1) * (1 - divide(rows, size) * finite)
        return variance if denominator is None else divide(variance, whole**2)

    def under_sparse(self, runs: Iterable[Sparse], shares: Sparse) -> Floats:
        summing = sparse.hstack([shares @ total.matrix for total in self.sums], format="csr")
        # One NaN among a set's weights makes all its figures NaN.
        by_run = ((run.sum(axis=1), (run @ summing).toarray().T) for run in runs)
        totals = np.hstack([np.where(np.isnan(weight), np.nan, sums) for weight, sums in by_run])
        denominators = None if self.denominator is None else totals[self.size :]
        return self._of_sums(totals[: self.size], denominators).T
