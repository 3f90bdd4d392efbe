"""From all the entries of a table to those of the frame's classes, each once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Bools, Floats, sum_by
from pdcalib.columns.labels.spelling import is_total_word, quoted
from pdcalib.errors import InputError, number, some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries
from pdcalib.totals_files.cells.grids import Uncalculated
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import require_numbers
from pdcalib.totals_files.cells.places import shown
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.matching.classes import Classes
from pdcalib.totals_files.matching.repeats import without_repeats
from pdcalib.totals_files.matching.summing import meanings, summed


@dataclass(frozen=True)
class Selected:
    """`left_out` is what other classes held. The `doubtful` labels were taken for sums."""

    entries: Entries
    left_out: float
    doubtful: list[str]


class Selection:
    def __init__(self, entries: Entries, clues: Clues, given: FileArguments, notes: Notes) -> None:
        self.entries, self._clues, self._given, self._notes = entries, clues, given, notes
        self._stated = given.classes is not None
        self._classes = [
            Classes.read(name, own, clues, blank_is_class=not self._stated)
            for name, own in entries.labels.items()
        ]
        # Without these options, a class that the sample lacks is left for the fit to deal with.
        self._is_exacting = self._stated or any(own.bands for own in self._classes)
        for own in self._classes:
            own.check_no_dates()
            if self._is_exacting or given.drop_others:
                own.check_recognised()
        self._wanted = self._by_entry([own.wanted for own in self._classes])
        self._is_sum = self._by_entry([own.is_sum for own in self._classes])

    def _by_entry(self, by_label: list[Bools]) -> Bools:
        """(variables, entries)"""
        pairs = zip(by_label, self.entries.labels.values(), strict=True)
        return np.array([own[labels.codes] for own, labels in pairs])

    @property
    def needed(self) -> Bools:
        """The entries whose numbers may count."""
        if self._given.drop_others or self._is_exacting:
            return np.asarray(
                (self._wanted | (self._is_sum & (not self._given.drop_others))).all(axis=0)
            )
        return np.ones(len(self.entries), bool)

    def of(self, values: Floats) -> Selected:
        entries, given = replace(self.entries, values=values), self._given
        unread, is_sum = np.isnan(values), np.asarray(self._is_sum.any(axis=0))
        kept, left_out = np.asarray(self._wanted.all(axis=0)), 0.0
        self._check_headed(entries)
        if given.drop_others or (self._is_exacting and given.drop_others is None):
            left_out = self._account_for_others(values)
            kept = self.needed & (kept | ~unread)
        else:
            kept |= ~unread | (not self._stated)
        for own in np.flatnonzero(kept & is_sum & unread).tolist():
            kept[own] = not isinstance(entries.cell(own), Uncalculated)
        if not (kept & ~is_sum).any():
            raise InputError(
                "The file has no total for any combination of the frame's classes. Each number "
                "needs a label of every variable in its own row or column. If one column lists "
                "regions with the sexes below each, give the regions a column of their own first."
            )
        entries = self._once_each(entries.take(kept), ~is_sum[kept])
        entries = summed(entries, self._classes, self._notes)
        require_numbers(entries)
        sums = [
            label
            for own in self._classes
            for label, s in zip(own.labels, own.is_sum, strict=True)
            if s
        ]
        for name, labels in entries.labels.items():
            own_sums = {label for label in sums if not self._clues.is_label(name, label)}
            entries = entries.relabelled(
                name,
                labels._replace(
                    distinct=["Total" if own in own_sums else own for own in labels.distinct]
                ),
            )
        return Selected(entries, left_out, [own for own in sums if not is_total_word(own)])

    def _check_headed(self, entries: Entries) -> None:
        """Labels that stand in the middle of their groups would be handed to the wrong numbers."""
        for position, classes in enumerate(self._classes):
            name, blank = classes.name, len(classes.written) - 1
            if (
                name in entries.outer
                and classes.labels[blank] is None
                and not classes.wanted[blank]
            ):
                bare = (entries.labels[name].codes == blank) & ~np.isnan(entries.values)
                if (bare := bare & np.delete(self._wanted, position, 0).all(axis=0)).any():
                    raise InputError(
                        f"The number at {entries.address(int(bare.argmax()))} has no label of "
                        f"{quoted(name)}, which must stand at the start of its group. If it is a "
                        f"sum, pass labels={{{quoted(name)}: {{None: 'Total'}}}}."
                    )

    def _account_for_others(self, values: Floats) -> float:
        """Say what is left out, or refuse if that was not asked for."""
        apart = self._by_entry([own.apart for own in self._classes]) & ~np.isnan(values)
        told, everything = [], 0.0
        for position, classes in enumerate(self._classes):
            counted = apart.all(axis=0) & np.delete(self._wanted, position, 0).all(axis=0)
            labels = self.entries.labels[classes.name]
            counted &= classes.is_other[labels.codes]
            labels = labels.take(counted).renamed(classes.labels)
            held = sum_by(labels.codes, values[counted], len(labels.distinct))
            if len(others := np.flatnonzero(held)):
                cases = (
                    f"{shown(labels.distinct[own])} ({number(held[own] * self._given.scale)})"
                    for own in others
                )
                whole = f", which add up to {number(held.sum() * self._given.scale)}" * (
                    len(others) > 1
                )
                told.append(f"of {quoted(classes.name)}, {some(cases, len(others))}{whole}")
                everything += held.sum()
            if classes.lacking:
                lacking = some(map(quoted, classes.lacking), len(classes.lacking))
                self._notes.add(f"found no total for {lacking} of {quoted(classes.name)}.")
        if told and not self._given.drop_others:
            raise InputError(
                f"The file has classes that the frame lacks: {'; '.join(told)}. Pass "
                "drop_others=True "
                "if they are not of the survey's population, or False to keep their totals."
            )
        if told:
            self._notes.add(f"left out the classes that the frame lacks: {'; '.join(told)}.")
        return everything

    def _once_each(self, entries: Entries, counted: Bools) -> Entries:
        """With the labels that a dict lists kept apart. No class must have two totals."""
        keyed, named = entries, entries
        for own in self._classes:
            labels = entries.labels[own.name]
            keyed = keyed.relabelled(own.name, labels.renamed(meanings(own)))
            named = named.relabelled(own.name, labels._replace(distinct=own.labels))
            self._note_merged(own)
        overlapping = any(own.bands for own in self._classes)
        return keyed.take(without_repeats(keyed, counted, named, overlapping=overlapping))

    def _note_merged(self, classes: Classes) -> None:
        """Districts that are given their region's label may stand beside the region."""
        listed, own = set[Hashable](), set[Hashable]()
        for position in (
            np.flatnonzero(classes.in_use & classes.wanted) if self._given.labels else ()
        ):
            (listed if classes.keys[position] >= 0 else own).add(classes.labels[position])
        for label in sorted(listed & own, key=str):
            self._notes.add(
                f"added the classes that labels= calls {quoted(label)} to the file's own "
                f"{quoted(label)}. If that is their sum, they count twice."
            )
