"""Remembering one result, for as long as it is asked for with the same arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")

# With more entries than this the work outweighs what is saved, and the copies would be large.
MOST_ENTRIES_KEPT = 2_000_000


class LastResult(Generic[Result]):
    """The last result of some work, with a copy of all that it follows from.

    The arrays are compared entry by entry, so an edit to a frame cannot leave it out of date.
    Threads may share it. A result must not hold a view of a user's column.
    """

    def __init__(self) -> None:
        self._last: tuple[list[NDArray[Any]], Result] | None = None

    def get(self, arrays: Sequence[NDArray[Any]], work: Callable[[], Result]) -> Result:
        last = self._last
        if last and len(last[0]) == len(arrays) and all(map(np.array_equal, last[0], arrays)):
            return last[1]
        result = work()
        if sum(array.size for array in arrays) <= MOST_ENTRIES_KEPT:
            self._last = [array.copy() for array in arrays], result
        return result
