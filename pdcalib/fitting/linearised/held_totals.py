"""How firmly each total holds when the sample changes, after ranges, remedies and its error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    divide,
    first_of,
    indicator,
    max_by,
    scale_rows,
    sum_by,
)
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import Controls
from pdcalib.fitting.linearised.ranges import Ranges
from pdcalib.fitting.outcome import Outcome
from pdcalib.solver.regression import squared_sums
from pdcalib.variance.taylor.derivative import TargetErrors

# A miss below this share of a total's size is rounding.
_DUST = 1e-6
_ROUNDS = 50
# The least variance of a total, as a share of Σ (w x)². A count of equal weights has none, but
# distances are measured in standard errors. A judgement: as if the weights varied by 1%.
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class HeldTotals:
    """The totals of a fit, with their misses and how far each can follow the sample.

    The arrays are by control of the problem that was solved, unless they say that they are by the
    user's. `cell_weights` are the solver's, before any recoding.
    """

    outcome: Outcome
    cell_weights: Floats

    @cached_property
    def mixing(self) -> Sparse:
        """Which of the user's totals each control adds up, (the user's controls, controls)."""
        mixing = self.outcome.mixing
        count = self.outcome.solved.n_controls
        return sparse.eye_array(count, format="csr") if mixing is None else mixing

    @cached_property
    def attained(self) -> Floats:
        """The weighted total of each of the user's controls."""
        return self.outcome.as_asked.totals(self.cell_weights)

    @cached_property
    def user_misses(self) -> Floats:
        """How far each of the user's totals lies from its target or range; 0 if met, or soft."""
        asked = self.outcome.as_asked
        misses = np.abs(asked.beyond_leeway(self.attained - asked.targets))
        real = misses > _DUST * asked.sizes(self.cell_weights, asked.targets)
        given_up = (asked.softness == 0) & (self.outcome.given_up != TotalStatus.MET)
        return np.where(real & given_up, misses, 0.0)

    @cached_property
    def misses(self) -> Floats:
        """How far each control lies from the sum of the user's targets; 0 unless given up."""
        asked = self.outcome.as_asked
        excess = self.mixing.T @ (self.attained - asked.targets)
        misses = np.abs(self.outcome.solved.beyond_leeway(excess))
        real = misses > _DUST * (self.mixing.T @ asked.sizes(self.cell_weights, asked.targets))
        return np.where(real & (self.mixing.T @ self.user_misses > 0), misses, 0.0)

    @cached_property
    def is_rescaled(self) -> Bools:
        """Whether each control is missed because a remedy rescaled it."""
        scaled = self.mixing.T @ (1.0 * (self.outcome.given_up == TotalStatus.RESCALED)) > 0
        return np.asarray(scaled & (self.misses > 0))

    @cached_property
    def is_relaxed(self) -> Bools:
        """Whether each control is missed for any other reason."""
        return np.asarray((self.misses > 0) & ~self.is_rescaled)

    @cached_property
    def user_amounts(self) -> Floats:
        """The size of each of the user's targets as a total: for a mean, times its count."""
        return np.abs(self.outcome.encoded.controls.values * self.user_multipliers)

    @cached_property
    def user_multipliers(self) -> Floats:
        """The factor from each of the user's values to the units that it is solved in."""
        encoded, controls = self.outcome.encoded, self.outcome.encoded.controls
        fitted = controls.multipliers(encoded.incidence, self.cell_weights)
        base = controls.multipliers(encoded.incidence, encoded.problem.base)
        return np.abs(np.where(controls.is_ratio, fitted, base))

    @cached_property
    def shift_per_error(self) -> Floats:
        """How far each of the user's totals is moved by an error of 1 in its value.

        Under missing="free", blank rows count in every class by its share, and so move along.
        """
        encoded, moves = self.outcome.encoded, self.user_multipliers.copy()
        spans = encoded.controls.spans()
        for (margin, span), cells in zip(spans, encoded.incidence.uncovered, strict=False):
            if margin.missing == "free":
                regions = margin.regions
                region = regions.of_area[encoded.cell_area[cells]]
                free = sum_by(region, self.cell_weights[cells], regions.size)
                counts = (encoded.incidence.counts.T @ self.cell_weights)[span]
                everyone = sum_by(margin.region, counts, regions.size)
                moves[span] *= 1 - divide(free, everyone, 0.0)[margin.region]
        return moves

    @cached_property
    def uncalibrated_se(self) -> Floats:
        """Roughly the standard error that each of the user's totals would have without the fit."""
        encoded, problem = self.outcome.encoded, self.outcome.as_asked
        squares = squared_sums(problem, encoded.to_cells(self.outcome.weights**2))
        units = encoded.to_cells(1.0 * (encoded.base != 0))
        count = sum_by(problem.unit_component, units, problem.n_components)
        mean_square = divide(self.attained**2, count[problem.control_component], 0.0)
        return np.asarray(np.sqrt(np.maximum(squares - mean_square, _LEAST_VARIANCE * squares)))

    @cached_property
    def ranges(self) -> Ranges:
        """How much room each of the user's totals has in its `within=` range."""
        if self.outcome.as_asked.leeway is None:
            return Ranges.none(self.outcome.as_asked.n_controls)
        return Ranges.of(self.outcome, self.attained, self.user_amounts, self.uncalibrated_se)

    @cached_property
    def stand_in_se(self) -> Floats:
        """The standard error with which each control is linearised as if it were a soft total.

        A range gets that of `Ranges`. A total relaxed by least absolute misses gets its miss, since
        a sample that moved it so far would meet it again.
        """
        linearly = self.is_relaxed & (not self.outcome.policy.least_squares)
        return np.asarray(self.mixing.T @ self.ranges.stand_in_se + self.misses * linearly)

    @property
    def is_free(self) -> Bools:
        """Totals well inside their ranges, which hold nothing back."""
        holding = self.mixing.T @ (1.0 * ~self.ranges.free) > 0
        return np.asarray(self.outcome.solved.is_range & ~holding & (self.misses == 0))

    def tie_breaking_softness(self, diagonal: Floats) -> Floats:
        """A tiny addition to the Hessian's `diagonal`, for each rescaled or relaxed total.

        It decides only which totals give way when the others or the bounds move: rescaled totals in
        proportion to their size, and those with the least squared misses to its square.
        """
        problem, least_squares = self.outcome.solved, self.outcome.policy.least_squares
        amounts = self.mixing.T @ self.user_amounts
        pattern = amounts * self.is_rescaled + amounts**2 * (self.is_relaxed & least_squares)
        component, count = problem.control_component, problem.n_components
        largest = max_by(component, divide(pattern, diagonal, 0.0), count)
        return 1e-8 * divide(pattern, largest[component], 0.0)


def soft_covariance(controls: Controls, se: Floats) -> TargetErrors:
    """The covariance of soft totals, from `se` in the solver's units. Margins are independent."""
    errors = TargetErrors.none(len(se))
    for margin, span in controls.spans():
        if se[span].any():
            placing = indicator(np.arange(span.start, span.stop), len(se))
            errors += _margin_covariance(margin, se[span]).through(placing)
    return errors


def _margin_covariance(margin: BoundMargin, se: Floats) -> TargetErrors:
    """The covariance of one margin. Copies of a value in several areas share one error."""
    soft = np.flatnonzero(se)
    entries = soft if margin.entry is None else margin.entry[soft]
    stated, entry = np.unique(entries, return_inverse=True)
    repeats = sparse.csr_array((se[soft], (entry, soft)), shape=(len(stated), margin.size))
    if margin.kind != "share" or margin.partial:
        return TargetErrors(repeats, np.ones(len(stated)))
    first = soft[first_of(entry, len(stated))]
    whole = sum_by(margin.region, margin.values, margin.regions.size)[margin.region]
    shares = divide(margin.values, whole, 0.0)[first]
    assert margin.se is not None
    return _share_correlations(margin.se[first], shares, margin.region[first]).through(repeats)


def _share_correlations(se: Floats, shares: Floats, table: Ints) -> TargetErrors:
    """The correlations among the errors of shares, which cancel within each `table`.

    The covariance is diag(v) - v v' / Σ v, with v chosen so that its diagonal is se². For
    v = se² / (1 - share), where the search starts, that is the multinomial covariance.
    """
    size = int(table.max()) + 1
    v = se**2 / np.maximum(1 - shares, 1e-6)
    for _ in range(_ROUNDS):
        v *= divide(se**2, v - v**2 / sum_by(table, v, size)[table], 1.0) ** 0.5
    # No such covariance exists if one error exceeds the sum of the others. Their mean then holds.
    reached = sum_by(table, v - v**2 / sum_by(table, v, size)[table], size)
    v *= divide(sum_by(table, se**2, size), reached, 1.0)[table]
    norms = divide(np.ones(1), sum_by(table, v, size) ** 0.5, 0.0)
    sums = scale_rows(indicator(table, size, v / se).T.tocsr(), norms)
    return TargetErrors.independent(np.sqrt(v) / se) + TargetErrors(sums, -np.ones(size))
