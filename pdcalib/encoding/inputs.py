"""What a fit is told about the frame."""

from __future__ import annotations

from dataclasses import dataclass

from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.source import Column, Columns
from pdcalib.margins.kinds import Margins


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The arguments of `fit` that refer to the frame."""

    totals: Margins = None
    household_totals: Margins = None
    household: Columns | None = None
    weight: Column | None = None
    by: Columns | None = None
    scale: Column | None = None
    person_weighted: bool = False
    vacant: Column | None = None
    as_missing: AsMissing = None
    # Off where totals that sum to 1 or 100 are ordinary, as in a table of proportions.
    hint_shares: bool = True
    # Off where the caller sets the sum of the weights, as for omissions.
    keep_level: bool = True

    @property
    def has_areas(self) -> bool:
        return self.by is not None

    @property
    def may_alter_totals(self) -> bool:
        return False
