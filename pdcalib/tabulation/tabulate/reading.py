"""Reading the frame and the arguments of a table, up to where it can be estimated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.labels.value_labels import read_codings, read_headings
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, some, warn
from pdcalib.estimation.estimands import poverty_lines
from pdcalib.estimation.intervals import IntervalRule, check_interval, usual_interval
from pdcalib.estimation.statistics.user_function import not_linear_error
from pdcalib.estimation.variance_estimators import TaylorVariance
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.questions.entries import read_axis
from pdcalib.tabulation.questions.kinds import NumericStat
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROUNDED_CELLS,
    Axis,
    Variable,
)
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.tabulation.tabulate.statistics import StatOptions

# A difference of shares is the mean of the signs, and one of counts is their total.
_NET_STATS: dict[str, NumericStat] = {"share": "mean", "total": "total"}


def read_questionnaire(frame: pd.DataFrame, arguments: TabulateArguments) -> Questionnaire:
    """The frame, as the side of the table reads it."""
    sample = WeightedSample.read(frame, arguments, codings=read_codings(arguments.labels))
    counted = sample.records.counted(np.zeros(len(frame), np.intp)) == 0
    of_cases = arguments.values is None and arguments.normalize == "columns"
    return Questionnaire(
        sample=sample,
        role="index",
        observed=arguments.observed,
        weights=np.where(counted, np.mean(sample.weight_sets, axis=0), 0.0),
        texts=read_headings(arguments.labels),
        net_stat=_NET_STATS.get(str(arguments.stat)) if of_cases else None,
        language=Language.read(arguments.language, arguments.decimal, arguments.thousands),
    )


def read_tabulation(
    form: Questionnaire, arguments: TabulateArguments, top: str = "columns"
) -> Tabulation:
    """The table, ready to be estimated. `top` is the argument that names its banner."""
    sample, records, reader = form.sample, form.records, form.records.reader
    variance_estimators = sample.estimators
    side = read_axis(form, arguments.index, everyone=arguments.margins)
    bases_matter = arguments.normalize != "columns" or arguments.against == "rest"
    banner = read_axis(
        replace(form, role=top, bases_matter=bases_matter), arguments.columns, everyone=True
    )
    values = _read_amounts(form, arguments.values, "values")
    denominator = _read_amounts(form, arguments.denominator, "denominator")
    reader.check()
    reader.warn_of_unused_answers()
    _warn_of_unused_headings(form.texts, reader, [*side.variables, *banner.variables])
    stat = "function" if callable(arguments.stat) else arguments.stat
    in_percent = stat in ("share", "poverty_rate") or _is_prevalence(form, arguments, values)
    check_interval(arguments.interval, "share" if in_percent else stat)
    _check_axes(side, banner, arguments, in_percent)
    usual = usual_interval(stated=variance_estimators[0].stated, shares=in_percent)
    return Tabulation(
        side=side,
        banner=banner,
        stat=stat,
        options=replace(_read_options(form, arguments), denominator=denominator),
        in_percent=in_percent,
        shows_counts="count" in arguments.shown,
        overall=arguments.normalize == "all",
        counted=records.counted(np.zeros(reader.length, np.intp)) == 0,
        values=values,
        subject=_subject(form, arguments),
        noun="household" if records.units.ids else "case",
        variance_estimators=variance_estimators,
        rule=IntervalRule(arguments.interval or usual, arguments.level),
        language=form.language,
    )


def _read_amounts(form: Questionnaire, column: Column | None, role: str) -> Floats | None:
    if column is not None:
        with form.records.reader.faults.collecting():
            return form.records.values(form.amounts(column, role), role, form.sample.weight_sets[0])
    return None


def _is_prevalence(
    form: Questionnaire, arguments: TabulateArguments, values: Floats | None
) -> bool:
    """Whether the table is of the mean of True and False, or under NCHS's rule of 0 and 1."""
    if arguments.stat != "mean" or values is None:
        return False
    if arguments.suppress == "nchs":
        return bool(np.isin(values, (0, 1)).all())
    column = form.records.reader.series(arguments.values, "values")
    return bool(pd.api.types.infer_dtype(column) == "boolean")


def _read_options(form: Questionnaire, arguments: TabulateArguments) -> StatOptions:
    frame = form.records.reader.frame
    if callable(arguments.stat):
        if isinstance(form.sample.estimators[0], TaylorVariance):
            raise not_linear_error()
        return StatOptions(function=arguments.stat, frame=frame)
    if arguments.stat != "poverty_rate":
        return StatOptions(q=0.5 if arguments.q is None else arguments.q)
    if arguments.where is not None:
        form = read_questionnaire(frame, replace(arguments, where=None))
    column = form.amounts(arguments.values, "values")
    incomes, line = poverty_lines(form.sample, column, arguments.line_by)
    return StatOptions(incomes=incomes, line=line)


def _subject(form: Questionnaire, arguments: TabulateArguments) -> str | None:
    """What the subtitle calls the values."""
    columns = (c for c in (arguments.values, arguments.denominator) if c is not None)
    names = [form.heading(form.name_of(column)) for column in columns]
    if len(names) < 2:
        return next(iter(names), None)
    return form.language.say(
        "{numerator} to {denominator}", numerator=names[0], denominator=names[1]
    )


def _warn_of_unused_headings(
    texts: Mapping[Hashable, str], reader: Reader, variables: list[Variable]
) -> None:
    """Warn if `labels=` names no column of the frame, and nothing else that the table prints."""
    if texts and not any(map(reader.has, texts)):
        paths = (path for variable in variables for path in variable.paths)
        if set(texts.values()).isdisjoint(chain(*paths)):
            named = some(map(quoted, texts), len(texts))
            warn(f"labels= names {named}, but the frame has no such column.")


def _check_axes(side: Axis, banner: Axis, arguments: TabulateArguments, in_percent: bool) -> None:
    is_linked = arguments.round_to and arguments.stat in ("share", "total")
    most = MAX_ROUNDED_CELLS if is_linked else MAX_CELLS
    if side.size * banner.size > most or banner.size > MAX_COLUMNS:
        largest = max(side.variables + banner.variables, key=lambda variable: len(variable.labels))
        raise InputError(
            f"The table would have {side.size:,} rows and {banner.size:,} columns, and the most is "
            f"{most:,} cells{' with round_to=' * (most < MAX_CELLS)} and {MAX_COLUMNS:,} columns. "
            f"{quoted(largest.name)} has {len(largest.labels):,} classes. Is it an id or an amount?"
        )
    if not side.size:
        raise InputError("Nobody answered the variables of index=, so the table has no rows.")
    if in_percent and (arguments.round_to or 0) >= 1:
        raise InputError("Shares are fractions, so round_to=0.01 gives whole percent.")
    if arguments.suppress == "nchs" and not in_percent:
        raise InputError(
            'suppress="nchs" is for stat="share", or the mean of True and False. '
            "Use Suppress(max_cv=)."
        )
    if arguments.suppress == "nchs" and side.is_summary.any():
        raise InputError(
            'suppress="nchs" is for shares, and has no rule for Numeric, scores= or a net with '
            "signs. Use Suppress."
        )
    if arguments.normalize != "columns" and side.is_summary.any():
        raise InputError(
            f'normalize="{arguments.normalize}" is for shares, and Numeric and scores= give means. '
            "Put those in a table of their own."
        )
