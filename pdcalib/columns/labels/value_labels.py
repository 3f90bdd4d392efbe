"""Answers stored as codes, with their labels and question texts apart, as in SPSS and Stata."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pdcalib.columns.blanks import AsMissing, NonAnswers
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import plain, quoted, text
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_number
from pdcalib.errors import InputError, some, warn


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


def apply_labels(
    frame: pd.DataFrame, value_labels: ValueLabels, not_asked: AsMissing
) -> pd.DataFrame:
    """A copy of the frame, with labelled codes as categories and `not_asked` codes blank."""
    labels = getattr(value_labels, "variable_value_labels", value_labels)
    if not isinstance(labels, Mapping) or not all(isinstance(m, Mapping) for m in labels.values()):
        raise InputError("labelled takes pyreadstat's metadata, or {column: {code: label}}.")
    blanks = NonAnswers.read(not_asked, domains=False, option="not_asked")
    # The labels of a whole file also serve a frame with fewer columns.
    named = [*blanks.by_column, *(labels if not any(n in frame.columns for n in labels) else [])]
    if lacking := [name for name in named if name not in frame.columns]:
        raise InputError(f"The frame has no column {some(map(quoted, lacking), len(lacking))}.")
    labelled, unsure, emptied = frame.copy(), list[Hashable](), list[Hashable]()
    for position, name in enumerate(frame.columns):
        column, code_labels = frame.iloc[:, position], labels.get(name, {})
        unasked = {plain(code) for code in blanks.by_column.get(name, blanks.everywhere)}
        answers = {c: t for c, t in code_labels.items() if not {plain(c), plain(t)} & unasked}
        sure = NonAnswers([code for code in code_labels if code not in answers]).blanked(column, "")
        blanked = blanks.blanked(sure, "")
        if blanked is not sure and name not in blanks.by_column:
            is_scale = bool(answers) and sure[~sure.isin([*answers])].nunique() <= MAX_CLASS_CODES
            if not (is_scale or _blanks_only_negatives(sure, blanked)):
                blanked, unsure = sure, unsure + [name] * (not _is_row_number(column))
        if answers:
            labelled.isetitem(position, _categorical(blanked, answers))
            emptied += [name] * _lacks_an_end(column, answers)
        elif blanked is not column:
            labelled.isetitem(position, blanked.infer_objects())
    answers_may_be_lost = labels is not value_labels and not _declares_missing(value_labels)
    _warn_of_doubtful_columns(unsure, emptied if answers_may_be_lost else [])
    _warn_of_declared_codes(labelled, value_labels)
    return labelled


def _categorical(column: pd.Series, answers: Mapping[Any, Any]) -> pd.Categorical:
    coded = encode_column(column)
    # A value is matched to a code as it stands, else as a number, else as a label already.
    code_of: dict[object, object] = {t: c for c, t in answers.items() if isinstance(t, str)}
    code_of |= {_int_if_whole(code): code for code in answers} | {code: code for code in answers}
    held = [
        None
        if pd.isna(cell)
        else code_of.get(cell, code_of.get(_int_if_whole(cell), _as_label(cell)))
        for cell in coded.labels
    ]
    codes = sorted({*answers, *held} - {None}, key=_code_order)
    place = {code: position for position, code in enumerate(codes)}
    places = np.array([place.get(code, -1) for code in held], np.intp)
    categories = _category_names(codes, answers)
    return pd.Categorical.from_codes(places[coded.codes], categories, ordered=True)


def _category_names(codes: list[Any], answers: Mapping[Any, Any]) -> list[object]:
    """Each code's label, or else the code. Codes that share a label are added to it."""
    labels = {code: _as_label(answers.get(code)) for code in codes}
    names = {code: _as_label(code) if label is None else label for code, label in labels.items()}
    count = Counter(map(text, names.values()))
    return [
        f"{text(label)} ({text(_int_if_whole(code))})" if count[text(label)] > 1 else label
        for code, label in names.items()
    ]


def _int_if_whole(value: object) -> object:
    """The value, as an int if it is a whole number that the file wrote otherwise."""
    whole = plain(value) if is_number(value) or isinstance(value, str) else None
    return whole if isinstance(whole, int) and (isinstance(value, str) or whole == value) else value


def _as_label(value: object) -> object:
    """The value as a label; None for empty text."""
    if isinstance(value, str):
        return value if value.strip() else None
    return _int_if_whole(value)


def _code_order(code: Any) -> tuple[int, float, str]:
    """A sort key: numbers first, and then text such as Stata's letters for missing values."""
    value: Any = _int_if_whole(code)
    return (0, value, text(code)) if is_number(value) else (1, 0, text(code))


def _blanks_only_negatives(column: pd.Series, blanked: pd.Series) -> bool:
    """Whether just the negative values were blanked. Among ages -1 is plainly a code; 99 is not."""
    if column.dtype.kind not in "iuf":
        return False
    return bool((column[blanked.isna()].dropna() < 0).all() and (blanked.dropna() >= 0).all())


def _is_row_number(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or not column.is_unique:
        return False
    return bool(float(column.max()) - float(column.min()) < 2 * len(column))


def _lacks_an_end(column: pd.Series, answers: Mapping[Any, Any]) -> bool:
    """Whether it has blanks, but nobody gave its first or its last answer."""
    if column.dtype.kind != "f" or not column.hasnans:
        return False
    low, high = column.min(), column.max()
    return any(not is_number(code) or code < low or code > high for code in answers)


def _declares_missing(meta: object) -> bool:
    return any(getattr(meta, name, None) for name in ("missing_ranges", "missing_user_values"))


def _warn_of_declared_codes(frame: pd.DataFrame, meta: object) -> None:
    """Warn of codes that the file declares missing and that, having no label, look like amounts."""
    declared = getattr(meta, "missing_ranges", None) or {}
    holding = [
        name
        for name, column in frame.items()
        if column.dtype.kind in "iuf"
        and any(column.between(span["lo"], span["hi"]).any() for span in declared.get(name, []))
    ]
    if holding:
        warn(
            f"Codes that the file declares missing have no label in "
            f"{some(map(quoted, holding), len(holding))}, and would count as amounts. Name them in "
            "not_asked=, as a dict by column."
        )


def _warn_of_doubtful_columns(unsure: list[Hashable], emptied: list[Hashable]) -> None:
    if unsure:
        warn(
            f"A code of not_asked= is left in {some(map(quoted, unsure), len(unsure))}, where it "
            "has no label and may be a real value. Give not_asked= as a dict by column."
        )
    if emptied:
        warn(
            f"There are blanks, and a labelled answer that nobody gave, in "
            f"{some(map(quoted, emptied), len(emptied))}. Read the file with user_missing=True, or "
            'pyreadstat turns answers such as "Don\'t know" into blanks. If you did, pass '
            "meta.variable_value_labels in place of the metadata."
        )
