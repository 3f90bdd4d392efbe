"""What every kind of question reads in the same way: its filter, its scale and its nets."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns import rules
from pdcalib.columns.codes import label_order
from pdcalib.columns.labels.spelling import plain, quoted, text
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, some, warn
from pdcalib.estimation.domains import Records
from pdcalib.tabulation.questions.kinds import AnyQuestion, Nets


@dataclass(frozen=True)
class Scale:
    """
    Attributes
    ----------
    codes : for each column, each row's place among the labels, or -1 if it is blank
    declared : (labels,), whether it is a category, and so exists even if nobody chose it
    """

    labels: list[Hashable]
    codes: list[Ints]
    declared: Bools


@dataclass(frozen=True, kw_only=True)
class Questionnaire:
    """The frame as one axis reads it. `weights` are by row, and `texts` are headings by column.

    `bases_matter` is False where a class is only a group, so that who else was asked is not used.
    """

    records: Records
    role: str
    observed: bool
    weights: Floats
    texts: Mapping[Hashable, str]
    bases_matter: bool = True

    def name_of(self, column: Column) -> Hashable:
        name: Hashable = self.records.reader.series(column, self.role).name
        return name

    def heading(self, name: Hashable) -> str:
        return self.texts.get(name, text(name))

    def asked(self, question: AnyQuestion) -> Bools:
        reader, where = self.records.reader, question.where
        if where is None:
            return np.ones(reader.length, bool)
        if callable(where):
            where = where(reader.frame)
        elif isinstance(where, pd.Series) and _renumbered(reader.frame.index, where.index):
            warn(
                "where= is a Series of another frame, and this one's index was reset or repeats, "
                "so it may pick the wrong rows. Pass a function, such as lambda df: df.age >= 18."
            )
        passes = reader.numbers(where, "where", rules.FLAG_OR_BLANK) == 1
        self.records.units.collapse(reader, passes, "where")
        return np.asarray(passes)

    def scale(self, columns: Sequence[Column]) -> Scale:
        coded = [self.records.classes([c], self.role)[0].columns[0].in_order() for c in columns]
        known = [own.labels[: own.size - (own.missing is not None)] for own in coded]
        categories = [own for own in known if isinstance(own, pd.CategoricalIndex)]
        labels = _merged(known) if categories else _sorted({own for k in known for own in k})
        place = {label: position for position, label in enumerate(labels)}
        declared = {label for own in categories for label in own}
        codes = [
            np.array([*(place[label] for label in own), -1])[column.codes]
            for own, column in zip(known, coded, strict=True)
        ]
        return Scale(labels, codes, np.array([label in declared for label in labels], bool))


def _renumbered(rows: pd.Index, known: pd.Index) -> bool:
    return not rows.equals(known) and (rows.has_duplicates or rows.equals(pd.RangeIndex(len(rows))))


def by_column(given: Mapping[Any, Column] | pd.DataFrame) -> tuple[list[Hashable], list[Column]]:
    """The labels, and the columns. A Series takes its label as the name that errors give it."""
    pairs = [(label, given[label]) for label in given]
    return list(given), [c.rename(label) if isinstance(c, pd.Series) else c for label, c in pairs]


def base_text(question: AnyQuestion, *, blanks: bool) -> str:
    """`blanks` says that some who pass the filter have left the base."""
    if question.base is not None:
        return str(question.base) + ", if they answered" * blanks
    if question.where is None:
        return "Those who answered" * blanks
    return "Those who were asked" + " and answered" * blanks


def places(wanted: object, labels: Sequence[Hashable], subject: str) -> Ints:
    """Of one label or several. They match whatever their type, case and spacing."""
    exact = {label: position for position, label in enumerate(labels)}
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]  # type: ignore[call-overload]
    found = []
    for label in listed:
        alike = (place for place, own in enumerate(labels) if plain(own) == plain(label))
        matches = [exact[label]] if pd.api.types.is_hashable(label) and label in exact else [*alike]
        if len(matches) != 1:
            raise InputError(
                f"{subject} names {quoted(label)}, but the answers are "
                f"{some(map(quoted, labels), len(labels), 12) or 'all blank'}. Those of "
                "as_missing= are not among them, and nor is one that nobody gave, unless it is a "
                "category of a categorical column."
            )
        found.append(matches[0])
    return np.array(found, np.intp)


def read_nets(nets: Nets | None, labels: Sequence[Hashable], name: str) -> dict[Hashable, Ints]:
    """A net that is called as one of its answers, such as "Agree", is told apart by "Net:"."""
    if nets is not None and not isinstance(nets, Mapping):
        raise InputError('nets= takes a dict, such as {"Agree": ["Strongly", "Somewhat"]}.')
    found: dict[Hashable, Ints] = {}
    for net, answers in (nets or {}).items():
        subject = f"The net {quoted(net)} of {quoted(name)}"
        if not len(members := places(answers, labels, subject)):
            raise InputError(f"{subject} has no answers.")
        found[f"Net: {text(net)}" if net in labels else net] = members
    return found


def _sorted(labels: Iterable[Hashable]) -> list[Hashable]:
    index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
    return list(index[label_order(index)])


def _merged(scales: Sequence[pd.Index]) -> list[Hashable]:
    """A label that earlier scales lack comes after the one that it follows in its own."""
    keys: dict[Hashable, tuple[int, ...]] = {}
    for number, scale in enumerate(scales):
        after: tuple[int, ...] = ()
        for position, label in enumerate(scale):
            after = keys.get(label, after)
            keys.setdefault(label, (*after, number, position))
    labels = sorted(keys, key=keys.__getitem__)
    if len(labels) == len(scales[0]):
        return labels
    # Each item of a partly labelled scale may have met other points of it.
    points = iter(_sorted(filter(is_number, labels)))
    return [next(points) if is_number(label) else label for label in labels]
