"""A virtual environment for each Python peer, made on first use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path(os.environ.get("PDCALIB_PEERS", Path(__file__).parents[2] / ".peers"))
VERSIONS = {
    "leafblower": "0.1.0",
    "populationsim": "0.10.0",
    "pymedm": "2.2.8",
    "rimpy": "0.5.0",
    "svy": "0.35.0",
    "weightipy": "0.4.2",
}
NEED_PYTHON_3_12 = {"pymedm", "rimpy"}


def python_3_12():
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = [*sorted(pyenv.glob("versions/3.12*/bin/python")), shutil.which("python3.12")]
    return found[0] or sys.exit("This peer needs Python 3.12.")


def peer_python(package, folder=FOLDER):
    python = folder / package / "bin/python"
    if not (python.parent / "installed").exists():
        base = python_3_12() if package in NEED_PYTHON_3_12 else sys.executable
        subprocess.run([base, "-m", "venv", python.parents[1]], check=True)
        wanted = [f"{package}=={VERSIONS[package]}", "pandas", "polars", "pyarrow"]
        subprocess.run([python, "-m", "pip", "install", "-q", *wanted], check=True)
        (python.parent / "installed").touch()
    return python
