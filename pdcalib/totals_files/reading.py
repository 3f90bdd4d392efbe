"""`read_totals`, from a file to margins."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, offsets
from pdcalib.columns.labels.spelling import plain, quoted
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, some
from pdcalib.margins.checking import Submitted, check_table
from pdcalib.margins.forms import RawTable
from pdcalib.margins.kinds import Margin, Shares, Totals
from pdcalib.margins.matching import match_table
from pdcalib.margins.stated import SHARE_TOLERANCE
from pdcalib.totals_files.advice import with_advice
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import CellGrid
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import note_texts_among_numbers, read_cells
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.formats.sources import File, read_grids
from pdcalib.totals_files.guessing.guess import guessed_entries
from pdcalib.totals_files.layout import stated_entries
from pdcalib.totals_files.matching.selection import Selected, Selection
from pdcalib.totals_files.matching.summing import ROUNDED_APART
from pdcalib.totals_files.meaning import look_like_shares, note_thousands, totalled_column
from pdcalib.totals_files.refusals import LayoutError


def read_totals(frame: pd.DataFrame, file: File, arguments: FileArguments) -> list[Margin]:
    reader, notes = Reader(frame), Notes()
    arguments.check_names(reader)
    columns = [reader.series(name, "columns").name for name in reader.listed(arguments.columns)]
    arguments = replace(arguments, columns=columns or None)
    clues = Clues(reader, arguments)
    sheets = read_grids(file, arguments, clues)
    for grid in (grid for grid in sheets if grid.hidden):
        notes.skip(f"the hidden sheet {quoted(grid.sheet)}")
    if not (grids := [grid for grid in sheets if not grid.hidden]):
        raise InputError("Only hidden sheets have cells. Name one in sheet_name=.")

    def attempt(other: FileArguments) -> None:
        named = (
            grids
            if other.sheet_name == arguments.sheet_name
            else [g for g in grids if g.sheet == other.sheet_name]
        )
        _read(named, other, Clues(Reader(frame), other), Notes())

    try:
        margins = _read(grids, arguments, clues, notes)
    except InputError as error:
        raise with_advice(error, grids, clues, arguments, attempt) from None
    notes.warn()
    return margins


def _read(
    grids: list[CellGrid], arguments: FileArguments, clues: Clues, notes: Notes
) -> list[Margin]:
    grids = [_with_replacements(grid, arguments.replace) for grid in grids]
    selections = [
        Selection(table, clues, arguments, notes)
        for table in _tables(grids, arguments, clues, notes)
    ]
    return _margins(_selected_tables(selections, arguments, notes), clues.reader, arguments, notes)


def _with_replacements(grid: CellGrid, replacements: Mapping[Any, Any] | None) -> CellGrid:
    if not replacements:
        return grid
    new, cells = {plain(old): cell for old, cell in replacements.items()}, grid.cells.flatten()
    labels = Labels.of(cells)
    keys = [None if label is None else plain(label) for label in labels.distinct]
    changed = np.array([key in new for key in keys])[labels.codes]
    cells[changed] = np.fromiter(map(new.get, keys), object)[labels.codes[changed]]
    return replace(grid, cells=cells.reshape(grid.cells.shape))


def _tables(
    grids: list[CellGrid], arguments: FileArguments, clues: Clues, notes: Notes
) -> list[Entries]:
    if arguments.classes is None:
        tables = guessed_entries(grids, arguments, clues, notes)
    else:
        table = stated_entries(grids, arguments, notes)
        of = totalled_column(table.captions, table.address(0), [*table.labels], clues, arguments)
        tables = [replace(table, of=of)]
    source = "classes= does" if arguments.classes else "the tables that were found do"
    for option, names in {"bands": clues.banded, "labels": arguments.labels or ()}.items():
        for name in names:
            if not any(name in table.labels for table in tables):
                raise LayoutError(f"{option}= names {quoted(name)}, and {source} not.")
    return tables


def _selected_tables(
    selections: list[Selection], arguments: FileArguments, notes: Notes
) -> Iterator[tuple[Selected, bool]]:
    """Each table with its numbers read and selected, and whether they have percent signs."""
    tables = [selection.entries for selection in selections]
    starts = offsets(np.array(list(map(len, tables))))
    needed = [selection.needed for selection in selections]

    def address_of(position: int) -> str:
        table = int(np.searchsorted(starts, position, "right")) - 1
        return tables[table].address(position - starts[table])

    cells = np.concatenate([table.cells for table in tables])
    wanted = np.concatenate(needed)
    numbers = read_cells(cells, wanted, address_of, arguments.point, flags=arguments.flags)
    by_table = [np.split(array, starts[1:-1]) for array in numbers]
    for selection, counted, values, signs in zip(selections, needed, *by_table, strict=True):
        signed = bool((signs & counted).any())
        if signed and (bare := counted & ~signs & (np.nan_to_num(values) != 0)).any():
            table, first = selection.entries, int(bare.argmax())
            raise InputError(
                f"{quoted(table.cell(first))} at {table.address(first)} stands among percentages."
            )
        if signed and arguments.scale != 1:
            raise InputError("scale= is for counts and amounts, and these are percentages.")
        selected = selection.select(values)
        note_texts_among_numbers(selection.entries.take(counted), notes)
        if arguments.scale == 1:
            note_thousands(selection.entries.take(~np.isnan(values)), notes)
        yield selected, signed


def _margins(
    tables: Iterator[tuple[Selected, bool]], reader: Reader, arguments: FileArguments, notes: Notes
) -> list[Margin]:
    margins: list[Margin] = []
    wide: dict[tuple[Any, ...], dict[Hashable, pd.Series]] = {}
    counts: list[float] = []
    for selected, signed in tables:
        table = selected.entries
        totals, shares = _checked_totals(selected, signed, reader, arguments, notes)
        unanswered = any(reader.coded(name, "totals").missing is not None for name in table.labels)
        keep = arguments.missing != "raise" and unanswered
        keep = keep and not totals.index.to_frame().isna().any(axis=None)
        if table.of is not None:
            wide.setdefault((table.grids[0].sheet, *table.labels), {})[table.of] = totals
        elif shares:
            missing = arguments.missing if keep else "raise"
            margins.append(Shares(totals, missing=missing, normalize=bool(selected.left_out)))
        elif keep:
            margins.append(Shares(totals, missing=arguments.missing, normalize=True))
            counts.append(float(totals.sum()))
        else:
            margins.append(Totals(totals))
    if counts and not any(isinstance(margin, Totals) for margin in margins):
        margins.insert(0, Totals(max(counts)))
    return margins + [Totals(pd.DataFrame(columns), of=list(columns)) for columns in wide.values()]


def _checked_totals(
    selected: Selected, signed: bool, reader: Reader, arguments: FileArguments, notes: Notes
) -> tuple[pd.Series, bool]:
    """The totals by the frame's labels, less any checked sums; and whether they are shares."""
    table, shares = selected.entries, arguments.shares
    subject = f"The table at {table.address(0)}"
    values = pd.Series(_scaled(table.values, arguments.scale), _label_index(table))
    matched = match_table(RawTable(values, [*table.labels]), reader, subject)
    subject += f" by {', '.join(map(quoted, table.labels))}"
    check_table(Submitted(matched.table, subject, negative=table.of is not None), reader)
    index = matched.table.labels(reader, np.arange(len(matched.table.values)))
    totals = pd.Series(matched.table.values, index, name="total")
    if shares is None and (table.of is not None or arguments.scale != 1):
        shares = False
    elif shares is None:
        shares = signed or look_like_shares(totals, table, selected.left_out, notes)
    try:
        matched.check_sums(reader, subject, SHARE_TOLERANCE if shares else ROUNDED_APART)
    except InputError as error:
        if selected.doubtful:
            labels = some(map(quoted, selected.doubtful), len(selected.doubtful), sep=" or ")
            error.args = (f"{error} That row is {labels} in the file.",)
        if arguments.classes is None and selected.has_others:
            # A class that the frame lacks may be a sum of some others, as a country is.
            raise LayoutError(str(error)) from None
        raise
    return totals / (100 if signed and shares else 1), shares and table.of is None


def _scaled(values: Floats, scale: float) -> Floats:
    """The values times `scale`, rid of float error: 31,072.945 thousand is a whole number."""
    scaled = values * scale
    is_whole = np.abs(scaled - scaled.round()) < 1e-14 * np.abs(scaled)
    return np.where(is_whole, scaled.round(), scaled)


def _label_index(table: Entries) -> pd.Index:
    columns = [labels.renamed(labels.distinct) for labels in table.labels.values()]
    levels = [pd.Index(level.distinct, object, tupleize_cols=False) for level in columns]
    if len(levels) == 1:
        return levels[0][columns[0].codes]
    codes = [np.where(level.codes == len(level.distinct) - 1, -1, level.codes) for level in columns]
    return pd.MultiIndex([level[:-1] for level in levels], codes, verify_integrity=False)
