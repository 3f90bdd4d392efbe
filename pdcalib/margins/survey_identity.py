"""Whether two sets of margins come from one reference survey, from two, or nobody can tell.

A frame has no name, and may be sorted, recoded or cut between two calls. So its margins carry
digests of its columns. Whatever they leave in doubt is told to the user, and never guessed.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Floats, is_sorted
from pdcalib.columns.identity import is_no_accident
from pdcalib.columns.units import Units

Hashes = NDArray[np.uint64]

# The names under which the weights, and the means of a file's replicate columns, are compared.
_WEIGHTS, _REPLICATES = "<weights>", "<replicates>"
_ROWS_DIGESTED, _HASHES_KEPT, _MOST_SKETCHES = 2000, 256, 20
# These are judgements. A column tells units apart if it has this many distinct values, and one for
# this share of the rows. Whole numbers must also be this sparse, or all surveys would share them.
_DISTINCT, _DISTINCT_SHARE, _SPARSE = 30, 0.1, 50
# Parts of one survey share over this much of their weights, and of such a column. Two surveys share
# less than the last. Each is a share of the shorter list, of which so many must be compared.
_SHARED_WEIGHTS, _SHARED_VALUES, _APART, _COMPARED = 0.5, 0.9, 0.1, 8


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What a frame can be known by.

    Attributes
    ----------
    digests : of each column's first rows, in the order of the index labels
    irregular : the columns that another survey would not match row by row, unlike a counter
    sketches : the least hashes of the distinct values, of each column that tells units apart
    weights : such a sketch of the weights, whatever they are like
    is_filtered : whether the index labels have gaps
    """

    digests: dict[str, str]
    irregular: list[str]
    sketches: dict[str, Hashes]
    weights: Hashes
    is_filtered: bool

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        weights: Floats,
        replicates: tuple[Collection[object], Floats] | None,
    ) -> Fingerprint:
        """That of a frame. `replicates` are the names and the means of any columns of its file."""
        names, means = replicates or ((), None)
        columns = {str(name): column for name, column in frame.items() if name not in names}
        columns[_WEIGHTS] = pd.Series(weights)
        if means is not None and np.ptp(weights[weights != 0]):
            columns[_REPLICATES] = pd.Series(means).astype(np.float32)
        rows = Units(frame.index).canonical_order(frame)[:_ROWS_DIGESTED]
        labels = pd.util.hash_pandas_object(frame.index[rows]).to_numpy().tobytes()
        digests, irregular, sketches = {}, [], dict[str, Hashes]()
        for name in sorted(columns):
            values = _comparable(columns[name].take(rows))
            digests[name] = blake2b(
                labels + pd.util.hash_array(values).tobytes(), digest_size=8
            ).hexdigest()
            codes = pd.factorize(values, use_na_sentinel=False)[0]
            if not is_sorted(codes) and is_no_accident(codes, np.arange(len(codes))):
                irregular.append(name)
            if len(sketches) < _MOST_SKETCHES and _tells_units_apart(values):
                sketches[name] = _sketch(columns[name])
        index = frame.index
        gaps = pd.api.types.is_integer_dtype(index) and index.max() - index.min() >= len(index)
        return cls(
            digests, irregular, sketches, _sketch(pd.Series(weights[weights != 0])), bool(gaps)
        )

    def has_rows_of(self, other: Fingerprint) -> bool:
        """Whether the same labels stand for the same rows in both."""
        common = self.digests.keys() & other.digests.keys()
        agreeing = {name for name in common if self.digests[name] == other.digests[name]}
        if len(agreeing) == min(len(self.digests), len(other.digests)):
            return True
        moved = any(
            s > _SHARED_VALUES for n, s in self._overlaps(other).items() if n not in agreeing
        )
        return not moved and not agreeing.isdisjoint(self.irregular)

    def has_units_of(self, other: Fingerprint) -> bool:
        """Whether both hold the same units, or one a part of the other's, in any order."""
        return self.has_rows_of(other) or any(
            share > (_SHARED_WEIGHTS if name == _WEIGHTS else _SHARED_VALUES)
            for name, share in self._overlaps(other).items()
        )

    def may_be(self, other: Fingerprint) -> bool:
        """Whether both may be of one survey. Equal weights leave that open, if nothing differs."""
        if self.has_units_of(other):
            return True
        apart = any(share < _APART for share in self._overlaps(other).values())
        apart = apart and not (self.is_filtered and other.is_filtered)
        return not apart and _overlap(self.weights, other.weights)[0] > _SHARED_WEIGHTS

    def _overlaps(self, other: Fingerprint) -> dict[str, float]:
        common = self.sketches.keys() & other.sketches.keys()
        overlaps = {name: _overlap(self.sketches[name], other.sketches[name]) for name in common}
        return {name: share for name, (share, count) in overlaps.items() if count >= _COMPARED}


def _comparable(column: pd.Series) -> NDArray[np.float64] | NDArray[np.object_]:
    """The values in a form that a change of dtype leaves alone."""
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(float, na_value=np.nan) + 0.0)
    return np.array([str(value) for value in column.to_numpy(object, na_value="")], object)


def _tells_units_apart(values: NDArray[np.float64] | NDArray[np.object_]) -> bool:
    distinct = pd.unique(values)
    if len(distinct) < max(_DISTINCT, _DISTINCT_SHARE * len(values)):
        return False
    if distinct.dtype == object:
        return True
    known = distinct[np.abs(distinct) < 2**62]
    if len(known) < _DISTINCT or (known % 1).any():
        return len(known) >= _DISTINCT
    whole = known.astype(np.int64) - int(known.min())
    return bool(whole.max() / np.gcd.reduce(whole) > _SPARSE * len(whole))


def _sketch(column: pd.Series) -> Hashes:
    hashes = pd.unique(pd.util.hash_array(_comparable(column), categorize=False))
    if len(hashes) > _HASHES_KEPT:
        hashes = np.partition(hashes, _HASHES_KEPT)[:_HASHES_KEPT]
    return np.sort(hashes)


def _overlap(first: Hashes, second: Hashes) -> tuple[float, int]:
    """The share of the shorter list that both have, and how many values that rests on.

    Below the last hash of a full sketch, both sketches hold every value (Broder 1997).
    """
    ends = [sketch[-1] for sketch in (first, second) if len(sketch) == _HASHES_KEPT]
    first, second = (sketch[sketch <= min(ends)] if ends else sketch for sketch in (first, second))
    count = min(len(first), len(second))
    return len(np.intersect1d(first, second)) / max(count, 1), count
