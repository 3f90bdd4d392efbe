"""The covariance of targets from reference surveys, over all the calibrations that use them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pdcalib.arrays import Sparse, indicator, offsets
from pdcalib.blas import single_threaded_blas
from pdcalib.margins.sampling_errors import Survey
from pdcalib.variance.taylor.derivative import Derivative, TargetErrors

_FEW_TOTALS = 2000


def reference_errors(derivatives: list[Derivative]) -> TargetErrors | None:
    """On the equations of all the derivatives, in the order given."""
    starts = offsets(np.array([own.problem.n_controls for own in derivatives], np.intp))
    surveys: dict[Survey, Sparse] = {}
    for derivative, start, end in zip(derivatives, starts, starts[1:], strict=False):
        for survey, loadings in derivative.from_surveys:
            placed = loadings @ indicator(np.arange(start, end), int(starts[-1]))
            known = next((own for own in surveys if own.errs_with(survey)), survey)
            surveys[known] = surveys[known] + placed if known in surveys else placed
    errors = [_compact(TargetErrors(own, survey.signs)) for survey, own in surveys.items()]
    return sum(errors[1:], errors[0]) if errors else None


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
