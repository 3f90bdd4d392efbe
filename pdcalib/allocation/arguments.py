"""The arguments of `allocate`."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.bounds import NumberPair
from pdcalib.errors import InputError, check_unused
from pdcalib.fitting.options import FitArguments, Options, UnitKeywords, read_options
from pdcalib.margins.kinds import Margins


@dataclass(frozen=True, kw_only=True)
class AllocateArguments(FitArguments):
    zones: pd.DataFrame
    match: Columns | None = None

    @property
    def has_areas(self) -> bool:
        return True

    def options(self) -> Options:
        check_unused("in allocate, whose areas are zones=", by=self.by)
        check_unused("in allocate", covariance=self.covariance, as_missing=self.as_missing)
        options = read_options(self)
        if options.policy.borrows:
            raise InputError(
                "Borrow cannot be used in allocate, where a zone has all households of its seed "
                "region already. To give it more, widen match=."
            )
        return options


class AllocateKeywords(UnitKeywords, total=False):
    household: Columns | None
    household_totals: Margins
    weight: Column | None
    trim: NumberPair | None
