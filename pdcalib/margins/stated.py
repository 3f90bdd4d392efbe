"""Margins as checked tables, before they are tied to areas and rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.codes import Key
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_number, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, check_unused, plural, warn
from pdcalib.margins.checking import Submitted, faults_of
from pdcalib.margins.forms import RawTable, raw_tables_of
from pdcalib.margins.kinds import Agree, Factors, Margin, Margins, Means, Missing, Shares, Totals
from pdcalib.margins.listing import WideColumn, as_margins, estimated_of, named_columns
from pdcalib.margins.matching import MatchedTable, TableWithSums, look_up, match_table
from pdcalib.margins.reference_surveys import CountedUnits, SamplingErrors

Kind = Literal["total", "mean", "share", "factor", "agree"]

MAX_TOTALS_PER_AREA = 20_000
# A judgement: five shares that are rounded to whole percents can be off by this much in all.
SHARE_TOLERANCE = 0.025
_KINDS: dict[type, Kind] = {Totals: "total", Means: "mean", Shares: "share", Factors: "factor"}


@dataclass(frozen=True)
class StandardErrors:
    """A margin's `se=`, as `written` and as `needed` for each total, yet to be validated."""

    written: MatchedTable
    needed: MatchedTable
    subject: str

    @classmethod
    def read(
        cls, reader: Reader, se: Any, raw: RawTable, table: MatchedTable, kind: str, subject: str
    ) -> StandardErrors:
        subject = f"se= of {subject}"
        if isinstance(se, Mapping) and raw.names and all(map(is_number, se.values())):
            se = {raw.names[0] if len(raw.names) == 1 else tuple(raw.names): se}
        tables = raw_tables_of("se", se, None, reader)
        if len(tables) > 1:
            tables = [t for t in tables if t.names == raw.names and (t.names or t.of == raw.of)]
        if not tables:
            raise InputError(f"{subject} is missing.")
        matched = match_table(tables[0], reader, subject)
        matched.check_sums(reader, subject, None)
        written = matched.table
        if written.percent != table.percent and (table.percent or kind not in ("share", "factor")):
            raise InputError(f"{subject} and its values must both have a percent sign, or neither.")
        return cls(written, replace(table, values=look_up(table, written, reader)), subject)

    def submitted(self) -> list[Submitted]:
        """The tables to validate: all labels, but only the values that are needed."""
        labels = replace(self.written, values=np.zeros(len(self.written.values)))
        return [Submitted(labels, self.subject), Submitted(self.needed, self.subject)]

    @property
    def values(self) -> Floats:
        """Each total's standard error, with percentages as proportions."""
        return self.needed.values / 100 if self.written.percent else self.needed.values


def errors_of_table(
    index: pd.Index,
    listed_errors: SamplingErrors,
    reader: Reader,
    raw: RawTable,
    table: MatchedTable,
) -> SamplingErrors:
    """The errors, listed by `index`, in the table's order. It may lack or reorder some totals."""
    positions = np.full(len(table.values), np.nan)
    if list(index.names) == (raw.names or [None]):
        codes = {
            name: reader.vocabulary(name).find(index.get_level_values(level))
            for level, name in enumerate(table.codes)
        }
        listed = np.all([np.ones(len(index), bool), *(c >= 0 for c in codes.values())], axis=0)
        places = MatchedTable(codes, np.arange(1.0 * len(index))).take(np.flatnonzero(listed))
        positions = look_up(table, places, reader)
    errors = listed_errors.take(np.nan_to_num(positions, nan=-1).astype(np.intp))
    return replace(errors, survey=None) if np.isnan(positions).any() else errors


@dataclass(frozen=True)
class StatedMargin:
    """One table of one margin.

    Attributes
    ----------
    amounts, of : the column that is totalled, and its name
    summed : equal for margins that total the same values
    wide : equal for the columns of one wide table
    se_percent : whether `se` of shares came with percent signs
    origin : equal for the tables of one margin
    largest_sum : of its margin's shares in any region, as far as that is known
    first_place : for totals that span partitions, where the table starts among all such
    heading : the name of the Series that held the values
    of_sample : whether these factors refer to the sample at an earlier step
    sampling, counted : what is known of a margin from `df.calib.totals`
    """

    kind: Kind
    table: MatchedTable
    households: bool
    name: str | None = None
    priority: float | None = None
    partial: bool = False
    of: Hashable = None
    amounts: Column = None
    se: Floats | None = None
    within: float = 0.0
    se_percent: bool = False
    origin: Hashable = None
    largest_sum: float = 0.0
    summed: Hashable = None
    wide: int | None = None
    missing: Missing = "raise"
    normalize: bool = False
    first_place: int | None = None
    of_sample: bool = False
    heading: Hashable = None
    sampling: SamplingErrors | None = None
    counted: CountedUnits | None = None

    def is_of_areas(self, by: Sequence[Hashable]) -> bool:
        """Whether these are the areas' shares of the whole file."""
        return self.kind == "share" and set(self.table.codes) <= set(by)

    def is_local(self, by: Sequence[Hashable]) -> bool:
        """Whether the table is indexed by area."""
        indexed = bool(by) and set(by) <= set(self.table.codes)
        return indexed and self.kind != "agree" and not self.is_of_areas(by)


def read_margins(
    reader: Reader, totals: Margins, *, households: bool, argument: str = "", signed: bool = False
) -> list[StatedMargin]:
    """The checked tables of all margins. `signed` values are changes, and may be negative."""
    argument = argument or ("household_totals" if households else "totals")
    drafts: list[StatedMargin | _Draft] = []
    margins = as_margins(totals)
    reader.encode_ahead(name for margin in margins for name in named_columns(margin))
    for position, margin in enumerate(margins):
        with reader.faults.collecting():
            _check_within(margin)
            if isinstance(margin, Shares):
                _check_shares(margin)
            if isinstance(margin, Agree):
                drafts += _read_agreement(reader, margin, households)
                continue
            assert isinstance(margin, Totals | Means | Shares | Factors)
            raws = raw_tables_of(argument, margin.x, getattr(margin, "of", None), reader)
            for raw in raws:
                with reader.faults.collecting():
                    named = _named_by_table(margin, raw) if len(raws) > 1 else margin
                    drafts.append(_draft(reader, named, raw, households, argument, position))
    submitted = [d.submitted(signed) if isinstance(d, _Draft) else [] for d in drafts]
    faults = iter(faults_of([table for tables in submitted for table in tables], reader))
    stated_margins = []
    for draft, tables in zip(drafts, submitted, strict=True):
        of_draft = list(islice(faults, len(tables)))
        with reader.faults.collecting():
            stated = draft.finish(reader, of_draft) if isinstance(draft, _Draft) else draft
            stated_margins.append(stated)
    return stated_margins


def _check_within(margin: Margin) -> None:
    if margin.within is None:
        return
    if isinstance(margin, Agree):
        raise InputError("within= cannot be used with Agree, which has no target.")
    if not (is_number(margin.within) and 0 <= margin.within < 1):
        raise InputError(f"within={margin.within!r} must be a share of the target, such as 0.02.")
    check_unused("with within=", se=margin.se)


def _check_shares(margin: Shares) -> None:
    if margin.partial:
        allows_blanks = margin.missing != "raise"
        check_unused("with partial=True", missing=allows_blanks, normalize=margin.normalize)


def _named_by_table(margin: Margin, raw: RawTable) -> Margin:
    detail = " × ".join(map(str, raw.names)) or raw.of
    return margin if margin.name is None else replace(margin, name=f"{margin.name}: {detail}")


@dataclass(frozen=True)
class _Draft:
    """A table whose labels are matched, and whose values are yet to be validated."""

    stated: StatedMargin
    matched: TableWithSums
    subject: str
    errors: StandardErrors | InputError | None

    def submitted(self, signed: bool) -> list[Submitted]:
        of_amounts = self.stated.kind in ("total", "mean") and self.stated.of is not None
        errors = self.errors.submitted() if isinstance(self.errors, StandardErrors) else []
        return [Submitted(self.stated.table, self.subject, signed or of_amounts), *errors]

    def finish(self, reader: Reader, faults: list[InputError | None]) -> StatedMargin:
        """The stated margin, or raise its first fault. `faults` has one per submitted table."""
        kind, table, errors = self.stated.kind, self.stated.table, self.errors
        if faults[0] is not None:
            raise faults[0]
        tolerance = {"total": 1e-9, "share": SHARE_TOLERANCE}.get(kind)
        self.matched.check_sums(reader, self.subject, tolerance)
        if table.percent and kind == "total":
            raise InputError(f"{self.subject} holds percentages. Pass them as Shares(...).")
        for fault in (errors, *faults[1:]):
            if isinstance(fault, InputError):
                raise fault
        if table.percent and kind != "share":
            table = replace(table, values=table.values / 100)
        stated = replace(self.stated, table=table)
        if isinstance(errors, StandardErrors):
            return replace(stated, se=errors.values, se_percent=errors.written.percent)
        return stated


def _draft(
    reader: Reader, margin: Margin, raw: RawTable, households: bool, argument: str, position: int
) -> _Draft:
    kind, wide = _KINDS[type(margin)], raw.of if isinstance(raw.of, WideColumn) else None
    names = raw.names or ([] if raw.of is None or isinstance(raw.of, pd.Series) else [raw.of])
    if wide is not None:
        raw, names = replace(raw, of=wide.column), [wide.label, *raw.names]
        named = None if margin.name is None else f"{margin.name}: {wide.label}"
        margin = replace(margin, name=named)
    subject = argument + (f" for {', '.join(map(quoted, names))}" if names else "")
    if kind == "mean" and raw.of is None:
        raise InputError("Means needs a numeric column: Means(x, of=...) or Means({column: mean}).")
    if kind == "share" and (raw.of is not None or not raw.names):
        raise InputError("Shares needs classes, as in Shares({'sex': {'F': 0.51, 'M': 0.49}}).")
    of, amounts = (None, None) if raw.of is None else _amounts(reader, raw.of, subject)
    matched = match_table(raw, reader, subject)
    stated = StatedMargin(
        kind, matched.table, households, margin.name, margin.priority, margin.partial, of, amounts
    )
    stated = replace(
        stated,
        within=float(margin.within or 0),
        origin=(argument, position),
        largest_sum=raw.largest_sum,
        heading=raw.values.name,
        summed=_amounts_key(reader, amounts),
    )
    if wide is not None:
        stated = replace(stated, wide=wide.table, of=None if of is None else wide.label)
    if isinstance(margin, Shares):
        stated = replace(stated, missing=margin.missing, normalize=margin.normalize)
    if (estimated := estimated_of(margin)) is not None:
        stated = replace(stated, counted=estimated.counted)
        if estimated.errors is not None and margin.se is None:
            sampling = errors_of_table(
                estimated.index, estimated.errors, reader, raw, matched.table
            )
            stated = replace(stated, sampling=sampling)
    errors: StandardErrors | InputError | None = None
    if margin.se is not None:
        try:
            errors = StandardErrors.read(reader, margin.se, raw, matched.table, kind, subject)
        except InputError as error:
            # A fault of the values themselves is told first.
            errors = error
    return _Draft(stated, matched, subject, errors)


def _amounts(reader: Reader, column: Column, subject: str) -> tuple[Hashable, Column]:
    """The name of the column to total, and the column as the reader knows it."""
    if not isinstance(column, pd.Series):
        if not pd.api.types.is_hashable(column):
            raise InputError(f"of= takes a column or a Series, not a {type(column).__name__}.")
        if (name := reader.find(column)) is None:
            raise reader.unknown(column, subject)
        column = name
    reader.amounts(column, "of")
    return reader.series(column, "of").name, column


def _amounts_key(reader: Reader, amounts: Column) -> Hashable:
    """A key that is equal for equal amounts: the column's name, or else a hash of its values.

    A Series keeps its name through arithmetic, so only its values say what it is.
    """
    if not isinstance(amounts, pd.Series):
        return amounts
    name: Hashable = amounts.name
    if reader.is_column(name) and reader.frame[name].equals(reader.series(amounts, "of")):
        return name
    return blake2b(np.ascontiguousarray(reader.floats(amounts, "of")).data).digest()


def _read_agreement(reader: Reader, margin: Agree, households: bool) -> list[StatedMargin]:
    """One table per column: an entry for each class in each survey but the first."""
    survey = reader.adopt(margin.survey, "Agree: survey")
    surveys = reader.key(survey, "Agree: survey")
    if surveys.size < 2:
        raise InputError(f"Agree needs two or more surveys, but {quoted(survey)} has one value.")
    if margin.se is not None and not (is_number(margin.se) and 0 <= margin.se < np.inf):  # type: ignore[operator]
        raise InputError("Agree takes one non-negative number as se=.")
    on = [margin.on] if isinstance(margin.on, tuple) else reader.listed(margin.on)
    totalled = reader.listed(margin.of)
    if not on and not totalled:
        raise InputError("Agree needs on=, the columns on which the surveys must agree.")
    others = surveys.columns[0].codes[surveys.first][surveys.order[1:]]
    stated_margins = []
    for position, column in enumerate([*on, *totalled]):
        role = "Agree: on" if position < len(on) else "Agree: of"
        names = [reader.adopt(name, role) for name in reader.listed(column)]
        if not names and position >= len(on):
            raise InputError("of= holds an empty list, in place of a column.")
        of, amounts = None, None
        if position >= len(on) or (len(names) == 1 and _is_quantity(reader, names[0])):
            (of, amounts), names = _amounts(reader, names[0], "Agree"), []
        classes = _complete_classes(reader, names)
        count = len(next(iter(classes.values()))) if classes else 1
        if count * len(others) > MAX_TOTALS_PER_AREA:
            raise InputError(
                f"Agree would need {count * len(others):,} totals, and the limit is "
                f"{MAX_TOTALS_PER_AREA:,}: {quoted(survey)} has {surveys.size:,} values, and "
                f"{names or of} {count:,}. Is one of them an id?"
            )
        codes = {survey: np.repeat(others, count)}
        codes |= {name: np.tile(values, len(others)) for name, values in classes.items()}
        table = MatchedTable(codes, np.ones(count * len(others)))
        label = f"{margin.name or f'{survey} agrees'}: {' × '.join(map(str, names)) or of}"
        se = None if margin.se is None else np.full(len(table.values), margin.se, float)
        for name in [] if margin.partial else names:
            hint = " Give them a class with fillna, or pass partial=True to leave them free."
            reader.faults.require(rules.not_null(name, "on", f"Agree: {quoted(name)}", hint))
        stated_margins.append(
            StatedMargin("agree", table, households, label, margin.priority, True, of, amounts, se)
        )
    return stated_margins


def _is_quantity(reader: Reader, name: Hashable) -> bool:
    """Whether `Agree` totals the column, instead of taking it for classes."""
    column = reader.series(name, "Agree: on")
    if not is_numeric(column) or column.dtype.kind == "b":
        return False
    distinct = column.dropna().unique()
    if len(distinct) > 5 * MAX_CLASS_CODES or any(value != round(value) for value in distinct):
        return True
    if len(distinct) > MAX_CLASS_CODES:
        warn(
            f"Agree totals {quoted(name)}, whose {len(distinct)} whole numbers could also be class "
            'codes. If they are, use astype("category"); if not, pass the column as of=.'
        )
        return True
    reader.notes.append(
        f"Agree took {quoted(name)} for {plural(len(distinct), 'class code')}; of= would total it."
    )
    return False


def _complete_classes(reader: Reader, names: list[Hashable]) -> dict[Hashable, Any]:
    """Each column's codes in the combinations that occur and have no missing value."""
    key = Key([reader.coded(name, "Agree: on") for name in names], reader.length)
    sample = key.first
    for column in key.columns:
        sample = sample[column.codes[sample] != column.missing]
    return {column.name: column.codes[sample] for column in key.columns}
