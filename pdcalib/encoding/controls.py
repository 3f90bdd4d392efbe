"""All controls of a fit in one row: their targets, their order of importance and their labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    divide,
    first_of,
    indicator,
    offsets,
)
from pdcalib.columns.areas import Regions
from pdcalib.columns.codes import natural_labels
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.incidence import IncidenceMatrix


@dataclass(frozen=True)
class Controls:
    margins: list[BoundMargin]
    areas: Regions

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
        """From one flag per margin to one per control."""
        return np.repeat(np.array(flags, bool), np.diff(self.starts))

    @cached_property
    def is_ratio(self) -> Bools:
        return self.marked([margin.basis == "ratio" for margin in self.margins])

    @cached_property
    def is_mean(self) -> Bools:
        return self.marked([margin.kind == "mean" for margin in self.margins])

    @cached_property
    def _ends(self) -> Ints:
        return np.repeat([margin.end for margin in self.margins], np.diff(self.starts))

    @cached_property
    def _within(self) -> Floats:
        return np.repeat([margin.within for margin in self.margins], np.diff(self.starts))

    @cached_property
    def ratios(self) -> Floats:
        """What each ratio is held to, which for a range is one of its ends; 0 for other totals."""
        return (self.values + self._ends * self._within * np.abs(self.values)) * self.is_ratio

    def leeway(self, targets: Floats) -> Floats | None:
        if not any(margin.within for margin in self.margins):
            return None
        room, ends = self._within * np.abs(targets), self._ends * (self.values != 0)
        return np.column_stack([np.where(ends == side, np.inf, room) for side in (1, -1)])

    def as_listed(self, status: Ints) -> tuple[Bools, Ints]:
        """The controls that users see, for whom both ends of a range are one, and their status."""
        status, lower, upper = status.copy(), self._ends < 0, self._ends > 0
        status[lower] = np.maximum(status[lower], status[upper])
        return ~upper, status

    def placement(self) -> tuple[Ints, Bools]:
        """An area of each control, and whether it covers others too."""
        area, shared = [], []
        for margin in self.margins:
            regions = margin.regions
            area.append(first_of(regions.of_area, regions.size)[margin.region])
            shared.append((np.bincount(regions.of_area, minlength=regions.size) > 1)[margin.region])
        return np.concatenate(area), np.concatenate(shared)

    @cached_property
    def importance(self) -> list[int]:
        """The margins, the most important first."""
        return most_important_first(self.margins)

    @cached_property
    def tier(self) -> Ints:
        """Per margin, 0 for the most important. Margins given the same priority share a tier."""
        tier = np.zeros(len(self.margins), np.intp)
        for earlier, later in zip(self.importance, self.importance[1:], strict=False):
            priority = self.margins[later].priority
            tied = priority is not None and priority == self.margins[earlier].priority
            tier[later] = tier[earlier] + (not tied)
        return tier

    def matrix(self, incidence: IncidenceMatrix) -> Sparse:
        """A ratio N'w / D'w = r is the total (N - r D)'w = 0."""
        if incidence.denominators is None:
            return incidence.counts
        # Subtraction may sum the pieces of its operands in place, so it gets a copy.
        scaled = incidence.denominators @ sparse.diags_array(self.ratios)
        return (incidence.counts.copy() - scaled).tocsr()

    def multipliers(self, incidence: IncidenceMatrix, base: Floats) -> Floats:
        """What each value is multiplied by to become a total, for base weights (units, ...)."""
        result = np.ones((len(self.values), *base.shape[1:]))
        if all(margin.basis == "fixed" for margin in self.margins):
            return result
        own = incidence.counts.T @ base
        for margin, span in self.spans():
            if margin.basis == "own":
                result[span] = own[span]
            elif margin.basis == "area":
                of_area = indicator(margin.region, margin.regions.size)
                result[span] = of_area @ (of_area.T @ own[span])
            elif margin.basis == "ratio" and margin.kind != "agree":
                assert incidence.denominators is not None
                result[span] = (incidence.denominators.T @ base)[span]
        return result

    def targets(self, incidence: IncidenceMatrix, base: Floats) -> Floats:
        return np.asarray((self.multipliers(incidence, base).T * (self.values * ~self.is_ratio)).T)

    def through_base(self) -> tuple[Sparse, Sparse]:
        """The targets' derivative in the base-weighted totals, as two factors (groups, controls).

        The first says which totals add up to a group, and the second what each target takes of it.
        """
        group, count = np.full(len(self.values), -1), 0
        for margin, span in self.spans():
            if margin.basis in ("own", "area"):
                own = margin.basis == "own"
                group[span] = count + (np.arange(margin.size) if own else margin.region)
                count += margin.size if own else margin.regions.size
        return indicator(group, count).T.tocsr(), indicator(group, count, self.values).T.tocsr()

    def reported(
        self, incidence: IncidenceMatrix, weights: Floats, targets: Floats
    ) -> tuple[Floats, Floats]:
        """Targets and weighted totals as users think of them: a mean as a mean."""
        totals = incidence.counts.T @ weights
        if incidence.denominators is None:
            return targets, totals
        below = incidence.denominators.T @ weights
        wanted = np.where(
            self.is_mean, self.values, np.where(self.is_ratio, self.values * below, targets)
        )
        return wanted, np.where(self.is_mean, divide(totals, below), totals)

    def labels(self, controls: Ints | None = None) -> pd.DataFrame:
        """The area columns, `margin` and `level` of some controls, given in rising order."""
        margins = self.margins
        if controls is not None:
            owner = self.margin_of[controls]
            margins = [m.take(controls[owner == i] - self.starts[i]) for i, m in enumerate(margins)]
        wider = [name for margin in margins for name in margin.regions.names]
        columns = {
            name: _area_column(name, margins) for name in dict.fromkeys([*self.areas.names, *wider])
        }
        levels = [margin.level_names() for margin in margins]
        sizes = [margin.size for margin in margins]
        own = {
            "margin": pd.Index([m.name for m in margins]).repeat(sizes),
            "level": pd.Index(
                np.concatenate([np.array(names, object)[codes] for codes, names in levels])
            ),
        }
        return pd.DataFrame({area_column_name(name): v for name, v in columns.items()} | own)


def area_column_name(name: Hashable) -> Hashable:
    """An area column steps aside if it is named like one of the result's own."""
    taken = ("margin", "level", "target", "before", "after", "status", "nearest", "conflict")
    return f"{name}_area" if name in taken else name


def _area_column(name: Hashable, margins: list[BoundMargin]) -> pd.Index:
    """Missing for totals that cover several values of the column."""
    using = [margin.regions for margin in margins if name in margin.regions.names]
    if not using:
        return pd.Index(np.full(sum(margin.size for margin in margins), np.nan))
    labels = max((regions.labels[regions.names.index(name)] for regions in using), key=len)
    codes = np.concatenate(
        [
            m.regions.codes[m.regions.names.index(name)][m.region]
            if name in m.regions.names
            else np.full(m.size, -1)
            for m in margins
        ]
    )
    if (codes >= 0).all():
        return natural_labels(labels.take(codes))
    if labels.dtype == object:
        used, codes = np.unique(codes, return_inverse=True)
        labels, codes = natural_labels(labels[used[1:]]), codes - 1
    if labels.dtype.kind in "iub":
        labels = pd.Index(
            pd.array(labels.to_numpy()) if isinstance(labels.dtype, np.dtype) else labels
        )
    return pd.Index(labels.array.take(codes, allow_fill=True))


def most_important_first(margins: list[BoundMargin]) -> list[int]:
    return sorted(
        range(len(margins)), key=lambda i: (-(margins[i].priority or 0), not margins[i].households)
    )
