import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pdcalib

HOSTILE = "<script>$\\alpha_{$&"


@pytest.fixture
def hostile(people):
    df = people.assign(
        **{HOSTILE: people.sex.replace("F", HOSTILE), "hh": HOSTILE + people.hh.astype(str)}
    )
    return df, {"totals": {HOSTILE: {HOSTILE: 6, "M": 7}}, "household": "hh"}


def test_summary_figures(people):
    fit = people.calib.fit({"sex": {"F": 28, "M": 9}}, weight="w")
    weights, summary = people.w * np.where(people.sex == "F", 2, 1), fit.summary()
    assert summary.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert summary.design_effect == pytest.approx(1 + weights.var(ddof=0) / weights.mean() ** 2)
    efficiency = weights.mean() ** 2 / (weights**2).mean()
    assert summary.efficiency == pytest.approx(efficiency)
    assert ["Weighting", "efficiency", f"{efficiency:.1%}"] in map(
        str.split, str(summary).split("\n")
    )
    assert summary.totals[["before", "after"]].to_numpy().ravel().tolist() == pytest.approx(
        [14, 28, 9, 9]
    )
    assert summary.extremes.factor.iloc[[0, -1]].tolist() == pytest.approx([2, 1])
    assert "1 to 2" in repr(fit)


def test_users_text_stays_text(hostile, tmp_path):
    df, given = hostile
    fit = df.calib.fit(**given)
    fit.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    diagnosis = df.calib.diagnose(**given, household_totals=100)
    for html in (page, fit.summary()._repr_html_(), diagnosis._repr_html_()):
        assert "<script" not in html
        assert "&lt;script&gt;" in html
    assert "data:image/png" in page
    assert "http" not in page.split("base64,")[0]
    figure = fit.plot()
    figure.canvas.draw()
    assert f"{HOSTILE}: {HOSTILE}" in [
        label.get_text() for label in figure.axes[0].get_yticklabels()
    ]
    plt.close(figure)


def test_displays_stay_short_with_many_areas():
    df = pd.DataFrame({"block": np.arange(20_000), "x": "a"})
    totals = pd.Series(
        2.0, pd.MultiIndex.from_product([df.block, ["a", "b"]], names=["block", "x"])
    )
    diagnosis = df.calib.diagnose(totals, by="block")
    with pytest.warns(pdcalib.CalibWarning, match="19,995 more"):
        fit = df.calib.fit(totals, by="block", on_infeasible="skip")
    for shown in (fit, diagnosis, fit.summary()):
        assert "20,000" in repr(shown)
        assert len(repr(shown).splitlines()) < 80
        assert len(shown._repr_html_()) < 20_000
    assert "Skipped" in fit.to_html()


def test_a_fit_pickles_and_its_frames_go_to_parquet(town, tmp_path):
    totals = [
        town.person_totals("block", "sex"),
        town.person_totals("tract", "age_group"),
        town.person_totals("race"),
    ]
    given = {"household": "hh", "by": "block", "distance": "logit", "bounds": (0.3, 3)}
    fit = town.persons.calib.fit(totals, **given)
    copy = pickle.loads(pickle.dumps(fit))
    for name in ("controls", "areas", "roster"):
        getattr(copy, name).to_parquet(tmp_path / name)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / name), getattr(fit, name))


def test_changing_a_result_does_not_change_the_fit(people):
    fit = people.calib.fit(46, weight="w")
    fit.weights.iloc[0] = -1
    people.loc[0, "w"] = 99
    assert (fit.household_weights[0], fit.factors[0]) == pytest.approx((4, 2))


@pytest.mark.parametrize("name", ["highest_level_of_educational_attainment", "x" * 90])
@pytest.mark.parametrize(
    "levels", [["primary", "secondary"], [f"{'a' * 50}{i}{'a' * 50}" for i in "12"]]
)
def test_long_names_stay_apart_in_the_plot(name, levels):
    figure = pd.DataFrame({name: levels}).calib.fit({name: dict.fromkeys(levels, 3)}).plot()
    labels = {label.get_text() for label in figure.axes[0].get_yticklabels()}
    plt.close(figure)
    assert len(labels) == 2
    assert max(map(len, labels)) < 50
