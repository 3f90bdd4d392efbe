"""Cutting weights to limits, and sharing the excess equally among the others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Bools, Floats, Ints, constant, divide, indicator, sum_by
from pdcalib.columns.numerals import is_number
from pdcalib.encoding.bounds import NumberPair, read_bounds
from pdcalib.encoding.incidence import assemble
from pdcalib.errors import InputError, number, plural
from pdcalib.fitting.steps.base import AppliedStep, ReplicateBlock, Replicator
from pdcalib.fitting.steps.chain import Chain, Step
from pdcalib.fitting.steps.descriptions import say_limits, say_list
from pdcalib.fitting.steps.quantiles import AreaQuantiles
from pdcalib.variance.taylor.derivative import (
    Adjustment,
    Derivative,
    EquationTerm,
    Hessian,
    TargetErrors,
)

_FREE, _LOW, _HIGH = 0, 1, 2
_STUCK = "had no weights left within the limits to share the excess, so their sum has changed"
# The density at a quantile is taken over this many standard errors of its rank on either side,
# which is Woodruff's (1952) interval at about 95%.
_REACH_IN_ERRORS = 2
# And over this many ranks at least. A judgement: fewer give a noisier density, more a biased one.
_LEAST_REACH = 2
# A weight that passes a limit by this share of it or less is on the limit, but for rounding.
_ROUNDING = 1e-12


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Trim(Step):
    """Cut weights to limits, and share what was cut equally among the others in their area.

    That is repeated until no weight is outside, as by R survey's strict `trimWeights`. The sum of
    the weights stays, but totals that were met before are then missed.

    Parameters
    ----------
    lower, upper : number, optional
        Limits on the weight itself.
    quantiles : (lower, upper), optional
        Limits as quantiles of each area's weights, such as `(None, 0.99)`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"d": [10, 20, 90]})
    >>> df.calib.rake(weight="d", steps=[pdcalib.Trim(upper=60)]).tolist()
    [25.0, 35.0, 60.0]
    """

    lower: float | None = None
    upper: float | None = None
    quantiles: NumberPair | None = None

    def __post_init__(self) -> None:
        ends = self.lower, self.upper
        read_bounds(ends, "Trim(lower, upper)")
        read_bounds(self.quantiles, "quantiles")
        for name, end, share in zip(("lower", "upper"), ends, self.shares, strict=True):
            if share is not None and not (is_number(share) and 0 <= share <= 1):
                raise InputError(f"quantiles={self.quantiles!r} must lie between 0 and 1.")
            if share is not None and end is not None:
                raise InputError(f"Give the {name} limit as {name}= or in quantiles=, not both.")
        if all(end is None for end in (*ends, *self.shares)):
            raise InputError("Trim needs lower=, upper= or quantiles=.")

    @property
    def shares(self) -> NumberPair:
        return (None, None) if self.quantiles is None else self.quantiles

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        incoming = chain.incoming()
        areas, before = incoming.areas, incoming.weights
        adjustment = TrimAdjustment(self, before, areas.of_unit, areas.size)
        trimmed = adjustment.trimmed
        if trimmed.stuck.any():
            stuck = before[(areas.of_unit == trimmed.stuck.argmax()) & (before != 0)]
            low, high, mean = (number(end, 4) for end in (stuck.min(), stuck.max(), stuck.mean()))
            in_first = " in the first" if trimmed.stuck.sum() > 1 else ""
            raise InputError(
                f"All the weights of {areas.each().name(trimmed.stuck)} would be cut, which leaves "
                f"none to share the excess. They run from {low} to {high}, with a mean of {mean}"
                f"{in_first}. The limits are weights, not multiples of their mean; widen them."
            )
        counts = np.bincount(trimmed.state, minlength=3)
        raised, cut = (plural(int(counts[end]), "weight") for end in (_LOW, _HIGH))
        remark = f"Raised {raised} to the lower limit, and cut {counts[_HIGH]:,} to the upper one."
        applied = AppliedStep(
            before=before,
            weights=trimmed.weights,
            adjustment=adjustment,
            limits_weights=True,
            remarks=(remark if counts[_LOW] else f"Cut {cut} to the upper limit.",),
        )
        return applied, adjustment.replicated

    def _describe(self, chain: Chain) -> str:
        shares = [f"{100 * share:g}%" for share in self.shares if share is not None]
        limits = f"at their quantiles of {say_list(shares)}" if shares else ""
        if weights := say_limits(self.lower, self.upper):
            limits += f"{', and ' * bool(limits)}to lie {weights}"
        others = f"the others{chain.say_within()}"
        return f"The weights were trimmed {limits}, and the difference was shared among {others}."


@dataclass(frozen=True)
class _Trimmed:
    """Trimmed weights, whether each is free or on a limit, and the areas with none left free."""

    weights: Floats
    state: Ints
    stuck: Bools


@dataclass(frozen=True)
class TrimAdjustment(Adjustment):
    """A `Trim` of the weights `before`, in the `area` of each unit."""

    step: Trim
    before: Floats
    area: Ints
    n_areas: int

    @cached_property
    def trimmed(self) -> _Trimmed:
        return self._trim(self.before, 1.0 * (self.before != 0))

    def replicated(self, block: ReplicateBlock) -> Floats:
        weights = np.empty(block.weights.shape)
        for column, before in enumerate(block.weights.T):
            trimmed = self._trim(np.array(before), block.copies[:, column] * (before != 0))
            weights[:, column] = trimmed.weights
            block.report(_STUCK, [column] * bool(trimmed.stuck.any()))
        return weights

    def _limits(self, per_copy: Floats, copies: Floats) -> list[Floats]:
        """Each area's lower and upper limit."""
        step = self.step
        lower = constant(-np.inf if step.lower is None else step.lower, self.n_areas)
        upper = constant(np.inf if step.upper is None else step.upper, self.n_areas)
        if step.quantiles is None:
            return [lower, upper]
        quantiles = AreaQuantiles(per_copy, copies, self.area, self.n_areas)
        pairs = zip((lower, upper), step.shares, strict=True)
        return [end if share is None else quantiles.at(share) for end, share in pairs]

    def _trim(self, weights: Floats, copies: Floats) -> _Trimmed:
        """The trimmed weights. A unit with two copies stands for two, with half its weight each."""
        area, size = self.area, self.n_areas
        per_copy, state = divide(weights, copies, 0.0), np.full(len(weights), _FREE)
        lower, upper = self._limits(per_copy, copies)
        low, high = (lower - _ROUNDING * abs(lower))[area], (upper + _ROUNDING * abs(upper))[area]
        free, stuck = copies != 0, np.zeros(size, bool)
        while (outside := np.flatnonzero(free & ((per_copy < low) | (per_copy > high)))).size:
            state[outside] = np.where(per_copy[outside] < low[outside], _LOW, _HIGH)
            cut = np.clip(per_copy[outside], lower[area[outside]], upper[area[outside]])
            excess = sum_by(area[outside], copies[outside] * (per_copy[outside] - cut), size)
            per_copy[outside], free[outside] = cut, False
            sharing = sum_by(area, copies * free, size)
            stuck |= (sharing == 0) & (np.abs(excess) > 1e-12 * sum_by(area, weights, size))
            per_copy += free * divide(excess, sharing, 0.0)[area]
        np.clip(per_copy, lower[area], upper[area], out=per_copy, where=free)
        return _Trimmed(per_copy * copies, state, stuck)

    def derivative(self, *, replicated: bool) -> Derivative:
        """The derivative, with three equations an area: for the equal share, and for each limit.

        A limit that rises gives weight to the units on it, which the free ones make up for.
        """
        state, size, live = self.trimmed.state, 3 * self.n_areas, self.before != 0
        cell, equation = 3 * self.area + state, np.arange(size)
        counts, sharing = sum_by(cell, 1.0 * live, size), equation - equation % 3
        limits = np.flatnonzero(equation % 3)
        making_up = -divide(counts, counts[sharing], 0.0)[limits]
        entries = [(equation, equation, None), (sharing[limits], limits, making_up)]
        matrix = assemble(entries, (size, size))
        rows, slope = sparse.eye_array(size, format="csr"), 1.0 * (live & (state == _FREE))
        excess = self.trimmed.weights - self.before
        terms = [EquationTerm(indicator(3 * self.area, size), rows, excess, slope - live)]
        for side, share in zip((_LOW, _HIGH), self.step.shares, strict=True):
            if share is not None:
                members = indicator(3 * self.area + side, size)
                terms.append(EquationTerm(members, rows, *self._quantile_influence(share)))
        diagonal = np.where(equation % 3, 1.0, np.maximum(counts, 1))
        return Derivative(
            hessian=Hessian.diagonal(diagonal, matrix, equation // 3),
            cells=indicator(cell, size),
            response=1.0 * live,
            root=None,
            slope=slope,
            pull=constant(0, len(live)),
            retention=None,
            terms=terms,
            target_errors=TargetErrors.none(size),
        )

    def _quantile_influence(self, share: float) -> tuple[Floats, Floats]:
        """How far the limit falls for a copy of each unit, and for one more of its weight."""
        area, before, live = self.area, self.before, self.before != 0
        quantiles = AreaQuantiles(before, 1.0 * live, area, self.n_areas)
        count = np.maximum(quantiles.counts, 1)
        se = np.sqrt(share * (1 - share) / count)
        reach = np.maximum(_REACH_IN_ERRORS * se, _LEAST_REACH / count)
        ends = np.clip([share - reach, share + reach], 0, 1)
        low, limit, high = (np.nan_to_num(quantiles.at(q)) for q in (ends[0], share, ends[1]))
        near = live & (before >= low[area]) & (before <= high[area])
        per_rank = ((high - low) / (ends[1] - ends[0]) / count)[area]
        per_weight = divide(-1.0 * near, sum_by(area, 1.0 * near, self.n_areas)[area], 0.0)
        return live * per_rank * ((before <= limit[area]) - share), per_weight
