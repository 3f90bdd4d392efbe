"""Phrases that describe steps to the reader of a report, who has never seen the code."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import inf

from pdcalib.columns.labels.spelling import text
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import number
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome

_METHODS = {
    "raking": "raking",
    "linear": "linear calibration (GREG)",
    "logit": "logit calibration",
    "ml": "maximum likelihood calibration",
    "chi2": "minimum chi-square calibration",
}


def describe_calibration(options: Options, outcome: Outcome) -> str:
    controls = outcome.encoded.controls
    method = _METHODS[options.method.distance.name]
    if options.covariance is not None:
        method = "generalised least squares"
    sentences = f"The weights were adjusted by {method} to targets for {say_margins(outcome)}."
    if outcome.encoded.units.households is not None:
        sentences += " All members of a household have one weight."
    areas = " by ".join(map(text, controls.areas.names))
    return " ".join([sentences, *_limit_sentences(options, areas)])


def say_margins(outcome: Outcome) -> str:
    return say_list(dict.fromkeys(map(_say_margin, outcome.encoded.controls.margins)))


def margin_title(margin: BoundMargin) -> str:
    if margin.is_count and not margin.variables:
        return f"the number of {'cases' if margin.counts == 'rows' else margin.counts}"
    return margin.name + " (of households)" * margin.households


def _say_margin(margin: BoundMargin) -> str:
    areas = " by ".join(map(text, margin.regions.names))
    return margin_title(margin) + (f" within each {areas}" if areas else "")


def _limit_sentences(options: Options, areas: str) -> Iterator[str]:
    bounds = options.bounds
    verb = "afterwards cut to lie" if options.bounding == "recode" else "kept"
    if limits := say_limits(*bounds.factor):
        yield f"The adjustment factors were {verb} {limits}."
    if limits := say_limits(*bounds.weight):
        yield f"The weights were {verb} {limits}."
    if limits := say_limits(*bounds.trim):
        where = f" in each {areas}" if areas else ""
        yield f"The weights were {verb} {limits} times their mean{where}."
    if bounds.has_columns:
        yield "Each case had limits of its own."


def say_limits(lower: float | None, upper: float | None) -> str:
    """A phrase like "between 1 and 5", which is empty if both ends are open."""
    low, high = ("" if end in (None, inf, -inf) else number(end or 0) for end in (lower, upper))
    if low and high:
        return f"between {low} and {high}"
    return f"at or above {low}" if low else f"at or below {high}" if high else ""


def say_crossed(reader: Reader, columns: Columns) -> str:
    """The columns' names, as in "sex by age"."""
    names = (reader.as_given(column, "cells").name for column in reader.listed(columns))
    return " by ".join(map(text, names))


def say_list(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
