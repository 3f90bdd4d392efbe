"""Collecting every fault in the input, so that one error can list them all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pdcalib.errors import InputError


class Faults:
    def __init__(self) -> None:
        self._found: dict[str, None] = {}

    def add(self, fault: str) -> None:
        self._found[fault] = None

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(str(error))

    def check(self) -> None:
        if len(self._found) > 1:
            listed = "\n".join(f"  - {fault}" for fault in self._found)
            raise InputError(f"The input has {len(self._found)} faults:\n{listed}")
        if self._found:
            raise InputError(next(iter(self._found)))
