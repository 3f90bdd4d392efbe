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


def read_headings(given: Headings) -> dict[Hashable, str]:
    """Columns that share a text keep their names beside it."""
    texts = {} if given is None else getattr(given, "column_names_to_labels", given)
    if not isinstance(texts, Mapping) or not all(isinstance(t, str | None) for t in texts.values()):
        raise InputError("labels= takes pyreadstat's metadata, or a dict from columns to headings.")
    known = {name: own.strip() for name, own in texts.items() if own and own.strip()}
    count = Counter(known.values())
    return {name: own + f" ({text(name)})" * (count[own] > 1) for name, own in known.items()}


def apply_labels(frame: pd.DataFrame, given: ValueLabels, not_asked: AsMissing) -> pd.DataFrame:
    labels = getattr(given, "variable_value_labels", given)
    if not isinstance(labels, Mapping) or not all(isinstance(o, Mapping) for o in labels.values()):
        raise InputError("labelled takes pyreadstat's metadata, or {column: {code: label}}.")
    blanks = NonAnswers.read(not_asked, domains=False, option="not_asked")
    # The labels of a whole file also serve a frame with fewer columns.
    named = [*blanks.by_column, *(labels if not any(n in frame.columns for n in labels) else [])]
    if lacking := [name for name in named if name not in frame.columns]:
        raise InputError(f"The frame has no column {some(map(quoted, lacking), len(lacking))}.")
    found, unsure, emptied = frame.copy(), list[Hashable](), list[Hashable]()
    for position, name in enumerate(frame.columns):
        column, own = frame.iloc[:, position], labels.get(name, {})
        unasked = {plain(code) for code in blanks.by_column.get(name, blanks.everywhere)}
        answers = {c: t for c, t in own.items() if not {plain(c), plain(t)} & unasked}
        sure = NonAnswers([code for code in own if code not in answers]).blanked(column, "")
        blanked = blanks.blanked(sure, "")
        if blanked is not sure and name not in blanks.by_column:
            is_scale = bool(answers) and sure[~sure.isin([*answers])].nunique() <= MAX_CLASS_CODES
            if not (is_scale or _blanks_only_negatives(sure, blanked)):
                blanked, unsure = sure, unsure + [name] * (not _numbers_the_rows(column))
        if answers:
            found.isetitem(position, _categorical(blanked, answers))
            emptied += [name] * _lacks_an_end(column, answers)
        elif blanked is not column:
            found.isetitem(position, blanked.infer_objects())
    _warn(unsure, [] if labels is given or _declares_missing(given) else emptied)
    _warn_of_declared_codes(found, given)
    return found


def _categorical(column: pd.Series, answers: Mapping[Any, Any]) -> pd.Categorical:
    coded = encode_column(column)
    # A value is matched to a code as it stands, else as a number, else as a label already.
    code_of: dict[object, object] = {t: c for c, t in answers.items() if isinstance(t, str)}
    code_of |= {_number(code): code for code in answers} | {code: code for code in answers}
    held = [
        None if pd.isna(own) else code_of.get(own, code_of.get(_number(own), _as_label(own)))
        for own in coded.labels
    ]
    codes = sorted({*answers, *held} - {None}, key=_code_order)
    place = {code: position for position, code in enumerate(codes)}
    places = np.array([place.get(own, -1) for own in held], np.intp)
    return pd.Categorical.from_codes(places[coded.codes], _names(codes, answers), ordered=True)


def _names(codes: list[Any], answers: Mapping[Any, Any]) -> list[object]:
    """Two codes with one label are still two answers."""
    given = [_as_label(answers.get(code)) for code in codes]
    names = [
        _as_label(code) if own is None else own for own, code in zip(given, codes, strict=True)
    ]
    count = Counter(map(text, names))
    return [
        f"{text(own)} ({text(_number(code))})" if count[text(own)] > 1 else own
        for own, code in zip(names, codes, strict=True)
    ]


def _number(value: object) -> object:
    """Whole numbers lose the decimal point that the file gave them."""
    whole = plain(value) if is_number(value) or isinstance(value, str) else None
    return whole if isinstance(whole, int) and (isinstance(value, str) or whole == value) else value


def _as_label(value: object) -> object:
    """None for empty text."""
    if isinstance(value, str):
        return value if value.strip() else None
    return _number(value)


def _code_order(code: Any) -> tuple[int, float, str]:
    """Numbers come first, and then text such as Stata's letters for missing values."""
    value: Any = _number(code)
    return (0, value, text(code)) if is_number(value) else (1, 0, text(code))


def _blanks_only_negatives(column: pd.Series, blanked: pd.Series) -> bool:
    """Among ages, -1 is plainly a code, but 99 is not."""
    if column.dtype.kind not in "iuf":
        return False
    return bool((column[blanked.isna()].dropna() < 0).all() and (blanked.dropna() >= 0).all())


def _numbers_the_rows(column: pd.Series) -> bool:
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
    return any(getattr(meta, own, None) for own in ("missing_ranges", "missing_user_values"))


def _warn_of_declared_codes(frame: pd.DataFrame, meta: object) -> None:
    """Without a label, nothing else tells such a code from an amount."""
    declared = getattr(meta, "missing_ranges", None) or {}
    holding = [
        name
        for name, column in frame.items()
        if column.dtype.kind in "iuf"
        and any(column.between(own["lo"], own["hi"]).any() for own in declared.get(name, []))
    ]
    if holding:
        warn(
            f"Codes that the file declares missing have no label in "
            f"{some(map(quoted, holding), len(holding))}, and would count as amounts. Name them in "
            "not_asked=, as a dict by column."
        )


def _warn(unsure: list[Hashable], emptied: list[Hashable]) -> None:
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
