"""Checks that a margin and the rows speak of the same classes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pdcalib.arrays import Bools, Ints, first_of
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import assignments, closest, quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.rules import Breach
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.shares import sets_level
from pdcalib.errors import plural, some
from pdcalib.margins.stated import StatedMargin

NO_TOTAL = "has no total"
_LABELS_SHOWN = 12


def uncovered(
    reader: Reader, stated: StatedMargin, margin: BoundMargin, rows: Bools, *, room: bool
) -> list[Breach]:
    """The breaches that say why these rows have no total.

    `room` says that `partial=True` would leave them a weight.
    """
    kind = "Means" if margin.kind == "mean" else "Factors" if margin.kind == "factor" else "Totals"
    partial = f", or leave them free with {kind}(..., partial=True)" * room
    listed, breaches = stated.table.codes, []
    unexplained = rows.copy()
    for name, codes in listed.items():
        column, series = reader.coded(name, "totals"), reader.series(name, "totals")
        unlisted = rows & ~np.isin(column.codes, codes)
        unexplained &= ~unlisted
        if column.missing is not None and column.missing not in codes:
            missing = unlisted & (column.codes == column.missing)
            unlisted &= ~missing
            if missing.any():
                message = f"{quoted(name)} is missing in {reader.rows(missing)}. "
                breaches.append(Breach(series, missing, NO_TOTAL, message + _blank_advice(stated)))
        if unlisted.any():
            message = _say_unlisted_labels(reader, name, codes, unlisted)
            message += f"Add the totals{partial}.{_refusal_advice(stated)}"
            breaches.append(Breach(series, unlisted, NO_TOTAL, message))
    if unexplained.any():
        message = _say_unlisted_combinations(reader, list(listed), margin, unexplained)
        for name, codes in listed.items():
            vocabulary = reader.vocabulary(name)
            if len(spare := vocabulary.labels[np.unique(codes[codes >= vocabulary.in_data])]):
                labels = some(map(quoted, spare), len(spare))
                message += f" It lists {labels} for {quoted(name)}, which the data lack."
        message += f" Add the totals{partial}."
        breaches += [Breach(reader.series(n, ""), unexplained, NO_TOTAL, message) for n in listed]
    return breaches


def leaves_room(margin: BoundMargin, margins: list[BoundMargin]) -> bool:
    """Whether the other margins would leave any weight to the classes that this one omits."""
    if margin.kind == "share":
        return False
    if margin.kind != "total" or margin.of is not None:
        return True
    alike = [m for m in margins if m is not margin and m.counts == margin.counts]
    counts = [m.values.sum() for m in alike if m.kind == "total" and sets_level(m)]
    if counts:
        return bool(min(counts) > margin.values.sum() * (1 + 1e-6))
    return not any(m.kind in ("share", "factor") and m.of is None for m in alike)


def _refusal_advice(stated: StatedMargin) -> str:
    if stated.of is not None or stated.kind not in ("share", "total"):
        return ""
    if stated.missing != "raise":
        return " If they are refusals, name them in as_missing=."
    shares = 'pass missing="free"'
    if stated.kind == "total" and stated.sampling is not None:
        shares = 'pass these margins as Shares(margins, missing="free")'
    elif stated.kind == "total":
        shares = 'give Shares(counts, normalize=True, missing="free") and the overall count'
    return f" If they are refusals, name them in as_missing=, and {shares}."


def _blank_advice(stated: StatedMargin) -> str:
    """What to do about rows whose class is missing.

    Counts are not told to be partial: if they left nothing over, those rows would be wiped out.
    """
    listing = "or list a missing class (None)"
    if stated.kind == "share":
        return (
            'Pass missing="keep" to let them keep their share of the weight, or missing="free" to '
            f"leave it to the other margins, {listing}."
        )
    if stated.kind == "total" and stated.of is None and stated.sampling is not None:
        return 'Pass the reference survey\'s margins as Shares(margins, missing="free").'
    if stated.kind == "total" and stated.of is None:
        return (
            "To let them keep their share of the weight, give Shares(counts, normalize=True, "
            f'missing="keep") and the overall count, {listing}.'
        )
    return (
        "Give the margin partial=True, as in Totals(..., partial=True), to leave those rows free, "
        f"{listing}."
    )


def _say_unlisted_combinations(
    reader: Reader, names: list[Hashable], margin: BoundMargin, rows: Bools
) -> str:
    columns, positions = [reader.coded(name, "totals") for name in names], np.flatnonzero(rows)
    codes = [column.codes[positions] for column in columns]
    combination, count = group(codes, [column.size for column in columns], len(positions))
    first = positions[first_of(combination, count)]
    cases = (assignments(names, (c.labels[c.codes[row]] for c in columns)) for row in first)
    listed = some((f"({case})" for case in cases), count)
    return f"The margin {margin.name} has no total for {listed}, in {reader.rows(rows)}."


def _say_unlisted_labels(reader: Reader, name: Hashable, listed: Ints, rows: Bools) -> str:
    vocabulary = reader.vocabulary(name)
    in_data, in_totals = np.unique(vocabulary.column.codes), np.unique(listed)
    lacking = vocabulary.labels[np.unique(vocabulary.column.codes[rows])]
    spare = vocabulary.labels[np.setdiff1d(in_totals, in_data)]
    guess = closest(lacking[0], spare if len(spare) else vocabulary.labels[in_totals])
    data, totals = (
        some(map(quoted, vocabulary.labels[codes]), len(codes), _LABELS_SHOWN)
        for codes in (in_data, in_totals)
    )
    return (
        f"{quoted(name)} has no total for {some(map(quoted, lacking), len(lacking))}, in "
        f"{reader.rows(rows)}. The data have {data}; the totals have {totals or 'none'}. "
        + (f"The closest to {quoted(lacking[0])} is {guess}. " if guess else "")
    )


def check_labels_exist(reader: Reader, stated: StatedMargin) -> None:
    """Note a fault for labels that the data lack, which a partial margin would pass over."""
    for name, codes in stated.table.codes.items():
        vocabulary = reader.vocabulary(name)
        unknown = vocabulary.labels[np.unique(codes[codes >= vocabulary.in_data])]
        if len(unknown):
            guess = closest(unknown[0], vocabulary.column.labels)
            reader.faults.add(
                f"The {stated.kind}s list {plural(len(unknown), 'label')} that {quoted(name)} "
                f"never has: {some(map(quoted, unknown), len(unknown))}."
                + (f" Did you mean {guess}?" if guess else "")
            )
