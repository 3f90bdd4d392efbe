import subprocess
import sys

import pandas as pd

import pdcalib

FRESH = """
import sys, pandas as pd, pdcalib
assert not {"scipy.sparse", "pandera", "pdcalib.accessor"} & set(sys.modules)
assert pd.DataFrame({"x": [1, 2]}).calib.rake(4).round(6).tolist() == [2, 2]
assert "scipy.optimize" not in sys.modules
assert pdcalib.weighting.tables.Screening is pdcalib.Screening
"""


def test_nothing_is_loaded_before_it_is_used():
    subprocess.run([sys.executable, "-c", FRESH], check=True)


def test_the_names_can_be_found():
    assert set(pdcalib.__all__) <= set(dir(pdcalib))
    assert not hasattr(pdcalib, "Total")
    assert pd.DataFrame.calib is pdcalib.CalibAccessor
    assert "calib" in dir(pd.DataFrame())
