"""Calibrating every replicate as the full sample was, where possible from where that ended."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide, indicator
from pdcalib.columns.labels.spelling import quoted
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.encoding.encoded import EncodedProblem, Resampled
from pdcalib.errors import ConvergenceError, InputError
from pdcalib.fitting.fitter import Fitter, SolvedAreas
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Candidate, Outcome
from pdcalib.fitting.relative_bounds import MeanSearch
from pdcalib.fitting.verification import verified_areas
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.solve import from_level, solve
from pdcalib.solver.warm_starts import Nearby, Variants, solve_nearby

_TRIM_ROUNDS = 10
_TROUBLES = {
    AreaStatus.REPAIRED: "were repaired",
    AreaStatus.SKIPPED: "could not be fitted everywhere, and have NaN weights there",
    AreaStatus.BOUNDARY: "could be fitted only by giving some units weight 0",
}


@dataclass(frozen=True)
class WarmFits:
    """The replicates' weights as solved from the full sample's multipliers.

    Attributes
    ----------
    weights : (units, replicates)
    factors : (cells, replicates)
    done : (areas, replicates), where they are verified
    """

    weights: Floats
    factors: Floats
    done: Bools


def can_start_warm(options: Options, full: Outcome) -> bool:
    """Whether each replicate has the full sample's matrix, and is solved as it was."""
    return (
        options.bounding == "exact"
        and options.covariance is None
        and not (full.encoded.controls.keeps_missing and full.incidence.denominators is not None)
        and not options.method.cyclic
        and not options.policy.acts_on_merit
    )


class WarmStart:
    """The full sample's solution, as the start from which replicates are solved together.

    `inherited` marks the areas that take over the full sample's zeros and repairs. Without bounds,
    and with targets that are fixed, these depend only on which units have a base weight.
    """

    def __init__(self, options: Options, full: Outcome) -> None:
        self._full, self._method, encoded = full, options.method, full.encoded
        self._bounds = bounds = replace(encoded.bounds, mean=None)
        troubled = full.solved.linked_to(full.posed.linked_to(full.status != AreaStatus.OK))
        fixed = all(margin.basis == "fixed" for margin in encoded.controls.margins)
        inherits = fixed and not bounds.are_set and full.face is not None
        inherits = inherits and bool(encoded.scale.all()) and not (encoded.base < 0).any()
        skipped = full.posed.linked_to(full.status == AreaStatus.SKIPPED)
        self.inherited = troubled & ~skipped & inherits
        self._areas = ~troubled | self.inherited
        face = full.face if full.face is not None and inherits else encoded.problem
        face = face.fixing(full.solution.zeroed[: face.n_units], 0)
        self._face = face
        low, high = face.on_edges(face.totals(full.cell_weights[: face.n_units]))
        self._ends: Ints = 1 * high - 1 * low
        self._kept = np.flatnonzero(~face.is_range | (self._ends != 0))
        self._guide = from_level(self._held_at_ends(face), self._method.distance)[0]
        self._multipliers = full.solution.multipliers
        if troubled.any() or face.leeway is not None:
            solution = solve(self._guide, replace(self._method, proven=True), self._areas)
            self._multipliers = solution.multipliers
            self._areas &= ~face.linked_to(solution.verdict != Verdict.SOLVED)
        self._is_plain = not (
            bounds.on_weights
            or bounds.by_unit
            or encoded.controls.keeps_missing
            or face.softness.any()
            or face.leeway is not None
            or self.inherited.any()
        )

    def _held_at_ends(self, problem: Problem) -> Problem:
        """The problem with only the ranges that hold the full sample back, each at that end."""
        if problem.leeway is None:
            return problem
        return problem.held_at(self._ends).with_controls(self._kept)

    def fit(self, resampled: Resampled) -> WarmFits:
        if self._bounds.trims:
            return self._fit_trimmed(resampled)
        return self._fit_plain(resampled) if self._is_plain else self._fit_each(resampled)

    def _nearby(self, variants: Variants) -> Nearby:
        return solve_nearby(self._guide, self._method, self._multipliers, variants, self._areas)

    def _fit_plain(self, resampled: Resampled) -> WarmFits:
        """The fits of replicates that differ only in their base weights and targets."""
        encoded, problem, bases = self._full.encoded, self._guide, resampled.base
        cells, controls = encoded.to_cells(bases), encoded.controls
        if resampled.earlier is not None:
            controls = replace(controls, earlier=encoded.to_cells(resampled.earlier))
        targets = controls.targets(encoded.incidence, cells)
        nearby = self._nearby(Variants(cells, targets))
        with np.errstate(all="ignore"):
            weights = encoded.bounds.weights(bases, encoded.to_units(nearby.factors))
        posed = replace(encoded, base=bases, problem=replace(problem, base=cells, targets=targets))
        return WarmFits(weights, nearby.factors, nearby.converged & self._verified(posed, weights))

    def _verified(self, posed: EncodedProblem, weights: Floats) -> Bools:
        candidate = Candidate(encoded=posed, weights=weights, tol=self._method.tol)
        return ~self._face.linked_to(~verified_areas(candidate))

    def _fit_trimmed(self, resampled: Resampled) -> WarmFits:
        """The fits under `trim=`, from the mean that the full sample's sum gives.

        Where a count is among the totals, that mean is right at once.
        """
        encoded, positive = self._full.encoded, resampled.base > 0
        assert resampled.copies is not None
        adding = indicator(encoded.unit_area, len(self._areas)).T
        counts = adding @ (resampled.copies * positive)
        sums = adding @ np.fmax(self._full.weights, 0)
        search = MeanSearch(divide(sums[:, None], counts), self._method.tol)
        for _ in range(_TRIM_ROUNDS):
            warm = self._fit_each(resampled, search.mean)
            attained = divide(adding @ np.where(positive, warm.weights, 0), counts)
            drifting = search.drifts(np.where(warm.done, attained, search.mean))
            if not drifting.any():
                break
        return replace(warm, done=warm.done & ~drifting)

    def _fit_each(self, resampled: Resampled, means: Floats | None = None) -> WarmFits:
        """The fits of replicates that are posed and verified one by one, but solved together."""
        workers, distance = self._method.workers, self._method.distance
        columns = range(resampled.base.shape[1])
        posed = workers.map(partial(self._posed, resampled, means), columns, "Replicates")
        levelled = (from_level(self._held_at_ends(p.problem), distance) for p in posed)
        held, levels = zip(*levelled, strict=True)
        names = ["base", "targets", "softness"]
        names += ["lower", "upper"] * (self._bounds.are_set or bool(self.inherited.any()))
        nearby = self._nearby(Variants(*(np.array([getattr(p, n) for p in held]).T for n in names)))
        warm = WarmFits(np.empty(resampled.base.shape, order="F"), nearby.factors, nearby.converged)

        def record(column: int) -> None:
            encoded, problem = posed[column], posed[column].problem
            factors = nearby.factors[:, column] * levels[column]
            factors = np.clip(factors, problem.lower, problem.upper)
            with np.errstate(all="ignore"):
                weights = encoded.bounds.weights(encoded.base, encoded.to_units(factors))
            warm.factors[:, column], warm.weights[:, column] = factors, weights
            worse = self._not_optimal(problem, nearby.multipliers[:, column])
            warm.done[:, column] &= self._verified(encoded, weights) & ~worse

        workers.map(record, columns, "Replicates")
        return warm

    def _posed(self, resampled: Resampled, means: Floats | None, column: int) -> EncodedProblem:
        """One replicate's problem, with the full sample's repairs where they are inherited."""
        mean = None if means is None else means[self._full.encoded.unit_area, column]
        encoded = self._full.encoded.for_replicate(resampled.column(column), mean)
        if not self.inherited.any():
            return encoded
        face, problem = self._face, encoded.problem
        units = self.inherited[problem.unit_area]
        problem = replace(
            problem,
            targets=face.targets,
            leeway=face.leeway,
            lower=np.where(units, face.lower, problem.lower),
            upper=np.where(units, face.upper, problem.upper),
        )
        return replace(encoded, problem=problem)

    def _not_optimal(self, problem: Problem, multipliers: Floats) -> Bools:
        """The areas in which the full sample's choices are not the best."""
        pull = self._ends[self._kept] * multipliers
        wrong_end = pull * self._guide.largest_entries > self._method.tol
        failed = any_by(problem.control_area[self._kept], wrong_end, problem.n_areas)
        if self.inherited.any():
            wider = (problem.base < 0) | ((problem.base != 0) & (self._face.base == 0))
            failed |= any_by(problem.unit_area, wider, problem.n_areas) & self.inherited
        return self._face.linked_to(failed)


class ReplicateFits:
    """Fits replicates from a warm start where that is verified, and otherwise in full."""

    def __init__(self, fitter: Fitter, full: Outcome) -> None:
        self._fitter, self._full, options = fitter, full, fitter.options
        self._start = WarmStart(options, full) if can_start_warm(options, full) else None

    def fit(self, resampled: Resampled, names: list[object]) -> tuple[Floats, dict[str, list[int]]]:
        """The weights (units, replicates), and the replicates that each warning is about."""
        fitter, full, start = self._fitter, self._full, self._start
        warm = None if start is None else start.fit(resampled)
        weights = np.empty(resampled.base.shape) if warm is None else warm.weights
        statuses = [full.status] * len(names)
        left = np.arange(len(names)) if warm is None else np.flatnonzero(~warm.done.all(axis=0))
        for column in fitter.options.method.workers.track(left.tolist(), len(left), "Replicates"):
            subject, known = f"Replicate {quoted(names[column])}: ", None
            if start is not None and warm is not None:
                solved = warm.done[:, column] & ~start.inherited
                known = SolvedAreas(solved, warm.factors[:, column])
            try:
                encoded = full.encoded.for_replicate(resampled.column(column))
                outcome = fitter.fit(encoded, subject, known)
            except (ConvergenceError, InputError) as error:
                raise type(error)(subject + str(error)) from None
            weights[:, column], statuses[column] = outcome.weights, outcome.status
        return weights, {
            trouble: [column for column, by_area in enumerate(statuses) if status in by_area]
            for status, trouble in _TROUBLES.items()
        }
