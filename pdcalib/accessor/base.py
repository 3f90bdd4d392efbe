"""What the methods of every topic share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

from pdcalib.fitting.options import FitArguments

Arguments = TypeVar("Arguments")

# The methods that take most options of `fit`, on pandas or on Dask.
_FITTING = {"rake", "fit", "diagnose", "validate", "schema", "allocate", "assign_weights"}
_FITTING |= {"adjust_table", "adjust_undercount", "draw_undercount", "draw_weights"}
_FIT_OPTIONS = {field.name for field in fields(FitArguments)} - {"hint_shares", "keep_level"}
_FIT_OPTIONS |= {"steps", "design", "replicates"}


class FrameMethods:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame


def packed(
    kind: type[Arguments], arguments: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> Arguments:
    """The dataclass `kind`, from a method's `locals()` and any `**options`."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names if name in arguments}, **(options or {}))


def refer_to_fit(method: str, keyword: str) -> str:
    """A sentence that says so if `keyword`, which `method` lacks, is an option of `fit`, or ""."""
    if (method, keyword) == ("allocate", "by"):
        return "by= cannot be used, as its areas are zones=."
    if method in _FITTING and keyword in _FIT_OPTIONS:
        return "That is an option of df.calib.fit on a pandas frame."
    return ""
