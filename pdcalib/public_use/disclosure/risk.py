"""The report of what risk remains in a public file, and of what its protection cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from pdcalib.arrays import Floats, Ints, divide, first_of, sum_by
from pdcalib.columns.codes import Coded, compress, encode_column, inverse
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.errors import InputError, plural, some, warn
from pdcalib.public_use.coarsening import Coarsener
from pdcalib.public_use.disclosure.geography import (
    MOST_LINKAGE,
    HiddenAreas,
    crossed,
    has_enough_ties,
    same_division,
)
from pdcalib.public_use.disclosure.subtraction import recovered_households
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.tallies import KeptColumns

# Text may be an id if more than this share, and number, of households are in its small classes.
# Both are judgements: in a tiny file, most classes are small.
_ID_SHARE, _ID_COUNT = 0.5, 100
# Judgements. A class names an area that holds this share of it, unless that has this chance.
_NAMING_SHARE, _BY_CHANCE = 0.9, 1e-6
# A judgement: amounts count as alike within runs of so many households.
_RUN = 10
_ORDER = [
    *["recoverable amount", "exposed value", "linkage", "small class", "rare combination"],
    *["top code", "bottom code", "coarsening"],
]


@dataclass
class RiskReport:
    """The findings about a file, as they are made. `unit` is the household of each row."""

    coarsener: Coarsener
    unit: Ints
    _rows: list[tuple[str, str, str, float]] = field(default_factory=list)

    def frame(self) -> pd.DataFrame:
        rows = sorted(self._rows, key=lambda row: _ORDER.index(row[0]))
        return pd.DataFrame(rows, columns=["finding", "column", "detail", "figure"])

    def _count_households(self, codes: Ints, size: int) -> Ints:
        return np.bincount(self._by_household(codes)[0], minlength=size)

    def classes(self, shown: KeptColumns) -> None:
        """Note the classes of few households, in each column and in all of them together."""
        columns = [*map(shown.coded, shown.class_names)]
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

    def linkage(self, column: str, clue: Ints, others: Sequence[HiddenAreas] = ()) -> None:
        for areas in (*self.coarsener.hidden, *others):
            figure = areas.linkage(clue) if has_enough_ties(clue) else np.nan
            self._rows.append(("linkage", column, areas.name, figure))

    def weight_sets(self, factors: Floats) -> None:
        """Note the linkage of the `factors` (rows,) that lead from the weight to the first set."""
        runs, households = self._runs(pd.Series(factors.round(9)))
        self.linkage("sets of weights", runs[inverse(households)])

    def order(self, order: Ints) -> None:
        for areas in self.coarsener.hidden:
            figure = areas.linkage_of_neighbours(order)
            self._rows.append(("linkage", "row order and ids", areas.name, figure))

    def telling_columns(self, shown: KeptColumns) -> None:
        """Note the kept columns that point to the hidden areas, alone or together."""
        if not self.coarsener.hidden:
            return
        classes = {name: shown.coded(name) for name in shown.class_names}
        telling = set()
        for name, column in shown.columns.items():
            coded = shown.coded(name)
            clues = [self._by_household(coded.codes)]
            clues += [] if name in classes else [self._runs(column)]
            for areas in self.coarsener.hidden:
                if self._note_link(text(name), areas, clues):
                    telling.add(areas.name)
                elif name in classes:
                    self._note_naming_classes(coded, areas, *clues[0])
        if len(classes) > 1:
            clues = [self._by_household(crossed(*(coded.codes for coded in classes.values())))]
            for areas in (a for a in self.coarsener.hidden if a.name not in telling):
                self._note_link("all kept classes", areas, clues)

    def _by_household(self, codes: Ints) -> tuple[Ints, Ints]:
        """The distinct codes of each household, and that household."""
        both = crossed(codes, self.unit)
        rows = first_of(both, int(both.max()) + 1)
        return codes[rows], self.unit[rows]

    def _runs(self, column: pd.Series) -> tuple[Ints, Ints]:
        """Codes for runs of households with nearly the same mean amount, and those households."""
        amounts, count = column.to_numpy(float, na_value=np.nan), int(self.unit.max()) + 1
        known = np.isfinite(amounts)
        unit = self.unit[known]
        means = divide(sum_by(unit, amounts[known], count), np.bincount(unit, minlength=count))
        # Ties go by the file's order, which is random.
        order = np.lexsort((first_of(self.unit, count), means))[: max(np.isfinite(means).sum(), 1)]
        return np.arange(len(order)) // _RUN, order

    def _note_link(self, column: str, areas: HiddenAreas, clues: list[tuple[Ints, Ints]]) -> bool:
        """Whether any of the clues points to the areas, which is then noted."""
        if not (links := [link for clue in clues if (link := areas.link(*clue))]):
            return False
        self._rows.append(("linkage", column, areas.name, max(links).linkage))
        if areas.is_named and max(links).gives_away:
            warn(
                f"The file gives away {areas.name}, which is in hidden=, by {column}. Leave that "
                "out of keep=, or make it coarser."
            )
        return True

    def _note_naming_classes(
        self, coded: Coded, areas: HiddenAreas, codes: Ints, unit: Ints
    ) -> None:
        """Note the classes whose households nearly all lie in one area."""
        area, sizes = areas.codes[unit], np.bincount(codes)
        both = crossed(codes, area)
        counts = np.bincount(both)
        first = first_of(both, len(counts))
        label, shares = codes[first], areas.shares[area[first]]
        cells = np.flatnonzero((counts >= _NAMING_SHARE * sizes[label]) & (shares <= 0.5))
        cells = cells[
            scipy.special.bdtrc(counts[cells] - 1, sizes[label[cells]], shares[cells]) < _BY_CHANCE
        ]
        for code in label[cells]:
            detail = f"{text(coded.labels[code])}, in one area of {areas.name}"
            self._rows.append(("exposed value", text(coded.name), detail, sizes[code]))

    def weight_column(
        self, column: str, values: Floats, exact: Floats, changed: Floats
    ) -> tuple[str, float]:
        """The figure that moves most as `exact` becomes `changed`, and how far. It is noted."""
        distinct, groups = np.unique(values, return_inverse=True)
        self.linkage(column, groups)
        figure, shift = self.coarsener.figures.largest_shift(exact, changed)
        change = np.sqrt(np.mean((changed - exact) ** 2)) / np.mean(exact)
        self._rows += [
            ("coarsening", column, "values left", len(distinct)),
            ("coarsening", column, "typical change in a weight, relative", change),
            ("coarsening", column, f"largest shift in standard errors: {figure}", shift),
        ]
        return figure, shift

    def unnamed_areas(self, others: pd.DataFrame, weights: Floats, inverse: Floats) -> None:
        """Note the columns left out, `others`, that the weights point to. They may be areas."""
        clues = {"weight": weights, "inverse_factor": inverse}
        groups = {name: np.unique(clue, return_inverse=True)[1] for name, clue in clues.items()}
        links = [
            (weight, areas.name, link.linkage)
            for areas in self._possible_areas(others)
            for weight, clue in groups.items()
            if (link := areas.link(clue)) and link.linkage > MOST_LINKAGE
        ]
        self._rows += [("linkage", *link) for link in links]
        names = list(dict.fromkeys(quoted(link[1]) for link in links))
        if names and not self.coarsener.hidden:
            warn(
                f"No areas are hidden, and the file's weights point to {some(names, len(names))}. "
                "Name any area among them in hidden=, or pass hidden=[] if none is."
            )

    def _possible_areas(self, others: pd.DataFrame) -> Iterator[HiddenAreas]:
        """The columns that might mark areas, unless they are hidden, or follow from kept areas."""
        kept = self.coarsener.kept
        for name, column in others.items():
            with suppress(InputError):
                if column.dtype.kind != "f":
                    codes = compress(encode_column(column).codes)[0]
                    are_large = self.coarsener.min_count * codes.max() < len(column)
                    is_hidden = any(same_division(codes, a.codes) for a in self.coarsener.hidden)
                    if (
                        are_large
                        and not is_hidden
                        and not same_division(kept, crossed(kept, codes))
                    ):
                        yield HiddenAreas(text(name), codes)

    def tail_codes(self, shown: KeptColumns, codes: list[TailCode]) -> None:
        """Note the codes, and warn of the amounts that the file's other columns give back."""
        for code in codes:
            self._rows.append((f"{code.end} code", text(code.name), code.beyond, code.coded.sum()))
        for name, count in recovered_households(shown, codes, self.unit).items():
            detail = "follows from other kept amounts"
            self._rows.append(("recoverable amount", text(name), detail, count))
            warn(
                f"The true amount of {quoted(name)} can be worked out from the other kept amounts "
                f"for {plural(count, 'household')}, in spite of its code. Leave the total, or "
                "one of its parts, out of keep=."
            )
