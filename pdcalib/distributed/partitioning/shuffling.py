"""Moving rows to other partitions, and results back to the rows.

Dask's shuffle sorts and splits a frame several times over. So the rows that go from one partition
to another are packed once, and Dask moves a frame with a row per parcel.
"""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from dask.dataframe.utils import has_known_categories
from dask.delayed import delayed
from numpy.typing import NDArray

from pdcalib.arrays import Ints
from pdcalib.columns.codes import inverse
from pdcalib.distributed.partitioning.partitions import (
    Lazy,
    Router,
    collect,
    pieces,
    rows_by_bucket,
)

_SOURCE, _POSITION = "_calib_source", "_calib_position"

# A numpy array, or one of pandas' own.
Values = Any
# A column's values in a parcel, and the type to restore.
Packed = tuple[Values, Any]


def regroup(parts: Sequence[Lazy], meta: pd.DataFrame, router: Router) -> list[Lazy]:
    """One frame per bucket, in the file's order and on its labels, stamped with its origin."""
    posted = [delayed(_outgoing_parcels)(part, source, router) for source, part in enumerate(parts)]
    return [delayed(_regrouped)(parcels, meta) for parcels in _delivered(posted, router.buckets)]


def without_stamps(part: pd.DataFrame) -> pd.DataFrame:
    return part.drop(columns=[_SOURCE, _POSITION])


def stamped(part: pd.DataFrame, results: Mapping[str, NDArray[Any]]) -> pd.DataFrame:
    """Results for the rows of a regrouped frame, ready for `send_back`."""
    return part[[_SOURCE, _POSITION]].assign(**results)


def send_back(
    parts: Sequence[Lazy], meta: pd.DataFrame, results: Mapping[str, NDArray[Any]], count: int
) -> list[Lazy]:
    """Stamped results as one frame per partition that they came from, in its order."""
    posted = [delayed(_returning_parcels)(part, sender, count) for sender, part in enumerate(parts)]
    layout = meta[[]].assign(**results)
    return [delayed(_in_source_order)(parcels, layout) for parcels in _delivered(posted, count)]


def _outgoing_parcels(part: pd.DataFrame, source: int, router: Router) -> pd.DataFrame:
    positions = np.arange(len(part), dtype=np.int32)
    return _parcels(part.assign(**{_POSITION: positions}), source, router(part), router.buckets)


def _regrouped(parcels: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    """The rows of the parcels in the order of their senders, each stamped with its sender."""
    parcels = parcels.sort_values("sender")
    sources = np.repeat(parcels["sender"].to_numpy(np.int32), parcels["rows"].to_numpy())
    return _opened(parcels, meta).assign(**{_SOURCE: sources})


def _returning_parcels(part: pd.DataFrame, sender: int, count: int) -> pd.DataFrame:
    columns = [*without_stamps(part).columns, _POSITION]
    return _parcels(part[columns], sender, part[_SOURCE].to_numpy(), count)


def _in_source_order(parcels: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    part = _opened(parcels, meta)
    return part.take(inverse(part.pop(_POSITION).to_numpy()))


def _delivered(posted: Sequence[Lazy], count: int) -> list[Lazy]:
    """The parcels for each of `count` partitions, in an order that varies."""
    meta = _parcels(pd.DataFrame(), 0, np.zeros(0, int), 1)
    return pieces(collect(posted, meta).set_index("to", divisions=[*range(count), count - 1]))


def _columns(part: pd.DataFrame) -> list[Values]:
    """The arrays of the index levels, and then those of the columns."""
    levels = (part.index.get_level_values(level) for level in range(part.index.nlevels))
    columns = [*levels, *(column for _, column in part.items())]
    return [c.to_numpy() if isinstance(c.dtype, np.dtype) else c.array for c in columns]


def _parcels(part: pd.DataFrame, sender: int, bucket: Ints, count: int) -> pd.DataFrame:
    """A row per bucket that gets any rows: `to`, `sender`, `rows` and the pickled `contents`."""
    columns = [(_narrowed(values), values.dtype) for values in _columns(part)]
    filled = {to: rows for to, rows in enumerate(rows_by_bucket(bucket, count)) if len(rows)}
    contents = [
        pickle.dumps([_packed(*column, rows) for column in columns], pickle.HIGHEST_PROTOCOL)
        for rows in filled.values()
    ]
    return pd.DataFrame(
        {
            "to": np.array(list(filled), np.int64),
            "sender": np.full(len(filled), sender, np.int64),
            "rows": np.array([len(rows) for rows in filled.values()], np.int64),
            "contents": pd.Series(contents, dtype=object),
        }
    )


def _narrowed(values: Values) -> Values:
    """The values, in the smallest type if they are counts or codes: bytes cost a shuffle time."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.min(initial=0) == 0:
        return values.astype(np.min_scalar_type(values.max(initial=0)), copy=False)
    return values


def _packed(values: Values, dtype: Any, rows: Ints) -> Packed:
    """These rows of a column, and the type to restore."""
    taken = values.take(rows)
    # A long list of categories should not travel in every parcel.
    is_long = isinstance(taken, pd.Categorical) and len(taken.categories) > max(len(rows), 1000)
    if is_long and not taken.ordered:
        taken = taken.remove_unused_categories()
    return taken, dtype if isinstance(taken, np.ndarray) else taken.dtype


def _opened(parcels: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    """The rows of the parcels, as the columns of `meta` and their positions."""
    meta = meta.assign(**{_POSITION: np.zeros(0, np.int32)})
    if parcels.empty:
        return meta
    by_column = zip(*map(pickle.loads, parcels["contents"]), strict=True)
    pairs = zip(by_column, _columns(meta), strict=True)
    columns = [_unpacked(packed, like) for packed, like in pairs]
    levels = [pd.Index(column, dtype=column.dtype) for column in columns[: meta.index.nlevels]]
    part = pd.concat(columns[len(levels) :], axis=1).set_axis(meta.columns, axis=1)
    return part.set_index(levels).rename_axis(meta.index.names)


def _unpacked(packed: Sequence[Packed], like: Values) -> pd.Series:
    """One column from its pieces in all parcels, with the categories of `like` if it knows them."""
    arrays, (dtype, *others) = zip(*packed, strict=True)
    alike = all(other == dtype for other in others)
    if alike and isinstance(dtype, np.dtype):
        restored = np.concatenate(arrays, dtype=dtype, casting="unsafe")
        return pd.Series(restored, dtype=dtype, copy=False)
    series = [pd.Series(values, dtype=part_dtype, copy=False) for values, part_dtype in packed]
    joined: pd.Series = concat(series, ignore_order=not alike).reset_index(drop=True)
    if isinstance(like, pd.Categorical) and has_known_categories(pd.Series(like)):
        return joined.astype("category").cat.set_categories(like.categories, like.ordered)
    return joined
