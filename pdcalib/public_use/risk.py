"""The report of what risk remains in a public file, and of what its protection cost."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, first_of
from pdcalib.columns.codes import Coded, compress, encode_column
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.columns.rules import varies_within
from pdcalib.errors import InputError, number, some, warn
from pdcalib.public_use.coarsening import Coarsener
from pdcalib.public_use.geography import MOST_LINKAGE, HiddenAreas, crossed
from pdcalib.public_use.top_coding import TopCode

# A shift of more standard errors than this lowers the coverage of 95% intervals to 92%.
_COSTLY = 0.5
# Text may be an id if more than this share, and number, of households are in its small classes.
# Both are judgements: in a tiny file, most classes are small.
_ID_SHARE, _ID_COUNT = 0.5, 100
_EQUAL_WEIGHTS = " Or draw with frac=, at a rate that takes no household for certain."
_ORDER = ["exposed value", "linkage", "small class", "rare combination", "top code", "coarsening"]


@dataclass
class RiskReport:
    """The findings about a file, as they are made. `unit` is the household of each row."""

    coarsener: Coarsener
    unit: Ints
    # What readers must be told about a column of weights.
    costs: dict[str, str] = field(default_factory=dict)
    _rows: list[tuple[str, str, str, float]] = field(default_factory=list)

    def frame(self) -> pd.DataFrame:
        rows = sorted(self._rows, key=lambda row: _ORDER.index(row[0]))
        return pd.DataFrame(rows, columns=["finding", "column", "detail", "figure"])

    def _count_households(self, codes: Ints, size: int) -> Ints:
        both = crossed(codes, self.unit)
        return np.bincount(codes[first_of(both, int(both.max()) + 1)], minlength=size)

    def classes(self, columns: list[Coded]) -> None:
        """Note the classes of few households, in each column and in all of them together."""
        least, members = self.coarsener.min_count, self.coarsener.figures.members.astype(np.intp)
        sizes = Coded("rows in the household", members[self.unit], pd.RangeIndex(members.max() + 1))
        for coded in (*columns, sizes):
            counts = self._count_households(coded.codes, coded.size)
            small = np.flatnonzero((counts > 0) & (counts < least))
            name = text(coded.name)
            self._rows += [("small class", name, text(coded.labels[i]), counts[i]) for i in small]
            mostly_small = counts[small].sum() > max(_ID_SHARE * len(members), _ID_COUNT)
            if mostly_small and coded.labels.dtype.kind == "O":
                warn(
                    f"{quoted(coded.name)} has a value of its own for most households. Is it an id?"
                )
        if len(columns) > 1:
            together = crossed(*(coded.codes for coded in columns))
            rare = (self._count_households(together, int(together.max()) + 1) < least)[together]
            detail = f"rows in combinations of under {least} households"
            self._rows.append(("rare combination", "all kept classes", detail, rare.sum()))

    def linkage(self, column: str, clue: Ints) -> None:
        for areas in self.coarsener.hidden:
            self._rows.append(("linkage", column, areas.name, areas.linkage(clue)))

    def order(self, order: Ints) -> None:
        for areas in self.coarsener.hidden:
            figure = areas.linkage_of_neighbours(order)
            self._rows.append(("linkage", "row order and ids", areas.name, figure))

    def telling_columns(self, columns: dict[Hashable, Coded]) -> None:
        """Note the kept columns of whole households that point to the hidden areas themselves."""
        first = first_of(self.unit, len(self.coarsener.figures.members))
        for name, coded in columns.items():
            if not varies_within(coded.codes, self.unit, first).any():
                for areas in self.coarsener.hidden:
                    if (linkage := areas.linkage(coded.codes[first])) > MOST_LINKAGE:
                        self._rows.append(("linkage", text(name), areas.name, linkage))

    def weight_column(self, column: str, values: Floats, exact: Floats, changed: Floats) -> None:
        """Note a column's risk, and the cost of turning the `exact` weights into `changed`."""
        distinct, groups = np.unique(values, return_inverse=True)
        counts, exposed = np.bincount(groups), np.flatnonzero(self.coarsener.exposed(groups))
        self._rows += [("exposed value", column, number(distinct[i]), counts[i]) for i in exposed]
        self.linkage(column, groups)
        figure, shift = self.coarsener.figures.largest_shift(exact, changed)
        change = np.sqrt(np.mean((changed - exact) ** 2)) / np.mean(exact)
        self._rows += [
            ("coarsening", column, "values left", len(distinct)),
            ("coarsening", column, "typical change in a weight, relative", change),
            ("coarsening", column, f"largest shift in standard errors: {figure}", shift),
        ]
        if shift > _COSTLY:
            moved = f"moves {figure} by {shift:.1f} standard errors"
            self.costs[column] = f" Coarsening it {moved}."
            warn(
                f"Coarsening {column} {moved}, because it differs much between the hidden areas. "
                "Put those areas, or wider ones, in keep=." + _EQUAL_WEIGHTS * (column == "weight")
            )

    def unnamed_areas(self, others: pd.DataFrame, weights: Floats, inverse: Floats) -> None:
        """Note and warn of the columns left out, `others`, that the weights point to."""
        clues = {"weight": weights, "inverse_factor": inverse}
        groups = {name: np.unique(clue, return_inverse=True)[1] for name, clue in clues.items()}
        links = []
        for name, column in others.items():
            with suppress(InputError):
                if column.dtype.kind != "f":
                    areas = HiddenAreas(text(name), compress(encode_column(column).codes)[0])
                    if self.coarsener.min_count * areas.codes.max() < len(column):
                        for weight, clue in groups.items():
                            links.append((weight, areas.name, areas.linkage(clue)))
        links = [link for link in links if link[2] > MOST_LINKAGE]
        self._rows += [("linkage", *link) for link in links]
        if names := list(dict.fromkeys(quoted(link[1]) for link in links)):
            warn(
                f"No areas are hidden, and the file's weights point to {some(names, len(names))}. "
                "Name any area among them in hidden=, or pass hidden=[] if none is."
            )

    def top_code(self, name: Hashable, coded: TopCode) -> None:
        detail = f"above {number(coded.limit)}"
        self._rows.append(("top code", text(name), detail, coded.coded.sum()))

    def warn_if_exposed(self) -> None:
        if names := list(dict.fromkeys(row[1] for row in self._rows if row[0] == "exposed value")):
            warn(
                f"Even a single value of {some(names, len(names), sep=' and ')} cannot meet the "
                "rule: the file has fewer than min_count households, or one hidden area holds more "
                "than half of them. See `.risk`."
            )
