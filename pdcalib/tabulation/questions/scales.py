"""The answers that the columns of a question share, and the nets and scores that name them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.codes import Coded, label_order
from pdcalib.columns.labels.answers import Answers, Coding, listed_answers
from pdcalib.columns.labels.spelling import plain, quoted, text
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError, some, warn
from pdcalib.tabulation.questions.kinds import Nets


@dataclass(frozen=True)
class Scale:
    """The answers that some columns share.

    Attributes
    ----------
    declared : (labels,), whether it is a category, and so exists even if nobody chose it
    columns, places : for each column, its answers, and the place of each among the labels
    codes : for each column, each row's place among the labels, or -1 if it is blank
    """

    labels: list[Hashable]
    declared: Bools
    columns: list[Answers]
    places: list[Ints]
    codes: list[Ints]

    @classmethod
    def of(cls, coded: list[Coded], answers: list[Answers]) -> Scale:
        """The scale of these columns, whose `answers` are in the order of their codes."""
        spelt = _in_one_spelling(answers)
        is_categorical = [isinstance(column.labels, pd.CategoricalIndex) for column in coded]
        labels = _merged_labels(spelt) if any(is_categorical) else _sorted_labels({*chain(*spelt)})
        declared = {label for i in np.flatnonzero(is_categorical) for label in spelt[i]}
        place = {label: position for position, label in enumerate(labels)}
        places: list[Ints] = [np.array([*map(place.get, column)], np.intp) for column in spelt]
        codes = [np.append(at, -1)[column.codes] for at, column in zip(places, coded, strict=True)]
        return cls(labels, np.array([x in declared for x in labels], bool), answers, places, codes)

    @classmethod
    def of_options(cls, name: Hashable, labels: list[Hashable], coding: Coding) -> Scale:
        """The options of a question that has no one column for its answers."""
        places, none = np.arange(len(labels)), np.zeros(len(labels), bool)
        return cls(labels, none, [Answers(name, labels, coding)], [places], [])

    def captions(self, column: int) -> dict[Hashable, str]:
        """What to print for the labels that are codes, as this column's coding has them."""
        answers = self.columns[column]
        labelled = answers.holds_labels and not _are_partly_labelled(self.columns)
        return replace(answers, values=self.labels, known_labelled=labelled).captions

    def values(self, named: Mapping[Any, float] | list[Any], subject: str) -> Floats:
        """Each answer's value in each column, (columns, labels): 1 if listed, NaN if not named.

        Every named answer must be known to some column.
        """
        wanted = list(named)
        numbers = list(named.values()) if isinstance(named, Mapping) else [1] * len(wanted)
        codes = [answers.find(wanted, subject) for answers in self.columns]
        for answer, by_column in zip(wanted, zip(*codes, strict=True), strict=True):
            if not any(by_column):
                raise self._unknown(answer, subject)
        self._warn_of_other_scales([any(by_answer) for by_answer in codes], subject)
        self._warn_of_numerals(codes, subject)
        self._warn_of_other_wording(wanted, codes, subject)
        values = np.full((len(codes), len(self.labels)), np.nan)
        for line, answers, places, by_answer in zip(
            values, self.columns, self.places, codes, strict=True
        ):
            for answer, number, of_answer in zip(wanted, numbers, by_answer, strict=True):
                at = places[answers.positions(of_answer)]
                if (~np.isnan(line[at]) & (line[at] != number)).any():
                    raise InputError(f"{subject} gives the answer {quoted(answer)} two values.")
                line[at] = number
        return values

    def _unknown(self, answer: object, subject: str) -> InputError:
        captions = self.captions(0)
        names = (quoted(x) + (f" ({captions[x]})" if x in captions else "") for x in self.labels)
        return InputError(
            f"{subject} names {quoted(answer)}, but the answers are "
            f"{some(names, len(self.labels), 12) or 'all blank'}. Those of as_missing= are not "
            "among them, and nor is one that nobody gave, unless it is a category of a categorical "
            "column. For both codes and labels to work, pass the file's metadata as labels=."
        )

    def _warn_of_other_scales(self, knows_any: list[bool], subject: str) -> None:
        """Warn of a column with none of the named answers, and with one that the others lack."""
        if all(knows_any):
            return
        pairs = list(zip(self.columns, knows_any, strict=True))
        usual = {plain(code) for answers, knows in pairs if knows for code in answers.codes}
        # Beside numbers, another number is just an answer that the others did not get.
        of_numbers = any(map(is_number, usual))
        for answers, knows in pairs:
            other = [code for code in answers.codes if plain(code) not in usual]
            other = [code for code in other if not (of_numbers and is_number(plain(code)))]
            if other and not knows:
                warn(
                    f"{subject} names none of the answers of {quoted(answers.column)}, such as "
                    f"{quoted(other[0])}. If it is coded differently, list its answers too."
                )

    def _warn_of_other_wording(
        self, wanted: list[Any], codes: list[list[list[Any]]], subject: str
    ) -> None:
        """Warn if a label's code has another label in some column, which nothing else names."""
        for answers, by_answer in zip(self.columns, codes, strict=True):
            unnamed = answers.coding.labels.keys() - set(chain(*by_answer))
            for position, answer in enumerate(wanted):
                elsewhere = {code for of_column in codes for code in of_column[position]}
                if not by_answer[position] and (alike := elsewhere & unnamed):
                    label = answers.coding.labels[min(alike, key=str)]
                    warn(
                        f"{subject} names {quoted(answer)}, but in {quoted(answers.column)} its "
                        f"code means {quoted(label)}. If they are one answer, name it by its code."
                    )
                    return

    def _warn_of_numerals(self, codes: list[list[list[Any]]], subject: str) -> None:
        """Warn if a numeral was found as a label in one column, and as a code in another."""
        numerals = {
            (answers.ordered and isinstance(code, str)): answers.column
            for answers, by_answer in zip(self.columns, codes, strict=True)
            for code in chain(*by_answer)
            if not answers.coding.labels and is_number(plain(code))
        }
        if len(numerals) > 1:
            warn(
                f"{subject} names numerals, which are labels in {quoted(numerals[True])} but may "
                f"be codes in {quoted(numerals[False])}. Label both, or pass the file's metadata "
                "as labels=."
            )

    def nets(self, nets: Nets | None, name: str) -> dict[Hashable, Floats]:
        """Each net's sign for each answer, or 0, as (columns, labels).

        A net that is called as an answer is given "Net:".
        """
        if nets is not None and not isinstance(nets, Mapping):
            raise InputError('nets= takes a dict, such as {"Agree": ["Strongly", "Somewhat"]}.')
        by_net: dict[Hashable, Floats] = {}
        labels = set(self.labels)
        for net, answers in (nets or {}).items():
            subject = f"The net {quoted(net)} of {quoted(name)}"
            named = answers if isinstance(answers, Mapping) else listed_answers(answers)
            if not named:
                raise InputError(f"{subject} has no answers.")
            if isinstance(named, Mapping) and not all(map(_is_sign, named.values())):
                raise InputError(
                    f'{subject} takes a list of answers, or their signs, as in {{"For": 1, '
                    '"Against": -1}. For other numbers, use scores=.'
                )
            label = f"Net: {text(net)}" if net in labels else net
            by_net[label] = np.nan_to_num(self.values(named, subject))
        return by_net

    def scores(self, scores: Mapping[Any, float], name: str) -> Floats:
        """Each answer's score, or NaN, as (columns, labels)."""
        subject = f"scores= of {quoted(name)}"
        numbers = list(scores.values()) if isinstance(scores, Mapping) else []
        if not numbers or not all(is_number(score) and isfinite(score) for score in numbers):
            raise InputError(
                f'{subject} takes a number for each answer, as in {{"Good": 2, "Bad": 1}}.'
            )
        return self.values(scores, subject)


def _is_sign(value: object) -> bool:
    return is_number(value) and value in (1, -1)


def _are_partly_labelled(columns: list[Answers]) -> bool:
    return len({column.holds_labels for column in columns if column.coding.labels}) > 1


def _in_one_spelling(columns: list[Answers]) -> list[Sequence[Hashable]]:
    """Each column's answers, as codes if only some are labelled, and "1" as 1 beside numbers."""
    mixed = _are_partly_labelled(columns)
    spelt = [column.codes if mixed else column.values for column in columns]
    if len(columns) > 1 and any(map(is_number, chain(*spelt))):
        return [[plain(x) if x == str(plain(x)) else x for x in values] for values in spelt]
    return spelt


def _sorted_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
    return list(index[label_order(index)])


def _merged_labels(scales: Sequence[Sequence[Hashable]]) -> list[Hashable]:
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
