import subprocess
import sys

import pandas as pd
import pytest

import pdcalib

CLASH = """
import pandas as pd
pd.api.extensions.register_dataframe_accessor("calib")(lambda frame: None)
import pdcalib
"""
EXTRAS = """
import sys, pandas as pd, pdcalib
assert pd.DataFrame({"x": [1, 2]}).calib.rake(4).round(6).tolist() == [2, 2]
unused = {"docx", "matplotlib", "openpyxl", "scipy.optimize", "tqdm", "xlsxwriter"}
assert not unused & set(sys.modules), unused & set(sys.modules)
"""


@pytest.mark.extended
def test_pandas_warns_of_another_accessor_of_the_same_name():
    done = subprocess.run([sys.executable, "-c", CLASH], capture_output=True, text=True, check=True)
    assert "overriding a preexisting attribute" in done.stderr


def test_extras_are_not_loaded_before_they_are_used():
    subprocess.run([sys.executable, "-c", EXTRAS], check=True)


def test_the_names_can_be_found():
    assert set(pdcalib.__all__) <= set(dir(pdcalib))
    assert not hasattr(pdcalib, "Total")
    assert pd.DataFrame.calib is pdcalib.CalibAccessor
    assert "calib" in dir(pd.DataFrame())
