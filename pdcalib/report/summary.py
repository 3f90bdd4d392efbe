"""The summary of a fit, as text and as one self-contained HTML page."""

from __future__ import annotations

from base64 import b64encode
from dataclasses import dataclass, replace
from html import escape
from io import BytesIO
from textwrap import fill, indent

import pandas as pd

from pdcalib.errors import number
from pdcalib.report.display import Card, html_list, html_table, text_table, verbatim
from pdcalib.report.plots import AgreementData, PlotData, draw

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 62em; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: 0.3em }
h3 { margin: 1.6em 0 0.4em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 1.4em 0.2em 0; border-bottom: 1px solid #e2e6ea }
thead th { border-bottom-color: #1c2430 }
img { max-width: 100%; margin-top: 1.6em }
"""


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `Calibration.summary` returns. Print it, or read its parts.

    Attributes
    ----------
    design_effect, base_design_effect : float
        Kish's n Σw² / (Σw)², of the weights and of the base weights, over the units.
    effective_sample_size : float
    margins : DataFrame
        Per margin, how many totals are not met, and the worst relative gaps.
    totals : DataFrame
        Up to 40 totals before and after: those not met, then those that moved most.
    extremes : DataFrame
        The units with the five highest and five lowest factors.
    notes : list of str
        Remedies used, warnings given, and labels that were matched loosely.
    steps : DataFrame or None
        The base weights and what each step made of them, if `steps=` was given.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> fit = df.calib.fit({"sex": {"F": 45, "M": 45}})
    >>> summary = fit.summary()
    >>> round(summary.design_effect, 2), round(summary.effective_sample_size, 2)
    (1.33, 3.0)
    """

    card: Card
    design_effect: float
    base_design_effect: float
    effective_sample_size: float
    margins: pd.DataFrame
    totals: pd.DataFrame
    extremes: pd.DataFrame
    notes: list[str]
    steps: pd.DataFrame | None = None

    @property
    def efficiency(self) -> float:
        """The weighting efficiency: the effective sample size as a share of the units."""
        return 1 / self.design_effect

    def _headline(self) -> Card:
        """The card, with the design effect, the effective sample size and the efficiency."""
        effect = f"{self.design_effect:.3f} (base weights: {self.base_design_effect:.3f})"
        size = number(round(self.effective_sample_size, 1))
        facts = {"Kish design effect": effect, "Effective sample size": size}
        facts["Weighting efficiency"] = f"{self.efficiency:.1%}"
        return replace(self.card, facts=self.card.facts | facts)

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables that have rows, by title."""
        count, shown = int(self.margins["totals"].sum()), len(self.totals)
        which = "" if shown == count else f" ({shown} of {count:,}: not met, or moved most)"
        gaps = {name: self.margins[name].map("{:.2%}".format) for name in self.margins.columns[-2:]}
        tables = {
            "Steps": self.steps,
            "Margins": self.margins.assign(**gaps),
            f"Totals before and after{which}": self.totals,
            "Most extreme factors": self.extremes,
        }
        return {title: table for title, table in tables.items() if table is not None and len(table)}

    def __repr__(self) -> str:
        parts = [self._headline().text()]
        if self.notes:
            notes = (
                fill(note, 100, initial_indent="  - ", subsequent_indent="    ")
                for note in self.notes
            )
            parts.append("\n".join(["Remedies and notes", *notes]))
        for title, table in self._tables().items():
            parts.append(f"{title}\n{indent(text_table(table), '  ')}")
        return "\n\n".join(parts)

    def _html(self, figure: str) -> str:
        notes = f"<h3>Remedies and notes</h3>{html_list(self.notes)}" if self.notes else ""
        titled = self._tables().items()
        tables = "".join(f"<h3>{escape(title)}</h3>{html_table(table)}" for title, table in titled)
        return verbatim(self._headline().html() + notes + figure + tables)

    def _repr_html_(self) -> str:
        return self._html("")


def _picture(data: PlotData | AgreementData) -> str:
    """The figure as an inline `<img>`, or a note if matplotlib is missing."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "<p>The figure is left out: it needs matplotlib, from the extra 'plot'.</p>"
    image = BytesIO()
    draw(Figure(), data).savefig(image, format="png", dpi=140, metadata={"Software": None})
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return f'<img alt="{data.caption}" src="{source}">'


def report_page(summary: Summary, data: PlotData | AgreementData) -> str:
    """The report as an HTML page."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Weighting report</title><style>{_STYLE}</style></head>"
        f"<body><h1>Weighting report</h1>{summary._html(_picture(data))}</body></html>\n"  # noqa: SLF001
    )
