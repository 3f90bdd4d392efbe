"""The arguments of `tabulate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from pdcalib.columns.labels.value_labels import Headings
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_unused
from pdcalib.estimation.estimands import (
    EstimateStat,
    check_stat,
    check_stat_arguments,
    read_quantiles,
)
from pdcalib.estimation.intervals import IntervalName, check_level
from pdcalib.tabulation.language.language import LanguageChoice
from pdcalib.tabulation.questions.entries import Entries
from pdcalib.tabulation.rounded.round_table import check_base
from pdcalib.tabulation.tabulate.significance import Against, Correction
from pdcalib.tabulation.tabulate.suppression import Suppression
from pdcalib.variance.sample_arguments import SampleArguments

ShareOf = Literal["columns", "index", "all"]
Shown = Literal["estimate", "moe", "se", "ci", "cv", "count", "n", "effective_base"]


@dataclass(frozen=True, kw_only=True)
class TabulateArguments(SampleArguments):
    index: Entries
    columns: Entries
    stat: EstimateStat = "share"
    values: Column | None = None
    denominator: Column | None = None
    q: float | None = None
    line_by: Columns | None = None
    normalize: ShareOf = "columns"
    margins: bool = False
    observed: bool = True
    labels: Headings = None
    round_to: float | None = None
    suppress: Suppression = None
    letters: bool | Correction = False
    low_base: int | None = None
    show: Shown | Sequence[Shown] = "estimate"
    decimals: int | None = None
    unit: float = 1
    against: Against = "each"
    test: bool = False
    level: float = 0.95
    interval: IntervalName | None = None
    title: str | None = None
    notes: str | Sequence[str] | None = None
    language: LanguageChoice = "en"
    decimal: str | None = None
    thousands: str | None = None
    # For `describe`, which warns of no errors as it prints none, and has decimals for all lines.
    is_description: bool = False

    def __post_init__(self) -> None:
        self._check_stat()
        if self.normalize != "columns" and self.stat != "share":
            raise InputError(f'normalize="{self.normalize}" is for stat="share".')
        check_level(self.level)
        if self.round_to is not None:
            check_base("round_to", self.round_to)
            steps = 1 / self.round_to
            if self.stat == "share" and (steps <= 1 or abs(steps - round(steps)) > 1e-9 * steps):
                raise InputError(
                    "Shares are fractions, so round_to= must divide 1: 0.01 gives whole percent."
                )
        check_base("unit", self.unit)
        if self.unit != 1 and self.stat in ("gini", "quintile_ratio"):
            raise InputError(f'unit= is for amounts, and stat="{self.stat}" has no unit.')
        self._check_tests()
        if "estimate" not in self.shown:
            raise InputError('show= must include "estimate", beside which the others stand.')
        if self.shown & {"n", "count", "effective_base"} and self.census and self.round_to:
            raise InputError(
                'In a census, showing "n", "count" or "effective_base" would give away the counts '
                "that round_to= rounds."
            )
        if "count" in self.shown and self.stat == ("total" if self.values is None else "share"):
            raise InputError('show="count" is not for a table of counts, or of shares of a sum.')
        if self.suppress == "nchs":
            summed = self.values if self.stat == "share" else None
            check_unused('with suppress="nchs"', values=summed, census=self.census)

    def _check_stat(self) -> None:
        check_stat(self.stat)
        if self.stat != "poverty_rate":
            check_unused('unless stat="poverty_rate"', line_by=self.line_by)
        if callable(self.stat):
            unused = {"values": self.values, "denominator": self.denominator, "q": self.q}
            check_unused("with a function as stat=, which gets the whole frame", **unused)
        elif self.stat not in ("share", "total") and self.values is None:
            raise InputError(f'stat="{self.stat}" needs values=.')
        else:
            columns = (self.values is not None) + (self.denominator is not None)
            check_stat_arguments(self.stat, columns, self.denominator, self.q)
            read_quantiles(self.stat, self.q)

    def _check_tests(self) -> None:
        if self.against != "each" and not self.letters:
            raise InputError(f'against="{self.against}" needs letters=True.')
        if self.against == "rest" and (self.stat == "total" or self.normalize == "all"):
            raise InputError(
                'against="rest" is not for totals or overall percentages, which differ with the '
                "size of the column."
            )
        is_counted = self.values is None and not callable(self.stat)
        if self.test and not is_counted and self.stat not in ("mean", "median"):
            raise InputError(
                "test=True is for means, medians, and counts or their shares without values=."
            )

    @cached_property
    def shown(self) -> frozenset[str]:
        return frozenset([self.show] if isinstance(self.show, str) else self.show)

    @property
    def correction(self) -> Correction | None:
        return "holm" if self.letters is True else self.letters or None
