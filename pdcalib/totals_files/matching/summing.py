"""The sums that options ask for: into bands, of labels with one meaning, and over `where=`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from pdcalib.columns.labels.spelling import text
from pdcalib.totals_files.cells.entries import Entries
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import require_no_negatives
from pdcalib.totals_files.cells.places import shown
from pdcalib.totals_files.matching.classes import FileClasses
from pdcalib.totals_files.matching.tiling import in_bands


@dataclass(frozen=True)
class _Listed:
    """A label that a dict of `labels=` names by its `key`."""

    key: int
    meant: Hashable
    written: Hashable = field(compare=False)

    def __str__(self) -> str:
        return text(self.written)


def meanings(classes: FileClasses) -> list[Hashable]:
    """For each label of the file: its range if it is part of a band, and else the frame's label."""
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
        entries = in_bands(_labels_summed(entries, classes, notes), classes)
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
