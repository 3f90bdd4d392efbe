"""An option that matches nothing is refused or warned of, in the user's own words."""

import pytest
from calls import CALLS, LABELS, survey
from comparing import case
from pandera.errors import SchemaError

import pdcalib as pc

DF = survey()
NOTHING = "nowhere"

# Arguments that name a column, or several.
COLUMNS = """
    address among area balance_on bands base block by by_area_response by_block by_cluster_response
    by_response calibrated_to cells classes cluster column columns denominator hidden household
    household_classes index keep line_by married match means of on overall population predictors
    principal probability psu resolved responded scale selected sex sort_by strata sums survey type
    vacant values variables weight where within
"""
# Flags, numbers, choices, text to print, and objects with an entry of their own in CALLS. They
# are not looked for in the data; the contract on arguments is for them. So is `replace`, which
# provides for cells that a file may hold: one that stays unread is an error.
NOT_LOOKED_FOR = """
    across against amounts areas block_size blocks blocks_per_tract bounding census center
    covariance decimal decimals design details df distance draws drop_others dropna encoding
    estimates exp family file flag_cv flags format frac frame households interval letters level
    low_base lower margins margins_name max_cv max_factor max_iter mentions method min_base
    min_count min_n misses missing n n_jobs name negative normalize notes observed on_infeasible
    own_bases partial path person_weighted persons poisson prior_variance priority program progress
    q quantiles replace replicates return_misses rho rng round_to schema se seed sep shares
    sheet_name show shuffle single_psu size skipna solver sort sparse stat stats step steps suppress
    test thousands title tol totals_covariance town tracts trim truth unit upper weighted zones
"""
ABSENT_CLASS = {"sex": {"F": 1000, "M": 950, NOTHING: 50}}
UNMATCHED = {
    **{name: [NOTHING] for name in COLUMNS.split()},
    **{name: [] for name in NOT_LOOKED_FOR.split()},
    **{name: [{NOTHING: {"a": 1}}] for name in ["household_totals", "whole", "whole_households"]},
    **{name: [ABSENT_CLASS] for name in ["totals", "x"]},
    **{name: [(NOTHING, None)] for name in ["bounds", "weight_bounds"]},
    **{name: [["tea", NOTHING]] for name in ["items", "options"]},
    "as_missing": [[NOTHING], {"sex": [NOTHING]}, {NOTHING: ["F"]}],
    "not_asked": [[NOTHING], {"trust": [NOTHING]}, {NOTHING: [1]}],
    "nets": [{"Net": [1, NOTHING]}],
    "scores": [{1: 0, NOTHING: 100}],
    "yes": [NOTHING],
    "formula": [f"income ~ {NOTHING}", f"income ~ np.log({NOTHING})"],
    "function": [{"F": 1, NOTHING: -1}],
    "labels": [{NOTHING: "Heading"}],
    "language": [{NOTHING: "Wording"}],
    "top_code": [{NOTHING: 0.9}],
    "bottom_code": [{NOTHING: 0.1}],
    "rows": [{"F": 60, "M": 30, NOTHING: 10}],
    "tables": [[("sex", NOTHING)]],
}
# Where a name means something else, or needs other arguments beside it.
BY_CALL = {
    **{(name, "base"): [] for name in ["Question", "Grid", "Numeric", "AnyOf"]},
    **{(name, "within"): [] for name in ["Totals", "Means", "Shares", "Factors", "Agree"]},
    ("SampleDesign", "within"): [],
    ("Book", "tables"): [],
    ("Replicates", "scale"): [],
    ("Nonresponse", "classes"): [],
    ("CalibAccessor.round_table", "base"): [],
    ("CalibAccessor.labelled", "labels"): [{NOTHING: LABELS["trust"]}],
    ("CalibAccessor.read_totals", "scale"): [],
    ("CalibAccessor.read_totals", "classes"): [{"sex": NOTHING}, {NOTHING: "gender"}],
    ("CalibAccessor.read_totals", "where"): [{"gender": NOTHING}, {NOTHING: "F"}],
    ("CalibAccessor.read_totals", "labels"): [{NOTHING: {"F": "F"}}],
    **{
        (f"CalibAccessor.{name}", "columns"): [{"own": 70, "rent": 20, NOTHING: 10}]
        for name in ["adjust_table", "screen_table"]
    },
    ("CalibAccessor.draw_weights", "totals"): [pc.Totals(ABSENT_CLASS, se=5)],
    ("Shares", "x"): [{"sex": {"F": 0.5, "M": 0.4, NOTHING: 0.1}}],
    ("Means", "x"): [{"sex": {"F": 50, NOTHING: 50}}],
    ("Factors", "x"): [{"sex": {"F": 1.1, NOTHING: 1.2}}],
    ("AnyOf", "nets"): [{"Net": ["tea", NOTHING]}],
    # An order may list more classes than the sample has.
    ("Collapse", "classes"): [{NOTHING: ["F", "M"]}],
    # A class that nobody is in is theirs to report, or no fault of the frame. See the last test.
    **{
        (name, "totals"): [{NOTHING: {"a": 1}}]
        for name in [
            "CalibAccessor.diagnose",
            "DaskCalibAccessor.diagnose",
            "CalibAccessor.balance",
            "CalibAccessor.validate",
            "CalibAccessor.schema",
        ]
    },
    # A schema is for frames to come, which may hold the answer.
    ("CalibAccessor.schema", "as_missing"): [{NOTHING: ["F"]}],
}
# By argument, or by call and argument.
BESIDE = {
    "line_by": {"stat": "poverty_rate"},
    "calibrated_to": {"totals": None},
    "address": {"persons": DF},
    "by_area_response": {"area": "area"},
    "by_cluster_response": {"cluster": "area"},
    "cluster": {"by_cluster_response": "tenure"},
    "denominator": {"stat": "ratio"},
    ("CalibAccessor.tabulate", "denominator"): {"stat": "ratio", "values": "age"},
    ("CalibAccessor.tabulate", "line_by"): {"stat": "poverty_rate", "values": "age"},
    "predictors": {"cells": None},
    "sex": {"married": DF.groupby("hh")["hh"].transform("size") == 2},
    ("CalibAccessor.crosstab", "psu"): {"se": True},
    ("CalibAccessor.crosstab", "strata"): {"se": True},
    ("CalibAccessor.read_totals", "columns"): {"classes": None, "values": None},
    ("Factors", "x"): {"partial": True},
    ("Means", "x"): {"partial": True},
    ("SampleDesign", "probability"): {"population": None},
    ("Subsample", "probability"): {"strata": None},
}
CASES = [
    case(call, name, value, id=f"{call}-{name}={value}")
    for call in CALLS
    for name in call.parameters
    for value in BY_CALL.get((call.name, name), UNMATCHED.get(name, []))
]


def test_every_argument_is_classed():
    assert {name for call in CALLS for name in call.parameters} <= set(UNMATCHED)


@pytest.mark.parametrize(("call", "name", "value"), CASES)
def test_what_matches_nothing_is_told(call, name, value, tmp_path):
    # Warnings are errors in these tests.
    beside = BESIDE.get((call.name, name), BESIDE.get(name, {}))
    beside = beside | ({call.path: tmp_path / f"file{call.suffix}"} if call.path else {})
    with pytest.raises((pc.CalibError, pc.CalibWarning, SchemaError), match=NOTHING):
        call.run(DF, **beside, **{name: value})


def test_reports_show_a_class_that_nobody_is_in():
    assert DF.calib.diagnose(ABSENT_CLASS).conflicts["level"].tolist() == [NOTHING]
    assert DF.calib.balance(ABSENT_CLASS).table.loc[("sex", NOTHING), "weighted"] == 0
