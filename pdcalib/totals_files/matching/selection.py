"""From all the entries of a table to those of the frame's classes, each once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain, compress

import numpy as np

from pdcalib.arrays import Bools, Floats, any_by, sum_by
from pdcalib.columns.labels.spelling import is_total_word, quoted
from pdcalib.errors import InputError, number, some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries
from pdcalib.totals_files.cells.grids import Uncalculated
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import require_numbers
from pdcalib.totals_files.cells.places import shown
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.matching.classes import FileClasses
from pdcalib.totals_files.matching.summing import ROUNDED_APART, meanings, rounding_room, summed
from pdcalib.totals_files.matching.variation import check_alike, check_fields, without_repeats
from pdcalib.totals_files.refusals import Choice, ChoiceError


@dataclass(frozen=True)
class Selected:
    """A table's entries for the frame's classes.

    `left_out` is the sum of the other classes. The `doubtful` labels were taken for sums.
    """

    entries: Entries
    left_out: float
    doubtful: list[str]
    has_others: bool


class Selection:
    """Decides by their labels which entries of a table count, before any number is read."""

    def __init__(
        self, entries: Entries, clues: Clues, arguments: FileArguments, notes: Notes
    ) -> None:
        self.entries, self._clues, self._arguments, self._notes = entries, clues, arguments, notes
        self._stated = arguments.classes is not None
        self._classes = [
            FileClasses.read(name, labels, clues, blank_is_class=not self._stated)
            for name, labels in entries.labels.items()
        ]
        # Without these options, a class that the sample lacks is left for the fit to deal with.
        self._is_exacting = self._stated or any(classes.bands for classes in self._classes)
        for classes in self._classes:
            classes.check_no_dates()
            if self._is_exacting or arguments.drop_others:
                classes.check_recognised()
        self._wanted = self._by_entry([classes.wanted for classes in self._classes])
        self._is_sum = self._by_entry([classes.is_sum for classes in self._classes])

    def _find_sums(self, values: Floats) -> None:
        """Mark each class that the frame lacks, and that equals all the others in every group."""
        for classes in (classes for classes in self._classes if classes.is_other.any()):
            unranged = classes.is_other & [piece is None for piece in classes.pieces]
            codes = self.entries.labels[classes.name].codes
            adds = (classes.apart & ~classes.is_sum)[codes] & (values > 0)
            if not unranged[codes[adds]].any():
                continue
            groups, count = self.entries.groups(without=classes.name)
            groups, codes, terms = groups[adds], codes[adds], values[adds]
            whole, room = (sum_by(groups, x, count)[groups] for x in (terms, rounding_room(terms)))
            is_half = np.abs(whole - 2 * terms) <= np.minimum(room, ROUNDED_APART * terms)
            sizes, size = np.bincount(groups)[groups], len(unranged)
            is_sum = unranged & any_by(codes, sizes > 2, size) & ~any_by(codes, ~is_half, size)
            classes.is_sum[is_sum] = True
            self._is_sum = self._by_entry([each.is_sum for each in self._classes])
            for label in compress(
                classes.labels, is_sum & (np.bincount(codes, minlength=size) < 2)
            ):
                self._notes.assume(
                    f"{shown(label)} for the sum of the other classes, which it equals"
                )

    def _by_entry(self, by_label: list[Bools]) -> Bools:
        """Each variable's flags, spread from its labels to the entries: (variables, entries)."""
        pairs = zip(by_label, self.entries.labels.values(), strict=True)
        return np.array([flags[labels.codes] for flags, labels in pairs])

    @property
    def needed(self) -> Bools:
        """The entries whose numbers may count."""
        if self._arguments.drop_others or self._is_exacting:
            sums = self._is_sum & (not self._arguments.drop_others)
            return np.asarray((self._wanted | sums).all(axis=0))
        return np.ones(len(self.entries), bool)

    def select(self, values: Floats) -> Selected:
        """The entries that count, with their `values`, summed as the options ask."""
        entries, arguments = replace(self.entries, values=values), self._arguments
        self._find_sums(values)
        unread, is_sum = np.isnan(values), np.asarray(self._is_sum.any(axis=0))
        kept, left_out = np.asarray(self._wanted.all(axis=0)), 0.0
        self._check_headed(entries)
        if arguments.drop_others or (self._is_exacting and arguments.drop_others is None):
            left_out = self._account_for_others(values)
            kept = self.needed & (kept | ~unread)
        else:
            kept |= ~unread | (not self._stated)
        for entry in np.flatnonzero(kept & is_sum & unread).tolist():
            kept[entry] = not isinstance(entries.cell(entry), Uncalculated)
        if not (kept & ~is_sum).any():
            raise InputError(
                "The file has no total for any combination of the frame's classes. Each number "
                "needs a label of every variable in its own row or column. If one column lists "
                "regions with the sexes below each, give the regions a column of their own first."
            )
        check_fields(entries.take(kept))
        entries = self._once_each(entries.take(kept), ~is_sum[kept])
        entries = summed(entries, self._classes, self._notes)
        require_numbers(entries)
        sum_words = (compress(classes.labels, classes.is_sum) for classes in self._classes)
        sums = list(chain.from_iterable(sum_words))
        for name, labels in entries.labels.items():
            sum_labels = {label for label in sums if not self._clues.is_label(name, label)}
            distinct = ["Total" if label in sum_labels else label for label in labels.distinct]
            entries = entries.relabelled(name, labels._replace(distinct=distinct))
        doubtful = [label for label in sums if not is_total_word(label)]
        return Selected(entries, left_out, doubtful, any(c.is_other.any() for c in self._classes))

    def _check_headed(self, entries: Entries) -> None:
        """Raise if a number lacks an outer label, which may stand in the middle of its group."""
        for position, classes in enumerate(self._classes):
            name, blank = classes.name, len(classes.written) - 1
            is_unexplained = classes.labels[blank] is None and not classes.wanted[blank]
            if name in entries.outer and is_unexplained:
                bare = (entries.labels[name].codes == blank) & ~np.isnan(entries.values)
                if (bare := bare & np.delete(self._wanted, position, 0).all(axis=0)).any():
                    raise InputError(
                        f"The number at {entries.address(int(bare.argmax()))} has no label of "
                        f"{quoted(name)}, which must stand at the start of its group. If it is a "
                        f"sum, pass labels={{{quoted(name)}: {{None: 'Total'}}}}."
                    )

    def _account_for_others(self, values: Floats) -> float:
        """The sum of the classes that the frame lacks. Raises unless they may be dropped."""
        apart = self._by_entry([classes.apart for classes in self._classes]) & ~np.isnan(values)
        clauses, left_out = [], 0.0
        for position, classes in enumerate(self._classes):
            counted = apart.all(axis=0) & np.delete(self._wanted, position, 0).all(axis=0)
            labels = self.entries.labels[classes.name]
            counted &= classes.is_other[labels.codes]
            labels = labels.take(counted).renamed(classes.labels)
            held = sum_by(labels.codes, values[counted], len(labels.distinct))
            scale = self._arguments.scale
            if len(others := np.flatnonzero(held)):
                cases = (f"{shown(labels.distinct[c])} ({number(held[c] * scale)})" for c in others)
                whole = f", which add up to {number(held.sum() * scale)}" * (len(others) > 1)
                clauses.append(f"of {quoted(classes.name)}, {some(cases, len(others))}{whole}")
                left_out += held.sum()
            if classes.lacking:
                lacking = some(map(quoted, classes.lacking), len(classes.lacking))
                self._notes.add(f"found no total for {lacking} of {quoted(classes.name)}.")
        if clauses and not self._arguments.drop_others:
            raise ChoiceError(
                f"The file has classes that the frame lacks: {'; '.join(clauses)}. Pass "
                "drop_others=True if they are not of the survey's population, or False to keep "
                "their totals.",
                Choice("drop_others", [True, False]),
            )
        if clauses:
            self._notes.add(f"left out the classes that the frame lacks: {'; '.join(clauses)}.")
        return left_out

    def _once_each(self, entries: Entries, counted: Bools) -> Entries:
        """The entries, labelled by `meanings`, less copies. Raises if a class has two totals."""
        keyed, named = entries, entries
        for classes in self._classes:
            labels = entries.labels[classes.name]
            keyed = keyed.relabelled(classes.name, labels.renamed(meanings(classes)))
            named = named.relabelled(classes.name, labels._replace(distinct=classes.labels))
            self._note_merged(classes)
        overlapping = any(classes.bands for classes in self._classes)
        once = without_repeats(keyed, counted, named, overlapping=overlapping)
        check_alike(entries.take(once & counted), self._arguments.where or {}, self._notes)
        return keyed.take(once)

    def _note_merged(self, classes: FileClasses) -> None:
        """Note classes that `labels=` adds to one in the file, as districts to their region."""
        if not self._arguments.labels:
            return
        used = np.flatnonzero(classes.in_use & classes.wanted)
        listed = {classes.labels[n] for n in used if classes.keys[n] >= 0}
        unlisted = {classes.labels[n] for n in used if classes.keys[n] < 0}
        for label in sorted(listed & unlisted, key=str):
            self._notes.add(
                f"added the classes that labels= calls {quoted(label)} to the file's own "
                f"{quoted(label)}. If that is their sum, they count twice."
            )
