"""The sampling errors that totals bring along from a reference survey."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Floats, Ints, divide, indicator
from pdcalib.margins.survey_identity import Fingerprint


@dataclass(frozen=True, eq=False)
class Survey:
    """What identifies a reference survey, and the sources of its errors.

    Attributes
    ----------
    fit : the key of the fit that gave its weights and its design, or else empty
    sources : equal where its errors come from like things in the same order, such as PSUs
    by_name : whether those are a file's replicate columns, which do not depend on its rows
    signs : (sources,)
    dof : the degrees of freedom of its design
    """

    fingerprint: Fingerprint
    fit: str
    sources: str
    by_name: bool
    signs: Floats
    dof: float = np.inf

    def may_be(self, other: Survey) -> bool:
        return self.fingerprint.may_be(other.fingerprint)

    def shares_errors_with(self, other: Survey) -> bool:
        """Whether both are one survey, with the same sources of error."""
        if self is other or (self.fit and self.fit == other.fit):
            return True
        matches = Fingerprint.has_units_of if self.by_name else Fingerprint.has_rows_of
        return self.sources == other.sources and matches(self.fingerprint, other.fingerprint)


@dataclass(frozen=True, eq=False)
class SamplingErrors:
    """The covariance L' diag(signs) L of some `values`, with `loadings` L as (sources, values).

    `survey` is None if its design is not known.
    """

    values: Floats
    loadings: sparse.csc_array
    survey: Survey | None

    def take(self, entries: Ints) -> SamplingErrors:
        """The errors of these entries. An entry of -1 has none."""
        picking = indicator(entries, len(self.values))
        loadings = (self.loadings @ picking.T).tocsc()
        return SamplingErrors(picking @ self.values, loadings, self.survey)

    def of_shares(self, whole: Ints, size: int) -> SamplingErrors:
        """The linearised errors of each value over the sum of its group in `whole`."""
        members = indicator(whole, size)
        reciprocal = divide(np.ones(1), members @ (members.T @ self.values), 0.0)
        shares = self.values * reciprocal
        centred = self.loadings - (self.loadings @ members) @ indicator(whole, size, shares).T
        loadings = (centred @ sparse.diags_array(reciprocal)).tocsc()
        return SamplingErrors(shares, loadings, self.survey)


@dataclass(frozen=True)
class CountedUnits:
    """What a margin of a reference frame counted.

    Attributes
    ----------
    household : the names of the ids if it counted households, and empty if it counted rows
    repeating : if it counted rows, the columns in which some of them are known to share a value
    """

    household: tuple[Hashable, ...]
    repeating: frozenset[Hashable] = frozenset()


@dataclass(frozen=True, eq=False)
class Estimated:
    """What a margin listed and counted, and the errors of its values in that order, if any."""

    index: pd.Index
    errors: SamplingErrors | None
    counted: CountedUnits


def can_be_combined(errors: list[SamplingErrors]) -> bool:
    """Whether any two either err together, or come from different surveys."""
    surveys = {sampling.survey for sampling in errors if sampling.survey is not None}
    return all(
        one.shares_errors_with(two) or not one.may_be(two) for one, two in combinations(surveys, 2)
    )
