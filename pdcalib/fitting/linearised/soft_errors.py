"""The covariance of soft totals, from the standard errors that users give."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Ints, divide, first_of, indicator, scale_rows, sum_by
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.controls import Controls
from pdcalib.variance.taylor.derivative import TargetErrors

_ROUNDS = 50


def soft_errors(controls: Controls, se: Floats) -> TargetErrors:
    """`se` is in the units that each control is solved in. Margins err independently."""
    errors = TargetErrors.none(len(se))
    for margin, span in controls.spans():
        if se[span].any():
            placing = indicator(np.arange(span.start, span.stop), len(se))
            errors += _of_margin(margin, se[span]).through(placing)
    return errors


def _of_margin(margin: BoundMargin, se: Floats) -> TargetErrors:
    """A value that is repeated in several areas errs alike in all of them."""
    soft = np.flatnonzero(se)
    stated, entry = np.unique(
        soft if margin.entry is None else margin.entry[soft], return_inverse=True
    )
    repeats = sparse.csr_array((se[soft], (entry, soft)), shape=(len(stated), margin.size))
    if margin.kind != "share" or margin.partial:
        return TargetErrors(repeats, np.ones(len(stated)))
    first = soft[first_of(entry, len(stated))]
    whole = sum_by(margin.region, margin.values, margin.regions.size)[margin.region]
    shares = divide(margin.values, whole, 0.0)[first]
    assert margin.se is not None
    return _summing_to_zero(margin.se[first], shares, margin.region[first]).through(repeats)


def _summing_to_zero(se: Floats, shares: Floats, table: Ints) -> TargetErrors:
    """The correlations of shares that sum to 1 in each `table`.

    The covariance is diag(v) - v v' / Σ v, with v chosen so that its diagonal is se². For
    v = se² / (1 - share), where the search starts, that is the multinomial covariance.
    """
    size = int(table.max()) + 1
    v = se**2 / np.maximum(1 - shares, 1e-6)
    for _ in range(_ROUNDS):
        v *= divide(se**2, v - v**2 / sum_by(table, v, size)[table], 1.0) ** 0.5
    # No such covariance exists if one error exceeds the sum of the others. Their mean then holds.
    reached = sum_by(table, v - v**2 / sum_by(table, v, size)[table], size)
    v *= divide(sum_by(table, se**2, size), reached, 1.0)[table]
    sums = scale_rows(
        indicator(table, size, v / se).T.tocsr(),
        divide(np.ones(1), sum_by(table, v, size) ** 0.5, 0.0),
    )
    return TargetErrors.independent(np.sqrt(v) / se) + TargetErrors(sums, -np.ones(size))
