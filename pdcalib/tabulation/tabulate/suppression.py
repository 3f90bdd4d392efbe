"""Which cells are too unreliable to publish, and which need a footnote."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Bools, Floats, divide
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.tabulate.cells import Measured, Tabulation
from pdcalib.variance.caveats import WORDING, Caveat

SUPPRESSED, REVIEW, COMPLEMENT = "*", "†", "‡"
CAUTION, LOW_BASE, HIGH_CV = "§", "!", "#"

# The NCHS standard for proportions (Parker et al. 2017): the least effective size, and the level.
_NCHS_SIZE, _NCHS_LEVEL = 30, 0.95
# A narrow interval passes, and a wide one fails. Between, it may be this many times the share.
# NCHS's macro for NHANES judges them rounded to a tenth of a point.
_NCHS_NARROW, _NCHS_WIDE, _NCHS_RELATIVE, _NCHS_DECIMALS = 0.05, 0.3, 1.3, 3
# With fewer degrees of freedom, the standard asks for a review.
_NCHS_DOF = 8
# A judgement: from here on, max_cv= is more likely a percentage by mistake than a lax rule.
_CV_LIMIT = 5
_TOO_WIDE = "The sample says next to nothing of this share: its margin of error is over 100 points."


@checked_constructor()
@dataclass(frozen=True, kw_only=True)
class Suppress:
    """When `tabulate` withholds or flags a figure as unreliable. This is not disclosure control.

    Parameters
    ----------
    min_n : int, optional
        The fewest rows, or households, that a cell may count: its `n`.
    max_cv : float, optional
        The largest coefficient of variation, such as 0.3. A figure whose coefficient is not known,
        as for an estimate of 0, is withheld too.
    min_base : int, optional
        The fewest rows, or households, that a share may be of: its `n_domain`.
    flag_cv : float, optional
        A figure with a larger coefficient of variation, or an unknown one, is shown with a mark.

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
    flag_cv: float | None = None

    def __post_init__(self) -> None:
        if all(limit is None for limit in vars(self).values()):
            raise InputError("Suppress needs min_n=, max_cv=, min_base= or flag_cv=.")
        for name, cv in (("max_cv", self.max_cv), ("flag_cv", self.flag_cv)):
            if cv is not None and not (is_number(cv) and 0 < cv < _CV_LIMIT):
                raise InputError(f"{name}={cv!r} must be a positive fraction, such as 0.3.")
        if self.flag_cv and self.max_cv and self.flag_cv >= self.max_cv:
            raise InputError("flag_cv= must be less than max_cv=, beyond which nothing is shown.")


Suppression: TypeAlias = Suppress | Literal["nchs"] | None


@dataclass(frozen=True)
class Mark:
    sign: str
    cells: Bools
    footnote: str


def cell_marks(
    table: Tabulation, measured: Measured, rule: Suppression, low_base: int | None
) -> tuple[Bools, list[Mark]]:
    """Whether each cell is shown, and the marks for suppression, caveats and low bases."""
    figures, language = measured.figures, table.language
    marks = [] if rule is None else _rule_marks(table, measured, rule)
    shown = ~marks[0].cells if marks else np.ones(len(measured.counts), bool)
    # One sign stands for every doubt about a margin of error, and its footnote gives the reasons.
    doubts = [(WORDING[caveat].footnote, figures.flagged(caveat) & shown) for caveat in Caveat]
    if table.in_percent and (is_wide := shown & (measured.moe > 1)).any():
        is_share = ~table.side.is_summary
        is_share[[line for line, _, _ in table.side.signed_nets()]] = True
        doubts.append((_TOO_WIDE, is_wide & np.repeat(is_share, table.banner.size)))
    if reasons := dict.fromkeys(language.say(words) for words, cells in doubts if cells.any()):
        doubted = np.any([cells for _, cells in doubts], axis=0)
        marks.append(Mark(CAUTION, doubted, " ".join(reasons)))
    if low_base is not None:
        low = shown & (figures.rows < low_base) & ~np.isnan(figures.estimate)
        reason = _say_few(table, "the base has fewer than {count} {cases}", low_base)
        marks.append(Mark(LOW_BASE, low, _say_caution(language, reason)))
    return shown, marks


def _say_few(table: Tabulation, phrase: str, count: int) -> str:
    language = table.language
    return language.say(phrase, count=language.number(count), cases=language.plural(table.noun))


def _say_caution(language: Language, reason: str) -> str:
    return language.say("Read with caution: {reason}.", reason=reason)


def _rule_marks(table: Tabulation, measured: Measured, rule: Suppress | str) -> list[Mark]:
    """The marks that the rule gives. The first is for the cells that are withheld."""
    figures, language = measured.figures, table.language
    if not isinstance(rule, Suppress):
        return _nchs_marks(figures, language)
    withheld, reasons = np.zeros(len(measured.counts), bool), []
    if rule.min_n is not None:
        withheld |= measured.counts < rule.min_n
        reasons.append(_say_few(table, "it rests on fewer than {count} {cases}", rule.min_n))
    if rule.min_base is not None:
        withheld |= figures.rows < rule.min_base
        reasons.append(_say_few(table, "its base has fewer than {count} {cases}", rule.min_base))
    if rule.max_cv is not None:
        varying, reason = _beyond_cv(figures, rule.max_cv, language)
        withheld |= varying
        reasons.append(reason)
    either = reasons[0] if reasons else ""
    for reason in reasons[1:]:
        either = language.say("{first}, or {last}", first=either, last=reason)
    marks = [
        Mark(SUPPRESSED, withheld, language.say("Not shown, because {reasons}.", reasons=either))
    ]
    if rule.flag_cv is not None:
        varying, reason = _beyond_cv(figures, rule.flag_cv, language)
        flagged = varying & ~withheld & ~np.isnan(figures.estimate)
        marks.append(Mark(HIGH_CV, flagged, _say_caution(language, reason)))
    return marks


def _beyond_cv(figures: Estimates, limit: float, language: Language) -> tuple[Bools, str]:
    """The figures whose coefficient of variation is over the limit or unknown, and why."""
    certain = (figures.se == 0) & (figures.dof == np.inf)
    varying = ~(divide(figures.se, np.abs(figures.estimate)) <= limit) & ~certain
    phrase = "its coefficient of variation is over {share} or not known"
    return np.asarray(varying), language.say(phrase, share=language.percent(limit))


def _nchs_marks(figures: Estimates, language: Language) -> list[Mark]:
    """The marks of the NCHS standard, whose intervals do not follow the table's level."""
    p, interval = figures.estimate, IntervalRule("beta", _NCHS_LEVEL, capped=True).applied(figures)
    width, at_end = interval.high - interval.low, (p < 1e-14) | (p > 1 - 1e-14)
    effective = np.where(at_end, np.inf, divide(p * (1 - p), figures.se**2, np.inf))
    large = np.minimum(effective, figures.rows) >= _NCHS_SIZE

    def precise(share: Floats) -> Bools:
        absolute, relative = np.round([width, divide(width, share, np.inf)], _NCHS_DECIMALS)
        moderate = (absolute < _NCHS_WIDE) & (relative <= _NCHS_RELATIVE)
        return np.asarray((absolute <= _NCHS_NARROW) | moderate)

    certain = (figures.dof == np.inf) & (width == 0)
    shown = (large & precise(p)) | certain
    unmet = language.say("Not shown, because it does not meet the NCHS standard for proportions.")
    review = language.say(
        "The NCHS standard asks for a review: the share is 0 or 100%, or has fewer than {count} "
        "degrees of freedom.",
        count=_NCHS_DOF,
    )
    complement = language.say("The share meets the NCHS standard, but its complement does not.")
    return [
        Mark(SUPPRESSED, ~shown, unmet),
        Mark(REVIEW, shown & (at_end | (figures.dof < _NCHS_DOF)) & ~certain, review),
        Mark(COMPLEMENT, shown & ~precise(1 - p) & ~certain, complement),
    ]
