"""All controls of a fit in one row: their targets, their order of importance and their labels."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, indicator, offsets, scale_rows
from pdcalib.columns.areas import Regions
from pdcalib.columns.codes import natural_labels
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.solver.shared_rows import Rows


@dataclass(frozen=True)
class Controls:
    """The controls of all margins, end to end."""

    margins: list[BoundMargin]
    areas: Regions
    # The margins before `on_base` made room for missing answers.
    stated: list[BoundMargin] | None = None
    # The weights (cells, ...) that margins of the sample take their targets from.
    earlier: Floats | None = None

    @property
    def keeps_missing(self) -> bool:
        return any(margin.unanswered is not None for margin in self.margins)

    @property
    def fixes_mean_weights(self) -> bool:
        """Whether the number of units in each area is among the totals."""
        return any(m.counts_units and m.is_exact and m.regions.are_areas for m in self.margins)

    def on_base(self, incidence: IncidenceMatrix, base: Floats) -> Controls:
        """The controls with missing answers at their base-weighted share, others in the rest."""
        if not self.keeps_missing:
            return self
        stated, before, margins = self.stated or self.margins, incidence.counts.T @ base, []
        for margin, (_, span) in zip(stated, self.spans(), strict=True):
            if margin.unanswered is not None:
                share = shares_in_region(margin, before[span])
                answered = 1 - margin.region_sums(share * margin.unanswered)[margin.region]
                answered[answered < 1e-12] = 0
                factor = np.where(margin.unanswered, share, answered)
                se = None if margin.se is None else margin.se * factor
                margin = replace(margin, values=margin.values * factor, se=se)
            margins.append(margin)
        return Controls(margins, self.areas, stated)

    @cached_property
    def starts(self) -> Ints:
        return offsets(np.array([margin.size for margin in self.margins]))

    def spans(self) -> Iterator[tuple[BoundMargin, slice]]:
        for position, margin in enumerate(self.margins):
            yield margin, slice(*self.starts[position : position + 2])

    @cached_property
    def margin_of(self) -> Ints:
        return np.repeat(np.arange(len(self.margins)), np.diff(self.starts))

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([margin.values for margin in self.margins])

    @cached_property
    def se(self) -> Floats:
        return np.concatenate([np.zeros(m.size) if m.se is None else m.se for m in self.margins])

    def marked(self, flags: list[bool]) -> Bools:
        """One flag per control, from one per margin."""
        return np.repeat(np.array(flags, bool), np.diff(self.starts))

    @cached_property
    def is_ratio(self) -> Bools:
        return self.marked([margin.basis == "ratio" for margin in self.margins])

    @cached_property
    def is_mean(self) -> Bools:
        return self.marked([margin.kind == "mean" for margin in self.margins])

    @cached_property
    def ends(self) -> Ints:
        return np.repeat([margin.end for margin in self.margins], np.diff(self.starts))

    @cached_property
    def within(self) -> Floats:
        return np.repeat([margin.within for margin in self.margins], np.diff(self.starts))

    @cached_property
    def ratios(self) -> Floats:
        """What each ratio is held to, which for a range is one of its ends; 0 for other totals."""
        return (self.values + self.ends * self.within * np.abs(self.values)) * self.is_ratio

    def leeway(self, targets: Floats) -> Floats | None:
        """How far below and above its target each total may lie; None if there are no ranges."""
        if not any(margin.within for margin in self.margins):
            return None
        room, ends = self.within * np.abs(targets), self.ends * (self.values != 0)
        return np.column_stack([np.where(ends == side, np.inf, room) for side in (1, -1)])

    def as_listed(self, status: Ints) -> tuple[Bools, Ints]:
        """Which controls users see, to whom a range's two ends are one, and every status."""
        status, lower, upper = status.copy(), self.ends < 0, self.ends > 0
        status[lower] = np.maximum(status[lower], status[upper])
        return ~upper, status

    @cached_property
    def importance(self) -> list[int]:
        """The positions of the margins, the most important first."""
        return most_important_first(self.margins)

    @cached_property
    def tier(self) -> Ints:
        """Each margin's tier, 0 for the most important. A priority or a wide table is one tier."""
        tier = np.zeros(len(self.margins), np.intp)
        for earlier, later in zip(self.importance, self.importance[1:], strict=False):
            priority = self.margins[later].priority
            tied = priority is not None and priority == self.margins[earlier].priority
            tier[later] = tier[earlier] + (not tied and self.rank[later] != self.rank[earlier])
        return tier

    @cached_property
    def rank(self) -> Ints:
        """Each margin's place in `importance`; for a wide table, that of its first column."""
        rank = np.zeros(len(self.margins), np.intp)
        first: dict[Hashable, int] = {}
        for place, position in enumerate(self.importance):
            margin = self.margins[position]
            table = margin.wide, margin.households
            rank[position] = place if margin.wide is None else first.setdefault(table, place)
        return rank

    def matrix(self, incidence: IncidenceMatrix) -> Rows:
        """The problem's matrix, in which a ratio N'w / D'w = r is the total (N - r D)'w = 0."""
        if incidence.denominators is None:
            return incidence.counts
        # Subtraction may sum the pieces of its operands in place, so it gets a copy.
        scaled = incidence.denominators @ sparse.diags_array(self.ratios)
        return (incidence.counts.tocsr().copy() - scaled).tocsr()

    def multipliers(self, incidence: IncidenceMatrix, base: Floats) -> Floats:
        """What each value is multiplied by to become a total, for base weights (units, ...)."""
        multipliers = np.ones((len(self.values), *base.shape[1:]))
        if all(margin.basis == "fixed" for margin in self.margins):
            return multipliers
        before = incidence.counts.T @ base
        for margin, span in self.spans():
            if margin.basis == "base":
                multipliers[span] = before[span]
            elif margin.basis == "sample":
                assert self.earlier is not None
                multipliers[span] = (incidence.counts.T @ self.earlier)[span]
            elif margin.basis == "area":
                of_area = indicator(margin.region, margin.regions.size)
                multipliers[span] = of_area @ (of_area.T @ before[span])
            elif margin.basis == "ratio" and margin.kind != "agree":
                assert incidence.denominators is not None
                multipliers[span] = (incidence.denominators.T @ base)[span]
        return multipliers

    def targets(self, incidence: IncidenceMatrix, base: Floats) -> Floats:
        return np.asarray((self.multipliers(incidence, base).T * (self.values * ~self.is_ratio)).T)

    def through_base(self, before: Floats, after: Floats) -> tuple[Sparse, Sparse]:
        """The targets' derivative in the base-weighted totals, as two factors (groups, controls).

        The first says which totals add up to a group, and the second what each target takes of it.
        `before` and `after` are the totals under the base weights and the fitted ones.
        """
        group, count = np.full(len(self.values), -1), 0
        for margin, span in self.spans():
            if margin.basis in ("base", "area"):
                by_control = margin.basis == "base"
                group[span] = count + (np.arange(margin.size) if by_control else margin.region)
                count += margin.size if by_control else margin.regions.size
        pairs = [(indicator(group, count).T, indicator(group, count, self.values).T)]
        for margin, span in self.spans():
            if margin.unanswered is not None:
                placing = indicator(np.arange(span.start, span.stop), len(self.values))
                adding, taking = _through_unanswered(margin, before[span], after[span])
                pairs.append((adding @ placing, taking @ placing))
        adding, taking = (sparse.vstack(side, format="csr") for side in zip(*pairs, strict=True))
        return adding, taking

    def reported(
        self, incidence: IncidenceMatrix, weights: Floats, targets: Floats
    ) -> tuple[Floats, Floats]:
        """The targets and the weighted totals as users think of them: a mean as a mean."""
        totals = incidence.counts.T @ weights
        if incidence.denominators is None:
            return targets, totals
        denominators = incidence.denominators.T @ weights
        wanted = np.where(self.is_ratio, self.values * denominators, targets)
        wanted = np.where(self.is_mean, self.values, wanted)
        return wanted, np.where(self.is_mean, divide(totals, denominators), totals)

    def labels(self, controls: Ints | None = None) -> pd.DataFrame:
        """The area columns, `margin` and `level` of some controls, given in rising order."""
        margins = self.margins
        if controls is not None:
            owner = self.margin_of[controls]
            margins = [m.take(controls[owner == i] - self.starts[i]) for i, m in enumerate(margins)]
        wider = [name for margin in margins for name in margin.regions.names]
        names = dict.fromkeys([*self.areas.names, *wider])
        columns = {area_column_name(name): _area_column(name, margins) for name in names}
        columns["margin"] = pd.Index([m.name for m in margins]).repeat([m.size for m in margins])
        levels = [margin.level_names() for margin in margins]
        texts = np.concatenate([np.array(text, object)[codes] for codes, text in levels])
        return pd.DataFrame(columns | {"level": pd.Index(texts)})


def shares_in_region(margin: BoundMargin, values: Floats) -> Floats:
    return divide(values, margin.region_sums(values)[margin.region], 0.0)


def _through_unanswered(
    margin: BoundMargin, before: Floats, after: Floats
) -> tuple[Sparse, Sparse]:
    """The two factors of `through_base` for the classes of missing answers.

    Each has a base-weighted share, which the other classes make room for.
    """
    assert margin.unanswered is not None
    kept = np.flatnonzero(margin.unanswered)
    itself, regions = indicator(kept, margin.size), margin.regions.size
    beside = (indicator(margin.region[kept], regions) @ indicator(margin.region, regions).T).tocsr()
    adding = itself - scale_rows(beside, shares_in_region(margin, before)[kept])
    answered = shares_in_region(margin, margin.values * ~margin.unanswered)
    growth = divide(margin.region_sums(after), margin.region_sums(before), 0.0)[margin.region[kept]]
    return adding, scale_rows((itself - beside * answered).tocsr(), growth)


def area_column_name(name: Hashable) -> Hashable:
    """The name of an area column in results, with `_area` added if results use it themselves."""
    taken = ("margin", "level", "target", "before", "after", "status", "nearest", "conflict")
    return f"{name}_area" if name in taken else name


def area_names_beside(names: Sequence[Hashable], results: Collection[Hashable]) -> list[Hashable]:
    """The names of area columns, with `_area` added until none is a name of the `results`."""
    renamed = list(names)
    for position, name in enumerate(names):
        if name in results:
            while name in results or name in renamed:
                name = f"{name}_area"
            renamed[position] = name
    return renamed


def _area_column(name: Hashable, margins: list[BoundMargin]) -> pd.Index:
    """Each control's label in an area column; missing if it covers several."""
    using = [margin.regions for margin in margins if name in margin.regions.names]
    if not using:
        return pd.Index(np.full(sum(margin.size for margin in margins), np.nan))
    labels = max((regions.labels[regions.names.index(name)] for regions in using), key=len)
    by_margin = [
        m.regions.codes[m.regions.names.index(name)][m.region]
        if name in m.regions.names
        else np.full(m.size, -1)
        for m in margins
    ]
    codes = np.concatenate(by_margin)
    if (codes >= 0).all():
        return natural_labels(labels.take(codes))
    if labels.dtype == object:
        used, codes = np.unique(codes, return_inverse=True)
        labels, codes = natural_labels(labels[used[1:]]), codes - 1
    if labels.dtype.kind in "iub" and isinstance(labels.dtype, np.dtype):
        labels = pd.Index(pd.array(labels.to_numpy()))
    return pd.Index(labels.array.take(codes, allow_fill=True))


def most_important_first(margins: list[BoundMargin]) -> list[int]:
    keys = [(-(margin.priority or 0), not margin.households) for margin in margins]
    return sorted(range(len(margins)), key=keys.__getitem__)
