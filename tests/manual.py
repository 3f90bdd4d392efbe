"""Run the manual's Python blocks, and write what each prints below it.

python tests/manual.py
"""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.S | re.M)
PAGES = {
    page.name: page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
}
# Their blocks run, but do not show their output. Add no page to this list.
WITHOUT_OUTPUT = {
    "dask.md",
    "designs.md",
    "gls.md",
    "imputation.md",
    "infeasible.md",
    "input.md",
    "publishing.md",
    "tables.md",
    "totals.md",
    "validation.md",
    "zones.md",
}
# A terminal of 100 columns.
DISPLAY = ("display.width", 100, "display.max_columns", 20)


def refreshed(name):
    """The text of a page, with current output. Its blocks share one namespace."""
    namespace = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], name, "exec"), namespace)
        if name in WITHOUT_OUTPUT:
            return block[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{block[1]}\n```text\n{lines}```\n" if lines else block[1]

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*DISPLAY),
    ):
        text = BLOCK.sub(run, PAGES[name].read_text("utf-8"))
    assert "pdcalib" in namespace
    return text


if __name__ == "__main__":
    import pdcalib

    warnings.simplefilter("ignore", pdcalib.CalibWarning)
    for name in PAGES.keys() - WITHOUT_OUTPUT:
        PAGES[name].write_text(refreshed(name), "utf-8")
