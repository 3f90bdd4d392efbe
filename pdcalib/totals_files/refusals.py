"""The refusals that `read_totals` adds advice to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from pdcalib.errors import InputError


class Choice(NamedTuple):
    """An option, or its entry for a `key`, that the user must set to one of the `values`."""

    option: str
    values: Sequence[Any]
    key: Hashable = None

    @property
    def is_open(self) -> bool:
        """Whether only the user can tell, as always of what a label means."""
        return len(self.values) != 1 or self.option == "labels"


class ChoiceError(InputError):
    """The call lacks a `choice`."""

    def __init__(self, message: str, choice: Choice, **options: Any) -> None:
        super().__init__(message, **options)
        self.choice = choice


class LayoutError(InputError):
    """The table was not found as expected, so the message is to show what the file holds."""
