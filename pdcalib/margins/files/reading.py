"""`read_totals`, from a file to margins."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, get_args

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats
from pdcalib.columns.numerals import is_number, is_numeral, read_numbers
from pdcalib.columns.reader import Reader
from pdcalib.columns.spelling import plain, quoted
from pdcalib.errors import InputError, check_choice, some
from pdcalib.margins.checking import Submitted, check_table
from pdcalib.margins.files.clues import Clues
from pdcalib.margins.files.found import Found, Hints, Notes
from pdcalib.margins.files.grids import File, Grid, Percent, read_grids
from pdcalib.margins.files.lists import read_list
from pdcalib.margins.files.meaning import COUNT_WORD, SHARE_WORD
from pdcalib.margins.files.tables import read_tables
from pdcalib.margins.forms import RawTable, crossed
from pdcalib.margins.kinds import Margin, Missing, Shares, Totals
from pdcalib.margins.matching import match_table
from pdcalib.margins.stated import SHARE_TOLERANCE

# Offices round a total on its own, so it may miss the sum of its classes by this share.
_ROUNDED_APART = 0.005


@dataclass(frozen=True, kw_only=True)
class FileArguments:
    sheet_name: str | int | Sequence[str | int] | None
    values: Hashable
    columns: Hashable | Sequence[Hashable]
    shares: bool | None
    amounts: bool | None
    missing: Missing
    replace: Mapping[Any, Any] | None
    decimal: str | None
    thousands: str | None
    encoding: str | None
    sep: str | None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, get_args(Missing))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            check_choice("thousands", self.thousands, (",", ".", " ", "'"))
            if self.thousands == self.decimal:
                raise InputError("decimal= and thousands= cannot be the same.")

    @property
    def point(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def read_totals(frame: pd.DataFrame, file: File, given: FileArguments) -> list[Margin]:
    reader, notes = Reader(frame), Notes()
    clues = Clues(reader)
    across = [reader.series(name, "columns").name for name in reader.listed(given.columns)]
    hints = Hints(values=given.values, columns=across, amounts=given.amounts, shares=given.shares)
    grids = read_grids(
        file,
        sheet_name=given.sheet_name,
        encoding=given.encoding,
        sep=given.sep,
        spellings=clues.spellings,
        is_name=lambda cell: bool(clues.names_in(cell)),
    )
    found: list[Found] = []
    for grid in (_replaced(grid, given.replace) for grid in grids if grid.rows):
        if grid.hidden:
            notes.skip(f"the hidden sheet {quoted(grid.sheet)}")
            continue
        own = read_list(grid, clues, hints, notes) or read_tables(grid, clues, hints, notes)
        found += _joined([table for table in own if table.labels])
        if not own:
            notes.skip(f"the sheet {quoted(grid.sheet)}")
    if not found:
        names = some(map(quoted, clues.names), len(clues.names), 12)
        raise InputError(
            "The file has no table of numbers that is headed by a column of the data, or holds its "
            f"labels. The data have {names}. Use replace= for other headings, and sep= or "
            "encoding= if the file needs them."
        )
    _refuse_rivals(found)
    margins = _margins(found, _numbers(found, given.point), reader, given, notes)
    notes.tell()
    return margins


def _replaced(grid: Grid, replacements: Mapping[Any, Any] | None) -> Grid:
    if not replacements:
        return grid
    new = {plain(old): cell for old, cell in replacements.items()}
    rows = [[c if c is None else new.get(plain(c), c) for c in row] for row in grid.rows]
    return replace(grid, rows=rows)


def _joined(tables: list[Found]) -> list[Found]:
    """A header that is repeated, as on each page, starts no new margin."""
    joined: list[Found] = []
    for table in tables:
        same = (own for own in joined if (own.names, own.of) == (table.names, table.of))
        if (first := next(same, None)) is None:
            joined.append(table)
        else:
            first.labels += table.labels
            first.places += table.places
    return joined


def _refuse_rivals(tables: list[Found]) -> None:
    """Sheets for two years, or for two classes, would pass for conflicting totals."""
    for first, second in combinations(tables, 2):
        alike = (first.names, first.of) == (second.names, second.of)
        if alike and first.cells != second.cells:
            raise InputError(
                f"The sheets {quoted(first.grid.sheet)} and {quoted(second.grid.sheet)} both give "
                f"totals of {', '.join(map(quoted, first.names))}. Choose with sheet_name=. If "
                "each sheet is a class or a region, read them with pandas and join them."
            )


def _numbers(tables: list[Found], point: str | None) -> Iterator[tuple[Floats, bool]]:
    """Each table's numbers, by one convention for the file, and whether they have percent signs."""
    cells = [cell for table in tables for cell in table.cells]
    signs = np.array([isinstance(c, Percent) or str(c).endswith("%") for c in cells])
    bare = [c.removesuffix("%") if isinstance(c, str) else c for c in cells]
    places = [(table.grid, place) for table in tables for place in table.places]

    def at(position: int) -> str:
        grid, place = places[position]
        return grid.address(*place)

    for position, cell in enumerate(bare):
        if cell is None:
            raise InputError(f"There is no number at {at(position)}. Fill it, or remove its row.")
        if not isinstance(cell, str) and not is_number(cell):
            bare[position] = str(cell)
    try:
        values = read_numbers(
            pd.Series(bare, dtype=object), "", [] if point is None else [f"0{point}5"]
        )[0]
    except InputError as error:
        raise _unread(error, cells, at, point) from None
    start = 0
    for table in tables:
        own = slice(start, start := start + len(table.places))
        if signs[own].any() and (plain_ones := ~signs[own] & (values[own] != 0)).any():
            first = own.start + int(plain_ones.argmax())
            raise InputError(f"{quoted(cells[first])} at {at(first)} stands among percentages.")
        yield values[own], bool(signs[own].any())


def _unread(
    error: InputError, cells: list[Any], at: Callable[[int], str], point: str | None
) -> InputError:
    blamed = list(error.failure_cases["index"])
    named = some((f"{quoted(cells[i])} at {at(i)}" for i in blamed), len(blamed), 3)
    if not is_numeral(cells[blamed[0]]):
        cell = cells[blamed[0]]
        digits = re.search(r"\d[\d.,\s]*\d", str(cell))
        meant = 0 if digits is None else repr(digits[0])
        advice = f"Say what it stands for, as in replace={{{quoted(cell)}: {meant}}}."
        message = f"This is not a number: {named}. {advice}"
    elif "could be" in str(error):
        mark = "," if "," in cells[blamed[0]] else "."
        message = (
            f"{mark!r} could mark thousands or decimals in {named}. Pass thousands={mark!r} or "
            f"decimal={mark!r}."
        )
    else:
        rule = (
            "The file writes numbers in two ways"
            if point is None
            else f"With decimal={point!r}, some numbers cannot be read"
        )
        message = f"{rule}; see {named}."
    return InputError(
        message, failure_cases=error.failure_cases.assign(index=list(map(at, blamed)))
    )


def _margins(
    found: list[Found],
    numbers: Iterator[tuple[Floats, bool]],
    reader: Reader,
    given: FileArguments,
    notes: Notes,
) -> list[Margin]:
    margins: list[Margin] = []
    wide: dict[tuple[Any, ...], dict[Hashable, pd.Series]] = {}
    counts: list[float] = []
    for table, (values, signed) in zip(found, numbers, strict=True):
        totals, shares = _checked(table, values, signed, reader, given.shares, notes)
        unanswered = any(reader.coded(name, "totals").missing is not None for name in table.names)
        keep = (
            given.missing != "raise"
            and unanswered
            and not totals.index.to_frame().isna().any(axis=None)
        )
        if table.of is not None:
            wide.setdefault((table.grid.sheet, *table.names), {})[table.of] = totals
        elif shares:
            margins.append(Shares(totals, missing=given.missing if keep else "raise"))
        elif keep:
            margins.append(Shares(totals, missing=given.missing, normalize=True))
            counts.append(float(totals.sum()))
        else:
            margins.append(Totals(totals))
    if counts and not any(isinstance(margin, Totals) for margin in margins):
        margins.insert(0, Totals(max(counts)))
    return [*margins, *(Totals(pd.DataFrame(own), of=list(own)) for own in wide.values())]


def _checked(
    table: Found, values: Floats, signed: bool, reader: Reader, shares: bool | None, notes: Notes
) -> tuple[pd.Series, bool]:
    """On the data's labels, with any sums checked and taken out; and whether they are shares."""
    levels = [
        pd.Index(level, dtype=object, tupleize_cols=False)
        for level in zip(*table.labels, strict=True)
    ]
    subject = f"The table at {table.grid.address(*table.places[0])}"
    matched = match_table(
        RawTable(pd.Series(values, crossed(levels)), table.names), reader, subject
    )
    subject += f" by {', '.join(map(quoted, table.names))}"
    try:
        check_table(Submitted(matched.table, subject, negative=table.of is not None), reader)
    except InputError as error:
        hint = " A column that the data lack, such as a year, cannot tell totals apart."
        error.args = (f"{error}{hint * ('repeated' in str(error))}",)
        raise
    index = matched.table.labels(reader, np.arange(len(matched.table.values)))
    totals = pd.Series(matched.table.values, index, name="total")
    if shares is None:
        shares = table.of is None and (signed or _look_like_shares(totals, table, notes))
    matched.check_sums(reader, subject, SHARE_TOLERANCE if shares else _ROUNDED_APART)
    return totals / (100 if signed and shares else 1), shares and table.of is None


def _look_like_shares(totals: pd.Series, table: Found, notes: Notes) -> bool:
    """Counts can sum to 100 too, so that takes fractions, or a list of targets."""
    if any(map(SHARE_WORD.search, table.captions)):
        return True
    levels = range(totals.index.nlevels) if totals.index.nlevels > 1 else []
    sums = [
        np.array([totals.sum()]),
        *(totals.groupby(level=d, observed=True).sum() for d in levels),
    ]
    counted = any(map(COUNT_WORD.search, table.captions))
    fractions = bool((totals % 1 != 0).any())
    for whole, possible in ((1, fractions), (100, (fractions or table.listed) and not counted)):
        if possible and any(np.allclose(own, whole, rtol=SHARE_TOLERANCE, atol=0) for own in sums):
            if whole == 100:
                notes.take("targets that sum to 100 for percentages")
            return True
    return False
