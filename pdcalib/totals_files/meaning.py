"""What the numbers of a table are: counts, shares, thousands, or totals of a column."""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_numeral
from pdcalib.errors import InputError
from pdcalib.margins.stated import SHARE_TOLERANCE
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.entries import Entries
from pdcalib.totals_files.cells.notes import Notes
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.refusals import LayoutError


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({pattern})(?![a-z])", re.IGNORECASE)


SHARE_WORD = _words(r".*%.*|per ?cent\w*|prozent|anteil|pct|shares?|prop|proportions?|fractions?")
COUNT_WORD = _words(r"totals?|counts?|number|population|freq\w*|n|weights?|anzahl")
_MEAN_WORD = _words("mean|average|avg|median|mittelwert")
PERIOD = re.compile(r"(\d\d?[./]\d\d?[./])?(19|20)\d\d([-/ ]?[a-z]\w{0,8}|[-/]\d\d(\d\d|-\d\d)?)?")
TIME_OR_UNIT = re.compile(
    r"year|time(.period)?|period\w*|date|quarter|month|jahr|zeit|année|año|ann?o|år|jaar|tid|"
    r"ref\w*.?(year|date|period)|units?(.*measure|.mult\w*)?|scalar.factor|uom|measure|"
    r"einheit|unité|unidad",
    re.IGNORECASE,
)
UNIT = re.compile(
    rf"{SHARE_WORD.pattern}|persons?|number|count|thousands?|nr|pc|ths", re.IGNORECASE
)
_THOUSANDS = re.compile(
    r"thousand|mill?i[oó]n|milh[aoõ]|tausend|millier|miglia[ia]|tusen|duizend|tuhat|\bmiles de\b|"
    r"\ben miles\b|\bmil\b|\btys\.|千人|천 ?명|\bths(?![a-z])|"
    r"(?<![\d,. ])\s*['\u2019]?000s?\b|\b1[,. ]?000s?\b(?![-\d,.])",
    re.IGNORECASE,
)
_ROWS_AROUND = 20


def note_thousands(table: Entries, notes: Notes) -> None:
    """Note a unit such as "thousands" in a title, a heading, a column or a footnote."""
    levels = table.labels.values()
    labels = {label for level in levels for label in compress(level.distinct, level.in_use)}
    for sheet, grid in enumerate(table.grids):
        rows = table.places[table.places[:, 0] == sheet, 1]
        if not len(rows):
            continue
        above = range(max(rows.min() - _ROWS_AROUND, 0), rows.min() + 1)
        around = [*above, *range(rows.max(), min(rows.max() + _ROWS_AROUND, len(grid.cells)))]
        for row in around:
            for column, cell in enumerate(grid.cells[row, : _ROWS_AROUND * 5]):
                has_unit = isinstance(cell, str) and _THOUSANDS.search(cell)
                if has_unit and not (cell in labels or is_numeral(cell)):
                    notes.add(
                        f"did not scale the numbers, although {grid.address(row, column)} says "
                        f"{cell[:80]!r}. If that is their unit, pass scale=."
                    )
                    return


def look_like_shares(totals: pd.Series, table: Entries, left_out: float, notes: Notes) -> bool:
    """Whether the totals are headed as shares, or sum to 1 or 100, in all or by a variable.

    Counts can sum to 100 too, so a sum shows it only for fractions, or for a list of targets.
    """
    if any(map(SHARE_WORD.search, table.captions)):
        return True
    levels = range(totals.index.nlevels) if totals.index.nlevels > 1 else []
    sums = [totals.groupby(level=level, observed=True).sum().to_numpy() for level in levels]
    sums.append(np.array([totals.sum() + left_out]))
    counted = any(map(COUNT_WORD.search, table.captions))
    fractions = bool((totals % 1 != 0).any())
    for whole, possible in ((1, fractions), (100, (fractions or table.listed) and not counted)):
        add_up = (np.allclose(summed, whole, rtol=SHARE_TOLERANCE, atol=0) for summed in sums)
        if possible and any(add_up):
            if whole == 100:
                notes.assume("targets that sum to 100 for percentages")
            return True
    return False


def totalled_column(
    captions: list[str], place: str, taken: list[Hashable], clues: Clues, arguments: FileArguments
) -> Hashable | None:
    """The numeric column of the data that the numbers are sums of, if they are not counts."""
    heading = quoted(" ".join(captions[:4]))
    if arguments.amounts is False:
        return None
    if _MEAN_WORD.search(" ".join(captions)):
        raise (InputError if arguments.classes else LayoutError)(
            f"The numbers under {heading} at {place} seem to be means. Read them with pandas, and "
            "pass Means(...). If they are counts, pass amounts=False."
        )
    words = [word for caption in captions for word in re.split(r"[^\w]+", caption) if len(word) > 2]
    named = [name for name in map(clues.name, [*captions, *words]) if name is not None]
    amounts = (name for name in named if name not in taken and clues.is_amount(name))
    name = next((n for n in amounts if arguments.amounts or not COUNT_WORD.fullmatch(str(n))), None)
    if arguments.amounts and name is None:
        raise InputError(
            f"amounts=True, but {heading} at {place} names no numeric column of the data."
        )
    if arguments.amounts is None and name is not None:
        raise InputError(
            f"The numbers under {heading} at {place} could be counts, or totals of the column "
            f"{quoted(name)}. Pass amounts=False or amounts=True."
        )
    return name
