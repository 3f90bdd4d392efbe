"""`tabulate`, from the frame to the table."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.labels.value_labels import read_codings, read_headings
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, some, warn
from pdcalib.estimation.intervals import IntervalRule, usual_interval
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
from pdcalib.tabulation.tabulate.block_tests import block_tests, say_tests, tests_frame
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.tabulation.tabulate.findings import table_findings
from pdcalib.tabulation.tabulate.layout import Layout
from pdcalib.tabulation.tabulate.provenance import TableOrigin
from pdcalib.tabulation.tabulate.result import PublicationTable

# A difference of shares is the mean of the signs, and one of counts is their total.
_NET_STATS: dict[str, NumericStat] = {"share": "mean", "total": "total"}


def tabulate(frame: pd.DataFrame, arguments: TabulateArguments) -> PublicationTable:
    sample = WeightedSample.read(frame, arguments, codings=read_codings(arguments.labels))
    table = _read_tabulation(sample, arguments)
    tests = block_tests(table) if arguments.test else []
    if arguments.test and not tests:
        raise InputError(
            "test=True needs a variable with one answer in both index= and columns=. In index=, a "
            "mean or a median will do too."
        )
    findings = table_findings(table, arguments)
    findings = replace(findings, remarks=[*findings.remarks, *say_tests(tests, table.language)])
    printout = Layout(table, arguments, findings).printout()
    axes = table.side.labels(), table.banner.labels()
    origin = TableOrigin.of(table, arguments)
    return PublicationTable(axes, findings, printout, origin, tests_frame(tests) if tests else None)


def _read_tabulation(sample: WeightedSample, arguments: TabulateArguments) -> Tabulation:
    reader, values = sample.reader, None
    variance_estimators, records = sample.estimators, sample.records
    everyone = np.zeros(reader.length, np.intp)
    weights = np.mean(sample.weight_sets, axis=0)
    weights = np.where(records.counted(everyone) == 0, weights, 0.0)
    texts = read_headings(arguments.labels)
    language = Language.read(arguments.language, arguments.decimal, arguments.thousands)
    of_cases = arguments.values is None and arguments.normalize == "columns"
    form = Questionnaire(
        records=records,
        role="index",
        observed=arguments.observed,
        weights=weights,
        texts=texts,
        net_stat=_NET_STATS.get(arguments.stat) if of_cases else None,
        language=language,
    )
    side = read_axis(form, arguments.index, everyone=arguments.margins)
    bases_matter = arguments.normalize != "columns" or arguments.against == "rest"
    form = replace(form, role="columns", bases_matter=bases_matter)
    banner = read_axis(form, arguments.columns, everyone=True)
    if arguments.values is not None:
        with reader.faults.collecting():
            amounts = form.amounts(arguments.values, "values")
            values = records.values(amounts, "values", variance_estimators[0].weights)
    reader.check()
    reader.warn_of_unused_answers()
    _warn_of_unused_headings(texts, reader, [*side.variables, *banner.variables])
    _check_axes(side, banner, arguments)
    usual = usual_interval(stated=variance_estimators[0].stated, shares=arguments.stat == "share")
    return Tabulation(
        side=side,
        banner=banner,
        stat=arguments.stat,
        in_percent=arguments.stat == "share",
        shows_counts="count" in arguments.shown,
        overall=arguments.normalize == "all",
        counted=records.counted(everyone) == 0,
        values=values,
        subject=None if values is None else form.heading(form.name_of(arguments.values)),
        noun="household" if records.units.ids else "case",
        variance_estimators=variance_estimators,
        rule=IntervalRule(arguments.interval or usual, arguments.level),
        language=language,
    )


def _warn_of_unused_headings(
    texts: dict[Hashable, str], reader: Reader, variables: list[Variable]
) -> None:
    """Warn if `labels=` names no column of the frame, and nothing else that the table prints."""
    if texts and not any(map(reader.has, texts)):
        paths = (v.printed(line) for v in variables for line in range(len(v.labels)))
        if set(texts.values()).isdisjoint(chain(*paths)):
            named = some(map(quoted, texts), len(texts))
            warn(f"labels= names {named}, but the frame has no such column.")


def _check_axes(side: Axis, banner: Axis, arguments: TabulateArguments) -> None:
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
