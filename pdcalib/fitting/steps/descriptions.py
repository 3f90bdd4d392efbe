"""What each step does, in words for the reader of a report, who has never seen the code."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from math import inf

from pdcalib.columns.labels.spelling import text
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import number
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.steps.base import Incoming
from pdcalib.fitting.steps.choices import Eligibility, Nonresponse, Subsample, Trim

_METHODS = {
    "raking": "raking",
    "linear": "linear calibration (GREG)",
    "logit": "logit calibration",
    "ml": "maximum likelihood calibration",
    "chi2": "minimum chi-square calibration",
}


def describe_step(step: Eligibility | Nonresponse | Subsample | Trim, incoming: Incoming) -> str:
    reader, areas = incoming.reader, list(incoming.areas.names)
    if isinstance(step, Trim):
        shares = [f"{100 * own:g}%" for own in step.quantiles or () if own is not None]
        limits = f"at their quantiles of {_listed(shares)}" if shares else ""
        if weights := _between(step.lower, step.upper):
            limits += f"{', and ' * bool(limits)}to lie {weights}"
        others = f"the others{_within(reader, areas)}"
        return f"The weights were trimmed {limits}, and the difference was shared among {others}."
    if isinstance(step, Eligibility):
        cells = _within(reader, [*areas, *reader.listed(step.cells)])
        return f"Cases whose eligibility was resolved took over the weight of the others{cells}."
    if isinstance(step, Subsample):
        if step.probability is not None:
            return "The weights of a subsample were divided by its chances of selection."
        strata = _within(reader, [*areas, *reader.listed(step.strata)])
        return f"A subsample took over the weight of those who were not selected{strata}."
    if step.among is None:
        return _nonresponse(step, reader, areas)
    others = f"Cases that are not marked as {_crossed(reader, step.among)} kept their weight."
    return f"{_nonresponse(step, reader, areas)} {others}"


def _nonresponse(step: Nonresponse, reader: Reader, areas: list[Hashable]) -> str:
    if step.predictors is None:
        cells = _within(reader, [*areas, *reader.listed(step.cells)])
        return f"Respondents took over the weight of nonrespondents{cells}."
    entries = (
        [step.predictors] if isinstance(step.predictors, tuple) else reader.listed(step.predictors)
    )
    model = f"a logistic regression on {_listed(_crossed(reader, own) for own in entries)}"
    model += _within(reader, areas)
    if step.classes is None:
        return f"Respondents' weights were divided by their chance of responding, from {model}."
    return (
        f"Respondents took over the weight of nonrespondents within {step.classes} classes of the "
        f"chance of responding, from {model}."
    )


def describe_calibration(options: Options, outcome: Outcome) -> str:
    controls = outcome.encoded.controls
    method = _METHODS[options.method.distance.name]
    if options.covariance is not None:
        method = "generalised least squares"
    margins = dict.fromkeys(
        margin_title(own) + (f" within each {areas}" if (areas := _areas(own)) else "")
        for own in controls.margins
    )
    said = f"The weights were adjusted by {method} to targets for {_listed(margins)}."
    if outcome.encoded.units.households is not None:
        said += " All members of a household have one weight."
    return " ".join([said, *_limits(options, " by ".join(map(text, controls.areas.names)))])


def margin_title(margin: BoundMargin) -> str:
    if margin.is_count and not margin.variables:
        return f"the number of {'cases' if margin.counts == 'rows' else margin.counts}"
    return margin.name + " (of households)" * margin.households


def _areas(margin: BoundMargin) -> str:
    return " by ".join(map(text, margin.regions.names))


def _limits(options: Options, areas: str) -> Iterator[str]:
    bounds = options.bounds
    verb = "afterwards cut to lie" if options.bounding == "recode" else "kept"
    if limits := _between(*bounds.factor):
        yield f"The adjustment factors were {verb} {limits}."
    if limits := _between(*bounds.weight):
        yield f"The weights were {verb} {limits}."
    if limits := _between(*bounds.trim):
        where = f" in each {areas}" if areas else ""
        yield f"The weights were {verb} {limits} times their mean{where}."
    if any(column is not None for column in bounds.columns):
        yield "Each case had limits of its own."


def _between(lower: float | None, upper: float | None) -> str:
    low, high = ("" if own in (None, inf, -inf) else number(own or 0) for own in (lower, upper))
    if low and high:
        return f"between {low} and {high}"
    return f"at or above {low}" if low else f"at or below {high}" if high else ""


def _crossed(reader: Reader, columns: Columns) -> str:
    return " by ".join(text(reader.as_given(own, "cells").name) for own in reader.listed(columns))


def _within(reader: Reader, columns: Columns) -> str:
    return f", within each class of {names}" if (names := _crossed(reader, columns)) else ""


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
