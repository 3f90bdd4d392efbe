"""Moving rows between partitions, and running pandas code on each."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed
from numpy.typing import NDArray

from pdcalib.arrays import Ints
from pdcalib.columns.codes import encode_column
from pdcalib.columns.spelling import plain
from pdcalib.errors import CalibWarning, InputError, warning_sink

# Dask's collections and delayed values, which carry no useful types.
Lazy = Any
Hashes = NDArray[np.uint64]

SOURCE, POSITION, LABEL, BUCKET = "_calib_source", "_calib_position", "_calib_label", "_calib_to"


def pieces(frame: Lazy) -> list[Lazy]:
    """The partitions as they stand: Dask's full optimiser might fuse some of them."""
    return list(frame.simplify().to_delayed(optimize_graph=False))


def collect(parts: Sequence[Lazy], meta: Any, divisions: Any = None) -> Lazy:
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def telling_the_user(work: Callable[..., Any], *args: Any) -> Any:
    """Run `work`, and pass its warnings from a cluster's worker on to the client."""
    try:
        from distributed import get_worker, warn

        get_worker()
    except (ImportError, ValueError):
        return work(*args)
    token = warning_sink.set(lambda message: warn(message, CalibWarning))
    try:
        return work(*args)
    finally:
        warning_sink.reset(token)


def key_hashes(frame: pd.DataFrame, names: Sequence[Hashable]) -> Hashes:
    """Equal for labels that the fit would match, such as 1 and "01"."""
    hashes = np.zeros(len(frame), np.uint64)
    for name in names:
        coded = encode_column(frame[name])
        if isinstance(coded.labels.dtype, np.dtype) and coded.labels.dtype.kind in "iu":
            own = pd.util.hash_array(coded.labels.to_numpy().astype(np.int64))
        else:
            labels = [plain(label) for label in coded.labels]
            whole = np.array([type(v) is int and abs(v) < 2**63 for v in labels], bool)
            own = pd.util.hash_array(np.array([str(label) for label in labels], object))
            own[whole] = pd.util.hash_array(np.array(list(compress(labels, whole)), np.int64))
        hashes = hashes * np.uint64(1_000_003) + own[coded.codes]
    return hashes


@dataclass(frozen=True)
class Router:
    """The bucket of each row: by the hash of `names`, or by looking that hash up in `table`.

    With `lots`, it is the remainder of the hash that is looked up.
    """

    names: list[Hashable]
    buckets: int
    table: pd.Series | None = None
    lots: int | None = None

    def __call__(self, frame: pd.DataFrame) -> Ints:
        hashes = key_hashes(frame, self.names)
        if self.table is None:
            return (hashes % np.uint64(self.buckets)).astype(np.int32)
        found = self.table.index.get_indexer(hashes if self.lots is None else hashes % self.lots)
        return np.asarray(np.append(self.table.to_numpy(), 0)[found], np.int32)


def _addressed(
    part: pd.DataFrame, source: int, route: Callable[[pd.DataFrame], Ints]
) -> pd.DataFrame:
    stamps = {SOURCE: np.int32(source), POSITION: np.arange(len(part), dtype=np.int32)}
    return part.assign(
        **stamps, **{LABEL: part.index.to_flat_index(), BUCKET: route(part)}
    ).reset_index(drop=True)


def _by_column(parts: Sequence[Lazy], meta: pd.DataFrame, column: str, count: int) -> list[Lazy]:
    """Partition i holds the rows whose `column` is i."""
    return pieces(collect(parts, meta).set_index(column, divisions=[*range(count), count - 1]))


def _as_they_came(part: pd.DataFrame, index_name: Hashable) -> pd.DataFrame:
    """The order of arrival varies from run to run, so it is undone."""
    part = part.take(np.lexsort((part[POSITION], part[SOURCE])))
    return part.set_index(LABEL).rename_axis(index_name)


def regroup(frame: Lazy, router: Router) -> list[Lazy]:
    """One frame per bucket, on the rows' own labels, with `SOURCE` and `POSITION` added."""
    addressed = [delayed(_addressed)(part, i, router) for i, part in enumerate(pieces(frame))]
    moved = _by_column(addressed, _addressed(make_meta(frame), 0, router), BUCKET, router.buckets)
    return [delayed(_as_they_came)(part, make_meta(frame).index.name) for part in moved]


def without_stamps(part: pd.DataFrame) -> pd.DataFrame:
    return part.drop(columns=[SOURCE, POSITION])


def stamped(part: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """The weights of a regrouped frame, ready for `send_back`."""
    columns = {SOURCE: part[SOURCE], POSITION: part[POSITION], LABEL: part.index, "weight": weights}
    return pd.DataFrame(
        {name: np.asarray(v) if name != LABEL else v for name, v in columns.items()}
    )


def _in_place(part: pd.DataFrame, index: pd.Index) -> pd.Series:
    part = part.take(np.argsort(part[POSITION].to_numpy(), kind="stable"))
    labels = pd.Index(part[LABEL]).rename(index.name)
    if index.nlevels > 1:
        labels = pd.MultiIndex.from_tuples(labels, names=index.names)
    return pd.Series(part["weight"].to_numpy(), labels, name="weight")


def send_back(parts: Sequence[Lazy], frame: Lazy) -> list[Lazy]:
    """Stamped weights as one Series per partition of `frame`, in its order."""
    meta = stamped(_as_they_came(_addressed(make_meta(frame), 0, Router([], 1)), None), np.zeros(0))
    moved = _by_column(parts, meta, SOURCE, frame.npartitions)
    return [delayed(_in_place)(part, make_meta(frame).index) for part in moved]


def _beside(part: pd.DataFrame, column: pd.Series, name: str) -> pd.DataFrame:
    if not part.index.equals(column.index):
        raise InputError("The Series is not partitioned as the frame is. Use assign_weights.")
    return part.assign(**{name: column.array})


def attach(frame: Lazy, series: Lazy, name: str) -> Lazy:
    """Add a column partition by partition, which is safe where index labels repeat."""
    if series.npartitions != frame.npartitions:
        raise InputError("The Series is not partitioned as the frame is. Use assign_weights.")
    parts = [
        delayed(_beside)(*pair, name) for pair in zip(pieces(frame), pieces(series), strict=True)
    ]
    meta = make_meta(frame).assign(**{name: make_meta(series).array})
    return collect(parts, meta, frame.divisions if frame.known_divisions else None)
