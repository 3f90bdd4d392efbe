"""Answers stored as codes, with their labels and question texts apart, as in SPSS and Stata."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.columns.blanks import AsMissing, NonAnswers, without_values
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.answers import Answers, Coding, code_order
from pdcalib.columns.labels.not_asked import CodedColumn, unasked_codes
from pdcalib.columns.labels.spelling import plain, printed, quoted, text
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Columns, Source
from pdcalib.errors import InputError, some, warn

# Codes as surveys write them for no answer: 8, 97, 999, 6666.
_NINES = re.compile(r"9*[6-9]|6+|7+|8+")
# The metadata do not say how a file was read. A judgement: one answer that nobody gave is usual
# in a filtered question, but not this many that are absent from the whole file.
_TELLING_ABSENCES = 2


class Metadata(Protocol):
    """What pyreadstat returns beside the frame."""

    @property
    def variable_value_labels(self) -> Mapping[Any, Mapping[Any, Any]]: ...

    @property
    def column_names_to_labels(self) -> Mapping[Any, str | None]: ...


ValueLabels: TypeAlias = Metadata | Mapping[Any, Mapping[Any, Any]]
Headings: TypeAlias = Metadata | Mapping[Any, str | None] | None


def read_headings(headings: Headings) -> dict[Hashable, str]:
    """The heading of each column that has one. Columns that share one get their names added."""
    texts = {} if headings is None else getattr(headings, "column_names_to_labels", headings)
    if not isinstance(texts, Mapping) or not all(isinstance(t, str | None) for t in texts.values()):
        raise InputError("labels= takes pyreadstat's metadata, or a dict from columns to headings.")
    known = {name: words.strip() for name, words in texts.items() if words and words.strip()}
    count = Counter(known.values())
    return {name: words + f" ({text(name)})" * (count[words] > 1) for name, words in known.items()}


def read_codings(meta: object) -> dict[Hashable, Coding]:
    """Each column's coding, from pyreadstat's metadata. Anything else has none."""
    labels = getattr(meta, "variable_value_labels", None) or {}
    spans = getattr(meta, "missing_ranges", None) or {}
    letters = getattr(meta, "missing_user_values", None) or {}
    return {
        name: Coding(
            labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in spans.get(name, [])]
            + [(letter, letter) for letter in letters.get(name, [])],
        )
        for name in {*labels, *spans, *letters}
    }


def apply_labels(
    frame: pd.DataFrame, value_labels: ValueLabels, not_asked: AsMissing, amounts: Columns | None
) -> pd.DataFrame:
    """A copy of the frame, with labelled codes as categories and `not_asked` codes blank."""
    codings = _checked_codings(value_labels)
    blanks = NonAnswers.read(not_asked, option="not_asked=")
    amounts = Source(frame).listed(amounts)
    if not all(map(pd.api.types.is_hashable, amounts)):
        raise InputError("amounts= takes the names of columns.")
    # The labels of a whole file also serve a frame with fewer columns.
    labelled_names = [name for name, coding in codings.items() if coding.labels]
    foreign = [] if any(name in frame.columns for name in labelled_names) else labelled_names
    for option, names in (
        ("not_asked", blanks.by_column),
        ("amounts", amounts),
        ("labels", foreign),
    ):
        if lacking := [name for name in names if name not in frame]:
            named = some(map(quoted, lacking), len(lacking))
            raise InputError(f"{option}=: the frame has no column {named}.")
    columns = [
        CodedColumn.read(column, codings.get(name, Coding()), blanks, is_amount=name in amounts)
        for name, column in frame.items()
    ]
    unasked, doubtful = unasked_codes(columns)
    labelled = frame.copy()
    for position, (coded, codes) in enumerate(zip(columns, unasked, strict=True)):
        if (column := _labelled_column(coded, codes)) is not coded.column:
            labelled.isetitem(position, column)
    if doubtful:
        warn(
            f"A code of not_asked= is left in {some(map(quoted, doubtful), len(doubtful))}, where "
            "it may be a real answer. Give not_asked= as a dict by column."
        )
    blanks.warn_if_not_found(frame.iloc[:, :0])
    if not isinstance(value_labels, Mapping) and not any(c.missing for c in codings.values()):
        _warn_of_lost_answers(columns)
    _warn_of_declared_codes(labelled, codings)
    return labelled


def _checked_codings(value_labels: ValueLabels) -> dict[Hashable, Coding]:
    labels = getattr(value_labels, "variable_value_labels", value_labels)
    if not isinstance(labels, Mapping) or not all(
        isinstance(by_code, Mapping)
        and all(map(pd.api.types.is_scalar, [*by_code, *by_code.values()]))
        for by_code in labels.values()
    ):
        raise InputError("labels= takes pyreadstat's metadata, or {column: {code: label}}.")
    return {name: Coding(by_code) for name, by_code in labels.items()} | read_codings(value_labels)


def _labelled_column(coded: CodedColumn, unasked: set[Any]) -> pd.Series | pd.Categorical:
    """The column as categories, or with just its `unasked` codes blank if no label is left."""
    column, answers, coding = coded.column, coded.answers, coded.answers.coding
    labels = {code: label for code, label in coding.labels.items() if code not in unasked}
    if coded.is_amount or not labels:
        if values := [answers.values[position] for position in answers.positions(unasked)]:
            column = without_values(column, values).infer_objects()
        return as_amounts(column, coding)[0] if coded.is_amount else column
    if column.dtype.kind in "iuf":
        answers = Answers.of(column, coding)
    answers.warn_if_labelled_before()
    held = [None if c in unasked or plain(c) == "" else c for c in answers.codes]
    codes = sorted({*labels, *held} - {None}, key=code_order)
    place = {code: position for position, code in enumerate(codes)}
    of_value = dict(zip(answers.values, (place.get(code, -1) for code in held), strict=True))
    distinct = encode_column(column)
    places = np.array([of_value.get(value, -1) for value in distinct.objects], np.intp)
    categories = list(Coding(labels).names(codes).values())
    return pd.Categorical.from_codes(places[distinct.codes], categories, ordered=True)


def as_amounts(column: pd.Series, coding: Coding) -> tuple[pd.Series, list[Any]]:
    """The column without the codes that the file declares missing, and those that it held.

    It warns of labelled codes that stay, if they do not look like amounts.
    """
    if not coding.labels and not coding.missing:
        return column, []
    answers = Answers.of(column, coding, near=[])
    pairs = list(zip(answers.values, answers.codes, strict=True))
    declared = [value for value, code in pairs if coding.declares_missing(code)]
    numbers: list[Any] = [plain(code) for _, code in pairs if not coding.declares_missing(code)]
    numbers = sorted(filter(is_number, numbers))
    labels = {} if answers.holds_labels else coding.labels
    held = {plain(code): label for code, label in labels.items() if plain(code) in numbers}
    _warn_of_codes(column.name, held, numbers)
    return (without_values(column, declared).infer_objects() if declared else column), declared


def _warn_of_codes(name: Hashable, labels: dict[Any, Any], numbers: list[Any]) -> None:
    """Warn if a labelled one of these rising numbers is no amount, as 999 is none beside ages."""
    others = [number for number in numbers if number not in labels]
    for code, label in labels.items():
        subject = f"In {quoted(name)}, the code {printed(code)} ({quoted(label)}) counts as"
        if is_number(plain(label)) and plain(label) != code:
            warn(
                f"{subject} {printed(code)}, and not as its label. To average the labels, use a "
                "Question with scores= that give each code its number."
            )
            return
        is_beyond = others and code > others[-1] + 1 and _NINES.fullmatch(str(code))
        if is_beyond or (others and code < 0 <= others[0]):
            warn(
                f"{subject} an amount. If it is none, name it in not_asked= of labelled, or in "
                "as_missing=."
            )
            return


def _warn_of_declared_codes(frame: pd.DataFrame, codings: Mapping[Hashable, Coding]) -> None:
    """Warn of codes that the file declares missing and that, having no label, look like amounts."""
    holding = []
    for name, column in frame.items():
        if (coding := codings.get(name)) and coding.missing:
            values = Answers.of(column, coding, near=[]).values
            if all(is_number(plain(value)) for value in values):
                numbers = filter(is_number, values)
                holding += [name] * any(map(coding.declares_missing, numbers))
    if holding:
        warn(
            f"Codes that the file declares missing have no label in "
            f"{some(map(quoted, holding), len(holding))}, and would count as amounts. List those "
            "columns in amounts=, which makes such codes blank."
        )


def _warn_of_lost_answers(columns: list[CodedColumn]) -> None:
    """Warn if the file seems to have been read with its declared answers turned into blanks."""
    chosen, absent = set(), []
    for coded in columns:
        column, labels = coded.column, coded.answers.coding.labels
        chosen |= {labels[code] for code in coded.answers.codes if code in labels}
        if labels and column.dtype.kind == "f" and column.hasnans:
            low, high = column.min(), column.max()
            ends = [c for c in labels if not is_number(c) or c < low or c > high]
            absent += [(column.name, labels[code]) for code in ends]
    lost = [name for name, label in absent if label not in chosen]
    if len(lost) >= _TELLING_ABSENCES:
        names = list(dict.fromkeys(lost))
        warn(
            f"There are blanks, and labelled answers that nobody gave, in "
            f"{some(map(quoted, names), len(names))}. Read the file with user_missing=True, or "
            'pyreadstat turns answers such as "Don\'t know" into blanks. If you did, pass '
            "meta.variable_value_labels in place of the metadata."
        )
