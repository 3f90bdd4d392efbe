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
    """A Series of weights that remembers its frame, since Dask would align it by labels alone.

    `assign` calls a value that is callable, which is the chance to check.
    """

    calib_origin: FittedFrame

    def __call__(self, rows: Lazy) -> Lazy:
        """The weights of `rows`, partitioned like them. Raises if labels cannot tie the two."""
        _check_same_labels(rows, self)
        frame = self.calib_origin.frame
        in_order = frame.known_divisions and not (
            lineage.order_varies(frame) or lineage.order_varies(rows)
        )
        gathered = delayed(pd.concat)(pieces(self))
        return rows.map_partitions(_weights_of, gathered, in_order, meta=make_meta(self))


def _guarded_method(name: str) -> Callable[..., Lazy]:
    """The Series method `name`, made to check a Dask operand, or else to keep the origin."""

    def method(self: LazyWeights, *args: Any, **options: Any) -> Lazy:
        if args and isinstance(args[0], dd.Series | dd.DataFrame):
            return getattr(dd.Series, name)(self(args[0]), *args, **options)
        derived = getattr(dd.Series, name)(self, *args, **options)
        return lazy_weights(derived, replace(self.calib_origin, assigned=None))

    return method


_OPERATORS = [f"{side}{op}" for side in ("", "r") for op in ("add", "sub", "mul", "truediv")]
for _name in [*_OPERATORS, *(f"__{op}__" for op in _OPERATORS)]:
    setattr(LazyWeights, _name, _guarded_method(_name))
for _name in ("astype", "clip", "fillna", "rename", "round"):
    setattr(LazyWeights, _name, _guarded_method(_name))


def lazy_weights(series: Lazy, origin: FittedFrame) -> LazyWeights:
    weights = LazyWeights(series.expr)  # type: ignore[no-untyped-call]
    weights.calib_origin = origin
    return weights


def _check_same_labels(frame: Lazy, series: Lazy) -> None:
    """Raise unless a label means the same row in the frame and in the Series."""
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


def _weights_of(rows: pd.DataFrame | pd.Series, weights: pd.Series, in_order: bool) -> pd.Series:
    """The weights of these rows, by label.

    Labels may repeat only if `in_order`: rows that share one stand together, as they did.
    """
    with INDEX_LOCK:
        if weights.index.is_unique:
            return weights.reindex(rows.index)
    matching = weights[weights.index.isin(rows.index)]
    if not (in_order and matching.index.equals(rows.index)):
        raise InputError(f"The weights cannot be tied to their rows, whose labels repeat. {ADVICE}")
    return matching


def with_weight(frame: Lazy, columns: list[Hashable], series: Lazy, name: str) -> Lazy:
    """A frame of these `columns`, with the Series beside them as the column `name`."""
    if isinstance(series, LazyWeights):
        origin = series.calib_origin
        if origin.assigned is not None and tokenize(origin.frame.expr) == tokenize(frame.expr):
            return origin.assigned(name, columns)
    elif lineage.is_assignment((assigned := frame.assign(**{name: series})).expr):
        # It was worked out from this frame, so Dask makes both from one read.
        return assigned[[*columns, name]]
    _check_same_labels(frame, series)
    source = series.calib_origin.frame if isinstance(series, LazyWeights) else series
    ordered = not (lineage.order_varies(frame) or lineage.order_varies(source))
    rows, weights = pieces(frame[columns]), pieces(series)
    if len(rows) != len(weights):
        raise InputError(f"The Series is not partitioned as the frame is. {ADVICE}")
    parts = [delayed(_add_column)(*pair, name, ordered) for pair in zip(rows, weights, strict=True)]
    return collect(parts, make_meta(frame[columns]).assign(**{name: make_meta(series).array}))


def _add_column(part: pd.DataFrame, column: pd.Series, name: str, ordered: bool) -> pd.DataFrame:
    """The partition with `column` added: by position if the order holds, else by label."""
    if not (ordered and part.index.equals(column.index)):
        if not (column.index.is_unique and part.index.isin(column.index).all()):
            raise InputError(f"The Series is not partitioned as the frame is. {ADVICE}")
        column = column.reindex(part.index)
    return part.assign(**{name: column.array})
