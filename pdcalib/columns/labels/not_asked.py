"""Where a code in the list `not_asked=` means that, and where it may be a real answer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.columns.blanks import NonAnswers, holds_lists, is_row_number
from pdcalib.columns.labels.answers import Answers, Coding
from pdcalib.columns.labels.spelling import plain
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_number


@dataclass(frozen=True)
class CodedColumn:
    """A column with the codes that `not_asked=` names in it.

    Attributes
    ----------
    sure : those named for this column, or by their label, or declared missing, or no numbers
    listed : the others, which a list names by a number that may mean something else here
    """

    column: pd.Series
    answers: Answers
    is_amount: bool
    sure: set[Any]
    listed: set[Any]

    @classmethod
    def read(
        cls, column: pd.Series, coding: Coding, blanks: NonAnswers, *, is_amount: bool
    ) -> CodedColumn:
        wanted = blanks.by_column.get(column.name, blanks.everywhere)
        is_plain = column.dtype.kind == "b" or holds_lists(column)
        if not coding.labels and (is_plain or not wanted):
            return cls(column, Answers(column.name, [], coding), is_amount, set(), set())
        answers = Answers.of(column, coding, near=wanted)
        named = set(chain(*blanks.search(answers, wanted)))
        numbers = [] if blanks.by_column else list(filter(is_number, map(plain, wanted)))
        listed = {c for c in named if plain(c) in numbers and not coding.declares_missing(c)}
        return cls(column, answers, is_amount, named - listed, listed)

    @property
    def labels(self) -> Mapping[Any, Any]:
        return self.answers.coding.labels

    @cached_property
    def _labelled_points(self) -> set[Any]:
        """The numbers of the other codes that have a label."""
        codes = self.labels.keys() - self.sure - self.listed
        return set(filter(is_number, map(plain, codes)))

    @cached_property
    def _bare_points(self) -> set[Any]:
        """The other numbers in the column, which have no label."""
        known = set(map(plain, [*self.labels, *self.sure, *self.listed]))
        if self.column.dtype.kind in "iuf":
            return set(np.unique(self.column.dropna().to_numpy()).tolist()) - known
        return set(filter(is_number, map(plain, self.answers.codes))) - known

    def continues_the_scale(self, code: Any) -> bool:
        """Whether the code comes right after an answer, as the 6 of a scale from 1 to 7 does."""
        number: Any = plain(code)
        return bool(number > 0) and number - 1 in self._labelled_points | self._bare_points

    def is_only_negative(self, code: Any) -> bool:
        """Whether it is negative, unlike every amount. Among ages -1 is plainly a code."""
        return bool(plain(code) < 0 <= min(self._bare_points, default=0))

    @property
    def is_scale(self) -> bool:
        """Whether it has few values without a label, and labels that are not all far above them."""
        if self.is_amount or len(self._bare_points) > MAX_CLASS_CODES:
            return False
        if not self._labelled_points:
            return bool(self.labels.keys() - self.sure - self.listed) and not self._bare_points
        return bool(min(self._labelled_points) <= max(self._bare_points, default=inf) + 1)

    def has_wider_code(self, code: Any) -> bool:
        """Whether it labels a longer code of the list that ends alike, as 666 is beside 6."""
        labelled = map(plain, self.labels.keys() & (self.sure | self.listed))
        return any(
            is_number(other)
            and other > plain(code) + 10
            and _last_digit(other) == _last_digit(code)
            for other in labelled
        )

    def is_scale_point(self, code: Any) -> bool:
        """Whether a code without a label lies among the points of a partly labelled scale."""
        number, labelled = plain(code), self._labelled_points
        low = max((point for point in labelled if point < number), default=-inf)
        high = min((point for point in labelled if point > number), default=inf)
        # A column that labels another code of the list has that one for "not asked".
        has_gaps = self.labels_unasked or any(low < point < high for point in self._bare_points)
        inside = high - low <= MAX_CLASS_CODES and has_gaps
        return inside or bool({number - 1, number + 1} & self._bare_points)

    @property
    def labels_unasked(self) -> bool:
        """Whether it has a label for some code of `not_asked=`."""
        return not self.labels.keys().isdisjoint(self.sure | self.listed)


def unasked_codes(columns: list[CodedColumn]) -> tuple[list[set[Any]], list[Hashable]]:
    """The codes to make blank in each column, and the columns where one is left in doubt."""
    # Wider columns repeat the digit: 6, 66 and 996 all mean the same.
    meanings: dict[Any, set[Hashable]] = defaultdict(set)
    for coded in columns:
        for code in (coded.sure | coded.listed) & coded.labels.keys():
            if is_number(plain(code)) and (
                code in coded.sure or not coded.continues_the_scale(code)
            ):
                meanings[_last_digit(code)].add(plain(coded.labels[code]))
    unasked, doubtful = [], []
    for coded in columns:
        blank, in_doubt = set(coded.sure), False
        for code in coded.listed:
            if code in coded.labels:
                usual = meanings[_last_digit(code)]
                is_answer = doubt = bool(usual) and plain(coded.labels[code]) not in usual
            elif coded.is_only_negative(code):
                is_answer = doubt = False
            elif coded.has_wider_code(code):
                is_answer, doubt = True, False
            elif coded.is_scale:
                is_answer = coded.is_scale_point(code)
                doubt = is_answer and not coded.labels_unasked
            else:
                is_answer, doubt = True, not is_row_number(coded.column)
            blank |= set() if is_answer else {code}
            in_doubt |= doubt
        unasked.append(blank)
        doubtful += [coded.column.name] * in_doubt
    return unasked, doubtful


def _last_digit(code: object) -> Any:
    """The last digit of a positive code; a negative one stands for itself."""
    number = plain(code)
    return number % 10 if number > 0 else number
