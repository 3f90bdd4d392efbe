"""The summary and its figure as one self-contained HTML page."""

from __future__ import annotations

from base64 import b64encode
from io import BytesIO
from os import PathLike
from pathlib import Path

from pdcalib.report.plots import AgreementData, PlotData, draw
from pdcalib.report.summary import Summary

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


def _picture(data: PlotData | AgreementData) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "<p>The figure is left out: it needs matplotlib, from the extra 'plot'.</p>"
    image = BytesIO()
    draw(Figure(), data).savefig(image, format="png", dpi=140, metadata={"Software": None})
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return f'<img alt="{data.caption}" src="{source}">'


def report_page(
    summary: Summary, data: PlotData | AgreementData, path: str | PathLike[str] | None
) -> str | None:
    """Written to `path`, or else returned."""
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Weighting report</title><style>{_STYLE}</style></head>"
        f"<body><h1>Weighting report</h1>{summary._html(_picture(data))}</body></html>\n"  # noqa: SLF001
    )
    if path is None:
        return page
    Path(path).write_text(page, encoding="utf-8")
    return None
