"""The sums that options ask for: into bands, of labels with one meaning, and over `where=`."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from math import inf

import numpy as np

from pdcalib.arrays import Floats, Grouped, Ints
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.errors import InputError, number, some
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import require_no_negatives
from pdcalib.totals_files.cells.places import as_option, shown
from pdcalib.totals_files.matching.bands import Band, cycles, tiling
from pdcalib.totals_files.matching.classes import FileClasses
from pdcalib.totals_files.refusals import Choice, ChoiceError

# Offices round a total on its own, so it may miss the sum of its classes by this share.
ROUNDED_APART = 0.005


@dataclass(frozen=True)
class _Listed:
    """A label that a dict of `labels=` names by its `key`."""

    key: int
    meant: Hashable
    written: Hashable = field(compare=False)

    def __str__(self) -> str:
        return text(self.written)


def meanings(classes: FileClasses) -> list[Hashable]:
    """What each label of the file means: its range if part of a band, else the frame's label."""
    by_label: list[Hashable] = []
    for position, (label, piece) in enumerate(zip(classes.labels, classes.pieces, strict=True)):
        meant, key = piece if piece and classes.wanted[position] else label, classes.keys[position]
        by_label.append(meant if key < 0 else _Listed(int(key), meant, classes.written[position]))
    return by_label


def summed(entries: Entries, variables: list[FileClasses], notes: Notes) -> Entries:
    """The entries summed into bands, over labels with one meaning, and over `where=`.

    Bands come first, so that each area of a sum may have classes of its own.
    """
    banded = [classes for classes in variables if classes.bands]
    listed = any((classes.keys >= 0).any() for classes in variables)
    if entries.of is None and (banded or listed or entries.part.any()):
        require_no_negatives(entries)
    for classes in banded:
        entries = _in_bands(_labels_summed(entries, classes, notes), classes)
    for classes in variables:
        entries = _labels_summed(entries, classes, notes)
    return _parts_summed(entries, notes)


def _labels_summed(entries: Entries, classes: FileClasses, notes: Notes) -> Entries:
    """The entries, summed over labels to which a dict of `labels=` gives one meaning."""
    labels = entries.labels[classes.name]
    if not any(isinstance(label, _Listed) for label in labels.distinct):
        return entries
    meant = labels.renamed(
        label.meant if isinstance(label, _Listed) else label for label in labels.distinct
    )
    entries = entries.relabelled(classes.name, meant)
    groups, count = entries.groups()
    members: dict[Hashable, list[_Listed]] = {}
    for label in dict.fromkeys(meanings(classes)):
        if isinstance(label, _Listed):
            members.setdefault(label.meant, []).append(label)
    sizes = np.array([len(members.get(label, ())) for label in meant.distinct])
    if (short := np.bincount(groups)[groups] < sizes[meant.codes]).any():
        first = int(short.argmax())
        present = {labels.distinct[code] for code in labels.codes[groups == groups[first]]}
        expected = members[meant.distinct[meant.codes[first]]]
        absent = [member for member in expected if member not in present]
        notes.add(
            f"found no number under {shown(absent[0].written)} to add to a class, at "
            f"{entries.address(first)}, that labels= gives the same name."
        )
    return entries.summed(groups, count) if count < len(entries) else entries


def _parts_summed(entries: Entries, notes: Notes) -> Entries:
    if not entries.part.any():
        return entries
    groups, count = entries.groups(by_part=False)
    sizes = np.bincount(groups)
    if (short := sizes[groups] < len(np.unique(entries.part))).any():
        example = entries.describe(int(short.argmax()))
        notes.assume(f"classes such as ({example}) for 0 under values of where= that lack them")
    return entries.summed(groups, count)


def _in_bands(entries: Entries, classes: FileClasses) -> Entries:
    """The entries whose labels are ranges, summed into the frame's bands; others as they are."""
    labels, bands = entries.labels[classes.name], classes.bands
    is_piece = np.array([isinstance(label, Band) for label in labels.distinct])[labels.codes]
    groups, count = entries.groups(without=classes.name)
    tiler, inside = _Tiler(entries, classes), np.flatnonzero(is_piece)
    at = np.full((count, len(labels.distinct)), -1, np.int32)
    at[groups[inside], labels.codes[inside]] = inside
    known = np.append(~np.isnan(entries.values), False)[at]
    patterns = Labels.of(map(bytes, np.hstack([at >= 0, known])))
    alike = Grouped(patterns.codes, len(patterns.distinct))
    # Each term is an entry, and the position of its band.
    terms: list[tuple[Ints, Ints]] = [
        (np.flatnonzero(~is_piece), len(bands) + labels.codes[~is_piece])
    ]
    for pattern in range(len(patterns.distinct) - 1):
        rows = at[alike.of(np.array([pattern]))]
        tiler.check_overlaps(rows)
        for position, label in enumerate(bands):
            members = rows[:, tiler.pieces_of(label, rows[0])].ravel()
            terms.append((members, np.full(len(members), position)))
    chosen, codes = map(np.concatenate, zip(*terms, strict=True))
    band_labels = Labels(codes, [*bands, *labels.distinct])
    banded = entries.take(chosen).relabelled(classes.name, band_labels)
    return banded.summed(*banded.groups())


class _Tiler:
    """Fills the frame's bands with the file's ranges, which are called pieces.

    `rows` are (groups, labels): each piece's entry or -1, for groups with the same pieces.
    """

    def __init__(self, entries: Entries, classes: FileClasses) -> None:
        self._entries, self._classes = entries, classes
        self._pieces = entries.labels[classes.name].distinct
        self._written = dict(zip(classes.pieces, classes.written, strict=True))
        self._values, self._unit = np.append(entries.values, np.nan), _rounding_unit(entries.values)

    def _name(self, piece: int) -> str:
        return shown(self._written[self._pieces[piece]])

    def _where(self, entry: int) -> str:
        others = self._entries.describe(entry, self._classes.name)
        return f" for ({others})" * bool(others)

    def pieces_of(self, label: Hashable, row: Ints) -> Ints:
        """The pieces that fill a band. One with no number is a last resort, and fails later."""
        band = self._classes.bands[label]
        present = np.flatnonzero(row >= 0)
        meeting = np.array([code for code in present if band.meets(self._pieces[code])], np.intp)
        for candidates in (meeting[~np.isnan(self._values[row[meeting]])], meeting):
            if (chosen := tiling(band, [self._pieces[piece] for piece in candidates])) is not None:
                return candidates[chosen]
        if len(meeting):
            raise self._untiled(label, meeting.tolist(), self._where(row[meeting[0]]))
        return meeting

    def _untiled(self, label: Hashable, meeting: list[int], where: str) -> InputError:
        """The error for a band that the pieces `meeting` it do not fill exactly."""
        band, name, pieces = self._classes.bands[label], quoted(self._classes.name), self._pieces
        inside = [piece for piece in meeting if band.holds(pieces[piece])]
        reached, last = band.low, None
        for piece in sorted(inside, key=pieces.__getitem__):
            if pieces[piece].low <= reached < pieces[piece].high:
                reached, last = pieces[piece].high, piece
        ends = band.high if reached == band.high else reached
        cut = [piece for piece in meeting if pieces[piece].low <= ends < pieces[piece].high]
        if cut or reached == band.high:
            piece = min(cut or meeting, key=lambda piece: pieces[piece].high - pieces[piece].low)
            endless = pieces[piece].high == inf and pieces[piece].low >= band.low
            return InputError(
                f"The band {quoted(label)} of {name} cuts through the file's class "
                f"{self._name(piece)}{where}. Give the frame bands that end where the file's "
                "classes do"
                + (", and leave the last one open, as np.inf does in pd.cut." if endless else ".")
            )
        message = (
            f"No class of the file begins at {reached:g}{where}, within the band {quoted(label)} "
            f"of {name}."
        )
        if band.high == inf and last is not None and pieces[last].high - pieces[last].low == 1:
            meant = {as_option(self._written[pieces[last]]): f"{reached - 1:g}+"}
            return ChoiceError(
                f"{message} If {self._name(last)} has all the older ones too, pass "
                f"labels={{{name}: {meant}}}.",
                Choice("labels", [meant], self._classes.name),
            )
        classes = self._classes
        others = np.flatnonzero(classes.is_other)
        unread = [classes.written[n] for n in others if not classes.pieces[n]]
        unread.sort(
            key=lambda label: min(
                (abs(int(n) - reached) for n in re.findall(r"\d+", str(label))), default=inf
            )
        )
        if unread:
            listed = some(map(shown, unread), len(unread))
            message += f" These are not read as ranges: {listed}. Respell one with labels=."
        return InputError(message)

    def check_overlaps(self, rows: Ints) -> None:
        """Raise if pieces that cover the same range differ by more than their rounding."""
        known = np.flatnonzero(~np.isnan(self._values[rows[0]]))
        for cycle in cycles([self._pieces[piece] for piece in known]):
            sides = [known[[n for n, way in cycle.items() if way == sign]] for sign in (1, -1)]
            sums = [self._values[rows[:, side]].sum(axis=1) for side in sides]
            shown_room = rounding_room(self._values[rows[:, np.concatenate(sides)]]).sum(axis=1)
            room = np.maximum(self._unit * len(cycle), shown_room)
            room = np.minimum(room, ROUNDED_APART * np.maximum(*sums))
            # However small the sums, each term may have lost half of its last digit.
            room = np.maximum(room, min(self._unit, 1) * len(cycle) / 2)
            if (wrong := np.abs(sums[0] - sums[1]) > room).any():
                first, second = (
                    f"{some(map(self._name, side), len(side), sep=' + ')} has "
                    f"{number(side_sums[wrong.argmax()], 12)}"
                    for side, side_sums in zip(sides, sums, strict=True)
                )
                entry = rows[wrong.argmax(), sides[0][0]]
                raise InputError(
                    f"Classes of {quoted(self._classes.name)} that overlap do not agree"
                    f"{self._where(entry)}: {first}, but {second}. See "
                    f"{self._entries.address(entry)}."
                )


def _rounding_unit(values: Floats) -> float:
    """The largest unit that the values may have been rounded to; at least 0.001."""
    thousandths = np.round(1000 * values[np.abs(values) < 1e15]).astype(np.int64)
    return max(float(np.gcd.reduce(thousandths)), 1) / 1000


def rounding_room(values: Floats) -> Floats:
    """How far each value may be from the true one, to judge by its trailing zeros."""
    halves = [0.5 * unit * (values % unit == 0) for unit in (1, 10, 100, 1000)]
    return np.asarray(np.max(halves, axis=0).clip(0.05))
