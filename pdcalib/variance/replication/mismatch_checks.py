"""Whether replicates were made for the weights beside them. If not, their variance means nothing.

For replicates that were made here, that is known. For others, the mean of a unit's replicates
should be its weight plus noise. A heavy adjustment stands out from that noise. A light one shows
only beside the unadjusted column, or, where the frame lacks that, summed up in an estimate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, divide
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_numeric
from pdcalib.errors import number, plural, some, warn
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.replicates import JACKKNIVES, Replicates, is_method_assumed

# These thresholds are judgements, between false alarms on published files and missed adjustments.
# Weights that were stored with few digits differ by less than this share.
_ROUNDING = 0.005
# Limits on a unit's distance from the mean of its replicates, in standard errors of that mean: for
# the middle unit, and for all but a few. The ACS and CE files stay within half of them. Bootstrap
# means are noisy, and alike in all units of a PSU.
_TYPICAL, _TYPICAL_OF_BOOTSTRAP, _FAR, _FAR_SHARE, _FAR_ROWS = 1.3, 3.5, 12.0, 0.01, 10
# Sums may differ by this factor. A jackknife may leave out one PSU that holds much of the weight.
_SUM_RATIO, _SUM_RATIO_OF_JACKKNIFE = 1.5, 4
# A stray column lies this many median deviations off: in its log sum, or in its mean correlation.
_STRAY_SUM, _STRAY_AGREEMENT = 8, 10
# Its correlation is also under this share of the typical one, which must be large enough to tell.
_STRAY_SHARE, _LEAST_AGREEMENT = 0.25, 0.1
# A closer column leaves under this share of the distance, and wins a sign test with this z-score.
_CLOSER, _CLOSER_OF_BOOTSTRAP, _SIGN_SCORE = 0.9, 0.6, 4
# Replicates are off centre if their shift is over this share of the variance, and of the estimate.
_SHIFT_OF_VARIANCE, _SHIFT_OF_ESTIMATE = 0.5, 0.01
# With fewer than these, chance alone would trip the checks.
_ENOUGH_ROWS, _ENOUGH_COLUMNS = 50, 8
# Under the right method, Σ scale (factor - 1)² is about 1 for a unit. A finite population lowers
# that, so a low sum tells only if few replicates move a unit, or if none leaves it near 1.
_LEAST_VARIANCE, _MOST_VARIANCE, _OF_FAY = 0.6, 2.5, (0.7, 1.6)
_FEW_MOVED, _NEAR_ONE, _FEW_NEAR_ONE = 0.3, 0.1, 0.1
_ROWS_COMPARED, _CELLS_COMPARED = 5000, 5_000_000
_ADVICE = (
    "They must be full weights of the same rows, taken through the same steps as weight=. Pass "
    "base replicates to df.calib.fit(replicates=...) and use weight=fit; repeat any other step, "
    "such as adjust_nonresponse, on each column of `.weights`."
)


@single_threaded_blas()
def warn_if_mismatched(matrix: ReplicateMatrix, weights: Floats, frame: pd.DataFrame) -> bool:
    """Whether the replicates do not belong to the weights, which brings a warning."""
    closer, other_method = "", ""
    if matrix.made_from is not None:
        centre = matrix.made_from
        mismatched = bool(_differs(centre, weights).any())
    else:
        most = min(_ROWS_COMPARED, _CELLS_COMPARED // len(matrix.names))
        centre, sampled = matrix.means[0], slice(None, None, len(weights) // most + 1)
        columns = np.hstack([block[sampled] for _, block in matrix.blocks()])
        if _warn_of_strays(matrix, columns, weights[sampled]):
            return True
        error = columns.std(axis=1, ddof=1) / np.sqrt(columns.shape[1])
        closer = _closer_column(matrix, centre, weights, frame)
        method = matrix.replicates.method
        other_method = _say_other_method(matrix.replicates, columns, weights[sampled])
        mismatched = bool(closer) or _lie_too_far(centre[sampled], error, weights[sampled], method)
    total, typical = weights.sum(), centre.sum()
    if not mismatched and total / _SUM_RATIO <= typical <= total * _SUM_RATIO:
        if other_method:
            warn(other_method)
        return bool(other_method)
    row, off = np.abs(centre - weights).argmax(), int(_differs(centre, weights).sum())
    warn(
        "The replicates do not belong to these weights, so standard errors will be wrong. They "
        f"sum to {number(typical)} on average, but the weights to {number(total)}; they are off in "
        f"{plural(off, 'row')}, as with {number(centre[row], 4)} for a weight of "
        f"{number(weights[row], 4)}.{closer} {_ADVICE}"
    )
    return True


def _differs(centre: Floats, weights: Floats) -> Bools:
    return np.abs(centre - weights) > _ROUNDING * np.abs(weights)


def _warn_of_strays(matrix: ReplicateMatrix, columns: Floats, weights: Floats) -> bool:
    """Whether it warned of a flag or an id, which shows by its sum or by not following the rest."""
    # Columns with scales of their own have been counted, and may be of several kinds.
    if columns.shape[1] < _ENOUGH_COLUMNS or np.ptp(matrix.replicates.scale):
        return False
    sums = np.abs(columns).sum(axis=0)
    apart = np.abs(np.log(np.maximum(divide(sums, np.median(sums), 1.0), 1e-300)))
    ratio = _SUM_RATIO_OF_JACKKNIFE if matrix.replicates.method in JACKKNIVES else _SUM_RATIO
    stray = apart > max(np.log(ratio), _STRAY_SUM * np.median(apart))
    if len(columns) >= _ENOUGH_ROWS:
        centred = columns - columns.mean(axis=0)
        spread = np.linalg.norm(centred, axis=0)
        scaled = divide(centred, spread * (spread > 1e-9 * np.median(spread)), 0.0)
        agreement = (scaled.T @ scaled.sum(axis=1) - (spread > 0)) / (columns.shape[1] - 1)
        stray |= (np.ptp(columns, axis=0) == 0) & (np.ptp(weights) > 0)
        typical = np.median(agreement)
        scatter = np.median(np.abs(agreement - typical))
        least = min(_STRAY_SHARE * typical, typical - _STRAY_AGREEMENT * scatter)
        stray |= (agreement < least) & (typical > _LEAST_AGREEMENT)
    if stray.any():
        names = [quoted(matrix.names[position]) for position in np.flatnonzero(stray)]
        warn(
            f"Among the replicates, {some(names, len(names))} does not look like the other "
            "columns, so standard errors will be wrong. Is it a flag or an id? If so, leave it out "
            "of Replicates(...)."
        )
    return bool(stray.any())


def _say_other_method(replicates: Replicates, columns: Floats, weights: Floats) -> str:
    """A warning if columns under the default method are plainly of another; else empty."""
    count, live = columns.shape[1], weights != 0
    if not is_method_assumed(replicates) or count < _ENOUGH_COLUMNS:
        return ""
    moves = np.abs(columns[live] / weights[live, None] - 1)
    moves = moves[moves.max(axis=1) > _ROUNDING]
    if len(moves) < _ENOUGH_ROWS:
        return ""
    variance = float(np.median(4 * np.mean(moves**2, axis=1)))
    moved = np.mean(moves > moves.max(axis=1, keepdims=True) / 2)
    if variance > _MOST_VARIANCE:
        kind = 'half-samples ("brr") or a "bootstrap"'
    elif variance < _LEAST_VARIANCE and moved < _FEW_MOVED:
        kind = 'a jackknife ("jk1", "jk2" or "jkn")'
    elif np.mean(moves < _NEAR_ONE) < _FEW_NEAR_ONE and not _OF_FAY[0] < variance < _OF_FAY[1]:
        kind = f'Fay\'s ("fay" with rho={1 - variance**0.5 / 2:.1f})'
    else:
        return ""
    return (
        'Replicates are taken for successive differences ("sdr") by default, but these columns '
        f"look like {kind}. If they are, standard errors come out {number(variance**0.5, 2)} times "
        "the right ones. Name the method that the file's documentation gives, as in "
        "Replicates(columns, method)."
    )


def _lie_too_far(centre: Floats, error: Floats, weights: Floats, method: str) -> bool:
    """Whether the weights are too many standard errors from the means of their replicates."""
    apart = _differs(centre, weights)
    distance = np.where(apart, divide(np.abs(centre - weights), error, np.inf), 0.0)
    distance = np.where(apart & (weights == 0), np.inf, distance)[(weights != 0) | apart]
    # A few rows of a published file can be far off, but a jackknife's mean is all but exact.
    if len(distance) < (1 if method in JACKKNIVES else _ENOUGH_ROWS):
        return False
    typical = _TYPICAL_OF_BOOTSTRAP if method == "bootstrap" else _TYPICAL
    few = max(_FAR_SHARE * len(distance), _FAR_ROWS)
    return bool(np.median(distance) > typical or (distance > _FAR).sum() > few)


def _closer_column(
    matrix: ReplicateMatrix, centre: Floats, weights: Floats, frame: pd.DataFrame
) -> str:
    """A sentence that names a column which fits the replicates clearly better; else empty."""
    step = len(frame) // _ROWS_COMPARED + 1
    centre, weights = centre[::step], weights[::step]
    if _differs(centre, weights).sum() < _ENOUGH_ROWS:
        return ""
    from_weights = np.abs(centre - weights)
    clearly = _CLOSER_OF_BOOTSTRAP if matrix.replicates.method == "bootstrap" else _CLOSER
    for name, column in frame.iloc[::step].items():
        if is_numeric(column) and name not in matrix.names:
            from_column = np.abs(centre - column.to_numpy(float, na_value=np.nan))
            lead = np.sign(from_weights - from_column)
            closer = from_column.sum() < clearly * from_weights.sum()
            if closer and lead.sum() > _SIGN_SCORE * np.abs(lead).sum() ** 0.5:
                return f" They fit the column {quoted(name)} better."
    return ""


def warn_if_off_centre(
    estimate: Floats, shift: Floats, share: Floats, rows: Callable[[], Floats]
) -> bool:
    """Whether it warned that small differences in every unit add up to swamp a figure's error.

    `shift` is the replicates' mean less the estimate, and `share` its part of the variance.
    """
    off = (share > _SHIFT_OF_VARIANCE) & (np.abs(shift) > _SHIFT_OF_ESTIMATE * np.abs(estimate))
    if off.any() and (off := off & (rows() >= _ENOUGH_ROWS)).any():
        first = off.argmax()
        warn(
            "The replicates do not seem to belong to these weights: they give "
            f"{number(estimate[first] + shift[first], 6)} on average for an estimate of "
            f"{number(estimate[first], 6)}, which makes up most of its variance. {_ADVICE}"
        )
    return bool(off.any())
