"""pandera's checks judge the data that pandera passes, under any name."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pandera.pandas as pa
import pytest
from pandera.errors import SchemaErrors

import pdcalib
from pdcalib import InputError
from pdcalib.columns import source

SEX = {"sex": {"F": 6, "M": 7}}
CALL = {"household": "hh", "weight": "w"}
VARIES = "'w' varies within a household"


def failures(schema, df):
    try:
        schema.validate(df, lazy=True)
    except SchemaErrors as errors:
        return set(zip(errors.failure_cases.check, errors.failure_cases["index"], strict=True))
    return set()


def spoilt(people):
    df = people.astype({"w": float})
    df.loc[1, "w"], df.loc[2, "w"], df.loc[9, "sex"] = np.inf, -1, "X"
    return df


@pytest.mark.parametrize(
    "renames",
    [[{"w": "wt"}], [{"hh": "id", "sex": "s"}], [{"w": "hh", "hh": "w"}], [{"w": "a"}, {"a": "b"}]],
    ids=str,
)
@pytest.mark.parametrize("of_call", [False, True])
def test_schemas_follow_a_rename(people, renames, of_call):
    good, bad = people, spoilt(people)
    expected = {("is infinite", 1), (VARIES, 1), ("is negative", 2)}
    schema = pdcalib.microdata_schema(**CALL, classes="sex")
    if of_call:
        schema, expected = people.calib.schema(SEX, **CALL), {*expected, ("has no total", 9)}
    for names in renames:
        schema = pickle.loads(pickle.dumps(schema)).rename_columns(names)
        good, bad = good.rename(columns=names), bad.rename(columns=names)
    assert failures(schema, good) == set()
    assert failures(schema, bad) == expected


def test_a_column_with_the_former_name_is_not_judged(people):
    users = pa.DataFrameSchema({"w": pa.Column(float, coerce=True)})
    schema = people.calib.schema(SEX, **CALL, schema=users).rename_columns({"w": "wt"})
    assert failures(schema, people.assign(wt=people.w, w=-np.arange(10))) == set()
    assert (VARIES, 1) in failures(schema, people.assign(wt=np.arange(10)))


def test_the_schema_of_totals_follows_a_rename():
    schema = pdcalib.totals_schema("sex").rename_columns({"total": "n", "sex": "s"})
    assert failures(schema, pd.DataFrame({"s": ["F", "M"], "n": [1, 2]})) == set()
    assert failures(schema, pd.DataFrame({"s": list("FFM"), "n": [1, 2, -1]})) == {
        ("multiple_fields_uniqueness", 0),
        ("multiple_fields_uniqueness", 1),
        ("is negative", 2),
    }


def test_a_rename_that_cannot_be_followed_is_refused(people):
    schema = pdcalib.microdata_schema(**CALL)
    rebuilt = pa.DataFrameSchema(schema.columns, checks=schema.checks).rename_columns({"w": "wt"})
    with pytest.raises(SchemaErrors, match="needs the column 'w'"):
        rebuilt.validate(people.rename(columns={"w": "wt"}), lazy=True)
    assert failures(schema, people.drop(columns="w")) == {("column_in_dataframe", None)}
    assert failures(schema.remove_columns(["w"]), people.drop(columns="w")) == set()


def test_editing_an_exported_schema_changes_no_other(people):
    pdcalib.microdata_schema(weight="w").columns["w"].checks.clear()
    assert failures(pdcalib.microdata_schema(weight="w"), spoilt(people))
    with pytest.raises(InputError, match="negative"):
        spoilt(people).calib.rake(9, weight="w")


def intercept(monkeypatch, edit=lambda df: df):
    """The schema and frame of each validation, in which pandera gets the frame as edited."""
    seen, validate = [], pa.DataFrameSchema.validate

    def edited(schema, df, **options):
        seen.append((schema, df))
        return validate(schema, df if "total" in df else edit(df), **options)

    monkeypatch.setattr(pa.DataFrameSchema, "validate", edited)
    return seen


@pytest.mark.parametrize(
    ("column", "cells", "check"),
    [
        ("w", -1.0, "is negative"),
        ("w", "heavy", "is not numeric"),
        ("w", np.arange(10.0), VARIES),
        ("sex", "X", "has no total"),
    ],
)
def test_in_a_call_the_verdict_is_on_what_pandera_passes(people, monkeypatch, column, cells, check):
    intercept(monkeypatch, lambda df: df.assign(**{column: cells}))
    with pytest.raises(SchemaErrors) as caught:
        people.calib.validate(SEX, **CALL)
    assert set(caught.value.failure_cases.check) == {check}
    monkeypatch.undo()
    intercept(monkeypatch, lambda df: df.assign(**{column: people[column]}))
    people.assign(**{column: cells}).calib.validate(SEX, **CALL)


@pytest.mark.parametrize("as_series", [False, True])
def test_the_schema_of_a_call_is_given_the_faulty_column(people, monkeypatch, as_series):
    seen, df = intercept(monkeypatch), spoilt(people)
    with pytest.raises(InputError, match="negative"):
        df.calib.sample(2, weight=df.w if as_series else "w")
    assert failures(*seen[-1]) == {("is infinite", 1), ("is negative", 2)}


@pytest.mark.parametrize("dtype", [float, int, "Int64", object, "string", "category"])
def test_a_column_is_parsed_and_compared_no_more_for_pandera(people, monkeypatch, dtype):
    df, parsed, read = people.assign(w=people.hh.astype(dtype)), [], source.read_numbers
    monkeypatch.setattr(source, "read_numbers", lambda c, *a: parsed.append(c.name) or read(c, *a))
    monkeypatch.setattr(pd.Series, "equals", None)
    df.calib.validate(SEX, **CALL)
    assert [name for name in parsed if name != "total"] == ["w"]


def test_checks_are_built_once_and_keep_no_frame(people, monkeypatch):
    df, seen = people.copy(), intercept(monkeypatch)
    for _ in range(2):
        df.calib.validate(SEX, **CALL)
    first, second = (schema.columns["w"].checks[0] for schema, frame in seen if "w" in frame)
    assert first is second
    alive = weakref.ref(df)
    del df, seen[:]
    # pandas 2 keeps the accessor on the frame, and that cycle takes a second pass.
    gc.collect()
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("name", ["hh", "home"])
def test_a_household_id_may_be_moved_to_the_index(name):
    schema = pdcalib.microdata_schema(weight="w", household="hh")
    schema = schema.rename_columns({"hh": name}).set_index([name])
    sound = pd.DataFrame({name: [1, 1, 2], "w": [1.0, 1, 3]}).set_index(name)
    schema.validate(sound, lazy=True)
    with pytest.raises(SchemaErrors, match="varies within a household"):
        schema.validate(sound.assign(w=[1.0, 2, 3]), lazy=True)
