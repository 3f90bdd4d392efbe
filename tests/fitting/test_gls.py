import numpy as np
import pandas as pd
import pytest
from oracles import dummies, gls, random_survey, sums
from scipy import sparse

import pdcalib
from pdcalib import Agree, Totals


@pytest.fixture
def df():
    return random_survey(7, households=120).drop_duplicates("hh").reset_index(drop=True)


def system(df, columns=("sex", "age")):
    matrix = np.hstack([dummies(df[name]) for name in columns])
    return [sums(df, df.true, name) for name in columns], matrix, matrix.T @ df.true.to_numpy()


def test_lambda_of_base_weights_less_one(df):
    df.loc[0, "d"] = 1
    totals, matrix, targets = system(df)
    w = df.calib.rake(totals, weight="d", distance="linear", scale=1 - 1 / df.d)
    np.testing.assert_allclose(w, gls(matrix, df.d.to_numpy(), targets, np.diag(df.d - 1)))
    assert w[0] == 1


@pytest.mark.parametrize("correlation", [0.6, 1.0])
def test_two_diary_weeks_of_one_unit(df, correlation):
    totals, matrix, targets = system(df)
    pairs = np.random.default_rng(0).permutation(len(df)) // 2
    tied = np.where(np.eye(len(df)), 1, correlation * (pairs[:, None] == pairs))
    covariance = tied * np.sqrt(np.outer(df.d, df.d))
    given = {"weight": "d", "distance": "linear", "covariance": sparse.csr_array(covariance)}
    expected = gls(matrix, df.d.to_numpy(), targets, covariance)
    np.testing.assert_allclose(df.calib.rake(totals, **given), expected, rtol=1e-9)
    backwards = df[::-1].assign(hh=lambda df: df.hh.map("{:03}".format))
    fit = backwards.calib.fit(totals, household="hh", **given)
    np.testing.assert_allclose(fit.household_weights, expected, rtol=1e-9)
    labelled = pd.DataFrame(covariance).iloc[::-1, ::-1]
    np.testing.assert_allclose(
        df.calib.rake(totals, **given | {"covariance": labelled}), expected, rtol=1e-9
    )
    assert backwards.calib.estimate(by="sex", weight=fit).se.max() < 1e-7


def test_a_faulty_covariance(df):
    indefinite = np.eye(len(df))
    indefinite[0, 1] = indefinite[1, 0] = 2
    for matrix, message in (
        (np.eye(3), "shape"),
        (np.tri(len(df)), "symmetric"),
        (indefinite, "semi-definite"),
    ):
        with pytest.raises(pdcalib.InputError, match=message):
            df.calib.rake(900, distance="linear", covariance=matrix)


def test_isaki_fuller_recipe(df):
    totals, matrix, targets = system(df)
    w = df.assign(pi=1 / df.d).calib.rake([{"pi": len(df)}, *totals], weight="d", distance="linear")
    np.testing.assert_allclose(
        w, gls(np.column_stack([1 / df.d, matrix]), df.d.to_numpy(), np.append(len(df), targets))
    )


def test_one_step_nonresponse_recipe(df):
    designed, respondents = df.groupby("tenure").size(), df[df.hh % 5 > 0]
    w = respondents.calib.rake(
        Totals(designed, of=1 / respondents.d), weight="d", distance="linear"
    )
    matrix = dummies(respondents.tenure) / respondents[["d"]].to_numpy()
    np.testing.assert_allclose(w, gls(matrix, respondents.d.to_numpy(), designed.to_numpy()))


def test_weighting_cells(people):
    people["answered"] = people.hh.isin([1, 5])
    given = {"responded": "answered", "weight": "w", "household": "hh"}
    assert people.calib.adjust_nonresponse(cells="tenure", **given).groupby(
        people.hh
    ).first().tolist() == [7, 0, 0, 0, 8, 0]
    with pytest.raises(pdcalib.InputError, match=r"no respondents in 1 cell: \(tenure=own\)"):
        people[2:].calib.adjust_nonresponse(cells="tenure", **given)


def test_one_principal_person_per_household(people):
    with pytest.raises(pdcalib.InputError, match=r"exactly one person.*5, 6"):
        people.calib.principal_person(20, household="hh", principal=people.sex == "F")


class TestBounding:
    def test_recoding_reports_the_totals_that_it_misses(self, df):
        totals, matrix, targets = system(df)
        with pytest.warns(pdcalib.CalibWarning, match="recoded"):
            fit = df.calib.fit(
                totals, weight="d", distance="linear", bounds=(1.03, 1.06), bounding="recode"
            )
        expected = np.clip(gls(matrix, df.d.to_numpy(), targets), 1.03 * df.d, 1.06 * df.d)
        np.testing.assert_allclose(fit.weights, expected)
        assert (fit.controls.status == "met").tolist() == list(
            np.isclose(matrix.T @ expected, targets, 1e-9)
        )

    def test_bankier_halves_lambda(self, df):
        base, matrix = df.d.to_numpy(), np.column_stack([np.ones(len(df)), df.income / 1e4])
        targets, spread = matrix.T @ base * [1, 1.07], base.copy()
        while (
            outside := np.abs((expected := gls(matrix, base, targets, np.diag(spread))) / base - 1)
            > 0.3
        ).any():
            spread[outside] /= 2
        assert (spread < base).any()
        totals = [targets[0], {"income": targets[1] * 1e4}]
        w = df.calib.rake(
            totals, weight="d", distance="linear", bounds=(0.7, 1.3), bounding="bankier"
        )
        np.testing.assert_allclose(w, expected)


class TestAgree:
    @pytest.mark.filterwarnings("ignore:The weight is negative")
    def test_three_surveys_match_the_stacked_formula(self, df):
        df["survey"] = df.hh % 3
        own = sums(df, df.true, ["survey", "sex"]).groupby("sex").transform("mean")
        w = df.calib.rake(
            [own, Agree("survey", on=["tenure", "age", "income"])], weight="d", distance="linear"
        )
        common, member = (
            np.column_stack([dummies(df.tenure), dummies(df.age), df.income / 1e4]),
            dummies(df.survey),
        )
        matrix = np.hstack(
            [member[:, [s]] * dummies(df.sex) for s in range(3)]
            + [(member[:, [s]] - member[:, [0]]) * common for s in (1, 2)]
        )
        np.testing.assert_allclose(
            w, gls(matrix, df.d.to_numpy(), np.append(own, np.zeros(12))), rtol=1e-8
        )

    def test_crossed_domains_under_raking(self, df):
        df["survey"] = df.hh % 2
        found = sums(
            df,
            df.calib.rake(Agree("survey", on=[("sex", "age")]), weight="d"),
            ["survey", "sex", "age"],
        )
        before = sums(df, df.d, ["survey", "sex", "age"])
        np.testing.assert_allclose(found, np.tile(np.sqrt(before[0] * before[1]), 2))

    @pytest.mark.parametrize("distance", ["linear", "raking"])
    def test_diary_and_interview_agree_in_every_replicate(self, data, distance):
        files = {
            name: pd.read_csv(data / f"ce_2014q2/{name}.csv.gz", na_values=".")
            for name in ("diary", "interview")
        }
        ce = pd.concat(files, names=["survey"]).reset_index(level=0).reset_index(drop=True)
        domains = ["REGION", "CUTENURE", "FAM_TYPE"]
        ce["CUTENURE"] = np.where(ce.CUTENURE <= 3, "own", "rent")
        with pytest.raises(pdcalib.InputError, match="'REGION' is missing"):
            ce.calib.rake(Agree("survey", on=domains))
        persons = Totals({"survey": dict.fromkeys(files, 312.8e6)}, of="FAM_SIZE")
        # Some half-samples have blank regions in one survey only, which then must get weight 0.
        with pytest.warns(pdcalib.CalibWarning, match="weight 0: .*'WTREP03'"):
            fit = ce.calib.fit(
                [126.6e6 * 2, persons, Agree("survey", on=domains, partial=True)],
                weight="FINLWT21",
                distance=distance,
                bounds=(0, None),
                replicates=pdcalib.Replicates(ce.filter(like="WTREP").fillna(0), "brr"),
            )
        weights = fit.replicates.weights.assign(full=fit.weights)
        assert weights.shape[1] == 45
        np.testing.assert_allclose(
            weights.mul(ce.FAM_SIZE, axis=0).groupby(ce.survey).sum(), 312.8e6, rtol=1e-9
        )
        for domain in domains:
            totals = weights.groupby([ce.survey, ce[domain]]).sum()
            np.testing.assert_allclose(totals.loc["diary"], totals.loc["interview"], rtol=1e-8)
