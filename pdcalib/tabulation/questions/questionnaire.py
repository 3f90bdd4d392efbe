"""What every kind of question reads in the same way: its filter, its answers and its base."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats
from pdcalib.columns.codes import Coded
from pdcalib.columns.filters import passing
from pdcalib.columns.labels.answers import Answers, Coding
from pdcalib.columns.labels.spelling import text
from pdcalib.columns.labels.value_labels import as_amounts
from pdcalib.columns.source import Column
from pdcalib.estimation.domains import Records
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.questions.kinds import AnyQuestion, NumericStat
from pdcalib.tabulation.questions.scales import Scale


@dataclass(frozen=True, kw_only=True)
class Questionnaire:
    """The frame as one axis reads it. `weights` are by row, and `texts` are headings by column.

    `bases_matter` is False where a class is only a group, so that who else was asked is not used.
    `net_stat` turns a net's signs into a figure like the table's, if any statistic does.
    """

    sample: WeightedSample
    role: str
    observed: bool
    weights: Floats
    texts: Mapping[Hashable, str]
    net_stat: NumericStat | None
    language: Language
    bases_matter: bool = True

    @property
    def records(self) -> Records:
        return self.sample.records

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
        return passing(reader, self.records.units, where)

    def coding(self, column: Column) -> Coding:
        return self.records.reader.non_answers.coding(self.name_of(column))

    def coding_of_answers(self, column: Column) -> Coding:
        """The column's coding, without the codes that `as_missing=` has made blank."""
        coding = self.coding(column)
        blank = self.records.reader.non_answers.blanked_codes.get(self.name_of(column), ())
        labels = {code: label for code, label in coding.labels.items() if code not in blank}
        return Coding(labels, coding.missing)

    def answers(self, column: Column, coded: Coded) -> Answers:
        """The column's answers, in the order of `coded`."""
        values = coded.objects[: coded.missing].tolist()
        original, coding = self.records.reader.as_given(column, self.role), self.coding(column)
        ordered, labelled = bool(getattr(original.dtype, "ordered", False)), False
        if coding.labels:
            before_blanking = Answers.of(original, coding)
            before_blanking.warn_if_undecided()
            before_blanking.warn_if_labelled_before()
            labelled = before_blanking.holds_labels
        return Answers(coded.name, values, self.coding_of_answers(column), ordered, labelled)

    def scale(self, columns: Sequence[Column]) -> Scale:
        coded = [self.records.classes([c], self.role)[0].columns[0].in_order() for c in columns]
        return Scale.of(coded, list(map(self.answers, columns, coded)))

    def amounts(self, column: Column, role: str) -> Column:
        """The column to add up, which is without the codes that the file declares missing."""
        reader = self.records.reader
        series, coding = reader.series(column, role), self.coding(column)
        amounts, declared = as_amounts(series, coding)
        if not declared:
            return column
        reader.non_answers.note_blanked(series, Answers.of(series, coding, near=[]), declared)
        return amounts

    def excluded(self, columns: Sequence[Column]) -> list[str]:
        """The answers in these columns that were taken for blanks."""
        blanked = self.records.reader.non_answers.blanked_answers
        return list(dict.fromkeys(chain(*(blanked.get(self.name_of(c), []) for c in columns))))

    def base_text(
        self,
        question: AnyQuestion | None,
        *,
        blanks: bool,
        excluded: Sequence[str],
        several: bool = False,
    ) -> str:
        """The words for who is in the base. With `blanks`, some who pass the filter have left it.

        `excluded` are the answers that count among those blanks, and `several` items need answers.
        """
        say, items = self.language.say, " all its items" * several
        is_filtered = question is not None and question.where is not None
        if question is not None and question.base is not None:
            who = str(question.base)
            who = say("{who}, if they answered" + items, who=who) if blanks else who
        elif blanks:
            answered = "Those who were asked and answered" if is_filtered else "Those who answered"
            who = say(answered + items)
        else:
            who = say("Those who were asked") if is_filtered else ""
        if not (blanks and excluded):
            return who
        return say("{who}, excluding {answers}", who=who, answers=self.language.some(excluded))
