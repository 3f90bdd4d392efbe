"""Cutting weights to limits, and sharing the excess equally among the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, constant, divide, indicator, sum_by
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import InputError, number, plural
from pdcalib.fitting.steps.base import AppliedStep, Incoming, ReplicateBlock, Replicator
from pdcalib.fitting.steps.choices import Trim
from pdcalib.fitting.steps.quantiles import AreaQuantiles
from pdcalib.solver.problem import Problem
from pdcalib.variance.taylor.derivative import Adjustment, Derivative, EquationTerm, TargetErrors

_FREE, _LOW, _HIGH = 0, 1, 2
_STUCK = "had no weights left within the limits to share the excess, so their sum has changed"


def apply_trim(step: Trim, incoming: Incoming) -> tuple[AppliedStep, Replicator]:
    areas = incoming.areas
    adjustment = TrimAdjustment(step, incoming.weights, areas.of_unit, areas.size)
    found = adjustment.trimmed
    if found.stuck.any():
        area = found.stuck.argmax()
        own = incoming.weights[(areas.of_unit == area) & (incoming.weights != 0)]
        which = " in the first" if found.stuck.sum() > 1 else ""
        raise InputError(
            f"All the weights of {areas.each().name(found.stuck)} would be cut, which leaves none "
            f"to share the excess. They run from {number(own.min(), 4)} to {number(own.max(), 4)}, "
            f"with a mean of {number(own.mean(), 4)}{which}. "
            "The limits are weights, not multiples of their mean; widen them."
        )
    counts = np.bincount(found.state, minlength=3)
    low, high = (plural(int(counts[end]), "weight") for end in (_LOW, _HIGH))
    remark = f"Raised {low} to the lower limit, and cut {counts[_HIGH]:,} to the upper one."
    if not counts[_LOW]:
        remark = f"Cut {high} to the upper limit."
    applied = AppliedStep(
        name="trim",
        before=incoming.weights,
        weights=found.weights,
        adjustment=adjustment,
        remarks=(remark,),
    )
    return applied, adjustment.replicated


@dataclass(frozen=True)
class _Trimmed:
    """`state` is by unit, and `stuck` by area."""

    weights: Floats
    state: Ints
    stuck: Bools


@dataclass(frozen=True)
class TrimAdjustment(Adjustment):
    step: Trim
    before: Floats
    area: Ints
    n_areas: int

    @cached_property
    def trimmed(self) -> _Trimmed:
        return self._trim(self.before, 1.0 * (self.before != 0))

    def replicated(self, block: ReplicateBlock) -> Floats:
        weights = np.empty(block.weights.shape)
        for column, (own, copies) in enumerate(zip(block.weights.T, block.copies.T, strict=True)):
            found = self._trim(np.array(own), copies * (own != 0))
            weights[:, column] = found.weights
            block.report(_STUCK, [column] * bool(found.stuck.any()))
        return weights

    def _limits(self, each: Floats, copies: Floats) -> list[Floats]:
        """The lower and the upper, by area."""
        step = self.step
        ends = [
            constant(open_end if end is None else end, self.n_areas)
            for end, open_end in ((step.lower, -np.inf), (step.upper, np.inf))
        ]
        if step.quantiles is None:
            return ends
        quantiles = AreaQuantiles(each, copies, self.area, self.n_areas)
        pairs = zip(ends, step.shares, strict=True)
        return [end if share is None else quantiles.at(share) for end, share in pairs]

    def _trim(self, weights: Floats, copies: Floats) -> _Trimmed:
        """A unit that counts twice stands for two, with half its weight each."""
        area, size = self.area, self.n_areas
        each, state = divide(weights, copies, 0.0), np.full(len(weights), _FREE)
        low, high = (limit[area] for limit in self._limits(each, copies))
        free, stuck = copies != 0, np.zeros(size, bool)
        while (outside := np.flatnonzero(free & ((each < low) | (each > high)))).size:
            state[outside] = np.where(each[outside] < low[outside], _LOW, _HIGH)
            cut = np.clip(each[outside], low[outside], high[outside])
            excess = sum_by(area[outside], copies[outside] * (each[outside] - cut), size)
            each[outside], free[outside] = cut, False
            sharing = sum_by(area, copies * free, size)
            stuck |= (sharing == 0) & (np.abs(excess) > 1e-12 * sum_by(area, weights, size))
            each += free * divide(excess, sharing, 0.0)[area]
        return _Trimmed(each * copies, state, stuck)

    def derivative(self, *, replicated: bool) -> Derivative:
        """An area has three equations: for the equal share, and for each limit.

        A limit that rises gives weight to the units on it, which the free ones make up for.
        """
        state, size, live = self.trimmed.state, 3 * self.n_areas, self.before != 0
        cell, equation = 3 * self.area + state, np.arange(size)
        counts, sharing = sum_by(cell, 1.0 * live, size), equation - equation % 3
        limits = np.flatnonzero(equation % 3)
        making_up = -divide(counts, counts[sharing], 0.0)[limits]
        matrix = assemble(
            [(equation, equation, None), (sharing[limits], limits, making_up)], (size, size)
        )
        rows, slope = sparse.eye_array(size, format="csr"), 1.0 * (live & (state == _FREE))
        excess = self.trimmed.weights - self.before
        terms = [EquationTerm(indicator(3 * self.area, size), rows, excess, slope - live)]
        for side, share in zip((_LOW, _HIGH), self.step.shares, strict=True):
            if share is not None:
                members = indicator(3 * self.area + side, size)
                terms.append(EquationTerm(members, rows, *self._through_quantile(share)))
        problem = replace(
            Problem.single(matrix, np.zeros(size), np.zeros(size)),
            softness=np.where(equation % 3, 1.0, np.maximum(counts, 1)),
            unit_area=equation // 3,
            control_area=equation // 3,
            n_areas=self.n_areas,
        )
        return Derivative(
            problem=problem,
            cells=indicator(cell, size),
            response=1.0 * live,
            root=None,
            slope=slope,
            pull=constant(0, len(live)),
            retention=None,
            terms=terms,
            target_errors=TargetErrors.none(size),
        )

    def _through_quantile(self, share: float) -> tuple[Floats, Floats]:
        """How far the limit falls for a copy of each unit, and for one more of its weight.

        The density of the weights is taken over Woodruff's (1952) interval for the quantile.
        """
        area, before, live = self.area, self.before, self.before != 0
        quantiles = AreaQuantiles(before, 1.0 * live, area, self.n_areas)
        count = np.maximum(quantiles.counts, 1)
        reach = np.maximum(2 * np.sqrt(share * (1 - share) / count), 2 / count)
        ends = np.clip([share - reach, share + reach], 0, 1)
        low, limit, high = (np.nan_to_num(quantiles.at(own)) for own in (ends[0], share, ends[1]))
        near = live & (before >= low[area]) & (before <= high[area])
        step = ((high - low) / (ends[1] - ends[0]) / count)[area]
        per_weight = divide(-1.0 * near, sum_by(area, 1.0 * near, self.n_areas)[area], 0.0)
        return live * step * ((before <= limit[area]) - share), per_weight
