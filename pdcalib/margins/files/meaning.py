"""Which column of numbers holds the totals, and what those are totals of."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pdcalib.columns.numerals import read_numbers
from pdcalib.columns.spelling import plain, quoted
from pdcalib.errors import InputError, some
from pdcalib.margins.files.clues import Clues
from pdcalib.margins.files.found import Hints, Notes
from pdcalib.margins.files.grids import Grid, Percent


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({pattern})(?![a-z])", re.IGNORECASE)


SHARE_WORD = _words(r".*%.*|per ?cent\w*|prozent|anteil|pct|shares?|prop|proportions?|fractions?")
COUNT_WORD = _words(r"totals?|counts?|number|population|freq\w*|n|weights?|anzahl")
_MEAN_WORD = _words("mean|average|avg|median|mittelwert")
_THOUSANDS = re.compile(
    r"thousand|million|tausend|(?<!\d)['\u2019]?000s?\b|\b1[,. ]?000", re.IGNORECASE
)


def choose_values(
    grid: Grid, captions: dict[int, list[str]], body: Sequence[int], hints: Hints, notes: Notes
) -> int:
    """Beside counts, their own percentages are only a convenience."""

    def is_share(column: int) -> bool:
        cells = [grid.rows[row][column] for row in body]
        signs = any(isinstance(c, Percent) or str(c).endswith("%") for c in cells)
        return signs or any(map(SHARE_WORD.search, captions[column]))

    chosen = columns = list(captions)
    if hints.values is not None:
        chosen = [c for c in columns if plain(hints.values) in map(plain, captions[c])]
    elif len(columns) > 1:
        shares, counts = ([c for c in columns if is_share(c) == kind] for kind in (True, False))
        if hints.shares is not None:
            chosen = (shares if hints.shares else counts) or columns
        elif len(counts) == 1 and all(_in_step(grid, body, counts[0], own) for own in shares):
            chosen = counts
    names = {column: quoted(" ".join(own)) for column, own in captions.items()}
    if len(chosen) != 1:
        problem = "could each hold the totals" if chosen else f"lack {quoted(hints.values)}"
        raise InputError(
            f"The columns of numbers from {grid.address(body[0], columns[0])} on, "
            f"{some(names.values(), len(names), 8)}, {problem}. Name one as values=. If they are "
            "the classes of a variable, name that as columns=, and spell them as the data do."
        )
    for column in columns:
        if column != chosen[0]:
            notes.skip(f"the column {names[column]}")
    return chosen[0]


def _in_step(grid: Grid, body: Sequence[int], counts: int, shares: int) -> bool:
    """Whether neighbouring rows stand in one ratio in both, but for rounding and new groups."""
    pairs = [(grid.rows[row][counts], grid.rows[row][shares]) for row in body]
    cells = [str(c).removesuffix("%") for pair in pairs if None not in pair for c in pair]
    for point in (".", ","):
        try:
            count, share = (
                read_numbers(pd.Series(cells, dtype=object), "", [f"0{point}5"])[0].reshape(-1, 2).T
            )
        except InputError:
            continue
        rounding = 0.55 if share.max(initial=0) > 1 else 0.0055
        apart = np.abs(share[1:] * count[:-1] - share[:-1] * count[1:])
        if np.sum(apart <= rounding * (count[1:] + count[:-1])) >= max(0.45 * len(apart), 1):
            return True
    return False


def totalled(
    captions: list[str], place: str, taken: list[Hashable], clues: Clues, hints: Hints, notes: Notes
) -> Hashable | None:
    """The numeric column of the data that the numbers are sums of, if they are not counts."""
    heading = quoted(" ".join(captions))
    if _THOUSANDS.search(heading):
        notes.take(f"the numbers under {heading} as they stand, without scaling them")
    if hints.amounts is False:
        return None
    if _MEAN_WORD.search(heading):
        raise InputError(
            f"The numbers under {heading} at {place} seem to be means. Read them with pandas, and "
            "pass Means(...). If they are counts, pass amounts=False."
        )
    words = [
        *captions,
        *(word for own in captions for word in re.split(r"[^\w]+", own) if len(word) > 2),
    ]
    named = (name for name in map(clues.name, words) if name is not None and name not in taken)
    name = next(
        (
            name
            for name in named
            if clues.is_amount(name) and (hints.amounts or not COUNT_WORD.fullmatch(str(name)))
        ),
        None,
    )
    if hints.amounts and name is None:
        raise InputError(
            f"amounts=True, but {heading} at {place} names no numeric column of the data."
        )
    if hints.amounts is None and name is not None:
        raise InputError(
            f"The numbers under {heading} at {place} could be counts, or totals of the column "
            f"{quoted(name)}. Pass amounts=False or amounts=True."
        )
    return name
