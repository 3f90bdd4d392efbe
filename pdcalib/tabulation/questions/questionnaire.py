"""What every kind of question reads in the same way: its filter, its scale and its nets."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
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
    """The answers that some columns share.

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

    def labelled(self, spec: Any, role: str) -> tuple[list[Hashable], list[Column]]:
        """The labels and columns of a list, dict or frame. A Series takes its key, for errors."""
        if not isinstance(spec, Mapping | pd.DataFrame):
            columns = self.records.reader.listed(spec)
            return [self.records.reader.series(column, role).name for column in columns], columns
        pairs = [(label, spec[label]) for label in spec]
        return list(spec), [c.rename(key) if isinstance(c, pd.Series) else c for key, c in pairs]

    def asked(self, question: AnyQuestion) -> Bools:
        """Whether each row passes the question's filter."""
        reader, where = self.records.reader, question.where
        if where is None:
            return np.ones(reader.length, bool)
        if callable(where):
            where = where(reader.frame)
        elif isinstance(where, pd.Series) and _may_be_renumbered(reader.frame.index, where.index):
            warn(
                "where= is a Series of another frame, and this one's index was reset or repeats, "
                "so it may pick the wrong rows. Pass a function, such as lambda df: df.age >= 18."
            )
        passes = reader.numbers(where, "where", rules.FLAG_OR_BLANK) == 1
        self.records.units.collapse(reader, passes, "where")
        return np.asarray(passes)

    def scale(self, columns: Sequence[Column]) -> Scale:
        coded = [self.records.classes([c], self.role)[0].columns[0].in_order() for c in columns]
        scales = [column.labels[: column.size - (column.missing is not None)] for column in coded]
        categories = [scale for scale in scales if isinstance(scale, pd.CategoricalIndex)]
        labels = _merged_labels(scales) if categories else _sorted_labels(set(chain(*scales)))
        place = {label: position for position, label in enumerate(labels)}
        declared = set(chain(*categories))
        codes = [
            np.array([*(place[label] for label in scale), -1])[column.codes]
            for scale, column in zip(scales, coded, strict=True)
        ]
        return Scale(labels, codes, np.array([label in declared for label in labels], bool))


def _may_be_renumbered(rows: pd.Index, known: pd.Index) -> bool:
    return not rows.equals(known) and (rows.has_duplicates or rows.equals(pd.RangeIndex(len(rows))))


def base_text(question: AnyQuestion, *, blanks: bool) -> str:
    """The words for who is in the base. With `blanks`, some who pass the filter have left it."""
    if question.base is not None:
        return str(question.base) + ", if they answered" * blanks
    if question.where is None:
        return "Those who answered" * blanks
    return "Those who were asked" + " and answered" * blanks


def places(wanted: object, labels: Sequence[Hashable], subject: str) -> Ints:
    """The positions of one label or several, which match whatever their type, case and spacing."""
    exact = {label: position for position, label in enumerate(labels)}
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]  # type: ignore[call-overload]
    positions = []
    for label in listed:
        alike = (place for place, answer in enumerate(labels) if plain(answer) == plain(label))
        matches = [exact[label]] if pd.api.types.is_hashable(label) and label in exact else [*alike]
        if len(matches) != 1:
            raise InputError(
                f"{subject} names {quoted(label)}, but the answers are "
                f"{some(map(quoted, labels), len(labels), 12) or 'all blank'}. Those of "
                "as_missing= are not among them, and nor is one that nobody gave, unless it is a "
                "category of a categorical column."
            )
        positions.append(matches[0])
    return np.array(positions, np.intp)


def read_nets(nets: Nets | None, labels: Sequence[Hashable], name: str) -> dict[Hashable, Ints]:
    """The positions of each net's answers. One that is called as an answer is given "Net:"."""
    if nets is not None and not isinstance(nets, Mapping):
        raise InputError('nets= takes a dict, such as {"Agree": ["Strongly", "Somewhat"]}.')
    by_net: dict[Hashable, Ints] = {}
    for net, answers in (nets or {}).items():
        subject = f"The net {quoted(net)} of {quoted(name)}"
        if not len(members := places(answers, labels, subject)):
            raise InputError(f"{subject} has no answers.")
        by_net[f"Net: {text(net)}" if net in labels else net] = members
    return by_net


def _sorted_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
    return list(index[label_order(index)])


def _merged_labels(scales: Sequence[pd.Index]) -> list[Hashable]:
    """The labels of all scales. One that earlier scales lack stays after its predecessor."""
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
    points = iter(_sorted_labels(filter(is_number, labels)))
    return [next(points) if is_number(label) else label for label in labels]
