"""Everything that the manual shows must run."""

import subprocess
import sys

import nbformat
import pytest
from manual import NOTEBOOK, PAGES, ROOT, refreshed, run_notebook

pytestmark = pytest.mark.manual

EXAMPLES = {
    "quickstart.py": ([], "4 ok"),
    "poll.py": ([], "Effective size"),
    "fielded.py": ([], "nonresponse"),
    "studies/public_file.py": (["--draws", "2"], "coverage"),
    "publish.py": (["public.csv"], "inverse factor"),
    "studies/feasibility.py": ([], "inconsistent"),
    "studies/undercount.py": ([], "enumerated"),
    "studies/followup.py": (["--blocks", "200", "--samples", "2"], "baseline"),
    "studies/intervals.py": (["--samples", "2"], "median income"),
    "studies/error_coverage.py": (["--samples", "5", "--cases", "0", "105"], "linearised"),
    "studies/share_tests.py": (["--rounds", "1", "--bases", "10"], "Power"),
    "studies/two_surveys.py": ([], "with composition"),
    "studies/two_fits.py": (["--samples", "2"], "bootstrap"),
    "studies/models_and_changes.py": (["--samples", "2"], "change in mean income"),
    "studies/weak_spots.py": (["--samples", "2"], "shortcuts"),
    "national_census.py": (["20000", "--national"], "holds to 1e-9 in 100 blocks"),
}
ON_REAL_DATA = {
    "acs_pums.py": (["acs_oregon/persons.csv.gz", "acs_oregon/housing.csv.gz"], "58677.266"),
    "studies/feasibility.py": (["acs_oregon"], "inconsistent"),
    "studies/undercount.py": (["acs_oregon"], "enumerated"),
    "synthetic_population.py": (["acs_oregon"], "62,041 households"),
    "studies/two_surveys.py": (["ce_2014q2"], "already calibrated"),
}


def run(example, arguments, folder):
    command = [sys.executable, ROOT / "examples" / example, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
@pytest.mark.parametrize("page", PAGES)
def test_code_blocks_run_and_show_their_output(page):
    assert PAGES[page].read_text("utf-8") == refreshed(page), "Run: python tests/manual.py"


@pytest.mark.parametrize("example", EXAMPLES)
def test_examples(example, tmp_path):
    arguments, expected = EXAMPLES[example]
    assert expected in run(example, arguments, tmp_path)


@pytest.mark.parametrize("example", ON_REAL_DATA)
def test_examples_on_real_data(example, data, tmp_path):
    paths, expected = ON_REAL_DATA[example]
    assert expected in run(example, [data.resolve() / path for path in paths], tmp_path)


def test_no_example_is_left_out():
    folder = ROOT / "examples"
    scripts = {path.relative_to(folder).as_posix() for path in folder.rglob("*.py")}
    assert scripts == {*EXAMPLES, *ON_REAL_DATA, "studies/data.py", "poll_data.py"}


def shown(notebook):
    return [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]


def test_the_notebook_runs_and_is_stored_with_its_outputs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    found, stored = shown(run_notebook(tmp_path)), shown(nbformat.read(NOTEBOOK, 4))
    assert sum("image/png" in data for data in found) == 1
    assert (tmp_path / "public_use.csv").exists()
    texts = [[data.get("text/plain") for data in own] for own in (found, stored)]
    assert texts[0] == texts[1], "Run: python tests/manual.py"
