"""The lazy Series of weights, and tying a Series to the rows of a frame or refusing to."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.base import tokenize
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.distributed import lineage
from pdcalib.distributed.partitioning.partitions import INDEX_LOCK, Lazy, collect, pieces
from pdcalib.errors import InputError

ADVICE = "Use ddf.calib.assign_weights(...), which takes rows and weights from one read."


@dataclass(frozen=True)
class FittedFrame:
    """The frame that was fitted. `assigned` gives some of its columns, and the weights by name."""

    frame: Lazy
    assigned: Callable[[str, list[Hashable]], Lazy] | None


class LazyWeights(dd.Series):
    """Remembers its frame, because Dask would align it with any other by labels alone.

    `assign` calls a value that is callable, which is the chance to check.
    """

    calib_origin: FittedFrame

    def __call__(self, rows: Lazy) -> Lazy:
        _check_same_labels(rows, self)
        frame = self.calib_origin.frame
        in_order = frame.known_divisions and not (
            lineage.order_varies(frame) or lineage.order_varies(rows)
        )
        gathered = delayed(pd.concat)(pieces(self))
        return rows.map_partitions(_look_up, gathered, in_order, meta=make_meta(self))


def _guarded(name: str) -> Callable[..., Lazy]:
    def method(self: LazyWeights, *args: Any, **options: Any) -> Lazy:
        if args and isinstance(args[0], dd.Series | dd.DataFrame):
            return getattr(dd.Series, name)(self(args[0]), *args, **options)
        derived = getattr(dd.Series, name)(self, *args, **options)
        return lazy_weights(derived, replace(self.calib_origin, assigned=None))

    return method


_OPERATORS = [f"{side}{op}" for side in ("", "r") for op in ("add", "sub", "mul", "truediv")]
for _name in [*_OPERATORS, *(f"__{op}__" for op in _OPERATORS)]:
    setattr(LazyWeights, _name, _guarded(_name))
for _name in ("astype", "clip", "fillna", "rename", "round"):
    setattr(LazyWeights, _name, _guarded(_name))


def lazy_weights(series: Lazy, origin: FittedFrame) -> Lazy:
    weights = LazyWeights(series.expr)  # type: ignore[no-untyped-call]
    weights.calib_origin = origin
    return weights


def _check_same_labels(frame: Lazy, series: Lazy) -> None:
    source = series.calib_origin.frame if isinstance(series, LazyWeights) else series
    if lineage.labels_vary(source) or lineage.labels_vary(frame):
        raise InputError(
            "The Series cannot be tied to its rows: after a merge, or a shuffle and reset_index, "
            f"Dask numbers them anew in each read. {ADVICE}"
        )
    if lineage.relabellings(frame) != lineage.relabellings(source):
        raise InputError(
            "The Series cannot be tied to its rows: a merge, reset_index or map_partitions lies "
            f"between it and this frame. {ADVICE}"
        )


def _look_up(rows: pd.DataFrame | pd.Series, weights: pd.Series, in_order: bool) -> pd.Series:
    """`in_order`: rows that share a label stand together, as they did."""
    with INDEX_LOCK:
        if weights.index.is_unique:
            return weights.reindex(rows.index)
    own = weights[weights.index.isin(rows.index)]
    if not (in_order and own.index.equals(rows.index)):
        raise InputError(f"The weights cannot be tied to their rows, whose labels repeat. {ADVICE}")
    return own


def with_weight(frame: Lazy, columns: list[Hashable], series: Lazy, name: str) -> Lazy:
    """These columns of the frame, and the Series beside them."""
    if isinstance(series, LazyWeights):
        origin = series.calib_origin
        if origin.assigned is not None and tokenize(origin.frame.expr) == tokenize(frame.expr):
            return origin.assigned(name, columns)
    elif type((own := frame.assign(**{name: series})).expr).__name__ == "Assign":
        # It was worked out from this frame, so Dask makes both from one read.
        return own[[*columns, name]]
    _check_same_labels(frame, series)
    source = series.calib_origin.frame if isinstance(series, LazyWeights) else series
    ordered = not (lineage.order_varies(frame) or lineage.order_varies(source))
    rows, weights = pieces(frame[columns]), pieces(series)
    if len(rows) != len(weights):
        raise InputError(f"The Series is not partitioned as the frame is. {ADVICE}")
    parts = [delayed(_beside)(*pair, name, ordered) for pair in zip(rows, weights, strict=True)]
    return collect(parts, make_meta(frame[columns]).assign(**{name: make_meta(series).array}))


def _beside(part: pd.DataFrame, column: pd.Series, name: str, ordered: bool) -> pd.DataFrame:
    if not (ordered and part.index.equals(column.index)):
        if not (column.index.is_unique and part.index.isin(column.index).all()):
            raise InputError(f"The Series is not partitioned as the frame is. {ADVICE}")
        column = column.reindex(part.index)
    return part.assign(**{name: column.array})
