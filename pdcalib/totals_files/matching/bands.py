"""Labels such as "20 to 24" as ranges of whole numbers."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from math import ceil, floor, inf, isinf
from typing import NamedTuple

from pdcalib.columns.labels.spelling import plain


class Band(NamedTuple):
    """The range from `low` up to `high`, which is left out. Nothing lies below 0."""

    low: float
    high: float

    def meets(self, other: Band) -> bool:
        return self.low < other.high and other.low < self.high

    def holds(self, other: Band) -> bool:
        return self.low <= other.low and other.high <= self.high


_UNITS = re.compile(
    r"(?<![^\W\d_])(years? of age|years? old|years?|yrs?|aged?|ages|ans?|jaar|jahren?|jahr|"
    r"-?jährige|años?|ann[io]|anos?|år|persons?|people|from|von|van|de|y)(?![^\W\d_])\.?"
    r"|[歳才세岁]"
)
_MORE = r"(?:and|or|&|et|ou|und|oder|of|en|o|e|og|eller)? ?"
_N = r"(\d+)"
_FORMS = {
    "single": _N,
    "two": rf"{_N} (?:and|&|et|und|en) {_N}",
    "range": rf"{_N} ?(?:[-~\u301c]|to|à|a|bis|til|till) ?{_N}",
    "through": rf"{_N} ?(?:through|t/m|tot en met) ?{_N}",
    "short of": rf"{_N} ?(?:(?:-|to|bis|à) ?(?:under|less than|unter|moins|<)|tot) ?{_N}",
    "under": rf"(?:under|less than|younger than|below|unter|moins|jonger dan|menos|<|lt) ?{_N}"
    rf"|{_N} ?(?:未満|미만)",
    "at most": rf"(?:<=|≤|le) ?{_N}|{_N} (?:and|or) (?:under|less|younger|below|fewer)",
    "at least": rf"(?:>=|≥|ge) ?{_N}|{_N} ?{_MORE}"
    r"(?:\+|over|older|more|above|up|plus|mehr|älter|ouder|meer|m[áa]s|più|oltre|mer|eldre|mais|以上|이상)",
    "over": rf"(?:over|more than|older than|above|über|plus|>|gt) ?{_N}",
}
_PATTERNS = {form: re.compile(pattern) for form, pattern in _FORMS.items()}


def read_bands(labels: Sequence[object]) -> list[Band | None]:
    """Each label's range, or None.

    The labels together show whether "20 to 25" leaves out its end, and "over 65" its start.
    """
    forms = list(map(_form, labels))
    known = [form for form in forms if form is not None]
    starts = {form[1] for form in known if form[0] in ("range", "at least")}
    ends = [form[2] for form in known if form[0] == "range"]
    kept = sum(end in starts for end in ends) <= sum(end + 1 in starts for end in ends)
    bands = [None if form is None else _band(*form, end_kept=kept) for form in forms]
    tops = {band.high for band in bands if band is not None}
    return [
        Band(form[1], inf)
        if form and form[0] == "over" and {form[1], form[1] + 1} & tops == {form[1]}
        else band
        for form, band in zip(forms, bands, strict=True)
    ]


def _form(label: object) -> tuple[str, float, float] | None:
    """Which of `_FORMS` the label has, with its first and last number; else None."""
    key = plain(label)
    if isinstance(key, tuple):
        opening, low, high, closing = key
        low = 0 if low < 0 else floor(low) + 1 if opening == "(" else ceil(low)
        if not isinf(high):
            high = ceil(high) if closing == ")" else floor(high) + 1
        return "short of", low, high
    words = re.sub(r"(?<=\d)[, ](?=\d{3}\b)", "", str(key).replace("_", " "))
    words = " ".join(_UNITS.sub(" ", words).split()).lstrip(".")
    for form, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(words.strip()):
            numbers = [int(digits) for digits in match.groups() if digits]
            return form, numbers[0], numbers[-1]
    return None


def _band(form: str, first: float, last: float, *, end_kept: bool) -> Band | None:
    if form == "two" and last != first + 1:
        return None
    low = 0 if form in ("under", "at most") else first + (form == "over")
    high = last if form in ("short of", "under") or (form == "range" and not end_kept) else last + 1
    high = inf if form in ("at least", "over") else high
    return Band(low, high) if low < high else None


def tiling(band: Band, pieces: Sequence[Band]) -> list[int] | None:
    """The positions of the fewest pieces that fill the band exactly, or None."""
    leaving: dict[float, list[int]] = {}
    for position, piece in enumerate(pieces):
        if band.holds(piece):
            leaving.setdefault(piece.low, []).append(position)
    paths, queue = {band.low: list[int]()}, deque([band.low])
    while queue:
        for position in leaving.get(start := queue.popleft(), []):
            if (end := pieces[position].high) not in paths:
                paths[end] = [*paths[start], position]
                queue.append(end)
    return paths.get(band.high)


def cycles(pieces: Sequence[Band]) -> list[dict[int, int]]:
    """Sums of pieces, by their signs, that must be 0: every way in which the pieces overlap."""
    touching: dict[float, list[tuple[int, int, float]]] = {}
    for position, (low, high) in enumerate(pieces):
        touching.setdefault(low, []).append((position, 1, high))
        touching.setdefault(high, []).append((position, -1, low))
    paths: dict[float, dict[int, int]] = {}
    closed, used = [], set()
    for root in touching:
        queue = deque([] if root in paths else [root])
        paths.setdefault(root, {})
        while queue:
            for position, sign, end in touching[start := queue.popleft()]:
                if position in used:
                    continue
                used.add(position)
                path = paths[start] | {position: sign}
                if end in paths:
                    back = {piece: -way for piece, way in paths[end].items() if piece not in path}
                    closed.append({o: way for o, way in path.items() if o not in paths[end]} | back)
                else:
                    paths[end] = path
                    queue.append(end)
    return closed


def widest_cover(pieces: Sequence[Band]) -> list[int]:
    """The positions of pieces that do not overlap, and that leave out as little as can be."""
    order = sorted(range(len(pieces)), key=lambda index: pieces[index].high)
    highs, best = [pieces[index].high for index in order], [(0.0, list[int]())]
    for index in order:
        width, chosen = best[bisect_right(highs, pieces[index].low)]
        widened = width + min(pieces[index].high, 1e12) - pieces[index].low
        best.append(max(best[-1], (widened, [*chosen, index])))
    return best[-1][1]
