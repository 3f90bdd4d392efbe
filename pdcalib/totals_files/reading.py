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
from pdcalib.totals_files.advice import LayoutError, taught
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries, Labels
from pdcalib.totals_files.cells.grids import Grid
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.cells.numbers import note_texts_among_numbers, read_cells
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.formats.sources import File, read_grids
from pdcalib.totals_files.guessing.guess import guessed_entries
from pdcalib.totals_files.matching.selection import Selected, Selection
from pdcalib.totals_files.matching.tiling import ROUNDED_APART
from pdcalib.totals_files.meaning import look_like_shares, note_thousands, totalled
from pdcalib.totals_files.stated_layout import stated_entries


def read_totals(frame: pd.DataFrame, file: File, given: FileArguments) -> list[Margin]:
    reader, notes = Reader(frame), Notes()
    given.check_names(reader)
    given = replace(
        given,
        columns=[reader.series(own, "columns").name for own in reader.listed(given.columns)]
        or None,
    )
    clues, grids = Clues(reader, given), []
    for grid in read_grids(file, given, clues):
        if grid.hidden:
            notes.skip(f"the hidden sheet {quoted(grid.sheet)}")
        else:
            grids.append(_replaced(grid, given.replace))
    if not grids:
        raise InputError("Only hidden sheets have cells. Name one in sheet_name=.")
    try:
        selections = [
            Selection(own, clues, given, notes) for own in _tables(grids, given, clues, notes)
        ]
        margins = _margins(_selected(selections, given, notes), reader, given, notes)
    except LayoutError as error:
        raise taught(error, grids, clues, stated=given.classes is not None) from None
    notes.tell()
    return margins


def _replaced(grid: Grid, replacements: Mapping[Any, Any] | None) -> Grid:
    if not replacements:
        return grid
    new, cells = {plain(old): cell for old, cell in replacements.items()}, grid.cells.flatten()
    labels = Labels.of(cells)
    keys = [None if own is None else plain(own) for own in labels.distinct]
    changed = np.array([key in new for key in keys])[labels.codes]
    cells[changed] = np.fromiter(map(new.get, keys), object)[labels.codes[changed]]
    return replace(grid, cells=cells.reshape(grid.cells.shape))


def _tables(grids: list[Grid], given: FileArguments, clues: Clues, notes: Notes) -> list[Entries]:
    if given.classes is None:
        tables = guessed_entries(grids, given, clues, notes)
    else:
        table = stated_entries(grids, given, notes)
        tables = [
            replace(
                table, of=totalled(table.captions, table.address(0), [*table.labels], clues, given)
            )
        ]
    for option, names in {"bands": clues.banded, "labels": given.labels or ()}.items():
        for name in names:
            if not any(name in table.labels for table in tables):
                how = "classes= does not" if given.classes else "the tables that were found do not"
                raise LayoutError(f"{option}= names {quoted(name)}, and {how}.")
    return tables


def _selected(
    selections: list[Selection], given: FileArguments, notes: Notes
) -> Iterator[tuple[Selected, bool]]:
    """Each table with its numbers, and whether they have percent signs."""
    tables = [own.entries for own in selections]
    starts, needed = offsets(np.array(list(map(len, tables)))), [own.needed for own in selections]

    def at(position: int) -> str:
        table = int(np.searchsorted(starts, position, "right")) - 1
        return tables[table].address(position - starts[table])

    cells = np.concatenate([table.cells for table in tables])
    numbers = read_cells(cells, np.concatenate(needed), at, given.point, flags=given.flags)
    by_table = zip(
        selections, needed, *(np.split(own, starts[1:-1]) for own in numbers), strict=True
    )
    for selection, counted, values, signs in by_table:
        signed = bool((signs & counted).any())
        if signed and (bare := counted & ~signs & (np.nan_to_num(values) != 0)).any():
            table, first = selection.entries, int(bare.argmax())
            raise InputError(
                f"{quoted(table.cell(first))} at {table.address(first)} stands among percentages."
            )
        if signed and given.scale != 1:
            raise InputError("scale= is for counts and amounts, and these are percentages.")
        selected = selection.of(values)
        note_texts_among_numbers(selection.entries.take(counted), notes)
        if given.scale == 1:
            note_thousands(selection.entries.take(~np.isnan(values)), notes)
        yield selected, signed


def _margins(
    tables: Iterator[tuple[Selected, bool]], reader: Reader, given: FileArguments, notes: Notes
) -> list[Margin]:
    margins: list[Margin] = []
    wide: dict[tuple[Any, ...], dict[Hashable, pd.Series]] = {}
    counts: list[float] = []
    for selected, signed in tables:
        table, (totals, shares) = selected.entries, _checked(selected, signed, reader, given, notes)
        unanswered = any(reader.coded(name, "totals").missing is not None for name in table.labels)
        keep = (
            given.missing != "raise"
            and unanswered
            and not totals.index.to_frame().isna().any(axis=None)
        )
        if table.of is not None:
            wide.setdefault((table.grids[0].sheet, *table.labels), {})[table.of] = totals
        elif shares:
            missing = given.missing if keep else "raise"
            margins.append(Shares(totals, missing=missing, normalize=bool(selected.left_out)))
        elif keep:
            margins.append(Shares(totals, missing=given.missing, normalize=True))
            counts.append(float(totals.sum()))
        else:
            margins.append(Totals(totals))
    if counts and not any(isinstance(margin, Totals) for margin in margins):
        margins.insert(0, Totals(max(counts)))
    return [*margins, *(Totals(pd.DataFrame(own), of=list(own)) for own in wide.values())]


def _checked(
    selected: Selected, signed: bool, reader: Reader, given: FileArguments, notes: Notes
) -> tuple[pd.Series, bool]:
    """On the data's labels, with any sums checked and taken out; and whether they are shares."""
    table, shares = selected.entries, given.shares
    subject = f"The table at {table.address(0)}"
    raw = RawTable(pd.Series(_scaled(table.values, given.scale), _index(table)), [*table.labels])
    matched = match_table(raw, reader, subject)
    subject += f" by {', '.join(map(quoted, table.labels))}"
    check_table(Submitted(matched.table, subject, negative=table.of is not None), reader)
    index = matched.table.labels(reader, np.arange(len(matched.table.values)))
    totals = pd.Series(matched.table.values, index, name="total")
    if shares is None:
        counts = table.of is not None or given.scale != 1
        shares = not counts and (
            signed or look_like_shares(totals, table, selected.left_out, notes)
        )
    try:
        matched.check_sums(reader, subject, SHARE_TOLERANCE if shares else ROUNDED_APART)
    except InputError as error:
        if doubtful := selected.doubtful:
            error.args = (
                f"{error} That row is {some(map(quoted, doubtful), len(doubtful), sep=' or ')} in "
                "the file.",
            )
        raise
    return totals / (100 if signed and shares else 1), shares and table.of is None


def _scaled(values: Floats, scale: float) -> Floats:
    """31,072.945 thousand is a whole number."""
    scaled = values * scale
    return np.where(
        np.abs(scaled - scaled.round()) < 1e-14 * np.abs(scaled), scaled.round(), scaled
    )


def _index(table: Entries) -> pd.Index:
    columns = [own.renamed(own.distinct) for own in table.labels.values()]
    levels = [pd.Index(own.distinct, object, tupleize_cols=False) for own in columns]
    if len(levels) == 1:
        return levels[0][columns[0].codes]
    codes = [np.where(own.codes == len(own.distinct) - 1, -1, own.codes) for own in columns]
    return pd.MultiIndex([own[:-1] for own in levels], codes, verify_integrity=False)
