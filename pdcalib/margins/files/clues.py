"""What the frame's own names and labels say about a cell."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from functools import cache
from typing import Any

import pandas as pd

from pdcalib.columns.numerals import is_number, is_numeral, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.spelling import is_total_word, plain
from pdcalib.errors import InputError

_SUM = re.compile(
    r"^(totale?s?|all|both|sum|gesamt|insgesamt|summe|ensemble|totaal)\b|\b(sub)?total$"
)
_REMARK = re.compile(r"^(sources?|notes?|quelle|fuente|stand)\b|^[*†‡#©(\[]|^\w\)|:\s|(\S+\s+){4}")
# A column with more labels than this is never guessed from them.
_MOST_LABELS = 20_000


def _loose(name: object) -> str:
    return re.sub(r"[\W_]+", "", str(plain(name)))


class Clues:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.names = [*reader.frame.columns.unique(), *filter(None, reader.frame.index.names)]
        alike: dict[str, list[Hashable]] = {}
        for name in self.names:
            alike.setdefault(_loose(name), []).append(name)
        self._alike, self._plain = alike, cache(plain)
        self.name, self.labels = cache(self._name), cache(self._labels)
        self.is_numeral = cache(self._numeral)

    def _name(self, cell: Any) -> Hashable | None:
        """The column that a cell names, allowing for case, spaces and punctuation."""
        if not isinstance(cell, str) or not _loose(cell):
            return None
        alike = self._alike.get(_loose(cell), [])
        return cell if cell in alike else alike[0] if len(alike) == 1 else None

    def _labels(self, name: Hashable) -> frozenset[Hashable]:
        try:
            return frozenset(map(plain, self.reader.coded(name, "totals").labels.dropna()))
        except InputError:
            return frozenset()

    @staticmethod
    def _numeral(cell: Any) -> bool:
        return is_number(cell) or (isinstance(cell, str) and is_numeral(cell))

    def names_in(self, cell: Any) -> list[Hashable]:
        """Those of a corner such as "region / sex"."""
        if (name := self.name(cell)) is not None:
            return [name]
        parts = re.split(r"[\\/×]| by | x ", cell) if isinstance(cell, str) else []
        names = [self.name(part) for part in parts]
        return names if len(names) == 2 and None not in names else []

    def is_label(self, name: Hashable, cell: Any) -> bool:
        return cell is not None and self._plain(cell) in self.labels(name)

    def is_sum(self, name: Hashable | None, cell: Any) -> bool:
        if not isinstance(cell, str) or (name is not None and self.is_label(name, cell)):
            return False
        return is_total_word(cell) or bool(_SUM.search(cell.casefold()))

    @staticmethod
    def is_remark(cell: Any) -> bool:
        return isinstance(cell, str) and bool(_REMARK.search(cell.casefold()))

    def is_amount(self, name: Hashable) -> bool:
        return is_numeric(self.reader.series(name, "totals"))

    def has_missing(self, name: Hashable) -> bool:
        return self.reader.coded(name, "totals").missing is not None

    def distinct(self, cells: Iterable[Any]) -> list[Any]:
        """Without blanks, and words for sums."""
        return [c for c in dict.fromkeys(cells) if c is not None and not self.is_sum(None, c)]

    def fit(self, name: Hashable, cells: Iterable[Any]) -> tuple[float, float]:
        """The share of the cells that are the column's labels, and of its labels that are there."""
        keys, labels = set(map(self._plain, self.distinct(cells))), self.labels(name)
        shared = len(keys & labels)
        return shared / max(len(keys), 1), shared / max(len(labels), 1)

    def owners(self, cells: Iterable[Any], taken: Iterable[Hashable] = ()) -> list[Hashable]:
        """The columns whose labels these are most likely to be. Numerals must fit exactly."""
        cells, taken = self.distinct(cells), set(taken)
        least = 1.0 if all(map(self.is_numeral, cells)) else 0.5
        fits = {name: self.fit(name, cells) for name in self._classes() if name not in taken}
        best = max((fit for fit in fits.values() if min(fit) >= least), default=None)
        return [name for name, fit in fits.items() if fit == best]

    def _classes(self) -> Iterator[Hashable]:
        for name in self.names:
            try:
                column = self.reader.series(name, "totals")
                if self.reader.coded(name, "totals").size <= _MOST_LABELS and not _fractional(
                    column
                ):
                    yield name
            except InputError:
                continue

    def spellings(self) -> Iterator[str]:
        yield from map(str, self.names)
        for name in self._classes():
            yield from (own for own in self.labels(name) if isinstance(own, str))


def _fractional(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.head(1000).dropna() % 1 != 0).any())
