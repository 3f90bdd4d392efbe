"""A calibration as an adjustment, with its derivative and its kinks.

At a kink, another sample would be calibrated by another rule, so that no derivative describes it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdcalib.arrays import (
    Bools,
    Floats,
    Sparse,
    any_by,
    constant,
    divide,
    indicator,
    scale_rows,
    sum_by,
)
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.fitting.linearised.held_totals import HeldTotals, soft_covariance
from pdcalib.fitting.linearised.ranges import FAR
from pdcalib.fitting.outcome import Outcome
from pdcalib.margins.reference_surveys import Survey
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import hessian_diagonal
from pdcalib.variance.caveats import Caveat
from pdcalib.variance.taylor.derivative import (
    Adjustment,
    Derivative,
    EquationTerm,
    Hessian,
    TargetErrors,
)

# A logit fit counts as bounded once some slope, which is 1 at a factor of 1, is below this. It is a
# judgement, which weighs agreement with the textbook's errors against the exact derivative.
_SATURATED = 0.2
# The share of the base weight that may lie on its bounds without a warning. A judgement: the free
# weights must then move four times as far as all would. In the manual's studies, the two worst
# ratios of errors come from a sample with nine tenths on their bounds.
_MOSTLY = 0.75

# How far a total on its edge may move, as a multiple of its standard error, or of half its range
# if that is less. They are judgements, which weigh needless warnings against missing ones.
# A normal total that is clipped at its mean keeps 0.58 of its standard error.
_EDGE_SHIFT = 0.6
# One that is clipped FAR from its mean keeps 0.075.
_FIRM_SHIFT = 0.1
# The jackknife and Fay's method see none of the movement, so all of it is in doubt.
_LOCAL_SHIFT = 1.0

_REWRITTEN = (TotalStatus.DROPPED, TotalStatus.COLLAPSED, TotalStatus.POOLED)


@dataclass(frozen=True)
class CalibrationAdjustment(Adjustment):
    """A solved calibration. Any margins from the sample take it as it was `lag` steps back."""

    outcome: Outcome
    lag: int = 1

    def derivative(self, *, replicated: bool) -> Derivative:
        held, solved, controls = self._held, self.outcome.solved, self.outcome.encoded.controls
        errors = soft_covariance(controls, controls.se * held.shift_per_error).through(held.mixing)
        problem = replace(solved, scale=solved.scale * self._slopes)
        if self._is_altered.any():
            if not replicated:
                errors += TargetErrors.independent(held.stand_in_se)
            softness = problem.softness + held.stand_in_se**2 / self._typical_weight(problem)
            softness = softness + held.tie_breaking_softness(hessian_diagonal(problem))
            problem = replace(problem, softness=softness)
        kept = np.flatnonzero(~held.is_free)
        errors = errors.through(indicator(kept, solved.n_controls).T.tocsr())
        mixing = held.mixing[:, kept]
        derivative = self._derivative(problem.with_controls(kept), mixing, errors)
        return replace(derivative, from_surveys=tuple(self._survey_loadings(mixing)))

    def kinks(self, *, local: bool) -> dict[Caveat, Derivative]:
        shifts = {
            Caveat.RANGE: _range_shifts(self._held, local=local),
            Caveat.REMEDY: _remedy_shifts(self._held),
        }
        kinks = {caveat: self._shifted(shift) for caveat, shift in shifts.items() if shift.any()}
        if (strained := _barely_feasible(self.outcome)).any():
            # The few weights that are free take up all the noise of the totals, and soon are not.
            held = self._held
            noise = (held.mixing.T @ held.uncalibrated_se * strained)[~held.is_free]
            errors = TargetErrors.independent(noise)
            derivative = self.derivative(replicated=True)
            kinks[Caveat.BOUNDS] = replace(derivative, target_errors=errors, from_surveys=())
        return kinks

    def _shifted(self, shifts: Floats) -> Derivative:
        """The derivative with all the user's totals held, and `shifts` as their errors."""
        posed, encoded = self.outcome.posed, self.outcome.encoded
        margin, component = encoded.controls.margin_of, posed.control_component
        family = margin * posed.n_components + component
        doubtful = np.isin(family, family[shifts > 0])
        # Shifted margins are slightly softened, so that the others explain shared variation first.
        softness = posed.softness + 1e-8 * hessian_diagonal(posed) * doubtful
        errors = TargetErrors.independent(shifts)
        derivative = self._derivative(replace(posed, softness=softness), None, errors)
        return replace(derivative, response=encoded.base * encoded.scale)

    def _derivative(
        self, problem: Problem, mixing: Sparse | None, errors: TargetErrors
    ) -> Derivative:
        """The derivative with the Hessian of `problem`. Without `mixing`, targets are fixed."""
        outcome, encoded = self.outcome, self.outcome.encoded
        count = len(encoded.cell_area)
        cells = indicator(encoded.to_units(np.arange(count)), count)
        unrecoded = outcome.weights if outcome.unrecoded is None else outcome.unrecoded
        response = encoded.base * encoded.scale * encoded.to_units(self._slopes[:count])
        # A weight on a limit of its own does not follow the weight that the unit came with.
        factors, slope = (
            divide(weights, encoded.base, 0.0) * ~encoded.bounds.is_on_weight_bound(weights)
            for weights in (unrecoded, outcome.weights)
        )
        terms = [EquationTerm(cells, problem.matrix[:count], unrecoded, factors)]
        follows_base = any(margin.basis in ("base", "area") for margin in encoded.controls.margins)
        if mixing is not None and (follows_base or encoded.controls.keeps_missing):
            terms.append(self._base_targets_term(cells, mixing))
        if mixing is not None and encoded.earlier is not None:
            terms.append(self._sample_targets_term(cells, mixing, encoded.earlier))
        response = response * (unrecoded == outcome.weights)
        root = None if outcome.covariance is None else outcome.covariance.root
        return Derivative(
            hessian=Hessian(problem),
            cells=cells,
            response=response,
            root=root,
            slope=slope,
            pull=response if root is None else root.multiply(root).sum(axis=1),
            retention=None,
            terms=terms,
            target_errors=errors,
        )

    @cached_property
    def _held(self) -> HeldTotals:
        outcome = self.outcome
        if outcome.unrecoded is None:
            return HeldTotals(outcome, outcome.cell_weights)
        return HeldTotals(outcome, outcome.encoded.to_cells(outcome.unrecoded))

    def _survey_loadings(self, mixing: Sparse) -> Iterator[tuple[Survey, Sparse]]:
        """Each reference survey and its loadings, scaled as its estimates have been since."""
        controls = self.outcome.encoded.controls
        for margin, span in controls.spans():
            if (errors := margin.sampling) is not None and errors.survey is not None:
                scale = divide(margin.values, errors.values, 1.0)
                scale *= (self._held.shift_per_error * self._growth)[span]
                yield errors.survey, errors.loadings.tocsr() @ scale_rows(mixing[span], scale)

    @cached_property
    def _is_altered(self) -> Bools:
        """Whether each control is anything but an exact total that holds."""
        solved = self.outcome.solved
        return np.asarray((solved.softness > 0) | solved.is_range | (self._held.misses > 0))

    @cached_property
    def _slopes(self) -> Floats:
        """The regression slopes, which are the exact ones also where targets are estimates."""
        controls = self.outcome.encoded.controls
        margins = controls.margins
        moving = [m.basis == "sample" or bool(m.sampling and m.sampling.survey) for m in margins]
        estimated = self._held.mixing.T @ (1.0 * controls.marked(moving)) > 0
        return _regression_slopes(self.outcome, self._is_altered | estimated)

    def _typical_weight(self, problem: Problem) -> Floats:
        """Σ w² / Σ (regression weights), by control. A variance divided by it is a softness."""
        encoded, count = self.outcome.encoded, problem.n_components
        component = problem.area_component[encoded.unit_area]
        squares = sum_by(component, self.outcome.weights**2, count)
        regressed = sum_by(problem.unit_component, problem.base * problem.scale, count)
        typical = divide(squares, regressed, 1.0)
        return np.where(typical > 0, typical, 1.0)[problem.control_component]

    def _base_targets_term(self, cells: Sparse, mixing: Sparse) -> EquationTerm:
        """The term for targets that come from the base weights, as those of Factors do."""
        encoded, held = self.outcome.encoded, self._held
        counts = encoded.incidence.counts
        before, after = (counts.T @ w for w in (encoded.problem.base, held.cell_weights))
        adding, taking = encoded.controls.through_base(before, after)
        members, rows = cells @ (counts @ adding.T), taking @ scale_rows(mixing, self._growth)
        return EquationTerm(members, rows, -encoded.base, constant(-1, len(encoded.base)), lag=1)

    def _sample_targets_term(self, cells: Sparse, mixing: Sparse, earlier: Floats) -> EquationTerm:
        """The term for targets that come from the `earlier` weights of the sample."""
        controls, counts = self.outcome.encoded.controls, self.outcome.encoded.incidence.counts
        taken = controls.marked([margin.basis == "sample" for margin in controls.margins])
        rows = counts @ scale_rows(mixing, self._growth * taken)
        return EquationTerm(cells, rows, -earlier, constant(-1, len(earlier)), self.lag)

    @property
    def _growth(self) -> Floats:
        """Each total as a multiple of its target, if it is a range or was rescaled; else 1."""
        asked = self.outcome.as_asked
        multiple = asked.is_range | (self.outcome.given_up == TotalStatus.RESCALED)
        return np.where(multiple, divide(self._held.attained, asked.targets, 1.0), 1.0)


def _on_bound(outcome: Outcome) -> Bools:
    """Whether each row of the problem could move, but has its factor on a bound."""
    problem, factors = outcome.solved, outcome.solution.factors
    dust = 1e-7 * np.abs(factors)
    on_bound = (factors <= problem.lower + dust) | (factors >= problem.upper - dust)
    return np.asarray(on_bound & (problem.base * problem.scale != 0))


def _regression_slopes(outcome: Outcome, altered: Bools) -> Floats:
    """The weight in the regression of each row of the problem, over base weight × scale.

    That is 1 in plain calibration, as in the textbook. In components with active bounds, or with
    controls that are `altered`, it is the slope F' of the link, which gives the exact derivative.
    """
    problem, distance, factors = outcome.solved, outcome.distance, outcome.solution.factors
    if outcome.covariance is not None:
        return constant(1, problem.n_units)
    is_logit, on_bound, live = distance.name == "logit", _on_bound(outcome), problem.base != 0
    level = 1.0 if problem.level is None or is_logit else problem.level[problem.unit_area]
    slopes = np.where(live & ~on_bound, level * distance.slope(factors / level), 0.0)
    bounded = on_bound & (factors != 0)
    if is_logit:
        bounded |= live & (factors != 0) & (slopes < _SATURATED)
    if outcome.halving is not None:
        slopes *= outcome.halving
        bounded |= outcome.halving < 1
    areas = any_by(problem.unit_area, bounded, problem.n_areas)
    areas |= any_by(problem.control_area, altered, problem.n_areas)
    return np.where(problem.linked_to(areas)[problem.unit_area], slopes, ~on_bound)


def _barely_feasible(outcome: Outcome) -> Bools:
    """Whether most of the weight of each control's component lies on its bounds."""
    problem = outcome.solved
    if outcome.covariance is not None or not outcome.encoded.bounds.are_set:
        return np.zeros(problem.n_controls, bool)
    live = np.abs(problem.base) * (outcome.solution.factors != 0) * (problem.scale != 0)
    whole = sum_by(problem.unit_component, live, problem.n_components)
    bound = sum_by(problem.unit_component, live * _on_bound(outcome), problem.n_components)
    return np.asarray((bound > _MOSTLY * whole)[problem.control_component])


def _range_shifts(held: HeldTotals, *, local: bool) -> Floats:
    """How far each of the user's totals may move because of its range.

    A total on its edge may be there in every sample, or cross the whole range in the next. One that
    is held firmly matters only to a figure that it leaves next to no error. A `local` variance
    takes it for exact, and misjudges a total inside a narrow range too.
    """
    ranges = held.ranges
    if not ranges.half_width.any():
        return ranges.half_width
    se = held.uncalibrated_se
    multiple = np.where(ranges.firmly, _FIRM_SHIFT, _LOCAL_SHIFT if local else _EDGE_SHIFT)
    on_edge = np.minimum(ranges.half_width, se) * multiple
    narrow = (ranges.half_width > 0) & (ranges.half_width < se) & local
    return np.where(ranges.on_edge, on_edge, se * narrow)


def _remedy_shifts(held: HeldTotals) -> Floats:
    """How far each of the user's totals may move, as the sample decides which are given up."""
    outcome = held.outcome
    if not outcome.policy.repairs:
        return np.zeros(outcome.as_asked.n_controls)
    misses, se = held.user_misses, held.uncalibrated_se
    shifts = misses * np.isin(outcome.given_up, _REWRITTEN)
    if not outcome.policy.least_squares:
        nearly_met = (outcome.given_up == TotalStatus.RELAXED) & (misses < FAR * se)
        shifts += np.minimum(misses, se) * nearly_met
    if outcome.policy.keeps_controls:
        return shifts
    return np.maximum(shifts, _adjustments_at_risk(held))


def _adjustments_at_risk(held: HeldTotals) -> Floats:
    """The whole adjustment of each total that the bounds only just allow, and so may be lost."""
    problem = held.outcome.encoded.problem
    if not held.outcome.encoded.bounds.are_set or problem.signed:
        return np.zeros(problem.n_controls)
    before = problem.totals(problem.base)
    with np.errstate(invalid="ignore"):
        least = problem.totals(np.where(problem.base == 0, 0.0, problem.base * problem.lower))
        most = problem.totals(np.where(problem.base == 0, 0.0, problem.base * problem.upper))
        reach = FAR * divide(held.uncalibrated_se, np.abs(held.attained), 0.0)
        tight = (held.attained > most * (1 - reach)) | (held.attained < least * (1 + reach))
    return np.asarray(np.abs(held.attained - before) * (tight & (problem.softness == 0)))
