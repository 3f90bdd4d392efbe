"""Solve, apply the remedies that were asked for, and verify."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.diagnosis.diagnosis import AllAreas, Diagnosis, infeasible_error
from pdcalib.diagnosis.failures import Attempt
from pdcalib.diagnosis.statuses import AreaStatus, TotalStatus
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.errors import InfeasibleError
from pdcalib.fitting.gls import Covariance, bankier
from pdcalib.fitting.options import Options, require_for_options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.ratios import with_floor
from pdcalib.fitting.relative_bounds import trimmed
from pdcalib.fitting.remedies.borrowing import Borrower
from pdcalib.fitting.remedies.choices import Borrow, Collapse, Pool, Relax, Remedy, acts_on_merit
from pdcalib.fitting.remedies.collapsing import Collapser
from pdcalib.fitting.remedies.dropping import drop
from pdcalib.fitting.remedies.pooling import pool, region_of_areas
from pdcalib.fitting.remedies.relaxing import relax
from pdcalib.fitting.remedies.repair import Repair
from pdcalib.fitting.remedies.rescaling import rescale
from pdcalib.fitting.verification import verify
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import solve


@dataclass(frozen=True)
class SolvedAreas:
    """Whole components of `areas` that are solved already, and the `factors` of their cells."""

    areas: Bools
    factors: Floats


def prepare_remedy(
    remedy: Remedy, reader: Reader, controls: Controls, regions: Callable[[Columns], Ints]
) -> Callable[[Repair], None]:
    """The function that applies any remedy but `Borrow`. `regions` gives each area's region."""
    if isinstance(remedy, Collapse):
        return Collapser(remedy, reader, controls)
    if isinstance(remedy, Pool):
        return partial(pool, remedy, regions(remedy.within))
    if isinstance(remedy, Relax) or remedy == "relax":
        return partial(relax, remedy if isinstance(remedy, Relax) else None)
    return rescale if remedy == "rescale" else drop


class Fitter:
    """One set of margins and options, to be fitted to one or many sets of base weights."""

    def __init__(
        self, encoded: EncodedProblem, options: Options, repairs: list[Callable[[Repair], None]]
    ) -> None:
        self.encoded, self.options, self._repairs = encoded, options, repairs
        self._covariance = None
        if options.covariance is not None:
            self._covariance = Covariance.read(options.covariance, encoded)

    @classmethod
    def of(cls, builder: ProblemBuilder, options: Options, *, merge: bool = True) -> Fitter:
        """The fitter of a builder's margins. Remedies are read now, so mistakes always show."""
        merge = merge and options.covariance is None and not options.policy.borrows
        options = require_for_options(builder, options)
        encoded = builder.encode(options.solver_bounds, merge=merge)
        regions = partial(region_of_areas, builder, role="Pool")
        repairs = [
            Borrower(remedy, builder)
            if isinstance(remedy, Borrow)
            else prepare_remedy(remedy, builder.reader, encoded.controls, regions)
            for remedy in options.policy.repairs
        ]
        return cls(encoded, options, repairs)

    def attempt(self, encoded: EncodedProblem, known: SolvedAreas | None = None) -> Outcome:
        """The outcome after any remedies, unverified. Areas that still fail keep that status."""
        if encoded.bounds.trims:
            return trimmed(encoded, self._solved)
        return self._solved(encoded, known)

    def _solved(self, encoded: EncodedProblem, known: SolvedAreas | None = None) -> Outcome:
        problem, covariance = encoded.problem, self._covariance
        if covariance is not None:
            if encoded.base is not self.encoded.base:
                covariance = covariance.rescaled(encoded.base, self.encoded.base)
            covariance = covariance.sparing(encoded.asked_zero | (encoded.base == 0))
            problem = covariance.latent(problem, encoded.asked_zero)
        method = replace(self.options.method, merged=encoded.is_merged)
        solution = solve(problem, method, None if known is None else ~known.areas)
        if known is not None:
            np.copyto(solution.factors, known.factors, where=known.areas[problem.unit_area])
        floored = with_floor(encoded, problem, solution)
        if floored is not problem:
            problem, solution = floored, solve(floored, self.options.method)
        outcome = Outcome(
            encoded=encoded,
            posed=problem,
            solved=problem,
            face=problem,
            solution=solution,
            weights=encoded.base,
            status=_area_statuses(encoded, problem, solution),
            given_up=np.zeros(problem.n_controls, np.int8),
            tol=self.options.method.tol,
            distance=self.options.method.distance,
            policy=self.options.policy,
            covariance=covariance,
        )
        return self._repaired(outcome) if self._repairs else outcome

    @single_threaded_blas()
    def _repaired(self, first: Outcome) -> Outcome:
        encoded, policy = first.encoded, self.options.policy
        if not first.failing.any() and not policy.acts_on_merit:
            return first
        repair = Repair.start(encoded, self.options.method, first.posed, first.solution)
        for apply, remedy in zip(self._repairs, policy.repairs, strict=True):
            if acts_on_merit(remedy) or repair.failing.any():
                apply(repair)
        repair.undo_where_in_vain(first.solution, first.posed, first.failing)
        if not repair.changed.any():
            return replace(first, remarks=tuple(repair.remarks))
        return replace(
            first,
            solved=repair.plan.problem,
            face=(repair.face or repair.plan.problem) if policy.keeps_controls else None,
            solution=repair.solution,
            status=_statuses_after(repair, first),
            given_up=repair.given_up,
            mixing=repair.plan.mixing,
            done=repair.done,
            donors=tuple(repair.donors),
            remarks=tuple(repair.remarks),
        )

    def diagnose(self) -> Diagnosis:
        return self._diagnosis(self.attempt(self.encoded))

    def _diagnosis(self, outcome: Outcome, among: AllAreas | None = None) -> Diagnosis:
        parts = outcome.encoded, outcome.solved, outcome.solution, outcome.mixing
        return Diagnosis(Attempt(*parts, self.options.method), outcome.status, among)

    def _advice(self, outcome: Outcome) -> str:
        """A sentence that names the mildest remedy that is sure to work. Relaxing always does."""
        policy = self.options.policy
        if policy.repairs:
            return 'End `on_infeasible` with "relax" to miss these totals by as little as can be. '
        trial = Repair.start(outcome.encoded, self.options.method, outcome.posed, outcome.solution)
        rescale(trial)
        if not trial.failing.any():
            return 'Pass `on_infeasible="rescale"` to scale one to the other. '
        return 'Pass `on_infeasible="relax"` to miss the totals by as little as can be. '

    def fit(
        self, encoded: EncodedProblem, subject: str = "", known: SolvedAreas | None = None
    ) -> Outcome:
        """Verified weights, or an error whose message starts with `subject`."""
        outcome = self.attempt(encoded, known)
        if outcome.failing.any() and not self.options.policy.skip:
            raise self.error(outcome, subject)
        return self.finish(outcome)

    def error(
        self, outcome: Outcome, subject: str = "", among: AllAreas | None = None
    ) -> InfeasibleError:
        diagnosis, tried = self._diagnosis(outcome, among), bool(self.options.policy.repairs)
        return infeasible_error(diagnosis, subject, self._advice(outcome), tried=tried)

    def finish(self, outcome: Outcome) -> Outcome:
        """The verified weights of an attempt; areas that fail are skipped."""
        options = self.options
        skipped = outcome.posed.linked_to(outcome.failing)
        if options.bounding == "bankier":
            solution, halving = bankier(outcome.solved, outcome.solution, options.method, ~skipped)
            outcome = replace(outcome, solution=solution, halving=halving)
        weights, donor_weights = _weights(outcome, skipped)
        status = np.where(skipped, AreaStatus.SKIPPED, outcome.status)
        outcome = replace(outcome, weights=weights, donor_weights=donor_weights, status=status)
        if options.bounding == "recode":
            verify(outcome, options.solver_bounds)
            outcome = _recoded(outcome, options.bounds)
        verify(outcome, options.bounds if options.bounding == "recode" else outcome.encoded.bounds)
        return outcome


def _recoded(outcome: Outcome, bounds: Bounds) -> Outcome:
    """The outcome with factors that are out of bounds set to the bound, and the totals let go."""
    encoded = outcome.encoded
    factors = divide(outcome.weights, encoded.base, 1.0)
    clipped = np.clip(factors, *bounds.factor_range(encoded.base))
    moved = (clipped < factors) | (clipped > factors)
    moved &= encoded.base != 0
    if not moved.any():
        return outcome
    areas = any_by(encoded.unit_area, moved, len(outcome.status))
    reached = outcome.solved.linked_to(outcome.posed.linked_to(areas))[encoded.problem.control_area]
    unexplained = reached & (outcome.total_status == TotalStatus.MET)
    done = np.full(len(areas), "", object) if outcome.done is None else outcome.done.copy()
    done[areas] = np.where(done[areas] == "", "recode", done[areas] + "; recode")
    return replace(
        outcome,
        weights=np.where(moved, bounds.weights(encoded.base, clipped), outcome.weights),
        status=np.where(areas, AreaStatus.REPAIRED, outcome.status),
        given_up=np.where(unexplained, TotalStatus.RECODED, outcome.total_status),
        done=done,
        unrecoded=outcome.weights,
    )


def _area_statuses(encoded: EncodedProblem, problem: Problem, solution: Solution) -> Ints:
    status = np.full(problem.n_areas, AreaStatus.OK, np.int8)
    status[_needs_unasked_zeros(encoded, solution)] = AreaStatus.BOUNDARY
    status[solution.verdict == Verdict.INFEASIBLE] = AreaStatus.INFEASIBLE
    status[solution.verdict == Verdict.INCONSISTENT] = AreaStatus.INCONSISTENT
    return status


def _needs_unasked_zeros(encoded: EncodedProblem, solution: Solution) -> Bools:
    """The areas with a weight of 0 that neither a zero total nor a zero base weight explains."""
    zeroed = solution.zeroed[: len(encoded.cell_area)]
    if zeroed.any():
        zeroed = zeroed & ~encoded.asked_zero & (encoded.problem.base != 0)
    return any_by(encoded.cell_area, zeroed, encoded.problem.n_areas)


def _statuses_after(repair: Repair, first: Outcome) -> Ints:
    """Each area's status after repair. One that still fails keeps that on the user's totals."""
    status = _area_statuses(first.encoded, repair.plan.problem, repair.solution)
    status[repair.changed | first.failing] = AreaStatus.REPAIRED
    return np.where(repair.failing, first.status, status)


def _weights(outcome: Outcome, skipped: Bools) -> tuple[Floats, Floats | None]:
    """The weights of the units, NaN in `skipped` areas; and those of any donors."""
    encoded, problem, factors = outcome.encoded, outcome.solved, outcome.solution.factors
    if skipped.any():
        factors = np.where(skipped[problem.unit_area], np.nan, factors)
    if outcome.covariance is not None:
        return outcome.covariance.weights(encoded.base, factors), None
    cells = len(encoded.cell_area)
    weights = encoded.bounds.weights(encoded.base, encoded.to_units(factors[:cells]))
    if not outcome.donors:
        return weights, None
    lent = np.concatenate([donors.unit for donors in outcome.donors])
    bounds = encoded.bounds_in(lent, problem.unit_area[cells:])
    return weights, bounds.weights(problem.base[cells:], factors[cells:])
