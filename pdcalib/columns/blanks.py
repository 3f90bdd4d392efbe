"""Answers that count as blank, and blanks that do not count because their row has no weight."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.answers import Answers, Coding, code_order, listed_answers
from pdcalib.columns.labels.spelling import plain, printed, quoted
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError, some, warn

AsMissing: TypeAlias = Hashable | Collection[Hashable] | Mapping[Any, Any] | None

# Text with more values than this holds ids or free answers.
_MOST_ANSWERS = 10_000
# These columns say who is in the sample, and so they count in every row, as they stand.
SAMPLE_ROLES = frozenset(
    {"household", "weight", "base", "design", "strata", "psu", "population", "probability"}
)
# A list of labels applies to these alone. Household 99, or area 98, is no refusal.
_ANSWER_ROLES = frozenset(
    {"", "totals", "of", "Agree: on", "classes", "means", "sums", "cells", "predictors"}
    | {"values", "index", "columns", "AnyOf", "where", "formula"}
)


@dataclass
class NonAnswers:
    """The answers of `as_missing=`: those for every column in one of `roles`, or by column.

    Attributes
    ----------
    codings : by column, where the call was given the file's metadata
    blanked_codes : for each column that was searched, the codes that were named
    blanked_answers : and the names of those that some row held
    """

    option: str = "as_missing="
    everywhere: list[Hashable] = field(default_factory=list)
    by_column: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    roles: frozenset[str] = _ANSWER_ROLES
    codings: Mapping[Hashable, Coding] = field(default_factory=dict)
    blanked_codes: dict[Hashable, set[Any]] = field(default_factory=dict, init=False)
    blanked_answers: dict[Hashable, list[str]] = field(default_factory=dict, init=False)
    # Each column that was searched, with the wanted answers that it does not know.
    _searches: list[tuple[Answers, list[Hashable]]] = field(default_factory=list, init=False)
    _told: bool = field(default=False, init=False)

    @classmethod
    def read(
        cls, as_missing: AsMissing, *, domains: bool = False, option: str = "as_missing="
    ) -> NonAnswers:
        """The answers that the option names. With `domains`, `by=` holds answers, not areas."""
        if isinstance(as_missing, Mapping):
            by_column = {name: _label_list(labels, option) for name, labels in as_missing.items()}
            return cls(option, by_column=by_column)
        roles = _ANSWER_ROLES | {"by"} if domains else _ANSWER_ROLES
        return cls(option, _label_list(as_missing, option), roles=roles)

    def coding(self, name: Hashable) -> Coding:
        return self.codings.get(name, Coding())

    def search(self, answers: Answers, wanted: list[Hashable]) -> list[list[Any]]:
        """The codes that each wanted answer names. Those without any are noted for a warning."""
        named = answers.find(wanted, self.option)
        unknown = [answer for answer, codes in zip(wanted, named, strict=True) if not codes]
        self._searches.append((answers, unknown))
        self.blanked_codes[answers.column] = set(chain(*named))
        return named

    def blanked(self, column: pd.Series, role: str) -> pd.Series:
        """The column with these answers made blank; the same object if it has none of them."""
        wanted = self.by_column.get(column.name, self.everywhere if role in self.roles else [])
        # True is no code 1.
        if not wanted or (column.dtype.kind == "b" and column.name not in self.by_column):
            return column
        cells = column.explode() if (has_lists := holds_lists(column)) else column
        answers = Answers.of(cells, self.coding(column.name), near=wanted)
        positions = answers.positions(chain(*self.search(answers, wanted)))
        if not (values := [answers.values[position] for position in positions]):
            return column
        self.note_blanked(cells, answers, values)
        if column.name not in self.by_column:
            self._warn_of_real_values(column, answers.coding, values)
        if has_lists:
            return column.map(partial(_list_without, set(values)), na_action="ignore")
        return without_values(column, values)

    def _warn_of_real_values(self, column: pd.Series, coding: Coding, values: list[Any]) -> None:
        """Warn of values without a label inside a run of others, as 8 and 9 between 7 and 10."""
        if column.dtype.kind not in "iuf":
            return
        blanked = np.array(values, float)
        below, above = (np.setdiff1d(blanked + step, blanked) for step in (-1, 1))
        if len(below) != len(above):
            return
        held = column[column.isin([*below, *above])].unique()
        inside = np.isin(below, held) & np.isin(above, held) & (below >= 0)
        for low, high in zip(below[inside].tolist(), above[inside].tolist(), strict=True):
            if low + 1 not in coding.labels and not coding.declares_missing(low + 1):
                warn(
                    f"{self.option} makes {printed(low + 1)} blank in {quoted(column.name)}, where "
                    f"it lies between {printed(low)} and {printed(high)} and may be a real answer. "
                    f"Give {self.option} as a dict by column."
                )
                return

    def note_blanked(self, column: pd.Series, answers: Answers, values: list[Any]) -> None:
        """Remember which of these values the column held, for the wording of a base."""
        held = set(column[column.isin(values)].unique())
        values = values if answers.ordered else sorted(values, key=code_order)
        names = [answers.captions.get(value, printed(value)) for value in values if value in held]
        earlier = self.blanked_answers.get(column.name, [])
        self.blanked_answers[column.name] = list(dict.fromkeys([*earlier, *names]))

    def warn_if_not_found(self, frame: pd.DataFrame) -> None:
        """Warn of an answer that its column lacks, and of a list of which nothing was found."""
        if self._told:
            return
        self._told = True
        for name in self.by_column.keys() - {answers.column for answers, _ in self._searches}:
            if name in frame.columns and isinstance(column := frame[name], pd.Series):
                self.blanked(column, "")
        for answers, unknown in self._searches:
            if unknown and answers.column in self.by_column:
                named, hint = some(map(quoted, unknown), len(unknown)), _hint([answers], unknown)
                column = quoted(answers.column)
                warn(f"{self.option} names {named} for {column}, which has no such answer.{hint}")
        wanted, searched = self.everywhere, [answers for answers, _ in self._searches]
        if not wanted or any(len(unknown) < len(wanted) for _, unknown in self._searches):
            return
        # One list often serves all the tables of a survey, though some hold none of it.
        if (hint := _hint(searched, wanted)) or not self._is_in_another_column(frame):
            named = some(map(quoted, wanted), len(wanted))
            warn(f"{self.option} names {named}, but no column in use has such an answer.{hint}")

    def _is_in_another_column(self, frame: pd.DataFrame) -> bool:
        """Whether the frame holds any of the list, other than among its ids."""
        for name, column in frame.items():
            with suppress(InputError, NotImplementedError):
                cells = column.explode() if holds_lists(column) else column
                if cells.dtype.kind not in "iuf" and encode_column(cells).size > _MOST_ANSWERS:
                    continue
                answers = Answers.of(cells, self.coding(name), near=self.everywhere)
                # Without `ordered`, a column that is not in use brings no warning.
                named = replace(answers, ordered=False).find(self.everywhere, self.option)
                if cells.dtype.kind != "b" and any(named) and not is_row_number(cells):
                    return True
        return False


def _hint(searched: list[Answers], unknown: list[Hashable]) -> str:
    """Advice if a code was sought in a column that has only its labels left, or else nothing."""
    labelled = [
        answers
        for answers in searched
        if answers.ordered and not answers.coding.labels and not all(map(is_number, answers.values))
    ]
    if not labelled or not any(is_number(plain(answer)) for answer in unknown):
        return ""
    column, values = labelled[0].column, labelled[0].values
    return (
        f" {quoted(column)} holds labels, not codes. Name the label, such as {quoted(values[-1])}, "
        "or pass the file's metadata as labels= to tabulate."
    )


def _label_list(listed: object, option: str) -> list[Hashable]:
    labels = listed_answers(listed)
    if isinstance(listed, Mapping) or not all(map(pd.api.types.is_scalar, labels)):
        raise InputError(
            f'{option} takes a list of labels, such as ["Refused", 99], or a dict of such lists '
            "by column."
        )
    return [label for label in labels if label is not None]


def holds_lists(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        return False
    return bool(pd.api.types.is_list_like(next(iter(column.dropna()), None)))


def _list_without(values: set[Any], cell: Any) -> Any:
    """The list without these values; None if they were all that it held."""
    answers = listed_answers(cell)
    if len(kept := [answer for answer in answers if answer not in values]) == len(answers):
        return cell
    return kept if any(plain(answer) != "" for answer in kept) else None


def without_values(column: pd.Series, values: list[Any]) -> pd.Series:
    """The column with these values made blank, and no longer among its categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.dtype.categories.drop(values))
    rows = np.asarray(column.isin(values), bool)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        column = column.convert_dtypes()
    return column.mask(rows)


def is_row_number(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or not column.is_unique:
        return False
    return bool(float(column.max()) - float(column.min()) < 2 * len(column))


def filled(column: pd.Series, excused: Bools, outside: Bools | None = None) -> pd.Series:
    """The column with another row's value in its `excused` blanks, which so form no class.

    Rows `outside` a domain, which are excused too, get that value whatever they hold.
    """
    blank = column.isna().to_numpy(bool)
    replaced = np.zeros(len(column), bool) if (blank | excused).all() else blank & excused
    replaced = replaced if outside is None else replaced | outside
    if not replaced.any():
        return column
    rows = np.where(replaced, np.argmin(blank + 2 * excused), np.arange(len(column)))
    return column.take(rows).set_axis(column.index)
