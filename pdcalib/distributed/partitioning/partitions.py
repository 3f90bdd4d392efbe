"""Running pandas code on each partition, and choosing the partition of a row."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdcalib.arrays import Ints
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import plain
from pdcalib.errors import CalibWarning, warning_sink

# Dask's collections and delayed values, which carry no useful types.
Lazy = Any
Hashes = NDArray[np.uint64]

# pandas builds an index's hash table on first use, and threads that share the index race for it.
INDEX_LOCK = threading.Lock()
# The name of one of Dask's expression classes. It is internal, so a test checks it.
_CATEGORIZE = "Categorize"


def pieces(frame: Lazy) -> list[Lazy]:
    """The partitions as delayed frames, as they stand: Dask's full optimiser might fuse some."""
    # Simplifying a choice of columns after `categorize` makes Dask lose that choice.
    categorized = any(type(step).__name__ == _CATEGORIZE for step in frame.expr.walk())
    return list((frame if categorized else frame.simplify()).to_delayed(optimize_graph=False))


def collect(
    parts: Sequence[Lazy], meta: Any, divisions: Any = None, prefix: str | None = None
) -> Lazy:
    """The delayed parts as one Dask frame or Series, with their types unchanged."""
    # Dask would otherwise turn every column of objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta, divisions, prefix, verify_meta=False)


def forwarding_warnings(work: Callable[..., Any], *args: Any) -> Any:
    """What `work` returns, with its warnings passed from a cluster's worker on to the client."""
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
    """A hash of each row's `names`, equal for labels that the fit would match, like 1 and "01"."""
    hashes = np.zeros(len(frame), np.uint64)
    for name in names:
        coded = encode_column(frame[name])
        if isinstance(coded.labels.dtype, np.dtype) and coded.labels.dtype.kind in "iu":
            by_label = pd.util.hash_array(coded.labels.to_numpy().astype(np.int64))
        else:
            labels = [plain(label) for label in coded.labels]
            whole = np.array([type(v) is int and abs(v) < 2**63 for v in labels], bool)
            by_label = pd.util.hash_array(np.array([str(label) for label in labels], object))
            by_label[whole] = pd.util.hash_array(np.array(list(compress(labels, whole)), np.int64))
        hashes = hashes * np.uint64(1_000_003) + by_label[coded.codes]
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
        keys = hashes if self.lots is None else hashes % self.lots
        with INDEX_LOCK:
            position = self.table.index.get_indexer(keys)
        # An unknown key goes to a bucket that has rows: one without would pass over its totals.
        spare = self.table.min() if len(self.table) else 0
        return np.asarray(np.append(self.table.to_numpy(), [spare])[position], np.int32)


def rows_by_bucket(bucket: Ints, count: int) -> list[Ints]:
    """The positions of the rows in each of `count` buckets, in their order."""
    # numpy sorts 16-bit numbers in linear time.
    order = np.argsort(bucket.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(bucket, minlength=count))[:-1])


def split(table: pd.DataFrame, router: Router) -> list[pd.DataFrame]:
    """The table's rows for each of the router's buckets."""
    return [table.take(rows) for rows in rows_by_bucket(router(table), router.buckets)]
