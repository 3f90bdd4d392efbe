"""Short displays, as text and as HTML. Whatever comes from the user is escaped here."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import pandas as pd

from pdcalib.errors import number


def say_counts(counts: dict[str, int]) -> str:
    """The counts as a phrase, such as "12 ok, 1 repaired"."""
    return ", ".join(f"{count:,} {word}" for word, count in counts.items())


@dataclass(frozen=True)
class Card:
    """A short display: a title, a table of named facts, and lines of text below."""

    title: str
    facts: dict[str, str]
    lines: list[str]

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        return "\n  ".join([self.title, *facts, *self.lines])

    def html(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        title = f"<p><strong>{escape(self.title)}</strong></p>"
        return verbatim(f"{title}<table>{rows}</table>{html_list(self.lines)}")


def verbatim(html: str) -> str:
    """The HTML, wrapped so that a notebook does not typeset dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def html_list(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>" if lines else ""


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each cell as text: floats to six digits, and missing values blank."""

    def cell(value: object) -> str:
        if value is None or value is pd.NA or value != value:
            return ""
        return number(value, 6) if isinstance(value, float) else str(value)

    return frame.astype(object).map(cell)


def text_table(frame: pd.DataFrame) -> str:
    return str(_as_text(frame).to_string(index=False))


def html_table(frame: pd.DataFrame) -> str:
    sides = [
        "right" if dtype.kind in "fiu" or str(name).startswith("worst gap") else "left"
        for name, dtype in frame.dtypes.items()
    ]

    def row(tag: str, cells: Iterable[object]) -> str:
        tagged = (
            f'<{tag} style="text-align:{side}">{escape(str(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row("td", cells) for cells in _as_text(frame).to_numpy())
    return f"<table><thead>{row('th', frame.columns)}</thead><tbody>{body}</tbody></table>"
