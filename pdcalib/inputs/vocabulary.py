"""Matching the labels in totals to those of a column."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.errors import InputError, some
from pdcalib.inputs.codes import Coded
from pdcalib.inputs.spelling import is_total_word, plain, quoted


def _bare(labels: pd.Index) -> pd.Index:
    """Labels that pandas compares by equality alone: no parsing of dates, no interval lookup."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels, object) if labels.hasnans else np.asarray(labels))
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu":
        return labels
    if isinstance(labels.dtype, pd.StringDtype):
        return labels
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


class Vocabulary:
    """The labels of a column, followed by those that only the totals use."""

    def __init__(self, column: Coded, notes: list[str]) -> None:
        self.column, self.labels, self._notes = column, column.labels, notes
        self._missing = column.missing

    @property
    def size(self) -> int:
        return len(self.labels)

    def unknown_totals(self, labels: pd.Index) -> Bools:
        """The labels that stand for a sum, such as "Total", and are not classes in the data."""
        found = np.zeros(len(labels), bool)
        if labels.dtype.kind not in "iufb":
            unknown = np.flatnonzero(self.find(labels, note=False) < 0)
            found[unknown] = [is_total_word(label) for label in labels[unknown]]
        return found

    def find(self, labels: pd.Index, note: bool = True) -> Ints:
        """The code of each label, or -1. A loose match counts only if it is the only one."""
        ours, theirs = _bare(self.labels), _bare(labels)
        if ours.dtype != theirs.dtype and "O" in (ours.dtype.kind, theirs.dtype.kind):
            ours, theirs = ours.astype(object), theirs.astype(object)
        codes = np.array(ours.get_indexer(theirs))
        codes[np.asarray(theirs.isna())] = -1 if self._missing is None else self._missing
        unmatched = np.flatnonzero(codes < 0)
        if not len(unmatched) or ours.dtype.kind == theirs.dtype.kind == "i":
            return codes
        by_plain: dict[Hashable, list[int]] = {}
        for code, label in enumerate(ours):
            by_plain.setdefault(plain(label), []).append(code)
        matched = []
        for position, label in zip(unmatched, theirs[unmatched], strict=True):
            candidates = by_plain.get(plain(label), [])
            if len(candidates) > 1:
                raise InputError(
                    f"The totals' label {quoted(label)} for {self.column.name!r} could mean "
                    f"{' or '.join(quoted(ours[code]) for code in candidates)} in the data. "
                    "Use one spelling in both."
                )
            if candidates:
                codes[position] = candidates[0]
                matched.append(f"{quoted(label)} as {quoted(ours[candidates[0]])}")
        if matched and note:
            self._notes.append(f"In {self.column.name!r}, read {some(matched, len(matched))}.")
        return codes

    def add(self, labels: pd.Index) -> Ints:
        """The code of each label; those that the data lack get new codes."""
        codes = self.find(labels)
        new = np.flatnonzero(codes < 0)
        if len(new):
            codes[new] = self.size + np.arange(len(new))
            blank = np.asarray(labels[new].isna())
            if blank.any():
                self._missing = int(codes[new][blank][0])
            ours, added = _bare(self.labels), _bare(labels[new])
            if ours.dtype != added.dtype and not ours.dtype.kind == added.dtype.kind == "i":
                ours, added = ours.astype(object), added.astype(object)
            self.labels = pd.Index(np.concatenate([ours, added]), tupleize_cols=False)
        return codes
