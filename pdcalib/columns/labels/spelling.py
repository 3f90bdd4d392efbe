"""Labels as text: how they are shown, and which spellings mean the same."""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

_TOTAL_WORDS = {"total", "totals", "all", "sum", "subtotal", "grand total"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+|inf)"
_INTERVAL = re.compile(rf"([(\[]) ?({_NUMBER}) ?, ?({_NUMBER}) ?([)\]])")
_LOOKALIKES = {0x2010: "-", 0x2013: "-", 0x2014: "-", 0x2212: "-", 0x2019: "'", 0xFEFF: None}


def plain(label: object) -> Any:
    """What is left of a label once its type, case, spacing and padding are set aside."""
    if type(label) is str and label.isdecimal() and len(label) < 100:
        return int(label)
    if isinstance(label, bool | np.bool_ | int | np.integer):
        return int(label)
    if isinstance(label, float | np.floating):
        if np.isnan(label):
            return ""
        return int(label) if float(label).is_integer() else float(f"{label:.7g}")
    if label is None or label is pd.NA or label is pd.NaT:
        return ""
    if isinstance(label, dt.date):
        label = pd.Timestamp(label).isoformat(" ")
    text = _tidy(str(label)).removesuffix(" 00:00:00")
    if re.fullmatch(r"[+-]?\d+", text):
        return int(text)
    if re.fullmatch(_NUMBER, text):
        return plain(float(text))
    if ends := _INTERVAL.fullmatch(text):
        return ends[1], plain(float(ends[2])), plain(float(ends[3])), ends[4]
    return {"true": 1, "false": 0}.get(text, text)


def are_same_label(first: object, second: object) -> bool:
    """Whether two labels of one `plain` form, which is too coarse for fractions, are the same."""
    if not isinstance(plain(first), float):
        return True
    if isinstance(first, str) and isinstance(second, str):
        # As codes, "1.1" and "1.10" are the first and the tenth.
        return _tidy(first) == _tidy(second)
    left, right = (float(_tidy(str(label))) for label in (first, second))
    as_single = float(np.float32(left)), float(np.float32(right))
    return math.isclose(left, right, rel_tol=1e-14) or right == as_single[0] or left == as_single[1]


def _tidy(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).translate(_LOOKALIKES).split()).casefold()


def is_total_word(label: object) -> bool:
    return isinstance(label, str) and plain(label) in _TOTAL_WORDS


def text(label: object) -> str:
    """A label as it reads in a sentence."""
    return "<missing>" if pd.api.types.is_scalar(label) and pd.isna(label) else str(label)


def printed(label: object) -> str:
    """The label as text, without the decimals of a code or the midnight of a date."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return text(label).removesuffix(" 00:00:00") if isinstance(label, dt.datetime) else text(label)


def quoted(label: object) -> str:
    """A label as it would be typed."""
    if isinstance(label, tuple):
        return f"({', '.join(map(quoted, label))})"
    return repr(str(label)) if isinstance(label, str) else text(label)


def assignments(names: Sequence[Hashable], labels: Iterable[object]) -> str:
    """Text such as "sex=F, age=30"."""
    return ", ".join(f"{name}={text(label)}" for name, label in zip(names, labels, strict=True))


def closest(label: object, candidates: Iterable[object], likeness: float = 0.3) -> str | None:
    """The candidate that is spelt most like the label, quoted; None if none is alike enough."""
    by_text = {str(plain(candidate)): candidate for candidate in islice(candidates, 2000)}
    matches = get_close_matches(str(plain(label)), by_text, n=1, cutoff=likeness)
    return quoted(by_text[matches[0]]) if matches else None
