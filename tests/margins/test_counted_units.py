"""Margins of a reference frame know what they count, and that weightless rows are not among it."""

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, InputError, Replicates, SampleDesign, Shares


@pytest.mark.parametrize("household", ["hh", None])
@pytest.mark.parametrize("wrap", [list, Shares])
def test_households_taken_for_persons(people, wrap, household):
    homes = wrap(people.calib.totals(["tenure"], weight="w", household="hh", census=True))
    for call in (people.calib.rake, people.calib.balance):
        with pytest.warns(CalibWarning, match="as household_totals=, with household='hh'"):
            call(homes, weight="w", household=household)
    weights = people.calib.rake(household_totals=homes, weight="w", household="hh")
    np.testing.assert_allclose(weights, people.w)


@pytest.mark.parametrize("indexed", [False, True])
def test_persons_taken_for_households(people, indexed):
    reference = people.set_index("hh") if indexed else people
    persons = reference.calib.totals(["tenure"], weight="w", census=True)
    with pytest.warns(CalibWarning, match="as totals=, or give df.calib.totals household='hh'"):
        people.calib.rake(household_totals=persons, weight="w", household="hh")
    np.testing.assert_allclose(people.calib.rake(persons, weight="w", household="hh"), people.w)


def test_where_each_row_is_a_household_either_way_is_right(people):
    homes = people.drop_duplicates("hh").assign(members=lambda df: [[1]] * len(df))
    of_rows = homes.calib.totals(["tenure"], weight="w", census=True)
    weights = people.calib.rake(household_totals=of_rows, weight="w", household="hh")
    np.testing.assert_allclose(weights, people.w)
    of_homes = people.calib.totals(["tenure"], weight="w", household="hh", census=True)
    for frame, household in ((homes, "hh"), (homes, None), (homes.drop(columns="hh"), None)):
        np.testing.assert_allclose(
            frame.calib.rake(of_homes, weight="w", household=household), homes.w
        )


@pytest.mark.parametrize("label", [None, "not asked"])
def test_weightless_rows_make_no_class_and_may_be_blank(label):
    survey = pd.DataFrame(
        {"sex": ["F", "M", "F", "M", label] * 20, "w": [10.0, 10, 20, 10, 0] * 20}
    )
    survey["age"] = pd.Series([20.0, 30, 40, 50, np.nan] * 20)
    sexes, age = survey.calib.totals(["sex"], means="age", weight="w", design=SampleDesign())
    assert sexes.x.to_dict() == {"F": 600, "M": 400}
    assert age.x == pytest.approx(36)
    with pytest.raises(InputError, match="sex"):
        pd.DataFrame({"sex": ["F", "M", label]}).calib.fit(sexes)
    fit = pd.DataFrame({"sex": ["F", "M"] * 20}).calib.fit(sexes)
    women = (survey.w * (survey.sex == "F"))[survey.w > 0]
    se = pd.DataFrame({"sex": ["F", "M"] * 20}).calib.estimate(by="sex", weight=fit).se["F"]
    assert se == pytest.approx(women.std() * np.sqrt(80))


def test_a_row_that_only_replicates_weigh_keeps_its_error():
    survey = pd.DataFrame({"sex": list("FFM"), "w": [10.0, 0, 10]})
    halves = Replicates(pd.DataFrame({"a": [10.0, 3, 10], "b": [10.0, -3, 10]}), "brr")
    poll = pd.DataFrame({"sex": list("FM") * 20})
    fit = poll.calib.fit(survey.calib.totals("sex", weight="w", replicates=halves))
    assert poll.calib.estimate(by="sex", weight=fit).se["F"] == pytest.approx(3)
