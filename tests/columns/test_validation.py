import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pandera.pandas as pa
import pytest
from oracles import random_survey
from pandera.config import ValidationDepth, config_context, get_config_context
from pandera.errors import SchemaErrors

import pdcalib
from pdcalib import Agree, Factors, InputError, Means, Pool, Shares, Totals

SEX = {"sex": {"F": 6, "M": 7}}
ODD_VALUES = [None, np.nan, -1, np.inf, "", "x", "1,200", " f", 0, 99, True]


def random_call(rng):
    """A clean frame, and arguments that it satisfies."""
    df = random_survey(int(rng.integers(99)), 12, 2).assign(empty=False, s=1.0, tract=1)
    df["wave"] = df.hh % 2
    by_sex = df.groupby(["area", "sex"]).d.sum()
    optional = {
        "weight": "d" if rng.random() < 0.8 else df.d.rename(None),
        "scale": "s",
        "vacant": "empty",
        "weight_bounds": (0.1, 60),
        "bounds": (0.8, 5),
        "household_totals": df.drop_duplicates("hh").groupby("tenure").d.sum(),
        "on_infeasible": [Pool("tract"), "skip"],
    }
    given = {name: value for name, value in optional.items() if rng.random() < 0.5}
    extra = [
        Means(3e4, of="income"),
        Totals(df.groupby("age").income.sum(), of="income"),
        Factors({"age": {0: 1.1}}, partial=True),
        Shares({"age": {0: 30, 1: 30, 2: 40}}),
        Agree("wave", on="tenure"),
    ]
    given["totals"] = [by_sex, *(margin for margin in extra if rng.random() < 0.3)]
    return df, given | {"household": "hh", "by": "area"}


def spoil_frame(df, rng):
    name, row = rng.choice(df.columns), rng.integers(len(df))
    if rng.random() < 0.1:
        return df.drop(columns=name)
    column = df[name].astype(object)
    column[row] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    return df.assign(**{name: column.infer_objects()})


def spoil_totals(given, rng):
    first = given["totals"][0].astype(object)
    first.iloc[0] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    spoilt = [first, first.iloc[1:], first.iloc[[1, 1, 2, 3]], first.rename_axis(["area", "sx"])]
    return given | {"totals": [spoilt[rng.integers(4)], *given["totals"][1:]]}


def refusal(call, *args, **kwargs):
    """What it said against the input. Totals that cannot be met are no fault of the input."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdcalib.CalibWarning)
        try:
            call(*args, **kwargs)
        except (InputError, SchemaErrors) as error:
            return str(error)
        except pdcalib.InfeasibleError:
            pass
    return None


@pytest.mark.extended
def test_validate_rake_and_the_schema_refuse_the_same_inputs():
    rng, refused = np.random.default_rng(0), []
    for _ in range(150):
        clean, given = random_call(rng)
        df, frame_only = spoil_frame(clean, rng), rng.random() < 0.8
        given = given if frame_only else spoil_totals(given, rng)
        said = refusal(df.calib.rake, **given)
        assert refusal(df.calib.validate, **given) == said
        if frame_only:
            verdict = refusal(clean.calib.schema(**given).validate, df, lazy=True)
            assert (verdict is None) == (said is None), said or verdict
        refused.append(said is not None)
    assert 40 < sum(refused) < 120


def test_validate_returns_the_frame_and_solves_nothing(people):
    assert people.calib.validate([SEX, 99], household="hh") is people
    assert people.attrs == {}
    with pytest.raises(TypeError, match="houshold"):
        people.calib.validate(SEX, houshold="hh")


def cases(call, *args, **kwargs):
    with pytest.raises(InputError) as caught:
        call(*args, **kwargs)
    found = pickle.loads(pickle.dumps(caught.value)).failure_cases
    assert list(found) == ["column", "check", "failure_case", "index"]
    return [tuple(row) for row in found.to_numpy()]


def test_failure_cases_give_the_users_columns_values_and_labels(people):
    df = people.set_axis(list("abcdefghij"))
    df.loc["c", "w"], df.loc["b", "tenure"], df.loc["j", "sex"] = -3, "rent", "X"
    given = {
        "household": "hh",
        "weight": "w",
        "household_totals": {"tenure": {"own": 4, "rent": 4}},
    }
    assert cases(df.calib.rake, SEX, **given) == [
        ("w", "is negative", -3, "c"),
        ("tenure", "'tenure' varies within a household", "rent", "b"),
        ("sex", "has no total", "X", "j"),
    ]
    with pytest.raises(SchemaErrors) as caught:
        df.calib.schema(SEX, **given).validate(df, lazy=True)
    theirs = caught.value.failure_cases[["column", "check", "failure_case", "index"]]
    assert set(cases(df.calib.rake, SEX, **given)) <= set(map(tuple, theirs.to_numpy()))


def test_failure_cases_of_totals_tables_and_options(people):
    assert cases(people.calib.rake, {"sex": {"F": -1, "M": 2}}) == [
        ("total", "is negative", -1, "F")
    ]
    assert cases(people.calib.rake, {"sex": {"F": "many", "M": 2}}) == [
        ("total", "is not numeric", "many", "F")
    ]
    assert cases(people.calib.rake, SEX, weight="wt") == [(None, "column_in_dataframe", "wt", None)]
    table = pd.DataFrame({"a": [1.0, 2], "b": [np.inf, 4]}, list("xy"))
    assert cases(table.calib.round_table) == [("b", "is infinite", np.inf, "x")]
    assert cases(people.calib.rake, SEX, tol=7) == []


@pytest.mark.parametrize(
    "relabel",
    [
        lambda df: df.set_axis([0] * 10),
        lambda df: df.set_index(["tenure", "income"]),
        lambda df: df.set_index("hh"),
        lambda df: df.rename(columns={"w": 0}),
        lambda df: df.set_axis(pd.MultiIndex.from_product([["x"], df.columns]), axis=1),
    ],
)
def test_any_labels_on_either_axis(people, relabel):
    good, bad = relabel(people), relabel(people.assign(w=-people.w))
    ids = good.columns[0] if "hh" not in good.index.names else "hh"
    given = {"totals": 30, "household": ids, "weight": good.columns[-1]}
    schema = good.calib.validate(**given).calib.schema(**given)
    schema.validate(good)
    assert [case[3] for case in cases(bad.calib.rake, **given)] == list(bad.index)
    with pytest.raises(SchemaErrors):
        schema.validate(bad, lazy=True)


class Model(pa.DataFrameModel):
    income: float = pa.Field(ge=20)


@pytest.mark.parametrize("mine", [Model, Model.to_schema()], ids=["model", "schema"])
@pytest.mark.parametrize("method", ["rake", "fit", "diagnose", "validate"])
def test_the_users_own_schema_joins_the_one_error(people, mine, method):
    df = people.assign(w=people.w.mask(people.hh == 2, -1))
    with pytest.raises(InputError, match=r"2 faults(.|\n)*'income' fails greater.*1 row \(9\): 10"):
        getattr(df.calib, method)(SEX, weight="w", schema=mine)
    assert cases(getattr(df.calib, method), SEX, weight="w", schema=mine) == [
        ("income", "greater_than_or_equal_to(20)", 10, 9),
        ("w", "is negative", -1, 2),
    ]
    getattr(people[:9].calib, method)(SEX, weight="w", schema=mine)


def test_the_schema_of_a_call_includes_the_users_own(people):
    schema = people.calib.schema(SEX, weight="w", schema=Model)
    with pytest.raises(SchemaErrors) as caught:
        schema.validate(people.assign(w=np.inf), lazy=True)
    assert set(caught.value.failure_cases.column) == {"income", "w"}
    assert list(Model.to_schema().columns) == ["income"]


def test_the_fit_reads_what_the_users_schema_returns(people):
    df = people.assign(w=[np.nan, *[1.0] * 9])
    filling = pa.DataFrameSchema({"w": pa.Column(float, default=11.0)})
    assert df.calib.rake(40, weight="w", schema=filling).tolist() == pytest.approx([22, *[2] * 9])
    assert df.w.isna().sum() == 1
    dropping = pa.DataFrameSchema(Model.to_schema().columns, drop_invalid_rows=True)
    with pytest.raises(InputError, match="drops 1 row"):
        people.calib.rake(40, schema=dropping)
    with pytest.raises(InputError, match="not dict"):
        people.calib.rake(40, schema={"w": float})


@pytest.mark.parametrize(
    "setting", [{"validation_enabled": False}, {"validation_depth": ValidationDepth.SCHEMA_ONLY}]
)
def test_it_holds_when_pandera_is_switched_off(people, setting):
    def attempt(_):
        with config_context(**setting):
            before = get_config_context()
            said = [
                refusal(people.assign(w=-1).calib.validate, SEX, weight="w"),
                refusal(people.calib.validate, -5),
                refusal(people.calib.validate, SEX, schema=Model),
            ]
            return all(said) and get_config_context() == before

    # The filter is global, so the threads must find it in place.
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        assert all(pool.map(attempt, range(8)))


CALLS = {
    "rake": lambda df: df.calib.rake(SEX),
    "composition": lambda df: df.calib.composition(household="hh", classes="sex"),
    "template": lambda df: df.calib.template("sex"),
    "adjust_undercount": lambda df: df.calib.adjust_undercount(whole=Factors(0.1)),
    "draw_weights": lambda df: df.calib.draw_weights(Totals(20, se=1), draws=2),
    "principal_person": lambda df: df.calib.principal_person(
        SEX, household="hh", principal=~df.hh.duplicated()
    ),
    "adjust_nonresponse": lambda df: df.calib.adjust_nonresponse(responded=df.hh > 1),
    "adjust_table": lambda df: df[["w", "income"]].calib.adjust_table(columns=[5, 6]),
    "round_table": lambda df: df[["w", "income"]].calib.round_table(5),
    "crosstab": lambda df: df.calib.crosstab("sex"),
    "estimate": lambda df: df.calib.estimate("income"),
    "sample": lambda df: df.calib.sample(2, weight="w"),
    "inverse_factor": lambda df: df.calib.inverse_factor("w"),
    "replicates": lambda df: df.calib.replicates("jk1", weight="w"),
    "impute_nonrespondents": lambda df: df.calib.impute_nonrespondents(
        "sex", block="tenure", responded=df.hh > 1
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_goes_through_pandera(people, call, monkeypatch):
    seen, validate = [], pa.DataFrameSchema.validate
    monkeypatch.setattr(
        pa.DataFrameSchema, "validate", lambda *a, **k: seen.append(a) or validate(*a, **k)
    )
    CALLS[call](people)
    assert seen


def test_a_schema_may_not_move_rows(people):
    sorting = pa.DataFrameSchema(parsers=pa.Parser(lambda df: df.sort_values("sex")))
    with pytest.raises(InputError, match="may move rows"):
        people.calib.rake(SEX, schema=sorting)


def test_a_check_of_the_whole_frame_is_one_fault_with_the_frames_labels(people):
    df = people.set_index(["hh", "sex"])
    mine = pa.DataFrameSchema(checks=pa.Check(lambda df: df.income > 10, error="has income"))
    with pytest.raises(InputError, match=r"^schema=: the frame fails has income in 1 row"):
        df.calib.rake(9, schema=mine)
    assert {case[3] for case in cases(df.calib.rake, 9, schema=mine)} == {(6, "M")}


def test_unreadable_numbers_neither_hide_nor_blame_the_others():
    df = pd.DataFrame({"a": ["1", ".", "-3", "2"], "b": ["1", "2", "1,200", "4"]})
    assert cases(df.calib.validate, 9, weight="a", scale="b") == [
        ("a", "is not numeric", ".", 1),
        ("a", "is negative", "-3", 2),
        ("b", "is not numeric", "1,200", 2),
    ]
