"""Matching the labels in totals to those of a column."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.codes import Coded, label_objects, natural_labels
from pdcalib.columns.labels.spelling import are_same_label, is_total_word, plain, quoted
from pdcalib.errors import InputError, some


def _are_integers(labels: pd.Index) -> bool:
    return isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "i"


def _keys(labels: pd.Index) -> list[Hashable]:
    """The labels as a list, None if missing. An Index would parse dates and search intervals."""
    objects = label_objects(labels)
    keys: list[Hashable] = objects.tolist()
    for position in np.flatnonzero(pd.isna(objects)):
        keys[position] = None
    return keys


class Vocabulary:
    """The labels of a column, followed by those that only the totals use.

    In a partition, the labels that the column has `elsewhere` come in between.
    """

    def __init__(self, column: Coded, notes: list[str], elsewhere: pd.Index | None = None) -> None:
        self.column, self.labels, self._notes = column, column.labels, notes
        self._codes: dict[Hashable, int] = {}
        if elsewhere is not None:
            known = self._code_by_label()
            self._append([key for key in dict.fromkeys(_keys(elsewhere)) if key not in known])
        self.in_data = self.size

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def has_missing(self) -> bool:
        return bool(self.labels[: self.in_data].hasnans)

    def _code_by_label(self) -> dict[Hashable, int]:
        if len(self._codes) < self.size:
            self._codes = {key: code for code, key in enumerate(_keys(self.labels))}
        return self._codes

    def special(self, labels: pd.Index) -> tuple[Bools, Bools]:
        """Which labels are blank, and which are words such as "Total" that the data lack."""
        blank, total = np.zeros((2, len(labels)), bool)
        if _are_integers(labels):
            return blank, total
        known = self._code_by_label()
        for position, key in enumerate(_keys(labels)):
            blank[position] = key is None or (isinstance(key, str) and not key.strip())
            if key not in known and is_total_word(key):
                total[position] = all(plain(label) != plain(key) for label in known)
        return blank, total

    def find(self, labels: pd.Index) -> Ints:
        """The code of each label, or -1. A loose match counts only if it is the only one."""
        if _are_integers(labels) and _are_integers(self.labels):
            return np.array(self.labels.get_indexer(labels))
        known, keys = self._code_by_label(), _keys(labels)
        codes = np.array([known.get(key, -1) for key in keys], np.intp)
        if codes.min(initial=0) < 0:
            self._match_loosely(keys, codes)
        return codes

    def _match_loosely(self, keys: list[Hashable], codes: Ints) -> None:
        """Fill in the `codes` of keys that match a label in their `plain` form, and note them."""
        by_plain: dict[Hashable, list[Hashable]] = {}
        for label in self._code_by_label():
            by_plain.setdefault(plain(label), []).append(label)
        matched: dict[str, None] = {}
        listed = set(keys)
        for position in np.flatnonzero(codes < 0):
            key = keys[position]
            candidates = [c for c in by_plain.get(plain(key), []) if are_same_label(key, c)]
            if isinstance(key, str) and isinstance(plain(key), int):
                # Totals that list both "1" and "01" show that these are two codes.
                candidates = [c for c in candidates if not (isinstance(c, str) and c in listed)]
            if len(candidates) > 1:
                raise InputError(
                    f"The totals' label {quoted(key)} for {self.column.name!r} could mean "
                    f"{' or '.join(map(quoted, candidates))} in the data. Use one spelling in both."
                )
            if candidates:
                codes[position] = self._code_by_label()[candidates[0]]
                matched[f"{quoted(key)} as {quoted(candidates[0])}"] = None
        if matched:
            self._notes.append(f"In {self.column.name!r}, read {some(matched, len(matched))}.")

    def add(self, labels: pd.Index) -> Ints:
        """The code of each label; those that the data lack get new codes."""
        codes = self.find(labels)
        new = np.flatnonzero(codes < 0)
        if len(new):
            added: dict[Hashable, int] = {}
            keys = _keys(labels[new])
            codes[new] = [self.size + added.setdefault(key, len(added)) for key in keys]
            self._append(list(added))
        return codes

    def _append(self, keys: list[Hashable]) -> None:
        if keys:
            both = pd.Index([*self.labels, *keys], dtype=object, tupleize_cols=False)
            self.labels = natural_labels(both)
