"""What the frame's own names and labels say about a cell."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints
from pdcalib.columns.labels.spelling import is_total_word, plain
from pdcalib.columns.numerals import is_number, is_numeral, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Labels
from pdcalib.totals_files.cells.grids import Percent, Uncalculated
from pdcalib.totals_files.cells.numbers import FLAG
from pdcalib.totals_files.matching.bands import read_bands

_SUM = re.compile(
    r"^(totale?s?|all|both|sum|gesamt|insgesamt|summe|ensemble|totaal)\b(?!.*\b(others?|else|rest|remaining)\b)|\b(sub)?total$"
)
_REMARK = re.compile(r"^(sources?|notes?|quelle|fuente|stand)\b|^[*†‡#©(\[]|^\w\)|:\s|(\S+\s+){4}")
# A column with more labels than this is never guessed from them.
_MOST_LABELS = 20_000


def _loose(name: object) -> str:
    """A name without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(plain(name)))


class Clues:
    """Which of the frame's names and labels a cell may be. Answers are cached."""

    def __init__(self, reader: Reader, arguments: FileArguments) -> None:
        self.reader, self.banded = reader, reader.listed(arguments.bands)
        self._has_others, self._has_flags = bool(arguments.drop_others), arguments.flags
        self._rules = arguments.labels or {}
        self._relabellings = {
            name: {plain(old): new for old, new in rule.items()}
            if isinstance(rule, Mapping)
            else re.compile(rule)
            for name, rule in self._rules.items()
        }
        self.names = [*reader.frame.columns.unique(), *filter(None, reader.frame.index.names)]
        alike: dict[str, list[Hashable]] = {}
        for name in self.names:
            alike.setdefault(_loose(name), []).append(name)
        self._alike, self._plain = alike, cache(plain)
        self.name, self.labels = cache(self._name), cache(self._labels)
        self.is_numeral = cache(self._is_numeral)
        self._meant, self.names_in = cache(self._labels_meant), cache(self._names_in)
        self.is_sum, self.is_remark = cache(self._is_sum), cache(self._is_remark)

    def _name(self, cell: Any) -> Hashable | None:
        """The column that a cell names, allowing for case, spaces and punctuation."""
        if not isinstance(cell, str) or not (loose := _loose(cell)):
            return None
        alike = self._alike.get(loose, [])
        return cell if cell in alike else alike[0] if len(alike) == 1 else None

    def _labels(self, name: Hashable) -> frozenset[Hashable]:
        try:
            return frozenset(map(plain, self.reader.coded(name, "totals").labels.dropna()))
        except InputError:
            return frozenset()

    def _is_numeral(self, cell: Any) -> bool:
        if self._has_flags and type(cell) is str:
            cell = FLAG.sub("", cell)
        if isinstance(cell, Uncalculated):
            return True
        return is_number(cell) or (isinstance(cell, str) and is_numeral(cell))

    def _names_in(self, cell: Any) -> list[Hashable]:
        """The columns that a cell names: one, or two in a corner such as "region / sex"."""
        if type(cell) is str and cell.isdecimal() and cell.lstrip("0") not in self._alike:
            return []
        if (name := self.name(cell)) is not None:
            return [name]
        parts = re.split(r"[\\/×]| by | x ", cell) if isinstance(cell, str) else []
        names = [self.name(part) for part in parts]
        return names if len(names) == 2 and None not in names else []

    def written_labels(self, name: Hashable) -> list[Hashable]:
        return list(self.reader.coded(name, "totals").labels.dropna())

    def relabelled(self, name: Hashable, cells: Labels) -> tuple[list[Any], Ints]:
        """The distinct labels after `labels=`, and which key of its dict each has, or -1."""
        if not isinstance(rule := self._rules.get(name), Mapping):
            translated = [self._translated(name, cell) for cell in cells.distinct]
            return translated, np.full(len(translated), -1)
        keys, meanings = cells.matched([*rule]), [*rule.values()]
        pairs = zip(cells.distinct, keys.tolist(), strict=True)
        return [cell if key < 0 else meanings[key] for cell, key in pairs], keys

    def _translated(self, name: Hashable, cell: Any) -> Any:
        """One cell after `labels=`, regardless of the others; unchanged if nothing matches it."""
        if (rule := self._relabellings.get(name)) is None:
            # A label in a percent format may be meant as it is stored, or as it is shown.
            forms = [cell, cell / 100, f"{cell:g}%"] if isinstance(cell, Percent) else ()
            return next((form for form in forms if plain(form) in self.labels(name)), cell)
        if isinstance(rule, dict):
            return rule.get(self._plain(cell), cell)
        written = cell if isinstance(cell, str) else str(plain(cell))
        match = cell is not None and rule.search(written)
        return match[1].strip() if match and match[1] else cell

    def _labels_meant(self, name: Hashable, cell: Any) -> frozenset[Hashable]:
        """The labels of the frame that a cell stands for, or may be a piece of."""
        key = self._plain(label := self._translated(name, cell))
        if name in self.banded and read_bands([label])[0] is not None:
            return self.labels(name)
        return frozenset([key] if key in self.labels(name) else [])

    def is_label(self, name: Hashable, cell: Any) -> bool:
        return cell is not None and bool(self._meant(name, cell))

    def _is_sum(self, name: Hashable | None, cell: Any) -> bool:
        """Whether the cell is a word for a sum, and no label of the column `name`."""
        if not isinstance(cell, str) or cell.isdecimal():
            return False
        is_label = name is not None and self.is_label(name, cell)
        return not is_label and (is_total_word(cell) or bool(_SUM.search(cell.casefold())))

    @staticmethod
    def _is_remark(cell: Any) -> bool:
        return isinstance(cell, str) and bool(_REMARK.search(cell.casefold()))

    def is_amount(self, name: Hashable) -> bool:
        return is_numeric(self.reader.series(name, "totals"))

    def has_missing(self, name: Hashable) -> bool:
        return self.reader.coded(name, "totals").missing is not None

    def distinct(self, cells: Iterable[Any]) -> list[Any]:
        """The distinct cells, other than blanks and words for sums."""
        return [c for c in dict.fromkeys(cells) if c is not None and not self.is_sum(None, c)]

    def fit(self, name: Hashable, cells: Iterable[Any]) -> tuple[float, float]:
        """The share of the cells that are the column's labels, and of its labels that are there."""
        keys = {self._plain(cell): self._meant(name, cell) for cell in self.distinct(cells)}
        recognised, covered = sum(map(bool, keys.values())), frozenset().union(*set(keys.values()))
        return recognised / max(len(keys), 1), len(covered) / max(len(self.labels(name)), 1)

    def owners(self, cells: Iterable[Any], taken: Iterable[Hashable] = ()) -> list[Hashable]:
        """The columns whose labels these are most likely to be. Numerals must fit exactly."""
        cells, taken = self.distinct(cells), set(taken)
        numerals = all(map(self.is_numeral, cells))
        taken |= set(self.banded if numerals else [])
        fits = {name: self.fit(name, cells) for name in self.class_names if name not in taken}

        def is_enough(fit: tuple[float, float]) -> bool:
            return (
                min(fit) == 1 if numerals else min(fit) >= 0.5 or (self._has_others and fit[1] == 1)
            )

        best = max(filter(is_enough, fits.values()), default=None)
        return [name for name, fit in fits.items() if fit == best]

    @cached_property
    def class_names(self) -> list[Hashable]:
        """The frame's columns that may hold classes."""
        return list(filter(self._may_hold_classes, self.names))

    def _may_hold_classes(self, name: Hashable) -> bool:
        try:
            column = self.reader.series(name, "totals")
            coded = self.reader.coded(name, "totals")
        except InputError:
            return False
        return coded.size <= _MOST_LABELS and not _has_fractions(column)

    def spellings(self) -> Iterator[str]:
        yield from map(str, self.names)
        for name in self.class_names:
            yield from (label for label in self.labels(name) if isinstance(label, str))


def _has_fractions(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.head(1000).dropna() % 1 != 0).any())
