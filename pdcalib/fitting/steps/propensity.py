"""Response propensities from a logistic regression, fitted as a calibration.

The score equations Σ c q(x) x = Σ c (1 - r) x, for the chance q of not responding, ask for weights
c q between 0 and c that meet the nonrespondents' totals. The logit distance from c / 2 makes q
logistic. A class in which all respond is then a total of 0, which the solver meets exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    constant,
    divide,
    first_of,
    indicator,
    sum_by,
)
from pdcalib.columns import rules
from pdcalib.columns.codes import encode_column, group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import ConvergenceError, InputError, some, warn
from pdcalib.fitting.steps.base import Incoming, ReplicateBlock
from pdcalib.solver.distances import logit
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, solve
from pdcalib.solver.warm_starts import Variants, solve_nearby
from pdcalib.variance.taylor.derivative import (
    Adjustment,
    Derivative,
    EquationTerm,
    Hessian,
    TargetErrors,
)

MAX_PREDICTOR_CLASSES = 2000
_TOL = 1e-11
# A nonrespondent with a smaller propensity has no respondent to stand in for it.
_HOPELESS = 1e-6
_SPREAD = "had a class of the predictors without respondents, whose weight went to the others"


@dataclass(frozen=True)
class Predictors:
    """
    Attributes
    ----------
    cell : (units,)
        Units with the same predictors share a row.
    matrix : (cells, columns)
    classes : (cells,) for the intercept and for each class variable, into the columns
    variables : the frame's columns behind each of those
    """

    cell: Ints
    matrix: Sparse
    cell_area: Ints
    column_area: Ints
    n_areas: int
    classes: list[Ints]
    variables: list[list[Column]]
    remarks: list[str]

    @classmethod
    def read(cls, incoming: Incoming, given: Columns, taking_part: Bools) -> Predictors:
        reader, units = incoming.reader, incoming.units
        variables: list[list[Column]] = [[]]
        classes: list[Ints] = [np.zeros(units.size, np.intp)]
        amounts = []
        for entry in [given] if isinstance(given, tuple) else reader.listed(given):
            with reader.faults.collecting():
                columns = reader.listed(entry)
                if len(columns) == 1 and _is_amount(reader, columns[0]):
                    amounts.append(units.numbers(reader, columns[0], "predictors", rules.AMOUNT))
                else:
                    classes.append(_read_classes(incoming, columns, taking_part))
                    variables.append(columns)
        reader.check()
        area, n_areas = incoming.areas.of_unit, incoming.areas.size
        keys = [area, *classes, *(encode_column(pd.Series(own)).codes for own in amounts)]
        cell, count = group(keys, [int(own.max()) + 1 for own in keys], units.size)
        first = first_of(cell, count)
        terms: list[tuple[Ints, Floats | None]] = [(own[first], None) for own in classes]
        terms += [(classes[0][first], _standard(own, taking_part)[first]) for own in amounts]
        entries, column_area = [], area[:0]
        for codes, values in terms:
            column, width = group([area[first], codes], [n_areas, int(codes.max()) + 1], count)
            entries.append((np.arange(count), len(column_area) + column, values))
            column_area = np.append(column_area, area[first][first_of(column, width)])
        return cls(
            cell=cell,
            matrix=assemble(entries, (count, len(column_area))),
            cell_area=area[first],
            column_area=column_area,
            n_areas=n_areas,
            classes=[column for _, column, _ in entries[: len(classes)]],
            variables=variables,
            remarks=_say_coded([reader.series(c, "predictors") for own in variables for c in own]),
        )

    def problem(self, base: Floats, targets: Floats) -> Problem:
        return replace(
            Problem.single(self.matrix, base, targets),
            upper=constant(2, len(base)),
            unit_area=self.cell_area,
            control_area=self.column_area,
            n_areas=self.n_areas,
        )

    def unanswered(self, respondents: Floats) -> Bools:
        """(variables, cells, ...): whether nobody in the cell's class responded."""
        sums = (indicator(own, self.matrix.shape[1]).T @ respondents for own in self.classes)
        return np.array([own[c] == 0 for own, c in zip(sums, self.classes, strict=True)])


def _is_amount(reader: Reader, spec: Column) -> bool:
    """Floats are, unless blanks have made floats of a few codes. Numbers may be text."""
    column = reader.series(spec, "predictors")
    if column.dtype.kind in "Mm":
        raise InputError(
            f"{reader.subject(spec, 'predictors')} holds times. Give numbers or classes."
        )
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype.kind == "f" and not reader.as_given(spec, "predictors").hasnans:
        return True
    try:
        values = reader.parsed(spec, "predictors")
    except InputError:
        return False
    distinct = np.unique(values[np.isfinite(values)])
    if (distinct % 1).any():
        return True
    if len(distinct) > MAX_CLASS_CODES and not is_numeric(column):
        warn(
            f"{reader.subject(spec, 'predictors')} holds whole numbers as text, and gets one "
            'slope. If they are codes, use astype("category"); if they are amounts, pd.to_numeric.'
        )
    return len(distinct) > MAX_CLASS_CODES


def _read_classes(incoming: Incoming, columns: list[Column], taking_part: Bools) -> Ints:
    for column in columns:
        incoming.require_classes(column, "predictors")
    codes = incoming.units.groups(incoming.reader, columns, "predictors")
    if (count := len(np.unique(codes[taking_part]))) > MAX_PREDICTOR_CLASSES:
        raise InputError(
            f"{incoming.reader.subject(columns[0], 'predictors')} has {count:,} classes, and the "
            f"limit is {MAX_PREDICTOR_CLASSES:,}. Is it an id, or numbers written as text?"
        )
    return codes


def _standard(values: Floats, taking_part: Bools) -> Floats:
    own = values[taking_part]
    return np.asarray((values - own.mean()) / (own.std() or 1.0))


def _say_coded(columns: list[pd.Series]) -> list[str]:
    names = [own.name for own in columns if is_numeric(own) and own.nunique() > 2]
    named = some(map(quoted, names), len(names), 20)
    return [f"Took {named} for class codes; as floats they would enter linearly."] * bool(names)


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
        problem = predictors.problem(
            sum_by(predictors.cell, curvature, count), self._full[0].targets
        )
        return Derivative(
            hessian=Hessian(problem),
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
