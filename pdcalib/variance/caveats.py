"""Reasons why a standard error may be wrong, and how users and their readers are told."""

from __future__ import annotations

from enum import IntFlag, auto
from typing import NamedTuple

import numpy as np

from pdcalib.arrays import Floats

# Judgements. This share of a variance may be left out unsaid, which takes 11% off the error.
_TOLERATED = 0.2
# A census leaves out all of its variance, so it may lose this share of its units unsaid.
_NEGLIGIBLE = 1e-3


class Caveat(IntFlag):
    RANGE = auto()
    REMEDY = auto()
    BOUNDS = auto()
    FEW_ROWS = auto()
    NONRESPONSE = auto()
    SOFT_TOTALS = auto()
    MISMATCH = auto()
    MISMATCH_IN_FIT = auto()
    EMPTY_REPLICATES = auto()
    JACKKNIFE = auto()
    TIES = auto()
    PHASES = auto()
    REFERENCE = auto()
    ONE_OR_TWO_SURVEYS = auto()
    OTHER_WEIGHTS = auto()
    SMALL_DOMAIN = auto()


NO_CAVEAT = Caveat(0)


class Wording(NamedTuple):
    """A caveat's texts. `warning` has a place for the figures, or is None if given elsewhere."""

    footnote: str
    warning: str | None


_MISMATCH = "The margin of error is unreliable: the replicate weights do not match the weights."
WORDING = {
    Caveat.RANGE: Wording(
        "The margin of error is approximate: the figure depends on a total that was only kept "
        "within a range.",
        "The standard error is only approximate for {}, which depend on a total at or near the "
        "edge of its range. A range does not say how the total errs. To get the right error, give "
        "the total with se= in place of within=.",
    ),
    Caveat.REMEDY: Wording(
        "The margin of error may be too small: the figure depends on totals that the weights "
        "could not meet, or only just.",
        "The standard error may be wrong for {}, which depend on totals that on_infeasible= gave "
        "up, or might give up in another sample. To get the right error, merge or leave out those "
        'totals beforehand, widen the bounds, or use Relax("squared"), which shares misses out.',
    ),
    Caveat.BOUNDS: Wording(
        "The margin of error is unreliable: most of the weights lie on their limits.",
        "The standard error is unreliable for {}: over three quarters of the base weight lies on "
        "its bounds, and the rest must take up every change in the sample. Widen the bounds.",
    ),
    Caveat.FEW_ROWS: Wording(
        "The margin of error is unreliable: the weighting has too few cases for each total.",
        "The standard error is unreliable for {}: the fit has so few rows or PSUs for each total "
        "that they hardly show how the sample varies. Linearisation allows for this as far as it "
        "can, and replicates do not. Use fewer totals, or larger areas or weighting cells.",
    ),
    Caveat.NONRESPONSE: Wording(
        "The margin of error is too small: it leaves out part of the error from nonresponse.",
        "The standard error is too small for {}. The weights seem to make up for nonresponse, "
        "whose error the finite population correction must not shrink. Start from the design "
        "weights, and adjust with df.calib.fit(steps=[Nonresponse(...)]).",
    ),
    Caveat.SOFT_TOTALS: Wording(
        "The margin of error is too small: it leaves out the error of the totals.",
        "These replicates were calibrated to soft totals, or to those of a reference survey, whose "
        "own error they do not carry. So the standard error is too small for {}. Pass the "
        "Calibration itself as weight=, with a stat= that is built in.",
    ),
    Caveat.PHASES: Wording(
        "The margin of error is too small: it leaves out part of the error from nonresponse or "
        "subsampling.",
        "The standard error is too small for {}: these replicates were shrunk for a finite "
        "population, and that shrank the error of nonresponse or subsampling too. Pass the "
        "Calibration itself as weight=, with a stat= that is built in.",
    ),
    Caveat.REFERENCE: Wording(
        "The margin of error may be too small: it leaves out the sampling error of the survey "
        "that the totals come from.",
        "The standard error of {} leaves out sampling error of the reference survey that gave the "
        "totals. Give df.calib.totals its design= or replicates=, or census=True if it has no such "
        "error.",
    ),
    Caveat.ONE_OR_TWO_SURVEYS: Wording(
        "The margin of error is approximate: totals that may come from one survey are taken to err "
        "independently.",
        "The standard error of {} takes margins from several calls of df.calib.totals for those of "
        "independent surveys, but they may come from one reference survey. If they do, take all "
        "its margins from one frame, under one design, with psu= if some count households. If they "
        "do not, keep a column of amounts or of distinct ids in both frames, which shows it.",
    ),
    Caveat.OTHER_WEIGHTS: Wording(
        "The margin of error is approximate: the saved weights could not be reproduced.",
        "The standard error is only approximate for {}. It needs the saved fit to be run again, "
        "and that gives other weights than those stored, which the estimate uses. Use the release "
        "that saved it, which `.summary()` names, or fit `.frame` anew.",
    ),
    Caveat.MISMATCH: Wording(_MISMATCH, None),
    Caveat.MISMATCH_IN_FIT: Wording(
        _MISMATCH,
        "The standard error is wrong for {}: the replicates given to fit do not belong to these "
        "weights, as it warned.",
    ),
    Caveat.EMPTY_REPLICATES: Wording(
        "The margin of error may be too small: some replicates have no cases for the figure.", None
    ),
    Caveat.JACKKNIFE: Wording(
        "The margin of error is unreliable: the jackknife does not suit this statistic.",
        "The standard error is unreliable for {}: the statistic moves in steps, as a quantile "
        "does, which the jackknife misjudges. Use bootstrap or Fay replicates, or linearise.",
    ),
    Caveat.SMALL_DOMAIN: Wording(
        "The figure is likely too low, and its margin of error too small: it rests on few cases.",
        "The estimate is biased, and its interval too narrow, for {}: a measure of inequality "
        "needs 200 rows or more. Use larger domains.",
    ),
    Caveat.TIES: Wording(
        "The margin of error is unreliable: many cases have the value at a cut point.",
        "The standard error is unreliable for {}: many rows tie at a quantile or at the poverty "
        "line, so the statistic jumps. Bootstrap replicates are the best guide.",
    ),
}


def say_parts(lacking: Caveat) -> str:
    """The parts of a variance that replicates lack, as a phrase."""
    parts = {
        Caveat.SOFT_TOTALS: "the error of soft totals, or of those from a reference survey",
        Caveat.PHASES: "the error of nonresponse or subsampling in a finite population",
    }
    return ", and ".join(words for caveat, words in parts.items() if caveat in lacking)


def nonresponse_caveat(inclusion: Floats, weights: Floats) -> Caveat:
    """The caveat for nonresponse that was adjusted for outside the fit, or else none.

    Both arguments are by row. Nonrespondents show as weights of 0, beside others that exceed the
    design's 1 / π. A unit that responds with probability p adds w² y² (1 - π p) to the variance,
    but the finite population correction gives it only 1 - π, which for a census is nothing.
    """
    responding = (weights > 0) & (inclusion > 0)
    if not responding.any() or weights.all():
        return NO_CAVEAT
    chances, adjusted = inclusion[responding], weights[responding]
    rate = (1 / chances).sum() / adjusted.sum()
    missing, whole = (1 - rate) * adjusted**2 @ chances, adjusted**2 @ (1 - chances * rate)
    too_much = missing > max(_TOLERATED * whole, _NEGLIGIBLE * np.sum(adjusted**2))
    return Caveat.NONRESPONSE if too_much else NO_CAVEAT
