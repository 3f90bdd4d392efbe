"""What the methods of every topic share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

Arguments = TypeVar("Arguments")


class FrameMethods:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame


def packed(
    kind: type[Arguments], arguments: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> Arguments:
    """The dataclass `kind`, from a method's `locals()` and any `**options`."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names if name in arguments}, **(options or {}))
