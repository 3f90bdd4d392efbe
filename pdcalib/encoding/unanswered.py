"""How rows that lack an answer count in shares of those who answered.

Such a row is spread over the classes in proportion to their shares, which leaves the shares of the
others exact. But margins may overlap, as sex by age does with sex by education. Those who refuse
their age still have a sex, so if they are mostly women, the rest cannot have the population's share
of women too. Then a row is spread only over the classes that fit what it did answer, and alike in
every margin. The margins then agree with each other as they would on complete data.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    any_by,
    divide,
    first_of,
    indicator,
    scale_rows,
    sum_by,
)
from pdcalib.columns.areas import Areas
from pdcalib.columns.codes import Coded, group, join
from pdcalib.columns.reader import Reader
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import shares_in_region
from pdcalib.encoding.incidence import CountedRows

# Rows with a blank can take up what the others leave of a class, if they have this many in it,
# and need their weights changed by no more than this factor. Both are judgements, which weigh exact
# shares against extreme weights. A half-sample loses 8 independent rows once in 2⁸ = 256 times.
_ENOUGH_ROWS, _MOST_CHANGE = 8, 2.0


@dataclass(frozen=True)
class Unanswered:
    """The blanks in margins that count the same members: persons, or households.

    Attributes
    ----------
    margins : by their position in the fit, those that allow blanks and have some
    joint : (areas,), where rows are spread by what they did answer
    """

    margins: dict[int, BoundMargin]
    columns: dict[Hashable, Coded]
    joint: Bools

    @classmethod
    def read(
        cls, reader: Reader, areas: Areas, margins: dict[int, BoundMargin], base: Floats
    ) -> Unanswered:
        """The blanks of these margins. `base` is by row, and 0 for rows that they do not count."""
        allowing = {i: m for i, m in margins.items() if m.missing != "raise"}
        columns = {n: reader.coded(n, "totals") for m in allowing.values() for n in m.variables}
        with_blanks = {name for name, column in columns.items() if column.missing is not None}
        lacking = {i: m for i, m in allowing.items() if with_blanks & set(m.variables)}
        joint = np.zeros(areas.size, bool)
        for position, margin in lacking.items():
            others = [m for place, m in margins.items() if place != position and m.of is None]
            blanks = {n: columns[n].codes == columns[n].missing for n in margin.variables}
            incomplete = np.any(list(blanks.values()), axis=0) & (base != 0)
            for name, blank in blanks.items():
                if any(name in other.variables for other in others):
                    joint |= _lopsided(margin, columns[name], areas, incomplete & ~blank, base)
        if joint.any():
            reader.notes.append(
                "The margins overlap, so rows with a missing answer count in the classes that fit "
                "their other answers. The shares hold among those who answered within such classes."
            )
        return cls(lacking, columns, joint)

    def entries(self, members: CountedRows) -> dict[int, tuple[Ints, Sparse]]:
        """The members with a blank and what they add to the controls, by the margin's position."""
        if not self.margins:
            return {}
        codes = [members.of(column.codes) for column in self.columns.values()]
        pairs = zip(codes, self.columns.values(), strict=True)
        blank = np.array([code == column.missing for code, column in pairs])
        with_blank = np.flatnonzero(blank.any(axis=0))
        keys = [members.area[with_blank], *(code[with_blank] for code in codes)]
        sizes = [len(self.joint), *(column.size for column in self.columns.values())]
        pattern, count = group(keys, sizes, len(with_blank))
        first = with_blank[first_of(pattern, count)]
        patterns = pd.DataFrame(np.where(blank[:, first], -1, [code[first] for code in codes]).T)
        patterns = patterns.assign(area=members.area[first], pattern=np.arange(count), part=1.0)
        completed = self._completed(patterns[self.joint[patterns["area"]]])
        entries: dict[int, tuple[Ints, Sparse]] = {}
        for position, margin in self.margins.items():
            in_margin = np.flatnonzero(blank[self._places(margin)][:, with_blank].any(axis=0))
            spread = self._spread(margin, patterns, completed)
            entries[position] = with_blank[in_margin], spread[pattern[in_margin]]
        return entries

    def _places(self, margin: BoundMargin) -> list[int]:
        """The positions of the margin's variables in `columns`; unlike names, they cannot clash."""
        return [list(self.columns).index(name) for name in margin.variables]

    @cached_property
    def _tables(self) -> list[tuple[list[int], pd.DataFrame]]:
        """Each margin's `_places` and its classes with a share in each area, the finest first."""
        tables = []
        for margin in sorted(self.margins.values(), key=lambda m: -len(m.variables)):
            places, shares = self._places(margin), _shares(margin)
            table = pd.DataFrame(dict(zip(places, margin.classes, strict=True)))
            tables.append((places, table.assign(area=margin.region, share=shares)[shares > 0]))
        return tables

    def _completed(self, patterns: pd.DataFrame) -> pd.DataFrame:
        """Each pattern as the complete answers that it may stand for, with the `part` of each."""
        for places, table in self._tables:
            pieces = [patterns.iloc[:0]]
            for known, rows in patterns.groupby([patterns[place] >= 0 for place in places]):
                answered = ["area", *compress(places, known)]
                chance = table["share"] / table.groupby(answered)["share"].transform("sum")
                rows = rows.drop(columns=[p for p in places if p not in answered])
                rows = rows.merge(table.assign(share=chance), on=answered)
                pieces.append(rows.assign(part=rows["part"] * rows.pop("share")))
            patterns = pd.concat(pieces, ignore_index=True)
        whole = patterns.groupby("pattern")["part"].transform("sum")
        return patterns.assign(part=patterns["part"] / whole)

    def _spread(
        self, margin: BoundMargin, patterns: pd.DataFrame, completed: pd.DataFrame
    ) -> Sparse:
        """What each pattern of answers adds to the controls, (patterns, controls).

        Under "keep" the row has a class of its own, so these sum to 0.
        """
        count, pattern = len(patterns), completed["pattern"].to_numpy()
        by_area = indicator(margin.region, margin.regions.size, _shares(margin)).T.tocsr()
        evenly = by_area[margin.regions.of_area[patterns["area"].to_numpy()]]
        classes = [completed[place].to_numpy() for place in self._places(margin)]
        control = margin.find(classes, completed["area"].to_numpy())
        parts = indicator(control, margin.size, completed["part"].to_numpy())
        fitting = indicator(pattern, count).T @ parts
        replaced = any_by(pattern, control >= 0, count)
        spread = fitting + scale_rows(evenly, 1.0 * (margin.missing == "free") - replaced)
        return sparse.csr_array(spread)


def _shares(margin: BoundMargin) -> Floats:
    answered = True if margin.unanswered is None else ~margin.unanswered
    return shares_in_region(margin, margin.values * answered)


def _lopsided(margin: BoundMargin, column: Coded, areas: Areas, rows: Bools, base: Floats) -> Bools:
    """Whether, in each area, these `rows` cannot take the margin's shares of the column."""
    area = areas.of_row[rows]
    present = np.bincount(area, minlength=areas.size) > 0
    if margin.missing == "keep" or not present.any():
        return present
    place = margin.variables.index(column.name)
    keys, sizes = [margin.region, margin.classes[place]], [areas.size, len(margin.labels[place])]
    cell, count = group(keys, sizes, margin.size)
    keys = [key[first_of(cell, count)] for key in keys]
    cell_of_row = join([area, column.codes[rows]], keys, sizes) + 1
    wanted = sum_by(cell, _shares(margin), count) * sum_by(area, base[rows], areas.size)[keys[0]]
    change = divide(wanted, sum_by(cell_of_row, base[rows], count + 1)[1:], np.inf)
    few = np.bincount(cell_of_row, minlength=count + 1)[1:] < _ENOUGH_ROWS
    strained = few | (change > _MOST_CHANGE) | (change * _MOST_CHANGE < 1)
    return present & any_by(keys[0], strained & (wanted > 0), areas.size)
