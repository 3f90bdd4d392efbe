"""The sampling errors that totals bring along from a reference survey."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class SamplingErrors:
    """The covariance L' diag(signs) L of some totals, with `loadings` L as (sources, totals).

    Attributes
    ----------
    survey : equal for totals of one reference survey
    sources : equal where the rows of L stand for the same things, such as PSUs; None if the
        survey's design is not known
    """

    loadings: sparse.csc_array
    signs: Floats
    survey: Hashable
    sources: Hashable

    @property
    def is_known(self) -> bool:
        return self.sources is not None

    def take(self, totals: Ints, scale: Floats | None = None) -> SamplingErrors:
        loadings = self.loadings[:, totals]
        if scale is not None:
            loadings = (loadings @ sparse.diags_array(scale)).tocsc()
        return replace(self, loadings=loadings)


@dataclass(frozen=True, eq=False)
class Estimated:
    """What a margin held when it was estimated, and the errors of those `values` in their order."""

    values: pd.Series
    errors: SamplingErrors


def can_be_combined(fits: list[list[SamplingErrors | None]]) -> bool:
    """Whether all is known, given those of each calibration's margins.

    The covariance of two margins of one survey needs the same sources, in the same calibration.
    """
    known = [(fit, own) for fit, listed in enumerate(fits) for own in listed if own is not None]
    surveys = {own.survey for _, own in known}
    distinct = {(own.survey, own.sources, fit) for fit, own in known}
    return bool(np.all([own.is_known for _, own in known])) and len(distinct) == len(surveys)
