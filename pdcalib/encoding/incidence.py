"""The matrix of what each unit contributes to each control."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, index_type, indicator, is_sorted, offsets
from pdcalib.columns.codes import combine, join
from pdcalib.encoding.binding import BoundMargin
from pdcalib.errors import InputError
from pdcalib.solver.shared_rows import Rows

MAX_RATIO_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Contribution:
    """What a margin reads from the frame, with one value per row."""

    classes: list[Ints]
    amounts: Floats | None


@dataclass(frozen=True)
class CountedRows:
    """Rows of the frame (None for all of them), with the unit and the area each is counted in."""

    rows: Ints | None
    unit: Ints
    area: Ints

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.rows is None else values.take(self.rows)

    def where(self, kept: Bools) -> CountedRows:
        rows = np.flatnonzero(kept) if self.rows is None else self.rows[kept]
        return CountedRows(rows, self.unit[kept], self.area[kept])


@dataclass(frozen=True)
class IncidenceMatrix:
    """What each unit adds to each control.

    Attributes
    ----------
    counts : (units, controls)
    denominators : (units, controls)
        Filled for controls that are ratios, such as means; None if there are none.
    uncovered : one array per margin, of the units with a member that has no control in it
    """

    counts: Rows
    denominators: Sparse | None
    uncovered: list[Ints]

    def take(self, units: Ints) -> IncidenceMatrix:
        denominators = None if self.denominators is None else self.denominators[units]
        return IncidenceMatrix(self.counts[units], denominators, [])

    def followed_by(self, others: Sequence[IncidenceMatrix]) -> IncidenceMatrix:
        if not others:
            return self
        parts = self, *others
        counts = sparse.vstack([part.counts for part in parts], format="csr")
        if self.denominators is None:
            return IncidenceMatrix(counts, None, [])
        denominators = sparse.vstack([part.denominators for part in parts], format="csr")
        return IncidenceMatrix(counts, denominators, [])


def build_incidence(
    margins: Sequence[BoundMargin],
    contributions: Sequence[Contribution],
    persons: CountedRows,
    households: CountedRows,
    n_units: int,
    blanks: Mapping[int, tuple[Ints, Sparse]],
) -> IncidenceMatrix:
    """What each unit adds to each control, through its persons or as a household.

    `blanks` has, by the position of a margin, members that lack an answer and what they add.
    """
    starts = offsets(np.array([margin.size for margin in margins], np.intp))
    entries: list[tuple[Ints, Ints, Floats | None]] = []
    denominators, uncovered = [], []
    for position, (margin, contribution) in enumerate(zip(margins, contributions, strict=True)):
        start = starts[position]
        members = households if margin.households else persons
        classes = [members.of(codes) for codes in contribution.classes]
        amounts = None if contribution.amounts is None else members.of(contribution.amounts)
        control = margin.find(classes, members.area)
        lost = np.flatnonzero(control < 0) if control.min(initial=0) < 0 else np.zeros(0, np.intp)
        uncovered.append(members.unit[lost])
        if position in blanks:
            lacking, added = blanks[position][0], blanks[position][1].tocoo()
            entries.append((members.unit[lacking[added.row]], start + added.col, added.data))
        if margin.basis == "ratio":
            part, whole = _denominator_groups(margin, classes, members.area, control)
            count = int(whole.max(initial=0)) + 1
            counted = indicator(part, count, amounts if margin.kind == "agree" else None)
            placing = indicator(start + np.arange(margin.size), starts[-1])
            spread = indicator(whole, count).T @ placing
            by_unit = (indicator(members.unit, n_units).T @ counted).tocsr()
            _check_size(margin, int(np.bincount(whole, minlength=count)[by_unit.indices].sum()))
            denominators.append(by_unit @ spread)
        unit = members.unit
        if len(lost) or amounts is not None:
            kept = (control >= 0) if amounts is None else (control >= 0) & (amounts != 0)
            unit, control = unit[kept], control[kept]
            amounts = None if amounts is None else amounts[kept]
        control += int(start)
        entries.append((unit, control, amounts))
    counts = assemble(entries, (n_units, int(starts[-1])))
    summed = sum(denominators[1:], denominators[0]).tocsr() if denominators else None
    return IncidenceMatrix(counts, summed, uncovered)


def _check_size(margin: BoundMargin, entries: int) -> None:
    """Raise if a ratio's denominators are too many: every unit enters that of every share."""
    if entries > MAX_RATIO_ENTRIES:
        raise InputError(
            f"The margin {margin.name} would tie each unit to so many totals that there are "
            f"{entries:,} pairs, and the limit is {MAX_RATIO_ENTRIES:,}. Is a column an id? "
            "If not, give counts in place of shares."
        )


def _denominator_groups(
    margin: BoundMargin, classes: list[Ints], area: Ints, control: Ints
) -> tuple[Ints, Ints]:
    """Which sum each member adds to (-1 for none), and which sum each control is divided by."""
    if margin.kind == "mean":
        return control, np.arange(margin.size)
    if margin.kind == "share":
        region = margin.regions.of_area[area]
        return np.where(region <= margin.region.max(initial=0), region, -1), margin.region
    # Surveys are compared with the first one, which has no controls of its own.
    in_first = ~np.isin(classes[0], margin.classes[0])
    sizes = [len(labels) for labels in margin.labels[1:]]
    whole, offered = combine(margin.classes[1:], sizes, margin.size)
    part = join(classes[1:], offered, sizes) if sizes else 0
    return np.where(in_first, part, -1), whole


def assemble(entries: Sequence[tuple[Ints, Ints, Floats | None]], shape: tuple[int, int]) -> Sparse:
    """A matrix from (rows, columns, values or None for ones). Repeated entries stay in pieces."""
    total = sum(len(rows) for rows, _, _ in entries)
    positions = index_type(max(total, *shape))
    rows = np.concatenate([rows for rows, _, _ in entries], dtype=positions, casting="unsafe")
    columns = np.concatenate([c for _, c, _ in entries], dtype=positions, casting="unsafe")
    if all(values is None for _, _, values in entries):
        data = np.ones(total)
    else:
        data = np.concatenate([np.ones(len(r)) if v is None else v for r, _, v in entries])
    if is_sorted(rows):
        ends = offsets(np.bincount(rows, minlength=shape[0])).astype(positions)
        return sparse.csr_array((data, columns, ends), shape=shape)
    pieces = sparse.coo_array((data, (rows, columns)), shape=shape)
    # Summing the pieces needs a sort, which would cost more than all it saves.
    pieces.has_canonical_format = True
    matrix = pieces.tocsr()
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)
