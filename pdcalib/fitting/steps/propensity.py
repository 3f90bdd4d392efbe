"""Response propensities from a logistic regression, fitted as a calibration.

The score equations Σ c q(x) x = Σ c (1 - r) x, for the chance q of not responding, ask for weights
c q between 0 and c that meet the nonrespondents' totals. The logit distance from c / 2 makes q
logistic. A class in which all respond is then a total of 0, which the solver meets exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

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
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric, read_numbers
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import ConvergenceError, InputError, some, warn
from pdcalib.fitting.steps.base import Incoming, ReplicateBlock
from pdcalib.fitting.steps.phases import Phase, say_none_in_area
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
# A unit with a smaller propensity has no respondent to stand in for it. A judgement: far below any
# real response rate, and far above `_TOL`, which limits how near a fit comes to a propensity of 0.
_HOPELESS = 1e-6
_SPREAD = "had a class of the predictors without respondents, whose weight went to the others"


@dataclass(frozen=True)
class Predictors:
    """The design matrix of the regression, with separate columns for each area.

    Attributes
    ----------
    cell : (units,), shared by those with the same predictors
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
    def read(cls, phase: Phase, predictors: Columns) -> Predictors:
        incoming, taking_part = phase.incoming, phase.taking_part
        reader, units = incoming.reader, incoming.units
        rows = units.to_rows(taking_part)
        variables: list[list[Column]] = [[]]
        classes: list[Ints] = [np.zeros(units.size, np.intp)]
        amounts = []
        for entry in [predictors] if isinstance(predictors, tuple) else reader.listed(predictors):
            with reader.faults.collecting():
                columns = reader.listed(entry)
                if len(columns) == 1 and _is_amount(reader, columns[0], rows):
                    amounts.append(_read_amounts(incoming, columns[0], rows))
                else:
                    classes.append(_read_classes(phase, columns))
                    variables.append(columns)
        reader.check()
        area, n_areas = incoming.areas.of_unit, incoming.areas.size
        keys = [area, *classes, *(encode_column(pd.Series(amount)).codes for amount in amounts)]
        cell, count = group(keys, [int(codes.max()) + 1 for codes in keys], units.size)
        first = first_of(cell, count)
        terms: list[tuple[Ints, Floats | None]] = [(codes[first], None) for codes in classes]
        for amount in amounts:
            terms.append((classes[0][first], _standardised(amount, taking_part)[first]))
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
            remarks=_say_coded(
                [reader.series(name, "predictors") for name in chain(*variables)], rows
            ),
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
        """Whether nobody in each cell's class responded, (variables, cells, ...)."""
        width = self.matrix.shape[1]
        return np.array([(indicator(c, width).T @ respondents)[c] == 0 for c in self.classes])


def _is_amount(reader: Reader, spec: Column, rows: Bools) -> bool:
    """Whether the predictor enters linearly, and not as classes, judged on these `rows` alone.

    Floats do, unless blanks in those rows have made floats of a few codes. Numbers may be text.
    """
    column, subject = reader.series(spec, "predictors"), reader.subject(spec, "predictors")
    if column.dtype.kind in "Mm":
        raise InputError(f"{subject} holds times. Give numbers or classes, such as .dt.month.")
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    blank = reader.as_given(spec, "predictors").isna().to_numpy(bool)
    if column.dtype.kind == "f" and not blank.any():
        return True
    try:
        values = read_numbers(column[rows], subject)[0]
    except InputError:
        return False
    distinct = np.unique(values[np.isfinite(values)])
    if (distinct % 1).any():
        return True
    if len(distinct) > MAX_CLASS_CODES:
        if not is_numeric(column[rows].infer_objects()):
            warn(
                f"{subject} holds whole numbers as text, and gets one slope. If they are codes, "
                'use astype("category"); if they are amounts, pd.to_numeric(errors="coerce").'
            )
        return True
    if blank[rows].any() or not (
        column.dtype.kind == "f" or _is_floats_among_text(reader, spec, rows)
    ):
        return False
    # Blanks turn integers into plain floats. For two values, a slope and classes are the same.
    if len(distinct) > 2 and not isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):
        warn(
            f"{subject} holds floats, and gets one slope. But they are {len(distinct)} whole "
            "numbers, which may be floats only because rows outside this step are blank. If they "
            'are codes, use astype("category"); if they are amounts, '
            'pd.to_numeric(errors="coerce").astype("Float64").'
        )
    return True


def _is_floats_among_text(reader: Reader, spec: Column, rows: Bools) -> bool:
    """Whether these `rows` hold numbers like 2.0, in a column that other rows have made text."""
    return not _is_readable(reader, spec) and all(
        "." in str(cell) for cell in reader.series(spec, "predictors")[rows].unique()
    )


def _is_readable(reader: Reader, spec: Column) -> bool:
    """Whether the whole column holds only numbers and blanks."""
    try:
        reader.parsed(spec, "predictors")
    except InputError:
        return False
    return True


def _read_amounts(incoming: Incoming, spec: Column, rows: Bools) -> Floats:
    """Each unit's number. Outside these `rows`, the column may hold any text."""
    reader = incoming.reader
    if not _is_readable(reader, spec):
        spec = reader.series(spec, "predictors").where(rows)
    return incoming.units.numbers(reader, spec, "predictors", rules.AMOUNT)


def _read_classes(phase: Phase, columns: list[Column]) -> Ints:
    incoming = phase.incoming
    for column in columns:
        incoming.require_classes(column, "predictors", phase.flagged)
    codes = incoming.units.groups(incoming.reader, columns, "predictors")
    if (count := len(np.unique(codes[phase.taking_part]))) > MAX_PREDICTOR_CLASSES:
        raise InputError(
            f"{incoming.reader.subject(columns[0], 'predictors')} has {count:,} classes, and the "
            f"limit is {MAX_PREDICTOR_CLASSES:,}. If it is an id, leave it out. If it holds "
            "amounts, make floats of them."
        )
    return codes


def _standardised(values: Floats, taking_part: Bools) -> Floats:
    counted = values[taking_part]
    return np.asarray((values - counted.mean()) / (counted.std() or 1.0))


def _say_coded(columns: list[pd.Series], rows: Bools) -> list[str]:
    """A remark on the numeric columns that were taken for classes, if there are any."""
    names = [c.name for c in columns if is_numeric(c) and c[rows].nunique() > 2]
    named = some(map(quoted, names), len(names), 20)
    return [f"Took {named} for class codes; as floats they would enter linearly."] * bool(names)


@dataclass(frozen=True)
class PropensityModel(Adjustment):
    """The fitted regression, which divides respondents' weights by their propensities."""

    predictors: Predictors
    taking_part: Bools
    responded: Bools
    before: Floats
    weighted: bool
    method: Method

    @classmethod
    def of(cls, phase: Phase, predictors: Predictors, *, weighted: bool) -> PropensityModel:
        before = phase.incoming.weights
        if (before[phase.taking_part] < 0).any() and weighted:
            raise InputError("A model cannot be fitted with negative weights. Pass weighted=False.")
        method = Method(logit(0, 2), _TOL, workers=phase.incoming.workers, merged=True)
        return cls(predictors, phase.taking_part, phase.flagged, before, weighted, method)

    @cached_property
    def _counted(self) -> Floats:
        """What each unit counts for in the regression, c."""
        live = self.taking_part & (self.before != 0)
        return np.asarray(live * (self.before if self.weighted else self.before[live].mean()))

    def _posed(self, counted: Floats) -> tuple[Floats, Floats, Bools]:
        """Base weights, targets, and the cells left out, as nobody in their class responded."""
        predictors = self.predictors
        count = len(predictors.cell_area)
        slot = np.where(self.taking_part, predictors.cell + count * self.responded, -1)
        silent, answering = np.split(indicator(slot, 2 * count).T @ counted, 2)
        hopeless = np.asarray(predictors.unanswered(answering).any(axis=0))
        silent = silent * ~hopeless
        return (silent + answering) / 2, predictors.matrix.T @ silent, hopeless

    @cached_property
    def _full_fit(self) -> tuple[Problem, Solution, Bools]:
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

    def _unit_propensities(self, factors: Floats, hopeless: Bools) -> Floats:
        propensities = np.where(hopeless, 0.0, 1 - factors / 2).take(self.predictors.cell, axis=0)
        propensities[~self.taking_part] = 1
        return propensities

    @cached_property
    def propensities(self) -> Floats:
        _, solution, hopeless = self._full_fit
        return self._unit_propensities(solution.factors, hopeless)

    @cached_property
    def factors(self) -> Floats:
        return divide(1.0 * (self.responded | ~self.taking_part), self.propensities, 0.0)

    def check_represented(self, incoming: Incoming) -> None:
        """Raise if some nonrespondents have no counterpart among the respondents."""
        lost = (self.propensities < _HOPELESS) & (self.before != 0)
        if not lost.any():
            return
        reader, predictors, cases = incoming.reader, self.predictors, []
        count = len(predictors.cell_area)
        answering = sum_by(predictors.cell, self._counted * self.responded, count)
        unanswered = predictors.unanswered(answering)
        for columns, empty in zip(predictors.variables, unanswered, strict=True):
            key = reader.grouping([*incoming.areas.names, *columns], "predictors")
            lost_classes = np.unique(incoming.units.of(key.codes)[lost & empty[predictors.cell]])
            cases += [f"({key.describe(code) or 'all'})" for code in lost_classes]
        cause = "The predictors tell nonrespondents from respondents perfectly"
        hint = "Use fewer predictors, and none that is known only for respondents."
        if cases:
            cause = f"There are no respondents in {some(cases, len(cases))}"
            hint += (
                " If a class is merely small, merge it with a similar one, or pass classes=5 and "
                "min_count=1 to adjust within classes of the propensity."
            )
        if (lost & unanswered[0][predictors.cell]).any():
            hint = say_none_in_area(incoming)
        raise InputError(
            f"{cause}. So the propensity is 0 in {reader.rows(incoming.units.to_rows(lost))}, and "
            f"nobody stands in for them. {hint}"
        )

    def propensities_in(self, block: ReplicateBlock) -> Floats:
        """The propensities (units, replicates), from the model fitted to each replicate."""
        counted = block.weights if self.weighted else block.copies * (block.weights != 0)
        bases, targets, hopeless = self._posed(counted)
        problem, full, _ = self._full_fit
        if not self.weighted:
            bases, targets = (sums * self._counted.max() for sums in (bases, targets))
        guide = problem.fixing(full.zeroed, 0)
        everywhere = np.ones(problem.n_areas, bool)
        variants = Variants(bases, targets)
        nearby = solve_nearby(guide, self.method, full.multipliers, variants, everywhere)
        for column in np.flatnonzero(~nearby.converged.all(axis=0)):
            posed = self.predictors.problem(bases[:, column].copy(), targets[:, column].copy())
            subject = f"Replicate {quoted(block.names[column])}: "
            nearby.factors[:, column] = self._solved(posed, subject).factors
        return self._unit_propensities(nearby.factors, hopeless)

    def replicated(self, block: ReplicateBlock) -> Floats:
        propensities, before = self.propensities_in(block), block.weights
        lost = propensities < _HOPELESS
        kept = self.responded | ~self.taking_part
        weights = divide(before * kept[:, None], propensities * ~lost, 0.0)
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
        by_cell = sum_by(predictors.cell, curvature, count)
        problem = predictors.problem(by_cell, self._full_fit[0].targets)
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
