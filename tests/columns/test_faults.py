import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandera.errors import SchemaErrors

import pdcalib
from pdcalib import Borrow, Collapse, InputError, Means, Pool, Shares, Totals

SEX = {"sex": {"F": 6, "M": 7}}


def changed(frame, column, row, value):
    return frame.assign(**{column: [value if i == row else v for i, v in enumerate(frame[column])]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("hh", 3, None), r"household='hh' is missing in 1 row \(3\)"),
        (("sex", 2, None), r"'sex' is missing in 1 row \(2\).*missing=.keep.*missing class"),
        (("sex", 2, "X"), r"'sex' has no total for 'X', in 1 row \(2\)"),
        (("w", 2, -1), r"weight='w' is negative in 1 row \(2\)"),
        (("w", 2, np.inf), r"weight='w' is infinite in 1 row \(2\)"),
        (("w", 2, np.nan), r"weight='w' is missing in 1 row \(2\)"),
        (("w", 2, "heavy"), r"weight='w' is not numeric in 1 row \(2\): 'heavy'"),
        (("w", 1, 9), r"weight='w' varies within 1 household \(hh 1\), in 1 row \(1\)"),
        (("tenure", 1, "rent"), r"'tenure' varies within 1 household \(hh 1\)"),
    ],
)
def test_faulty_microdata(people, change, message):
    with pytest.raises(InputError, match=message):
        changed(people, *change).calib.rake(
            SEX, household="hh", weight="w", household_totals={"tenure": {"own": 4, "rent": 4}}
        )


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ({"sx": {"F": 1}}, "no column 'sx'. Did you mean 'sex'"),
        ({"sex": {"F": -1, "M": np.inf}}, r"infinite for \(sex=M\), and negative for \(sex=F\)"),
        ({"sex": {"F": "many", "M": 1}}, "not numeric.*'many'"),
        (pd.Series([1, 2, 3], pd.Index(list("FMF"), name="sex")), r"repeated for \(sex=F\)"),
        (
            {("sex", "tenure"): {("F", "own"): 1, ("M", "rent"): 2}},
            r"no total for \(sex=F, tenure=rent\)",
        ),
        (pd.Series({"F": 1, "M": 2}), "named after columns"),
        (pd.DataFrame({"sex": ["F", "M"], "n": [1, 2]}), "column 'total'"),
        ({"sex": 5}, "not numeric"),
        ({"sex": Shares({"F": 0.5, "M": 0.5})}, "around the dict"),
        (Means(3), "needs a numeric column"),
        (pdcalib.Factors({"sex": {"female": 1.1}}, partial=True), "never has: 'female'"),
        (Totals(SEX, se={"F": 1}), r"missing for \(sex=M\)"),
        (None, "Give totals"),
        (True, "not bool"),
    ],
)
def test_faulty_totals(people, totals, message):
    with pytest.raises(InputError, match=message):
        people.calib.rake(totals)


def test_one_error_lists_every_fault(people):
    df = changed(changed(people, "w", 2, -1), "sex", 0, None)
    with pytest.raises(InputError, match="4 faults") as caught:
        df.calib.rake([SEX, {"age": {1: 2}}, {"tenure": {"own": 5}}], household="hh", weight="w")
    for part in ("negative", "'sex' is missing", "no column 'age'", "no total for 'rent'"):
        assert part in str(caught.value)
    assert isinstance(caught.value, ValueError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_an_id_in_two_areas_suggests_the_longer_key(people):
    df = pd.concat([people.assign(block=1), people.assign(block=2)], ignore_index=True)
    with pytest.raises(InputError, match=r"household=\['block', 'hh'\]"):
        df.calib.rake(30, household="hh", by="block")
    assert df.calib.rake(30, household=["block", "hh"], by="block").sum() == pytest.approx(30)


def test_an_id_used_as_a_class_is_refused():
    df = pd.DataFrame({"id": np.arange(30_000)})
    with pytest.raises(InputError, match="'id' has 30,000 values"):
        df.calib.rake(df.groupby("id").size())
    for call in (
        lambda: df.calib.composition(household="id", classes="id"),
        lambda: df.calib.crosstab("id", "id"),
    ):
        with pytest.raises(InputError, match="an id"):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"distance": "ipf"},
        {"distance": "logit"},
        {"distance": "logit", "bounds": (1.1, 2)},
        {"distance": "linear", "solver": "cyclic"},
        {"bounds": (2, 1)},
        {"bounds": 2},
        {"bounds": (0.5, 2), "weight_bounds": (3, None)},
        {"bounding": "recode"},
        {"person_weighted": True},
        {"covariance": np.eye(10)},
        {"covariance": np.eye(10), "distance": "linear", "scale": "w"},
        {"covariance": np.eye(10), "distance": "linear", "bounds": (0.5, 2)},
        {"on_infeasible": "ignore"},
        {"on_infeasible": ["skip", "drop"]},
        {"on_infeasible": ["relax", "drop"]},
        {"on_infeasible": Pool("tenure")},
        {"on_infeasible": Pool("sex"), "by": "tenure"},
        {"on_infeasible": Borrow(), "by": "tenure"},
        {"on_infeasible": Collapse({"tenure": ["own", "rent"]})},
        {"on_infeasible": Collapse({"sex": ["F", "X"]})},
        {"tol": 0},
        {"max_iter": 0},
        {"n_jobs": 0},
    ],
    ids=str,
)
def test_options_that_make_no_sense(people, options):
    with pytest.raises(InputError):
        people.calib.rake(SEX, **options)


def test_schemas_apply_the_same_rules(people):
    schema = pdcalib.microdata_schema(
        household="hh", weight="w", classes="sex", household_classes="tenure"
    )
    pd.testing.assert_frame_equal(schema.validate(people), people)
    with pytest.raises(SchemaErrors) as caught:
        schema.validate(changed(changed(people, "w", 1, np.inf), "sex", 0, None), lazy=True)
    assert set(caught.value.failure_cases.check) == {
        "is infinite",
        "not_nullable",
        "'w' varies within a household",
    }
    with pytest.raises(SchemaErrors) as caught:
        pdcalib.totals_schema("sex").validate(
            pd.DataFrame({"sex": ["F", "F"], "total": [1, -2]}), lazy=True
        )
    assert set(caught.value.failure_cases.check) == {"is negative", "multiple_fields_uniqueness"}


def test_a_fit_needs_none_of_the_extras():
    script = """
import sys
sys.modules.update(matplotlib=None, dask=None)
import pandas as pd, pdcalib
df = pd.DataFrame({"w": [1.0, -1.0]})
fit = df.calib.fit(4)
assert "<table>" in fit.to_html()
on_dask = lambda: __import__("pdcalib.distributed")
for attempt in (lambda: df.calib.rake(4, weight="w"), fit.plot, on_dask):
    try:
        attempt()
    except (pdcalib.InputError, ImportError) as error:
        print(error)
"""
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    for part, line in zip(("negative", "extra 'plot'", "extra 'dask'"), lines, strict=True):
        assert part in line


def test_adjust_nonresponse_lists_the_faults_of_its_weights_and_its_cells_together():
    df = pd.DataFrame({"w": [1, None, 1], "responded": [1, 0, None]})
    with pytest.raises(InputError, match="has 3 faults"):
        df.calib.adjust_nonresponse(responded="responded", weight="w", cells="nope")
