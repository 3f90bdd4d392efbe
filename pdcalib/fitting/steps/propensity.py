"""Response propensities from a logistic regression, fitted as a calibration.

The score equations Σ c q(x) x = Σ c (1 - r) x, for the chance q of not responding, ask for weights
c q between 0 and c that meet the nonrespondents' totals. The logit distance from c / 2 makes q
logistic. A class in which all respond is then a total of 0, which the solver meets exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdcalib.arrays import Bools, Floats, divide, indicator, sum_by
from pdcalib.columns.spelling import quoted
from pdcalib.errors import ConvergenceError, InputError, some
from pdcalib.fitting.steps.base import Incoming, ReplicateBlock
from pdcalib.fitting.steps.predictors import Predictors
from pdcalib.solver.distances import logit
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, solve
from pdcalib.solver.warm_starts import Variants, solve_nearby
from pdcalib.variance.adjustment import Adjustment
from pdcalib.variance.taylor.derivative import Derivative, EquationTerm, TargetErrors

_TOL = 1e-11
# A nonrespondent with a smaller propensity has no respondent to stand in for it.
_HOPELESS = 1e-6
_SPREAD = "had a class of the predictors without respondents, whose weight went to the others"


@dataclass(frozen=True)
class PropensityModel(Adjustment):
    """As an adjustment, it divides the respondents' weights by their propensities."""

    predictors: Predictors
    taking_part: Bools
    responded: Bools
    before: Floats
    weighted: bool
    method: Method

    @classmethod
    def of(
        cls,
        incoming: Incoming,
        predictors: Predictors,
        taking_part: Bools,
        responded: Bools,
        *,
        weighted: bool,
    ) -> PropensityModel:
        if (incoming.weights[taking_part] < 0).any() and weighted:
            raise InputError("A model cannot be fitted with negative weights. Pass weighted=False.")
        method = Method(logit(0, 2), _TOL, workers=incoming.workers, merged=True)
        return cls(predictors, taking_part, responded, incoming.weights, weighted, method)

    @cached_property
    def _counted(self) -> Floats:
        live = self.taking_part & (self.before != 0)
        return np.asarray(live * (self.before if self.weighted else self.before[live].mean()))

    def _posed(self, counted: Floats) -> tuple[Floats, Floats, Bools]:
        """Base weights and targets, without the cells of classes in which nobody responded."""
        predictors = self.predictors
        count = len(predictors.cell_area)
        slot = np.where(self.taking_part, predictors.cell + count * self.responded, -1)
        silent, answering = np.split(indicator(slot, 2 * count).T @ counted, 2)
        hopeless = np.asarray(predictors.unanswered(answering).any(axis=0))
        silent = silent * ~hopeless
        return (silent + answering) / 2, predictors.matrix.T @ silent, hopeless

    @cached_property
    def _full(self) -> tuple[Problem, Solution, Bools]:
        base, targets, hopeless = self._posed(self._counted)
        problem = self.predictors.problem(base, targets)
        return problem, self._solved(problem, ""), hopeless

    def _solved(self, problem: Problem, subject: str) -> Solution:
        solution = solve(problem, self.method)
        if (solution.verdict != Verdict.SOLVED).any():
            raise ConvergenceError(
                f"{subject}The propensity model did not converge. Do the predictors tell "
                "respondents from nonrespondents perfectly? Use fewer of them, or cells=."
            )
        return solution

    def _on_units(self, factors: Floats, hopeless: Bools) -> Floats:
        found = np.where(hopeless, 0.0, 1 - factors / 2).take(self.predictors.cell, axis=0)
        found[~self.taking_part] = 1
        return found

    @cached_property
    def propensities(self) -> Floats:
        _, solution, hopeless = self._full
        return self._on_units(solution.factors, hopeless)

    @cached_property
    def factors(self) -> Floats:
        return divide(1.0 * (self.responded | ~self.taking_part), self.propensities, 0.0)

    def check_represented(self, incoming: Incoming) -> None:
        """Name the nonrespondents who have no counterpart among the respondents."""
        lost = (self.propensities < _HOPELESS) & (self.before != 0)
        if not lost.any():
            return
        reader, predictors, cases = incoming.reader, self.predictors, []
        answering = sum_by(
            predictors.cell, self._counted * self.responded, len(predictors.cell_area)
        )
        for columns, empty in zip(
            predictors.variables, predictors.unanswered(answering), strict=True
        ):
            key = reader.grouping([*incoming.areas.names, *columns], "predictors")
            found = np.unique(incoming.units.of(key.codes)[lost & empty[predictors.cell]])
            cases += [f"({key.describe(own) or 'all'})" for own in found]
        cause = (
            f"There are no respondents in {some(cases, len(cases))}"
            if cases
            else "The predictors tell nonrespondents from respondents perfectly"
        )
        raise InputError(
            f"{cause}. So the propensity is 0 in {reader.rows(incoming.units.to_rows(lost))}, and "
            "nobody stands in for them. Merge classes, use fewer predictors, or pass classes=5 "
            "and min_count=1 to adjust within classes of the propensity."
        )

    def propensities_in(self, block: ReplicateBlock) -> Floats:
        """(units, replicates), from the model fitted to each."""
        live = block.weights != 0
        bases, targets, hopeless = self._posed(
            block.weights if self.weighted else block.copies * live
        )
        problem, full, _ = self._full
        if not self.weighted:
            bases, targets = (own * self._counted.max() for own in (bases, targets))
        guide = problem.fixing(full.zeroed, 0)
        everywhere = np.ones(problem.n_areas, bool)
        found = solve_nearby(
            guide, self.method, full.multipliers, Variants(bases, targets), everywhere
        )
        for column in np.flatnonzero(~found.converged.all(axis=0)):
            posed = self.predictors.problem(
                np.array(bases[:, column]), np.array(targets[:, column])
            )
            subject = f"Replicate {quoted(block.names[column])}: "
            found.factors[:, column] = self._solved(posed, subject).factors
        return self._on_units(found.factors, hopeless)

    def replicated(self, block: ReplicateBlock) -> Floats:
        propensities, before = self.propensities_in(block), block.weights
        lost = propensities < _HOPELESS
        weights = divide(
            before * (self.responded | ~self.taking_part)[:, None], propensities * ~lost, 0.0
        )
        if (troubled := np.flatnonzero((lost & (before != 0)).any(axis=0))).size:
            area = np.where(self.taking_part, self.predictors.cell_area[self.predictors.cell], -1)
            members = indicator(area, self.predictors.n_areas)
            growth = divide(members.T @ (before * lost), members.T @ weights, 0.0)
            weights *= 1 + members @ growth
            block.report(_SPREAD, troubled)
        return weights

    def derivative(self, *, replicated: bool) -> Derivative:
        predictors, chance, counted = self.predictors, self.propensities, self._counted
        count, matrix = len(predictors.cell_area), predictors.matrix
        members, follows = indicator(predictors.cell, count), 1.0 * self.taking_part * self.weighted
        curvature = counted * chance * (1 - chance)
        return Derivative(
            problem=predictors.problem(
                sum_by(predictors.cell, curvature, count), self._full[0].targets
            ),
            cells=members,
            response=self.before * self.factors * (1 - chance),
            root=None,
            slope=self.factors,
            pull=curvature * self.factors,
            retention=chance,
            terms=[
                EquationTerm(members, matrix, counted * self.responded, follows * self.responded),
                EquationTerm(members, matrix, -counted * chance, -follows * chance, lag=1),
            ],
            target_errors=TargetErrors.none(matrix.shape[1]),
        )
