"""Moving rows between partitions, and running pandas code on each."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import delayed
from numpy.typing import NDArray

from pdcalib.arrays import Ints
from pdcalib.columns.codes import encode_column
from pdcalib.columns.spelling import plain
from pdcalib.errors import CalibWarning, warning_sink

# Dask's collections and delayed values, which carry no useful types.
Lazy = Any
Hashes = NDArray[np.uint64]

SOURCE, POSITION, LABEL, BUCKET = "_calib_source", "_calib_position", "_calib_label", "_calib_to"
# pandas builds an index's hash table on first use, and threads that share the index race for it.
INDEX_LOCK = threading.Lock()


def pieces(frame: Lazy) -> list[Lazy]:
    """The partitions as they stand: Dask's full optimiser might fuse some of them."""
    return list(frame.simplify().to_delayed(optimize_graph=False))


def collect(
    parts: Sequence[Lazy], meta: Any, divisions: Any = None, prefix: str | None = None
) -> Lazy:
    # Dask would otherwise turn every column of objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta, divisions, prefix, verify_meta=False)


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
        with INDEX_LOCK:
            found = self.table.index.get_indexer(
                hashes if self.lots is None else hashes % self.lots
            )
        return np.asarray(np.append(self.table.to_numpy(), 0)[found], np.int32)


def split(table: pd.DataFrame, router: Router) -> list[pd.DataFrame]:
    bucket = router(table)
    order = np.argsort(bucket, kind="stable")
    cuts = np.searchsorted(bucket[order], range(1, router.buckets))
    return [table.take(rows) for rows in np.split(order, cuts)]


def _label_columns(index: pd.Index) -> list[str]:
    return [f"{LABEL}{level}" for level in range(index.nlevels)]


def _labels_as_columns(index: pd.Index) -> dict[str, Any]:
    return {name: index.get_level_values(i).array for i, name in enumerate(_label_columns(index))}


def _addressed(
    part: pd.DataFrame, source: int, route: Callable[[pd.DataFrame], Ints]
) -> pd.DataFrame:
    stamps = {SOURCE: np.int32(source), POSITION: np.arange(len(part), dtype=np.int32)}
    stamps |= _labels_as_columns(part.index) | {BUCKET: route(part)}
    return part.assign(**stamps).reset_index(drop=True)


def _by_column(parts: Sequence[Lazy], meta: pd.DataFrame, column: str, count: int) -> list[Lazy]:
    """Partition i holds the rows whose `column` is i."""
    return pieces(collect(parts, meta).set_index(column, divisions=[*range(count), count - 1]))


def _as_they_came(part: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """The order of arrival varies from run to run, so it is undone."""
    order = [part[name] for name in (POSITION, SOURCE) if name in part.columns]
    part = part.take(np.lexsort(order)).set_index(_label_columns(index))
    return part.rename_axis(index.names)


def regroup(parts: Sequence[Lazy], meta: pd.DataFrame, router: Router) -> list[Lazy]:
    """One frame per bucket, on the rows' own labels, with `SOURCE` and `POSITION` added."""
    addressed = [delayed(_addressed)(part, i, router) for i, part in enumerate(parts)]
    moved = _by_column(addressed, _addressed(meta, 0, router), BUCKET, router.buckets)
    return [delayed(_as_they_came)(part, meta.index) for part in moved]


def without_stamps(part: pd.DataFrame) -> pd.DataFrame:
    return part.drop(columns=[SOURCE, POSITION])


def stamped(part: pd.DataFrame, results: Mapping[str, NDArray[Any]]) -> pd.DataFrame:
    """Results for the rows of a regrouped frame, ready for `send_back`."""
    stamps = {name: part[name].to_numpy() for name in (SOURCE, POSITION)}
    return pd.DataFrame({**stamps, **_labels_as_columns(part.index), **results})


def send_back(
    parts: Sequence[Lazy], meta: pd.DataFrame, results: Mapping[str, NDArray[Any]], count: int
) -> list[Lazy]:
    """Stamped results as one frame per partition that they came from, in its order."""
    regrouped = _as_they_came(_addressed(meta, 0, Router([], 1)), meta.index)
    moved = _by_column(parts, stamped(regrouped, results), SOURCE, count)
    return [delayed(_as_they_came)(part, meta.index) for part in moved]
