"""What the steps behind a Dask frame mean for the order and the labels of its rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from dask.base import tokenize
from dask.dataframe.dispatch import make_meta

from pdcalib.distributed.partitioning.partitions import Lazy

# The prefix of our own results whose order varies, since Dask cannot show their steps.
_UNORDERED = "calib-unordered"

# Parts of the names of Dask's expression classes. These are internal, so a test checks each.
_NUMBERING = ("Merge", "Join", "ResetIndex")
_SHUFFLING = ("Shuffle", "P2P")
_MAPPING = ("MapPartitions",)
# Whole names: of a class, and of two operands.
_ASSIGN = "Assign"
_PREFIX, _IGNORE_INDEX = "prefix", "ignore_index"


def _operand(step: Any, name: str) -> object:
    """The step's argument of this name, or None if it takes none."""
    try:
        return step.operand(name)
    except ValueError:
        return None


def _is_kind(step: Any, kinds: tuple[str, ...]) -> bool:
    """Whether the name of the step's class contains one of `kinds`."""
    return any(kind in type(step).__name__ for kind in kinds)


def is_assignment(step: Any) -> bool:
    """Whether the step adds columns to a frame without having to align them."""
    return type(step).__name__ == _ASSIGN


def _numbers_rows(step: Any) -> bool:
    """Whether the step may give the rows new labels, counting from 0."""
    marked = _operand(step, _PREFIX) == _UNORDERED
    return marked or _is_kind(step, _NUMBERING) or _operand(step, _IGNORE_INDEX) is True


def order_varies(frame: Lazy) -> bool:
    """Whether two reads may give the rows in different orders, as after a shuffle."""
    return any(
        _is_kind(step, _SHUFFLING) or _operand(step, _PREFIX) == _UNORDERED
        for step in frame.expr.lower_completely().walk()
    )


def labels_vary(frame: Lazy) -> bool:
    """Whether rows were numbered in an order that varies, so that a label means nothing."""
    unnamed = None in make_meta(frame).index.names
    return unnamed and any(map(_numbers_rows, frame.expr.walk())) and order_varies(frame)


def same_column(first: Lazy, second: Lazy, name: Hashable) -> bool:
    """Whether the same steps made the column in both frames."""
    return tokenize(first[name].expr.simplify()) == tokenize(second[name].expr.simplify())


def prefix_after(frame: Lazy) -> str | None:
    """The task prefix for a result with this frame's rows: a mark if their order varies."""
    return _UNORDERED if order_varies(frame) else None


def relabellings(frame: Lazy) -> set[str]:
    """The tokens of the steps that may have handed labels to other rows."""
    steps, waiting = {}, [frame.expr]
    while waiting:
        if (name := tokenize(step := waiting.pop())) not in steps:
            steps[name] = step
            # The rows of a frame keep their labels, wherever a new column came from.
            waiting += [step.frame] if is_assignment(step) else step.dependencies()
    return {n for n, s in steps.items() if _numbers_rows(s) or _is_kind(s, _MAPPING)}
