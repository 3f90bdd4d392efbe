"""Run the manual's Python blocks, and write what each prints below it.

Without arguments, it also stores the notebook's outputs.

python tests/manual.py [docs/folder/page.md ...]
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import nbformat
import pandas as pd
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "examples/raw_to_published.ipynb"
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.S | re.M)
PAGES = {
    page.relative_to(ROOT).as_posix(): page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
}
# A terminal of 100 columns.
DISPLAY = ("display.width", 100, "display.max_columns", 20)


def refreshed(name, pictures=None):
    """The text of a page, with current output. Its blocks share one namespace.

    The pictures that they save are copied to the folder `pictures`.
    """
    namespace = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], name, "exec"), namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{block[1]}\n```text\n{lines}```\n" if lines else block[1]

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*DISPLAY),
    ):
        text = BLOCK.sub(run, PAGES[name].read_text("utf-8"))
        for picture in Path().glob("*.png") if pictures else []:
            shutil.copy(picture, pictures)
    assert "pdcalib" in namespace
    return text


def run_notebook(folder):
    notebook = nbformat.read(NOTEBOOK, 4)
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    return notebook


if __name__ == "__main__":
    import pdcalib

    warnings.simplefilter("ignore", pdcalib.CalibWarning)
    for name in sys.argv[1:] or PAGES:
        PAGES[name].write_text(refreshed(name, ROOT / "docs/images"), "utf-8")
    if not sys.argv[1:]:
        os.environ.pop("MPLBACKEND", None)
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(run_notebook(folder), NOTEBOOK)
