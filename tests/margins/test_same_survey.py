"""Margins from one reference survey err together, those from two do not, and doubt is told."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, Replicates, SampleDesign
from pdcalib.margins.survey_identity import Fingerprint


def people(seed, rows=300):
    rng = np.random.default_rng(seed)
    old = rng.random(rows) < 0.5
    retired = np.where(rng.random(rows) < 0.9, old, ~old)
    df = pd.DataFrame({"old": old, "retired": retired, "w": 100.0, "id": np.arange(rows)})
    return df.assign(y=10.0 * old + 10 * retired + rng.normal(size=rows), psu=df.id % 30)


SURVEY, OTHER, POLL = people(0), people(1), people(2, 3000)
RANDOM = {"weight": "w", "design": SampleDesign()}


def se(first, second, drawn=lambda df: RANDOM):
    margins = first.calib.totals(["old"], **drawn(first)) + second.calib.totals(
        ["retired"], **drawn(second)
    )
    fit = POLL.calib.fit(margins, distance="linear")
    return POLL.calib.estimate("y", stat="mean", weight=fit).se.item()


def together(df):
    """y is 10 × (old + retired) but for noise, so its mean has the error of theirs."""
    return pytest.approx(10 * (1.0 * df.old + df.retired).sem(), rel=0.01)


APART = pytest.approx(10 * np.hypot(SURVEY.old.sem(), OTHER.retired.sem()), rel=0.01)


def by_groups(df):
    columns = pd.DataFrame({f"rep{g}": df.w * (df.id % 300 != g) * 300 / 299 for g in range(300)})
    return {"weight": "w", "replicates": Replicates(columns, "jk1")}


@pytest.mark.parametrize(
    "later",
    [
        lambda df: df.sort_values("y"),
        lambda df: df.assign(y=df.y / 1000, more=1).astype({"w": int}),
        lambda df: df[["retired", "w"]],
    ],
)
def test_one_survey_is_known_again(later):
    assert se(SURVEY, later(SURVEY)) == together(SURVEY)


def test_replicate_columns_are_known_in_any_order_of_the_rows():
    assert se(SURVEY, SURVEY.sort_values("y", ignore_index=True), by_groups) == together(SURVEY)


@pytest.mark.parametrize("drawn", [lambda df: RANDOM, by_groups])
@pytest.mark.parametrize("sort", [False, True])
def test_two_surveys_of_one_size_weight_and_layout_are_two(sort, drawn):
    first = SURVEY.sort_values("old", ignore_index=True) if sort else SURVEY
    second = OTHER.sort_values("retired", ignore_index=True) if sort else OTHER
    assert se(first, second, drawn) == APART


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (SURVEY, SURVEY.sort_values("y", ignore_index=True)),
        (
            SURVEY,
            SURVEY.assign(w=100 + 1e-12 * SURVEY.id).sample(
                frac=1, random_state=0, ignore_index=True
            ),
        ),
        (SURVEY[SURVEY.psu < 15], SURVEY[SURVEY.psu >= 15]),
        (SURVEY.drop(columns="y"), OTHER.drop(columns="y")),
        (SURVEY[["old", "w", "id"]], OTHER[["retired", "w", "id"]]),
    ],
    ids=["renumbered", "other weights", "two parts", "only classes", "nothing in common"],
)
def test_what_cannot_be_told_brings_a_warning(first, second):
    with pytest.warns(CalibWarning, match="may come from one reference survey"):
        se(first, second)


def test_a_fit_carries_the_identity_through_a_sort_or_a_filter():
    survey = SURVEY.assign(w=100 + 1e-9 * SURVEY.id)
    fit = survey.calib.fit(**RANDOM)
    renumbered = survey.sort_values("y", ignore_index=True)
    assert se(survey, renumbered, lambda df: {"weight": fit}) == together(survey)
    halves = [survey[survey.old == old].calib.totals("old", weight=fit)[0] for old in (False, True)]
    weighted = POLL.calib.fit([replace(half, partial=True) for half in halves])
    # Each half's count errs, but their sum does not.
    assert POLL.calib.estimate(weight=weighted).se.item() < 1e-3


def test_rows_that_only_weigh_alike_are_not_taken_for_the_same():
    fit = SURVEY.calib.fit(**RANDOM)
    with pytest.warns(CalibWarning, match="may come from one reference survey"):
        se(SURVEY, SURVEY.sort_values("y", ignore_index=True), lambda df: {"weight": fit})


def fingerprint(weights, values):
    frame = pd.DataFrame({"value": values}, np.arange(len(values)))
    return Fingerprint.of(frame, weights, None)


@pytest.mark.parametrize(("shared", "same"), [(50, False), (51, True)])
def test_most_of_the_shorter_list_of_weights_must_be_shared(shared, same):
    weights = np.sqrt(np.arange(1.5, 301))
    persons = fingerprint(weights[:200], np.zeros(200))
    households = fingerprint(weights[200 - shared : 300 - shared], np.zeros(100))
    assert persons.may_be(households) == households.may_be(persons) == same


@pytest.mark.parametrize(("shared", "relation"), [(9, 0), (10, 1), (90, 1), (91, 2)])
def test_with_equal_weights_the_values_of_a_column_decide(shared, relation):
    values = np.sqrt(np.arange(1.5, 301))
    first = fingerprint(np.ones(200), values[:200])
    second = fingerprint(np.ones(100), values[200 - shared : 300 - shared])
    assert first.may_be(second) + first.has_units_of(second) == relation
