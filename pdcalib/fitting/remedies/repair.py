"""A fit in the middle of being repaired, and how its totals now derive from the user's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    any_by,
    first_of,
    indicator,
    max_by,
    pick,
    sum_by,
)
from pdcalib.columns.codes import group
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.solver.problem import Problem, Solution, Verdict
from pdcalib.solver.solve import Method, solve

SUMMED = -1


@dataclass(frozen=True)
class Keys:
    """What each control stands for. `classes` is (controls, variables); `SUMMED` marks a sum."""

    margin: Ints
    region: Ints
    classes: Ints

    @classmethod
    def of(cls, controls: Controls) -> Keys:
        width = max(len(margin.variables) for margin in controls.margins)
        classes = np.full((len(controls.values), width), SUMMED, np.int32)
        for margin, span in controls.spans():
            for position, codes in enumerate(margin.classes):
                classes[span, position] = codes
        region = np.concatenate([margin.region for margin in controls.margins])
        return cls(controls.margin_of, region, classes)

    @classmethod
    def joined(cls, pieces: Sequence[Keys]) -> Keys:
        fields = zip(*((keys.margin, keys.region, keys.classes) for keys in pieces), strict=True)
        return cls(*(np.concatenate(field) for field in fields))

    def take(self, controls: Ints) -> Keys:
        return Keys(self.margin[controls], self.region[controls], self.classes[controls])

    @property
    def order(self) -> Ints:
        """How many variables each control crosses."""
        return np.asarray((self.classes != SUMMED).sum(axis=1))

    @property
    def family(self) -> Ints:
        """Which variables each control crosses. Different families overlap, and are never added."""
        return np.asarray((self.classes != SUMMED) @ (2 ** np.arange(self.classes.shape[1])))

    def groups(self, *more: Ints) -> tuple[Ints, int]:
        """A code for each control, shared where the keys and `more` are equal; and their count."""
        columns = [self.margin, self.region, *(self.classes.T + 1), *more]
        return group(columns, [int(c.max(initial=0)) + 1 for c in columns], len(self.margin))


@dataclass(frozen=True)
class Sums:
    """Controls to be added up: those with equal `keys` and `family` make one new control."""

    sources: Ints
    keys: Keys
    family: Ints


def sub_margins(keys: Keys, controls: Ints, orders: Sequence[int]) -> Iterator[Sums]:
    """The sums of `controls` over all their variables but `order` of them, for each order."""
    summed = keys.take(controls)
    crossed = summed.classes != SUMMED
    family = summed.family
    for order in orders:
        for kept in combinations(range(crossed.shape[1]), order):
            chosen = np.flatnonzero(crossed[:, kept].all(axis=1) & (summed.order > order))
            classes = np.full((len(chosen), crossed.shape[1]), SUMMED, np.int32)
            classes[:, kept] = summed.classes[chosen][:, kept]
            sum_keys = replace(summed.take(chosen), classes=classes)
            yield Sums(controls[chosen], sum_keys, family[chosen])


@dataclass(frozen=True)
class Plan:
    """The controls as remedies have rewritten them.

    Attributes
    ----------
    mixing : (user's controls, current controls), which of the user's totals each one adds up
    original : (current controls,), the user's control that each one still is, unchanged, or -1
    """

    problem: Problem
    keys: Keys
    mixing: Sparse
    original: Ints

    def exact_in(self, areas: Bools) -> Bools:
        """Whether each control lies in `areas` and is not soft."""
        return np.asarray(areas[self.problem.control_area] & (self.problem.softness == 0))

    def keeping(self, controls: Ints) -> Plan:
        problem, keys = self.problem.with_controls(controls), self.keys.take(controls)
        return Plan(problem, keys, self.mixing[:, controls], self.original[controls])

    def aiming_at(self, targets: Floats, changed: Bools) -> Plan:
        original = np.where(changed, -1, self.original)
        return replace(self, problem=replace(self.problem, targets=targets), original=original)

    def regrouped(self, kept: Bools, sums: Sequence[Sums]) -> Plan:
        """The plan of the `kept` controls, followed by the new ones that `sums` describe."""
        problem, unchanged = self.problem, np.flatnonzero(kept)
        keys = Keys.joined([self.keys.take(unchanged[:0]), *(piece.keys for piece in sums)])
        new, count = keys.groups(np.concatenate([unchanged[:0], *(piece.family for piece in sums)]))
        sources = np.concatenate([unchanged, *(piece.sources for piece in sums)])
        into = np.concatenate([np.arange(len(unchanged)), len(unchanged) + new.astype(np.intp)])
        total = len(unchanged) + count
        adder = (indicator(sources, problem.n_controls).T @ indicator(into, total)).tocsr()
        sample = sources[first_of(into, total)]
        area = problem.control_area[sample]
        reaching = problem.shared[sources] | (problem.control_area[sources] != area[into])
        merged = replace(
            problem,
            matrix=add_columns(problem.matrix.tocsr(), adder),
            targets=sum_by(into, problem.targets[sources], total),
            softness=pick(problem.softness, sample),
            control_area=area,
            shared=any_by(into, reaching, total),
            leeway=None
            if problem.leeway is None
            else np.column_stack([sum_by(into, side, total) for side in problem.leeway[sources].T]),
        )
        keys = Keys.joined([self.keys.take(unchanged), keys.take(first_of(new, count))])
        original = np.where(np.bincount(into, minlength=total) == 1, self.original[sample], -1)
        return Plan(merged, keys, self.mixing @ adder, original)


def add_columns(matrix: Sparse, adder: Sparse) -> Sparse:
    """`matrix @ adder`, without the rounding dust of entries that cancel."""
    summed = matrix @ adder
    if matrix.data.min(initial=0) < 0:
        summed = summed.multiply(abs(summed) > 1e-12 * (abs(matrix.copy()) @ adder)).tocsr()
    return summed


@dataclass(frozen=True)
class Donors:
    """Borrowed units, which follow the cells in the problem."""

    unit: Ints
    area: Ints
    incidence: IncidenceMatrix


@dataclass
class Repair:
    """The state of a fit, which each remedy changes in turn.

    Attributes
    ----------
    given_up : (user's controls,), the remedy that first altered each total, as a `TotalStatus`
    done : (areas,), what was done in each area, in words
    face : after relaxing, a problem whose solutions are the weights with the least misses
    """

    encoded: EncodedProblem
    method: Method
    plan: Plan
    solution: Solution
    given_up: Ints
    done: NDArray[Any]
    donors: list[Donors] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    face: Problem | None = None

    @classmethod
    def start(
        cls, encoded: EncodedProblem, method: Method, problem: Problem, solution: Solution
    ) -> Repair:
        count = problem.n_controls
        identity = sparse.eye_array(count, format="csr")
        plan = Plan(problem, Keys.of(encoded.controls), identity, np.arange(count))
        given_up = np.full(count, TotalStatus.MET, np.int8)
        return cls(encoded, method, plan, solution, given_up, np.full(problem.n_areas, "", object))

    @property
    def failing(self) -> Bools:
        """The areas without weights: those that fail, and those that share totals with them."""
        return self.plan.problem.linked_to(self.solution.verdict >= Verdict.INFEASIBLE)

    @property
    def changed(self) -> Bools:
        """The areas in which some remedy has acted."""
        return np.asarray(self.done != "")

    def undo_where_in_vain(self, first: Solution, posed: Problem, failed: Bools) -> None:
        """Give an area its weights back if it was fine until it was pooled with a hopeless one."""
        spared = self.failing & ~posed.linked_to(failed)
        units = np.flatnonzero(spared[posed.unit_area])
        self.solution.factors[units] = first.factors[units]
        self.given_up[spared[posed.control_area]] = TotalStatus.MET
        self.done[spared] = ""

    def extreme(self, max_factor: float | None) -> Bools:
        """Solved areas with a factor above the limit."""
        problem = self.plan.problem
        if max_factor is None:
            return np.zeros(problem.n_areas, bool)
        factors = np.where(problem.base > 0, self.solution.factors, 0.0)
        largest = max_by(problem.unit_area, factors, problem.n_areas)
        return (largest > max_factor * (1 + 1e-9)) & ~self.failing

    def note_extremes(self, max_factor: float | None) -> None:
        if count := int(self.extreme(max_factor).sum()):
            remark = f"max_factor={max_factor} could not be reached in {count:,} of them."
            self.remarks.append(remark)

    def adopt(
        self, plan: Plan, areas: Bools, status: TotalStatus, solved: Solution | None = None
    ) -> None:
        """Go over to `plan`, which differs only in `areas`, and solve those unless `solved` has."""
        areas = plan.problem.linked_to(self.plan.problem.linked_to(areas))
        surviving = np.zeros(len(self.given_up), bool)
        surviving[plan.original[plan.original >= 0]] = True
        self.given_up[~surviving & (self.given_up == TotalStatus.MET)] = status
        old, new = self.solution, solved or solve(plan.problem, self.method, areas)
        same = np.flatnonzero(~areas[self.plan.problem.unit_area])
        new.factors[same], new.zeroed[same] = old.factors[same], old.zeroed[same]
        new.verdict[~areas], new.alone[~areas] = old.verdict[~areas], old.alone[~areas]
        new.iterations += old.iterations
        self.plan, self.solution = plan, new

    def record(self, areas: Bools | Ints, words: Any) -> None:
        """Add to what was done in `areas`. `words` is one text, or one per area."""
        before = self.done[areas]
        self.done[areas] = np.where(before == "", "", before + "; ") + words
