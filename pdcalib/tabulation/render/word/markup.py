"""Runs and paragraphs as WordprocessingML. Whatever comes from the user is escaped here.

python-docx builds a document element by element, which takes ten times as long as parsing it.
"""

from __future__ import annotations

import re
from html import escape

from pdcalib.tabulation.render.model import printable

BOLD, ITALIC, KEEP_WITH_NEXT = "<w:b/>", "<w:i/>", "<w:keepNext/>"

_BREAKS = {"\t": "<w:tab/>", "\n": "<w:br/>", "\r": "<w:br/>"}
_AT_BREAKS = re.compile("([\t\n\r])")


def twips(points: float) -> int:
    """The length in twentieths of a point."""
    return round(20 * points)


def size(points: float) -> str:
    return f'<w:sz w:val="{2 * points:.0f}"/>'


def color(rgb: str) -> str:
    return f'<w:color w:val="{rgb}"/>'


def aligned(side: str) -> str:
    return f'<w:jc w:val="{side}"/>'


def spacing(**points: float) -> str:
    """The room `before` or `after` a paragraph."""
    sides = "".join(f' w:{side}="{twips(room)}"' for side, room in points.items())
    return f"<w:spacing{sides}/>"


def run(text: str, looks: str = "") -> str:
    """A run of text. Word requires `looks` in the order font, bold, italic, colour, size."""
    content = "".join(map(_piece, _AT_BREAKS.split(printable(text))))
    return f"<w:r><w:rPr>{looks}</w:rPr>{content}</w:r>" if looks else f"<w:r>{content}</w:r>"


def _piece(text: str) -> str:
    if not text or text in _BREAKS:
        return _BREAKS.get(text, "")
    kept = ' xml:space="preserve"' if text != text.strip() else ""
    return f"<w:t{kept}>{escape(text, quote=False)}</w:t>"


def paragraph(runs: str, form: str) -> str:
    return f"<w:p><w:pPr>{form}</w:pPr>{runs}</w:p>"
