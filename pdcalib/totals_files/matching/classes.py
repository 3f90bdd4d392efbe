"""What the labels of a file mean in the frame: its classes, pieces of its bands, sums or others."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Ints
from pdcalib.columns.labels.spelling import closest, plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.cells.entries import Labels
from pdcalib.totals_files.cells.places import shown
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.matching.bands import Band, read_bands, widest_cover
from pdcalib.totals_files.refusals import Choice, ChoiceError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MAY_BE_RANGE = re.compile(r"\D{0,15}\d{1,3}(\D{1,15}\d{1,3})?\D{0,15}")
_SHORT_DATE = re.compile(rf"\d\d?-({'|'.join(_MONTHS)})|({'|'.join(_MONTHS)})-\d\d?")


@dataclass(frozen=True, kw_only=True)
class FileClasses:
    """One variable's labels in a file, and what each distinct one means in the frame.

    Attributes
    ----------
    written, labels : as the file has them, and as the frame would
    keys : which key of a dict of `labels=` each has, or -1
    pieces : under `bands=`, the range of each, if it has one
    bands : those of the frame, by their labels
    wanted : whether it is a class of the frame, or meets one of its bands
    apart : whether it is among labels that count nobody twice
    lacking : the classes of the frame that the file has nothing for
    """

    name: Hashable
    written: list[Any]
    labels: list[Any]
    keys: Ints
    pieces: list[Band | None]
    bands: dict[Hashable, Band]
    wanted: Bools
    is_sum: Bools
    in_use: Bools
    apart: Bools
    lacking: list[Hashable]

    @classmethod
    def read(
        cls, name: Hashable, file_labels: Labels, clues: Clues, *, blank_is_class: bool
    ) -> FileClasses:
        in_use, vocabulary = file_labels.in_use, clues.reader.vocabulary(name)
        labels, keys = clues.relabelled(name, file_labels)
        used = np.flatnonzero(in_use)
        codes = np.full(len(labels), -1)
        used_labels = pd.Index([labels[n] for n in used], object, tupleize_cols=False)
        codes[used] = vocabulary.find(used_labels)
        observed = np.flatnonzero(np.bincount(vocabulary.column.codes))
        wanted = np.isin(codes, observed)
        if not blank_is_class and keys[-1] < 0:
            wanted[-1] = False
        frame_labels, bands = vocabulary.labels.to_numpy(object), {}
        pieces: list[Band | None] = [None] * len(labels)
        unmatched = frame_labels[np.setdiff1d(observed, codes)]
        lacking = [label for label in unmatched if not pd.isna(label)]
        if name in clues.banded:
            bands = _bands_of_frame(name, frame_labels[observed].tolist())
            pieces = read_bands([label if in_use[n] else None for n, label in enumerate(labels)])
            meets = np.array(
                [[bool(piece and piece.meets(b)) for b in bands.values()] for piece in pieces]
            )
            wanted = np.where([piece is None for piece in pieces], wanted, meets.any(axis=1))
            met = {label for label, meeting in zip(bands, meets.T, strict=True) if meeting.any()}
            lacking = [label for label in lacking if label not in met]
        is_sum = np.zeros(len(labels), bool)
        for position in np.flatnonzero(in_use & (codes < 0) & ~wanted):
            is_sum[position] = pieces[position] is None and clues.is_sum(None, labels[position])
        return cls(
            name=name,
            written=file_labels.distinct,
            labels=[
                frame_labels[code] if is_wanted and piece is None else label
                for label, code, is_wanted, piece in zip(labels, codes, wanted, pieces, strict=True)
            ],
            keys=keys,
            pieces=pieces,
            bands=bands,
            wanted=wanted,
            is_sum=is_sum,
            in_use=in_use,
            apart=_apart(pieces, wanted),
            lacking=lacking,
        )

    @property
    def is_other(self) -> Bools:
        """Per label: whether it is in use, but neither a class of the frame nor a sum."""
        return self.in_use & ~self.wanted & ~self.is_sum

    @property
    def others(self) -> list[Any]:
        return [self.labels[position] for position in np.flatnonzero(self.is_other)]

    def check_no_dates(self) -> None:
        """Raise if ranges became dates, as Excel takes 5-9 for the 9th of May, even in CSV."""
        dates = [label for label in self.others if _looks_like_date(label)]
        lacks_range = any(re.fullmatch(r"\d\d?-\d\d?", str(plain(label))) for label in self.lacking)
        if dates and (lacks_range or self.bands):
            meant = ", ".join(f"{shown(label)}: {_range_from_date(label)!r}" for label in dates[:4])
            raise InputError(
                f"Some labels of {quoted(self.name)} are dates in the file, as a spreadsheet makes "
                f"of 5-9. Say what they were, as in labels={{{quoted(self.name)}: {{{meant}}}}}."
            )

    def check_recognised(self) -> None:
        """Raise if classes that the file seems to lack may be there in other words."""
        others = [label for label in self.others if label is not None]
        if not self.lacking or not others:
            return
        words = (label for label in self.lacking[:20] if isinstance(plain(label), str))
        alike = (label for label in words if closest(label, others, 0.8))
        if self.bands:
            unread = (self.labels[n] for n in np.flatnonzero(self.is_other) if not self.pieces[n])
            alike = (label for label in unread if _MAY_BE_RANGE.fullmatch(str(label)))
        if (first := next(alike, None)) is None and self.wanted.any():
            return
        if self.bands and first is not None:
            others = [first, *(label for label in others if label != first)]
        name, example = quoted(self.name), f"{shown(others[0])}: ..."
        advice = (
            f"Say what they mean, as in labels={{{name}: {{{example}}}}}, or give a regular "
            "expression whose group picks out the label."
        )
        fault = (
            f"The file has no total for {some(map(quoted, self.lacking), len(self.lacking))} of "
            f"{name}. It has {some(map(shown, others), len(others), 8)}."
        )
        if not self.bands and all(read_bands(self.lacking)) and any(read_bands(others)):
            advice = f"To sum the file's classes into these, pass bands={name}."
            raise ChoiceError(f"{fault} {advice}", Choice("bands", [self.name]))
        raise ChoiceError(f"{fault} {advice}", Choice("labels", [], self.name))


def _bands_of_frame(name: Hashable, labels: list[Hashable]) -> dict[Hashable, Band]:
    read = zip(labels, read_bands(labels), strict=True)
    bands = dict(sorted(((label, band) for label, band in read if band), key=lambda pair: pair[1]))
    if not bands:
        raise InputError(
            f"bands= names {quoted(name)}, whose labels are no ranges such as '18-29' or '65+': "
            f"{some(map(quoted, labels), len(labels))}."
        )
    for first, second in pairwise(bands):
        if bands[first].meets(bands[second]):
            raise InputError(
                f"The bands {quoted(first)} and {quoted(second)} of {quoted(name)} overlap."
            )
    return bands


def _apart(pieces: list[Band | None], wanted: Bools) -> Bools:
    """Per label: whether it has no range, or one of a widest set that do not overlap.

    Ranges are compared by value, as packed headings have each several times, say once for each sex.
    """
    cover: set[Band | None] = {None}
    for side in (wanted, ~wanted):
        ranges = sorted({piece for piece in compress(pieces, side) if piece})
        cover |= {ranges[position] for position in widest_cover(ranges)}
    return np.array([piece in cover for piece in pieces])


def _looks_like_date(label: object) -> bool:
    return isinstance(label, dt.date) or bool(_SHORT_DATE.fullmatch(str(label).lower()))


def _range_from_date(label: Any) -> str:
    """The range, such as "5-9", that a spreadsheet turned into this date."""
    if isinstance(label, dt.date):
        is_month_and_year = label.day == 1 and label.year % 100 < 20
        ends = [label.month, label.year % 100 if is_month_and_year else label.day]
    else:
        parts = label.lower().split("-")
        ends = [_MONTHS.index(part) + 1 if part.isalpha() else int(part) for part in parts]
    return f"{min(ends)}-{max(ends)}"
