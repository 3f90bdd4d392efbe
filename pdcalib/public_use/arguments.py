"""The arguments of `public_use`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import TypeAlias

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign
from pdcalib.errors import InputError, check_unused
from pdcalib.exports.writers import FileLabels
from pdcalib.public_use.sample import DrawArguments
from pdcalib.variance.sample_arguments import SampleArguments

MOST_REPLICATES = 1000
Match: TypeAlias = bool | Column | Sequence[Columns] | None


class _Unstated(int):
    """The default number of replicates, as distinct from the same one given by the user."""


USUAL_REPLICATES: int = _Unstated(80)


@dataclass(frozen=True, kw_only=True)
class PublicUseArguments(DrawArguments):
    keep: Columns
    hidden: Columns | None
    top_code: Mapping[Hashable, float] | None
    bottom_code: Mapping[Hashable, float] | None
    match: Match
    labels: FileLabels
    min_count: int
    replicates: int | None
    design: SampleDesign | None
    census: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_whole:
            drawing = {"sort_by": self.sort_by, "balance_on": self.balance_on}
            check_unused("without n= or frac=", **drawing, method=self.method != "systematic")
        count = self.replicates
        if count is not None and not (
            is_number(count) and count in (0, *range(4, MOST_REPLICATES + 1))
        ):
            raise InputError(
                f"replicates= is how many the file gets: 4 to {MOST_REPLICATES:,}, or None. A "
                "survey's own replicates go to df.calib.fit, and that fit to weight=."
            )
        if not isinstance(self.top_code, Mapping | None):
            raise InputError('top_code= takes a dict, such as {"income": 0.99, "age": 90}.')
        if not isinstance(self.bottom_code, Mapping | None):
            raise InputError('bottom_code= takes a dict, such as {"profit": 0.01, "rent": 100}.')
        for name, limit in (self.top_code or {}).items():
            if not (is_number(limit) and limit > 0):
                raise InputError(
                    f"top_code= for {quoted(name)} must be a quantile below 1, or an amount of 1 "
                    f"or more, not {limit!r}."
                )
        for name, limit in (self.bottom_code or {}).items():
            if not (is_number(limit) and isfinite(limit)):
                raise InputError(
                    f"bottom_code= for {quoted(name)} must be a quantile between 0 and 1, or an "
                    f"amount outside that range, not {limit!r}."
                )

    @property
    def is_whole(self) -> bool:
        return self.n is None and self.frac is None

    @property
    def effective_match(self) -> Match:
        return True if self.match is None and self.is_whole else self.match

    @property
    def replicate_count(self) -> int:
        return int(self.replicates or 0)

    @property
    def states_replicates(self) -> bool:
        return not isinstance(self.replicates, _Unstated)

    @property
    def tail_coded(self) -> dict[Hashable, str]:
        """The columns with a top or a bottom code, each with the argument that names it."""
        bottoms = dict.fromkeys(self.bottom_code or {}, "bottom_code")
        return bottoms | dict.fromkeys(self.top_code or {}, "top_code")

    @property
    def source_arguments(self) -> SampleArguments:
        return replace(super().source_arguments, design=self.design, census=self.census)
