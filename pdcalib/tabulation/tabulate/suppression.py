"""Which cells are too unreliable to publish, and which need a footnote."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Bools, Ints, divide
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.variance.caveats import WORDING, Caveat

SUPPRESSED, REVIEW, COMPLEMENT = "*", "†", "‡"
CAUTION, LOW_BASE = "§", "!"

# The NCHS standard for proportions (Parker et al. 2017): the least effective size, and the level.
_NCHS_SIZE, _NCHS_LEVEL = 30, 0.95
# A narrow interval passes, and a wide one fails. Between, it may be this many times the share.
_NCHS_NARROW, _NCHS_WIDE, _NCHS_RELATIVE = 0.05, 0.3, 1.3
# With fewer degrees of freedom, the standard asks for a review.
_NCHS_DOF = 8
# A judgement: from here on, max_cv= is more likely a percentage by mistake than a lax rule.
_CV_LIMIT = 5


@checked_constructor()
@dataclass(frozen=True, kw_only=True)
class Suppress:
    """When `tabulate` withholds a figure as unreliable. This is not disclosure control.

    Parameters
    ----------
    min_n : int, optional
        The fewest rows, or households, that a cell may count: its `n`.
    max_cv : float, optional
        The largest coefficient of variation, such as 0.3. A figure whose coefficient is not known,
        as for an estimate of 0, is withheld too.
    min_base : int, optional
        The fewest rows, or households, that a share may be of: its `n_domain`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"vote": ["yes"] * 50 + ["no"] * 40 + ["blank"] * 10})
    >>> table = df.calib.tabulate("vote", suppress=pdcalib.Suppress(min_n=30))
    >>> table.cells[["level", "estimate", "n"]]
       level  estimate   n
    0  blank       NaN  10
    1     no       0.4  40
    2    yes       0.5  50
    """

    min_n: int | None = None
    max_cv: float | None = None
    min_base: int | None = None

    def __post_init__(self) -> None:
        if self.min_n is None and self.max_cv is None and self.min_base is None:
            raise InputError("Suppress needs min_n=, max_cv= or min_base=.")
        if self.max_cv is not None and not (is_number(self.max_cv) and 0 < self.max_cv < _CV_LIMIT):
            raise InputError(f"max_cv={self.max_cv!r} must be a positive fraction, such as 0.3.")


Suppression: TypeAlias = Suppress | Literal["nchs"] | None


@dataclass(frozen=True)
class Mark:
    sign: str
    cells: Bools
    footnote: str


def cell_marks(
    rule: Suppression, low_base: int | None, figures: Estimates, counts: Ints, noun: str
) -> tuple[Bools, list[Mark]]:
    """Whether each cell is shown, and the marks for suppression, caveats and low bases."""
    marks = _rule_marks(rule, figures, counts, noun)
    shown = ~marks[0].cells if marks else np.ones(len(counts), bool)
    # One sign stands for every doubt about a margin of error, and its footnote gives the reasons.
    flagged = {caveat: figures.flagged(caveat) & shown for caveat in Caveat}
    reasons = dict.fromkeys(WORDING[caveat].footnote for caveat in Caveat if flagged[caveat].any())
    if reasons:
        marks.append(Mark(CAUTION, np.any([*flagged.values()], axis=0), " ".join(reasons)))
    if low_base is not None:
        low = shown & (figures.rows < low_base) & ~np.isnan(figures.estimate)
        footnote = f"Read with caution: the base has fewer than {low_base:,} {noun}s."
        marks.append(Mark(LOW_BASE, low, footnote))
    return shown, marks


def _rule_marks(rule: Suppression, figures: Estimates, counts: Ints, noun: str) -> list[Mark]:
    """The marks that the rule gives. The first, if any, is for the cells that are withheld."""
    if not isinstance(rule, Suppress):
        return [] if rule is None else _nchs_marks(figures)
    withheld, reasons = np.zeros(len(counts), bool), []
    if rule.min_n is not None:
        withheld |= counts < rule.min_n
        reasons.append(f"it rests on fewer than {rule.min_n:,} {noun}s")
    if rule.min_base is not None:
        withheld |= figures.rows < rule.min_base
        reasons.append(f"its base has fewer than {rule.min_base:,} {noun}s")
    if rule.max_cv is not None:
        certain = (figures.se == 0) & (figures.dof == np.inf)
        withheld |= ~(divide(figures.se, np.abs(figures.estimate)) <= rule.max_cv) & ~certain
        reasons.append(f"its coefficient of variation is over {100 * rule.max_cv:g}% or not known")
    return [Mark(SUPPRESSED, withheld, f"Not shown, because {', or '.join(reasons)}.")]


def _nchs_marks(figures: Estimates) -> list[Mark]:
    """The marks of the NCHS standard, whose intervals do not follow the table's level."""
    p, interval = figures.estimate, IntervalRule("beta", _NCHS_LEVEL, capped=True).applied(figures)
    width, at_end = interval.high - interval.low, (p < 1e-14) | (p > 1 - 1e-14)
    effective = np.where(at_end, np.inf, divide(p * (1 - p), figures.se**2, np.inf))
    large = np.minimum(effective, figures.rows) >= _NCHS_SIZE

    def precise(share: np.ndarray) -> Bools:
        moderate = (width < _NCHS_WIDE) & (width <= _NCHS_RELATIVE * share)
        return np.asarray((width <= _NCHS_NARROW) | moderate)

    certain = (figures.dof == np.inf) & (width == 0)
    shown = (large & precise(p)) | certain
    unmet = "Not shown, because it does not meet the NCHS standard for proportions."
    review = (
        "The NCHS standard asks for a review: the share is 0 or 100%, or has fewer than "
        f"{_NCHS_DOF} degrees of freedom."
    )
    complement = "The share meets the NCHS standard, but its complement does not."
    return [
        Mark(SUPPRESSED, ~shown, unmet),
        Mark(REVIEW, shown & (at_end | (figures.dof < _NCHS_DOF)) & ~certain, review),
        Mark(COMPLEMENT, shown & ~precise(1 - p) & ~certain, complement),
    ]
