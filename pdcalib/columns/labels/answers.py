"""Finding the answers that an option names in one column, by their codes or their labels."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import plain, quoted, text
from pdcalib.columns.numerals import is_number
from pdcalib.errors import warn


@dataclass(frozen=True)
class Coding:
    """What a file says of one column: the label of each code, and the ranges declared missing."""

    labels: Mapping[Any, Any] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()

    def declares_missing(self, code: object) -> bool:
        number: Any = plain(code)
        return any(
            low <= number <= high if is_number(low) and is_number(number) else code == low
            for low, high in self.missing
        )

    def names(self, codes: Iterable[Any]) -> dict[Any, Any]:
        """What each code is called: its label, or else itself. A shared label gets the code."""
        labels = {code: _as_label(self.labels.get(code)) for code in codes}
        names = {code: _as_label(code) if name is None else name for code, name in labels.items()}
        count = Counter(map(text, names.values()))
        return {
            c: _with_code(name, c) if count[text(name)] > 1 else name for c, name in names.items()
        }


@dataclass(frozen=True)
class Answers:
    """The distinct `values` of one column, each of which is a code or the label of one.

    `ordered` says that they are ordered categories, as `labelled` makes them. `known_labelled`
    settles `holds_labels`, for a column that has lost some of the values that tell.
    """

    column: Hashable
    values: Sequence[Any]
    coding: Coding = field(default_factory=Coding)
    ordered: bool = False
    known_labelled: bool | None = None

    @classmethod
    def of(cls, column: pd.Series, coding: Coding, near: Iterable[object] | None = None) -> Answers:
        """A column's categories or values.

        Amounts may have millions. With `near`, numbers are listed only if they are among those
        answers, or labelled, or declared missing, or the least or greatest of the others.
        """
        if isinstance(dtype := column.dtype, pd.CategoricalDtype):
            return cls(column.name, dtype.categories.tolist(), coding, bool(dtype.ordered))
        if dtype.kind not in "iuf":
            return cls(column.name, encode_column(column).labels.dropna().tolist(), coding)
        numbers = column.dropna().to_numpy()
        if near is not None:
            codes = list(filter(is_number, map(plain, [*near, *coding.labels])))
            # Single precision stores 99.9 as another number.
            listed = np.isin(numbers, [*codes, *(np.float32(c) for c in codes if abs(c) < 2**24)])
            for low, high in coding.missing:
                listed |= is_number(low) and (low <= numbers) & (numbers <= high)
            others = numbers[~listed]
            numbers = np.append(
                numbers[listed], [others.min(), others.max()] if len(others) else others
            )
        return cls(column.name, np.unique(numbers).tolist(), coding)

    @cached_property
    def _as_codes(self) -> dict[int, Any]:
        """For the position of each value that spells a labelled code, that code."""
        labels = self.coding.labels
        spellings = _Spellings(self.values if labels else [])
        return {
            position: code
            for code in labels
            for position in spellings.find(code, labels)
            if self.values[position] == code or _is_numeral(self.values[position])
        }

    @cached_property
    def _as_labels(self) -> dict[int, Any]:
        """For the position of each value that is the label of a code, that code."""
        labels = {c: label for c, label in self.coding.labels.items() if isinstance(label, str)}
        code_of = {name: c for c, label in labels.items() for name in (label, _with_code(label, c))}
        return {at: code_of[value] for at, value in enumerate(self.values) if value in code_of}

    @cached_property
    def holds_labels(self) -> bool:
        """Whether the column is labelled already, so that a numeral in it is a label."""
        if self.known_labelled is not None:
            return self.known_labelled
        texts = {at for at in self._as_codes if isinstance(self.values[at], str)}
        if not self._as_labels or texts - self._as_labels.keys():
            return False
        return self.ordered or bool(self._as_labels.keys() - texts)

    def warn_if_labelled_before(self) -> None:
        """Warn if every value is a number that a label spells, and some are no codes."""
        numerals = set(map(plain, self.coding.labels.values()))
        strays = [value for at, value in enumerate(self.values) if at not in self._as_codes]
        if strays and all(is_number(value) and value in numerals for value in self.values):
            warn(
                f"{quoted(self.column)} holds {quoted(strays[0])}, which is a label but no code. "
                "If it holds its labels already, read it as text."
            )

    def warn_if_undecided(self) -> None:
        """Warn if every value is text that is both a label and the spelling of another number."""
        as_codes, as_labels = self._as_codes, self._as_labels
        both = len(as_codes) == len(as_labels) == len(self.values) and as_codes != as_labels
        if both and not self.ordered and all(map(is_number, as_codes.values())):
            warn(
                f"{quoted(self.column)} holds text that could be its codes or its labels, and is "
                "taken for the codes. If it is, use pd.to_numeric. If not, leave out labels=."
            )

    @cached_property
    def codes(self) -> list[Any]:
        """The code of each value, as the coding writes it. A value without a label is its own."""
        as_codes, as_labels = self._as_codes, self._as_labels
        known = as_codes | as_labels if self.holds_labels else as_labels | as_codes
        return [known.get(position, value) for position, value in enumerate(self.values)]

    @cached_property
    def captions(self) -> dict[Any, str]:
        """What to print for each value that is a code with a label."""
        if not self.coding.labels:
            return {}
        names = self.coding.names(dict.fromkeys([*self.codes, *self.coding.labels]))
        coded = [] if self.holds_labels else self._as_codes.items()
        return {self.values[position]: text(names[code]) for position, code in coded}

    def find(self, wanted: Sequence[Any], option: str) -> list[list[Any]]:
        """For each wanted answer, the codes that it names: none if the column does not know it.

        Type, case and spacing are set aside. An answer is sought among the codes first. If it is
        text, it is then sought among the labels, even those that nobody chose.
        """
        (codes, by_code), (labelled, by_label) = self._known_codes, self._known_labels
        texts = {answer for answer in wanted if isinstance(answer, str)}
        rivals, named = {*texts, *self.coding.labels}, []
        for answer in wanted:
            as_code = [codes[at] for at in by_code.find(answer, rivals)]
            if not as_code and isinstance(answer, str) and answer.startswith("."):
                # Stata's and SAS's .a is read as "a".
                as_code = [codes[at] for at in by_code.find(answer[1:], ()) if answer[1:].isalpha()]
            places = by_label.find(answer, texts) if isinstance(answer, str) else []
            as_label = list(dict.fromkeys(labelled[at] for at in places))
            if as_label and not _is_numeral(answer):
                # "True" is a label, though it also spells the code 1.
                as_code = [code for code in as_code if isinstance(code, str)]
            self._warn_if_ambiguous(answer, as_code, as_label, option)
            named.append(as_code or as_label)
        return named

    def positions(self, codes: Iterable[Any]) -> list[int]:
        """The positions of the values that have these codes."""
        return sorted(at for code in set(codes) for at in self._positions_by_code.get(code, ()))

    @cached_property
    def _positions_by_code(self) -> dict[Any, list[int]]:
        positions = defaultdict(list)
        for position, code in enumerate(self.codes):
            positions[code].append(position)
        return positions

    @cached_property
    def _known_codes(self) -> tuple[list[Any], _Spellings]:
        """The codes that the column holds or has a label for, and a way to find them."""
        codes = list(dict.fromkeys([*self.codes, *self.coding.labels]))
        return codes, _Spellings(codes)

    @cached_property
    def _known_labels(self) -> tuple[list[Any], _Spellings]:
        """The code of each label, as the coding or the column writes it, and a way to find them."""
        labels = self.coding.labels
        spelt = [*labels.values(), *(self.values[at] for at in self._as_labels)]
        return [*labels, *self._as_labels.values()], _Spellings(spelt)

    def _warn_if_ambiguous(
        self, answer: object, as_code: list[Any], as_label: list[Any], option: str
    ) -> None:
        subject = f"{option} names {quoted(answer)}, which in {quoted(self.column)} is"
        if as_code and set(as_label) - set(as_code):
            warn(
                f"{subject} a code, and also the label of the code {quoted(as_label[0])}. It is "
                "taken for the code. Name the answer by its code, written as a number."
            )
        codes_are_lost = self.ordered and not self.coding.labels
        if codes_are_lost and is_number(answer) and any(isinstance(c, str) for c in as_code):
            warn(
                f"{subject} taken for the label {quoted(as_code[0])}, as its codes are not known. "
                "If you mean that label, write it as text. If you mean a code, name its label, or "
                "pass the file's metadata as labels= to tabulate."
            )


class _Spellings:
    """Some codes or labels, to be found whatever their type, case and spacing."""

    def __init__(self, spellings: Sequence[Any]) -> None:
        self._spellings = spellings
        self._alike: dict[Hashable, list[int]] = defaultdict(list)
        for position, spelling in enumerate(spellings):
            self._alike[plain(spelling)].append(position)

    def find(self, answer: object, rivals: Container[object]) -> list[int]:
        """The positions that spell the answer, but for those that are just as a rival is spelt."""
        if len(alike := self._alike.get(plain(answer), [])) < 2:
            return alike
        spelt = {at: text(self._spellings[at]).strip() for at in alike}
        mine = text(answer if isinstance(answer, str) else _int_if_whole(answer)).strip()
        texts = {spelt[at] for at in alike if isinstance(self._spellings[at], str)}
        taken = {spelling for spelling in texts if spelling in rivals} - {mine}
        if is_number(plain(answer)) and mine in texts:
            # Where a column tells "1" from "01", they are two codes.
            taken |= texts - {mine}
        return [at for at in alike if not (spelt[at] in texts and spelt[at] in taken)] or alike


def listed_answers(answers: object) -> list[Any]:
    """One answer or several, as a list."""
    return list(answers) if pd.api.types.is_list_like(answers) else [answers]  # type: ignore[call-overload]


def code_order(code: Any) -> tuple[int, float, str]:
    """A sort key: numbers first, and then text such as Stata's letters for missing values."""
    value: Any = _int_if_whole(code)
    return (0, value, text(code)) if is_number(value) else (1, 0, text(code))


def _is_numeral(value: object) -> bool:
    return is_number(plain(value)) and not (isinstance(value, str) and value.strip().isalpha())


def _with_code(label: object, code: object) -> str:
    return f"{text(label)} ({text(_int_if_whole(code))})"


def _int_if_whole(value: object) -> object:
    """The value, as an int if it is a whole number that the file wrote otherwise."""
    whole = plain(value) if is_number(value) or isinstance(value, str) else None
    return whole if isinstance(whole, int) and (isinstance(value, str) or whole == value) else value


def _as_label(value: object) -> object:
    """The value as a label; None if it is blank."""
    if isinstance(value, str):
        return value if value.strip() else None
    return None if pd.isna(value) else _int_if_whole(value)
