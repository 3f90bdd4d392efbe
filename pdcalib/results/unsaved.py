"""Results that have no `save` or `export`, and say what to keep in their place."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from pdcalib.errors import InputError


class _NotSavedError(InputError, AttributeError):
    """Programs may catch it as either, and `hasattr` does."""


class NotSaved:
    """A result of a kind that is not saved. `_instead` is a sentence on what to do."""

    _instead: ClassVar[str]

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in ("save", "export", "setup"):
                raise _NotSavedError(
                    f"A {type(self).__name__} cannot be saved or exported, as only a fit of a "
                    f"pandas frame can. {self._instead}"
                )
            return object.__getattribute__(self, name)
