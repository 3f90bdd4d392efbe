"""A result depends on the data, and not on how the frame happens to hold them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from calls import CALLS
from comparing import assert_same, case, figures, numbered_survey

READS_NO_SURVEY = ("datasets.", "Town.", "totals_schema")
# A file or a plot shows the figures of a fit or a table, and those are compared.
COMPARED = [
    call
    for call in CALLS
    if not (call.path or call.name.endswith(".plot") or call.name.startswith(READS_NO_SURVEY))
]


def result(call, df, **replaced):
    untouched = df.copy()
    outcome = figures(call.run(df, **replaced), df)
    assert df.equals(untouched)
    assert not df.attrs
    return outcome


@cache
def usual(call):
    return result(call, numbered_survey())


# These give or draw classes in the order of the categories, list a household's members in the
# order of the frame, or tell the rows that they draw apart by their index labels.
FOLLOW_AN_ORDER = {
    *[f"CalibAccessor.{name}" for name in ["compare", "round_table", "template", "public_use"]],
    *["Book", "Calibration.integer_weights", "Imputation.draw"],
    *["Allocation.synthesize", "DaskAllocation.synthesize"],
}


@pytest.mark.parametrize("call", [case(call) for call in COMPARED])
def test_row_order_index_and_dtypes_do_not_matter(call):
    df = numbered_survey().convert_dtypes()
    df = df.astype({"area": object, "hh": "uint8", "age": "int8", "psu": float})
    df = df.astype({"stratum": "category", "sex": "category"})
    if call.name in FOLLOW_AN_ORDER:
        df = df.sort_values("hh", key=lambda hh: hh.astype(int) * 37 % 96, kind="stable")
    else:
        df = df.sample(frac=1, random_state=1).set_axis(np.arange(len(df)) // 3)
        df["sex"] = df["sex"].cat.reorder_categories(["M", "F"])
    assert_same(result(call, df), usual(call))


READ_NO_WEIGHT = {
    "CalibAccessor.composition",
    "CalibAccessor.impute_nonrespondents",
    "Imputation.draw",
}
# The lines for other programs tell them to leave such rows out.
SET_ROWS_ASIDE = {"Calibration.setup"}
WEIGHTED = [call for call in COMPARED if call.name not in READ_NO_WEIGHT | SET_ROWS_ASIDE]


@pytest.mark.filterwarnings("ignore:The inverse factor is NaN")
@pytest.mark.parametrize("call", [case(call) for call in WEIGHTED])
def test_rows_of_weight_0_do_not_matter(call):
    df = numbered_survey()
    # Copies of households, in the same PSUs, with amounts that would be noticed.
    added = df[df["hh"] % 8 == 0].eval("hh = hh + 100 \n row = row + 1000 \n income = 1e6")
    padded = result(call, pd.concat([df, added.assign(w=0.0)], ignore_index=True))
    of_added = {key for key in padded if "row" in key[:-2] and key[-2] >= 1000}
    if call.name == "CalibAccessor.allocate":
        of_added = {key for key in padded if key[1] >= 100 and padded[key] == 0}
    assert_same({key: padded[key] for key in padded.keys() - of_added}, usual(call))


# The arguments under which a call gives shares, means or tests. The others give counts or weights,
# or print weighted bases.
SCALE_FREE = {
    **{f"CalibAccessor.{name}": {} for name in ["estimate", "compare", "independence", "tabulate"]},
    **{f"CalibAccessor.{name}": {} for name in ["covariance", "contrast", "glm", "describe"]},
    **{name: {} for name in ["Question", "Grid", "Numeric", "AnyOf", "Suppress"]},
    **{name: {} for name in ["Totals", "Means", "Shares", "Factors", "Agree"]},
    **{name: {} for name in ["Eligibility", "Nonresponse", "Subsample", "Calibrate"]},
    **{name: {} for name in ["Replicates", "Replicates.apply", "WeightDraws"]},
    **{name: {} for name in ["CalibAccessor.balance", "Allocation.estimate"]},
    "CalibAccessor.crosstab": {"normalize": "columns", "se": True},
    "DaskCalibAccessor.crosstab": {"normalize": "columns"},
    "SampleDesign": {"population": None},
    # The totals set the scale of these weights.
    **{f"{kind}CalibAccessor.rake": {} for kind in ["", "Dask"]},
}


@pytest.mark.parametrize("call", [case(call) for call in COMPARED if call.name in SCALE_FREE])
def test_shares_do_not_depend_on_the_scale_of_the_weights(call):
    df, replaced = numbered_survey(), SCALE_FREE[call.name]
    expected = result(call, df, **replaced) if replaced else usual(call)
    assert_same(result(call, df.assign(w=df["w"] / 5000), **replaced), expected)
