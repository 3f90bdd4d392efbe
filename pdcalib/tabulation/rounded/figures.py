"""Which figures are sums of others, or the same, as read from the rows that they count."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, indicator, max_by
from pdcalib.rounding.linked import round_linked

# How much more a change counts in these than in a cell.
MARGIN, GRAND_TOTAL = 3.0, 1000.0


def row_marks(rows: int) -> Floats:
    """Whole numbers whose sums are exact, and tell any two sets of rows apart."""
    return 1.0 * np.random.default_rng(0).integers(1, 2**53 // rows, rows)


def sums_among(members: Sparse, part: Ints) -> Sparse:
    """A line is a sum if the lines of another part that lie within it also fill it."""
    shared = (members.T @ members).tocoo()
    size = shared.diagonal()
    within = (shared.data == size[shared.row]) & (part[shared.row] != part[shared.col])
    small, large = shared.row[within], shared.col[within].astype(np.int64)
    keys, relation = np.unique(large * len(part) + part[small], return_inverse=True)
    whole = keys // len(part)
    pieces = sparse.csr_array((np.ones(len(small)), (relation, small)), (len(keys), len(part)))
    return (pieces - indicator(whole, len(part)))[np.flatnonzero(pieces @ size == size[whole])]


def round_alike(
    values: Floats, signatures: np.ndarray, relations: Sparse, importance: Floats, empty: Bools
) -> Floats:
    """Whole numbers that keep the `relations`, and are equal where the `signatures` are."""
    _, first, figure = np.unique(signatures.ravel(), return_index=True, return_inverse=True)
    # Numbered as they stand in the table, so that the order of the rows decides no tie.
    order = np.argsort(first)
    first, figure = first[order], np.argsort(order)[figure]
    merged = (relations @ indicator(figure, len(first))).tocsr()
    merged = merged[np.flatnonzero(abs(merged).sum(axis=1))]
    weight = max_by(figure, importance.ravel(), len(first))
    found = round_linked(values.ravel()[first], merged, weight, empty.ravel()[first])
    return found[figure].reshape(values.shape)
