"""Replacing weights by the means of groups that give no hidden area away, and what that costs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide, first_of, indicator, squared_entries
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.codes import Key
from pdcalib.columns.labels.spelling import assignments, text
from pdcalib.public_use.disclosure.geography import LINKAGE_AIM, HiddenAreas, crossed
from pdcalib.public_use.tallies import MOST_CLASSES, KeptColumns, as_amounts, households_in

# More values than this add nothing to an estimate.
_MOST_VALUES = 256
_MOST_TABLES = 300
# The next four are judgements. examples/studies/public_file.py checks only these values.
# If one area holds more of a group, a reader who guesses that area is more often right than wrong.
_MOST_OF_ONE_AREA = 0.5
# Groups stop growing for the sake of linkage once a figure would move by so many standard errors.
# That bias lowers the coverage of a 95% interval to 94%.
_MOST_SHIFT = 0.3
# Means are moved to bring shifts down to about this, but not if one would move by this share.
_TOLERATED_SHIFT, _LARGEST_MOVE = 0.05, 0.5
# A judgement: an area with this share of its kept area cannot keep to half of every group.
_NEARLY_HALF = 0.4
_DIGITS = 12


@dataclass(frozen=True)
class KeptFigures:
    """The kept columns' means and shares, by `sums` (households, figures) over `members` rows."""

    names: list[str]
    sums: Sparse
    members: Floats

    @classmethod
    def of(cls, kept: KeptColumns, unit: Ints) -> KeptFigures:
        names, blocks = ["the count of rows"], [sparse.csr_array(np.ones((len(unit), 1)))]
        for name, column in kept.columns.items():
            coded = kept.coded(name)
            if kept.holds_amounts(name):
                values = as_amounts(column)
                names.append(f"the mean of {text(name)}")
                cuts = np.unique(np.quantile(values, np.arange(1, 10) / 10, method="lower"))
                names += [f"the share of a tenth of {text(name)}"] * (len(cuts) + 1)
                blocks.append(sparse.csr_array(values[:, None]))
                blocks.append(indicator(np.searchsorted(cuts, values), len(cuts) + 1))
            elif coded.size <= MOST_CLASSES:
                classes = (assignments([name], [label]) for label in coded.labels)
                names += [f"the share of {label}" for label in classes]
                blocks.append(indicator(coded.codes, coded.size))
        adding = indicator(unit, int(unit.max()) + 1).T.tocsr()
        sums = adding @ sparse.hstack(blocks, format="csr")
        return cls(names, sums, 1.0 * np.bincount(unit))

    @classmethod
    def of_pairs(cls, kept: KeptColumns, adding: Sparse) -> Iterator[KeptFigures]:
        """The shares in each table of two columns of classes. `adding` sums over households."""
        names = [tally.classes[0] for tally in kept.one_way() if tally.classes]
        for pair in islice(combinations(names, 2), _MOST_TABLES):
            key = Key([*map(kept.coded, pair)], adding.shape[1])
            cells = [f"the share of a cell of {text(pair[0])} by {text(pair[1])}"] * key.size
            yield cls(cells, adding @ indicator(key.codes, key.size), adding.sum(axis=1))

    def shifts(self, weights: Floats, changes: Sparse) -> Floats:
        """How far each change to the weights moves each figure, in a simple sample's errors."""
        members, by_figure = self.members, self.sums.T
        mean = by_figure @ weights / (weights @ members)
        squares = squared_entries(self.sums).T @ weights**2
        variance = squares - 2 * mean * (by_figure @ (weights**2 * members))
        variance += mean**2 * (weights**2 @ members**2)
        se = np.sqrt(np.where(variance > 1e-9 * squares, variance, 0))
        moved = (changes.T @ self.sums).toarray().T - np.outer(mean, changes.T @ members)
        return divide(moved, se[:, None], 0.0)

    def largest_shift(self, weights: Floats, changed: Floats, fewest: int = 0) -> tuple[str, float]:
        """The figure that moves most, and how far, of those that the `fewest` households add to."""
        shifts = np.abs(self.shifts(weights, sparse.csr_array((changed - weights)[:, None])))
        if fewest:
            shifts[households_in(self.sums) < fewest] = 0
        largest = float(shifts.max())
        # Rounding error singles out none.
        if largest < 1e-9:
            return "no figure moves", 0.0
        return self.names[shifts.argmax()], largest


@dataclass(frozen=True)
class Coarsener:
    """Groups a file's weights. `kept` has each household's areas as the file shows them.

    If it `is_relative`, groups are judged by what they tell beyond the kept areas.
    Otherwise an area that fills much of its kept area leaves the weights flat.
    """

    hidden: list[HiddenAreas]
    min_count: int
    kept: Ints
    figures: KeptFigures
    is_relative: bool = False

    @cached_property
    def cell(self) -> Ints:
        """Each household's kept area and size. Groups try not to span these, to keep totals."""
        return crossed(self.kept, self.figures.members.astype(np.intp))

    @cached_property
    def _limits(self) -> list[Floats]:
        """For each hidden division, the share of a group that each of its areas may hold."""
        if not self.is_relative:
            return [np.full(len(areas.shares), _MOST_OF_ONE_AREA) for areas in self.hidden]
        shares = (areas.shares_within(self.kept) for areas in self.hidden)
        return [np.where(s > _NEARLY_HALF, (1 + s) / 2, _MOST_OF_ONE_AREA) for s in shares]

    def _tell_little(self, groups: Ints) -> bool:
        return not any(
            areas.linkage(groups)
            > LINKAGE_AIM * (max(areas.linkage(self.kept), 1) if self.is_relative else 1)
            for areas in self.hidden
        )

    def _exposed(self, groups: Ints) -> Bools:
        """Whether each group is too small, or one hidden area holds too much of it."""
        exposed = np.bincount(groups) < self.min_count
        for areas, limits in zip(self.hidden, self._limits, strict=True):
            exposed |= areas.exceed(limits, groups)
        return exposed

    def coarsened(self, values: Floats, wanted: Floats, weights: Floats) -> Floats:
        """Few values in place of `values`, which times `weights` have the sums of `wanted`.

        The groups are the finest that tell little of the hidden areas, or that cost little.
        """
        values = _rounded(values)
        order = np.lexsort((values, self.cell))
        size, best = max(self.min_count, len(values) // _MOST_VALUES), None
        while True:
            groups = self._merge_exposed(self._runs(values, order, size), values)
            means = _rounded(np.bincount(groups, wanted) / np.bincount(groups, weights))
            shift = self.figures.largest_shift(wanted, means[groups] * weights)[1]
            if best is not None and shift > _MOST_SHIFT:
                break
            # A reader cannot tell groups of equal means apart.
            best = np.unique(means, return_inverse=True)[1][groups]
            if self._tell_little(best) or size > len(values):
                break
            size *= 2
        return _rounded(self._balanced_means(best, wanted, weights))[best]

    def _runs(self, values: Floats, order: Ints, size: int) -> Ints:
        """Groups of about `size` households, or more, in each cell. Equal values stay together."""
        cell, values, place = self.cell[order], values[order], np.arange(len(order))
        new_cell = np.append(True, cell[1:] != cell[:-1])
        new_value = new_cell | np.append(True, values[1:] != values[:-1])
        start, tied = (np.maximum.accumulate(place * is_new) for is_new in (new_cell, new_value))
        count = np.bincount(cell)[cell]
        run = (tied - start) * np.maximum(count // size, 1) // count
        groups = np.empty(len(order), np.intp)
        groups[order] = np.cumsum(new_cell | np.append(True, run[1:] != run[:-1])) - 1
        return groups

    def _merge_exposed(self, groups: Ints, values: Floats) -> Ints:
        """The groups, each exposed one joined to its nearer neighbour, in its cell if it can."""
        while groups.max() and (exposed := self._exposed(groups)).any():
            count = len(exposed)
            means = np.bincount(groups, values) / np.bincount(groups)
            apart = np.abs(np.diff(means)) / (np.ptp(means) or 1.0)
            apart += 2 * (np.diff(self.cell[first_of(groups, count)]) != 0)
            before, after = np.append(np.inf, apart), np.append(apart, np.inf)
            gaps = np.unique((np.arange(count) - (before < after))[exposed])
            # A group joins only one neighbour at a time, which may be enough.
            first = np.maximum.accumulate(np.where(np.append(True, np.diff(gaps) > 1), gaps, 0))
            stays = np.ones(count - 1, bool)
            stays[gaps[(gaps - first) % 2 == 0]] = False
            groups = np.append(0, np.cumsum(stays))[groups]
        return groups

    @single_threaded_blas()
    def _balanced_means(self, groups: Ints, wanted: Floats, weights: Floats) -> Floats:
        """The groups' means, moved a little so that the sum over their members holds too.

        Means are less spread than what they replace, which biases whatever goes with the weights.
        So the same move takes back most of the shift in the kept figures, by ridge calibration.
        """
        sums = np.bincount(groups, wanted)
        means = sums / np.bincount(groups, weights)
        published = means[groups] * weights
        by_group = indicator(groups, len(means), published)
        counted = np.array([np.ones(len(groups)), self.figures.members]) / wanted.sum()
        effects = np.vstack([(by_group.T @ counted.T).T, self.figures.shifts(wanted, by_group)])
        lost = sparse.csr_array((wanted - published)[:, None])
        gaps = np.append(counted @ (wanted - published), self.figures.shifts(wanted, lost))
        # A mean may move about as far as the weights within the groups did.
        spread = np.mean((wanted - published) ** 2) / np.mean(wanted) ** 2
        if spread < 1e-20:
            return np.asarray(means)
        freedom = effects * divide(sums.mean() * np.ones(1), sums, 0.0)
        ridge = _TOLERATED_SHIFT**2 / spread * (np.arange(len(gaps)) > 1)
        system = freedom @ effects.T + np.diag(ridge)
        scale = np.sqrt(np.diag(system))
        moves = np.linalg.lstsq(system / np.outer(scale, scale), gaps / scale, rcond=1e-12)[0]
        moves = moves / scale @ freedom
        return np.asarray(means * (1 + moves) if np.abs(moves).max() < _LARGEST_MOVE else means)


def _rounded(values: Floats) -> Floats:
    """The values without their last digits, which differ by stratum even for equal weights."""
    distinct, position = np.unique(values, return_inverse=True)
    places = _DIGITS - 1 - np.floor(np.log10(np.where(distinct > 0, distinct, 1)))
    return np.asarray((np.round(distinct * 10**places) / 10**places)[position])
