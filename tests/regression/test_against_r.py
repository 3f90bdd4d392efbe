"""svyglm, regTermTest, vcov and svycontrast of R survey 4.5, as make_answers.R stored them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pdcalib import SampleDesign

pytestmark = pytest.mark.parity
ANSWERS = pd.read_csv(Path(__file__).with_name("answers.csv"), index_col=[0, 1, 2, 3]).sort_index()
SCHOOLS = {
    "gaussian": "api00 ~ ell + meals + stype",
    "binomial": "I(api00 > 650) ~ mobility + stype",
    "poisson": "api_stu ~ meals + stype + offset(log(enroll))",
    "domain": "meals > 10",
    "columns": ("pw", "awards", "api00", "stype", "stype"),
}
ADULTS = {
    "gaussian": "HI_CHOL ~ RIAGENDR * agecat + C(race)",
    "binomial": "HI_CHOL ~ agecat + C(race)",
    "poisson": "agecat ~ RIAGENDR + C(race)",
    "domain": "agecat > 1",
    "columns": ("WTMEC2YR", "RIAGENDR", "agecat", "race", "C(race)"),
}
SURVEYS = {
    "apiclus1": (SampleDesign(psu="dnum", population="fpc"), SCHOOLS, "jk1"),
    "apistrat": (SampleDesign(strata="stype", population="fpc"), SCHOOLS, "jkn"),
    "nhanes": (SampleDesign(strata="SDMVSTRA", psu="SDMVPSU"), ADULTS, "jkn"),
}


@pytest.mark.parametrize("how", ["whole", "domain", "calibrated"])
@pytest.mark.parametrize("errors", ["linearised", "jackknife"])
@pytest.mark.parametrize("name", SURVEYS)
def test_models_covariances_and_contrasts(data, name, errors, how):
    df, (design, job, method) = pd.read_csv(data / f"jobs/{name}.csv.gz"), SURVEYS[name]
    weight, margin, amount, by, term = job["columns"]
    counts, totals = df.groupby(margin)[weight].sum(), {}
    if how == "calibrated":
        second = 1.1 * counts.iloc[1]
        counts[:] = 1.05 * counts.sum() - second, second
        totals = {"totals": counts, "distance": "linear"}
    replicates = method if errors == "jackknife" else None
    fit = df.calib.fit(**totals, weight=weight, design=design, replicates=replicates)
    sample = {"weight": fit, "where": df.eval(job["domain"]) if how == "domain" else None}

    def answer(what):
        return np.array(ANSWERS["values"][name, errors, how, what].split(), float)

    def check(what, values):
        np.testing.assert_allclose(np.ravel(values), answer(what), 1e-6, 1e-12, err_msg=what)

    for family in ("gaussian", "binomial", "poisson"):
        model = df.calib.glm(job[family], family=family, skipna=True, **sample)
        check(f"{family} estimate", model.coefficients.estimate)
        expected = np.zeros(model.covariance.shape)
        expected[np.tril_indices(len(expected))] = answer(f"{family} covariance")
        scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
        np.testing.assert_allclose(np.tril(model.covariance) / scale, expected / scale, 0, 1e-6)
        test = answer(f"{family} term")
        np.testing.assert_allclose(model.terms.loc[term].iloc[:2], test[:2], 1e-6)
        # R takes the degrees of freedom of replicates from their rank, and not from the design.
        if errors == "linearised" or test[2] == model.terms.df_denominator[term]:
            check(f"{family} p", model.coefficients.p)
            check(f"{family} term", model.terms.loc[term])

    def changes(e):
        return {
            "ratio": e.iloc[1] / e.iloc[0] - 1,
            "mixed": np.log(e.iloc[0]) - e.iloc[1:3].sum() / 900,
        }

    means = {"values": amount, "stat": "mean", "by": by, **sample}
    check("covariance", df.calib.covariance(**means))
    check("contrast", df.calib.contrast(changes, **means)[["estimate", "se"]].T)
