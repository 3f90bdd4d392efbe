"""The covariance of totals that were estimated from reference surveys."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, indicator
from pdcalib.blas import single_threaded_blas
from pdcalib.encoding.controls import Controls
from pdcalib.variance.taylor.derivative import TargetErrors

_FEW_TOTALS = 2000


def reference_errors(controls: Controls, multipliers: Floats) -> TargetErrors:
    """`multipliers` lead from each control's value to the units that it is solved in."""
    size = len(multipliers)
    surveys: dict[Hashable, TargetErrors] = {}
    for margin, span in controls.spans():
        if (own := margin.sampling) is not None and own.is_known:
            placing = indicator(np.arange(span.start, span.stop), size, multipliers[span])
            loadings = own.loadings.tocsr() @ placing
            if (key := (own.survey, own.sources)) in surveys:
                loadings = loadings + surveys[key].loadings
            surveys[key] = TargetErrors(loadings, own.signs)
    return sum(map(_compact, surveys.values()), TargetErrors.none(size))


@single_threaded_blas()
def _compact(errors: TargetErrors) -> TargetErrors:
    """With no more sources than totals, where a survey has one for each of its PSUs."""
    sources, totals = errors.loadings.shape
    if totals > min(sources, _FEW_TOTALS):
        return errors
    covariance = errors.covariance
    spread = np.sqrt(np.abs(np.diag(covariance)))
    spread[spread == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    real = values > 1e-12 * values.max(initial=0)
    loadings = (vectors[:, real] * np.sqrt(values[real])).T * spread
    return TargetErrors(sparse.csr_array(loadings), np.ones(len(loadings)))
