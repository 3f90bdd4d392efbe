"""Suppression and letters."""

from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.stats
from scipy import stats

from pdcalib import SampleDesign, Suppress


def nchs(hits, rows, copies=1, psus=None):
    """The marks of a share in a simple sample, whose rows may each come several times."""
    df = pd.DataFrame({"yes": np.arange(rows) < hits, "psu": np.arange(rows) % (psus or rows)})
    df = df.loc[df.index.repeat(copies)].reset_index(drop=True)
    df["yes"] = pd.Categorical(df.yes)
    other = pd.DataFrame({"yes": [True, False], "psu": [-1, -2], "g": "other"})
    df = pd.concat([df.assign(g="own"), other], ignore_index=True)
    table = df.calib.tabulate("yes", "g", design=SampleDesign(psu="psu"), suppress="nchs")
    cells = table.cells
    return cells[cells.level.astype(bool) & (cells.column_level == "own")].marks.item()


def width(hits, rows):
    return np.ptp(stats.binomtest(hits, rows).proportion_ci())


def test_nchs_needs_30_rows():
    assert (nchs(0, 29), nchs(30, 30), nchs(29, 29)) == ("*", "†‡", "*")


def test_nchs_needs_an_effective_size_of_30():
    """With 28 and 33 independent rows, all other rules are met."""
    assert max(width(27, 28), width(32, 33)) < 0.25
    assert (nchs(27, 28, copies=5), nchs(32, 33, copies=5)) == ("*", "‡")


def test_nchs_refuses_a_width_of_30_points():
    assert width(22, 44) > 0.3 > width(24, 48)
    assert (nchs(22, 44), nchs(24, 48)) == ("*", "")


def test_nchs_refuses_a_relative_width_over_130_percent():
    assert width(9, 100) / 0.09 > 1.3 > width(10, 100) / 0.10
    assert (nchs(9, 100), nchs(10, 100)) == ("*", "")


def test_nchs_accepts_any_share_with_a_width_of_5_points():
    assert width(2, 130) > 0.05 > width(2, 145)
    assert (nchs(2, 130), nchs(2, 145)) == ("*", "")


def test_nchs_asks_for_a_review_with_no_events():
    assert (nchs(0, 200), nchs(1, 200), nchs(200, 200), nchs(199, 200)) == ("†", "", "†", "")


def test_nchs_asks_for_a_review_under_8_degrees_of_freedom():
    assert (nchs(200, 400, psus=8), nchs(200, 400, psus=9)) == ("†", "")


def test_nchs_notes_an_unreliable_complement():
    assert (nchs(91, 100), nchs(90, 100)) == ("‡", "")


def test_thresholds_of_size_and_variation(survey):
    given = {"index": "tenure", "columns": "region", "weight": "w"}
    plain = survey.calib.tabulate(**given).cells
    n, cv = int(plain.n.nsmallest(2).iloc[1]), plain.cv.nlargest(5).iloc[4]
    for rule, expected in (
        (Suppress(min_n=n), plain.n < n),
        (Suppress(min_n=n + 1), plain.n <= n),
        (Suppress(max_cv=cv), plain.cv > cv),
        (Suppress(min_n=n, max_cv=0.999 * cv), plain.cv >= cv),
    ):
        cells = survey.calib.tabulate(**given, suppress=rule).cells
        assert cells.suppressed.tolist() == expected.tolist()
        assert cells.loc[expected, "estimate":"cv"].isna().all(axis=None)
        assert cells[~expected].equals(plain[~expected])


@pytest.mark.parametrize("correction", ["holm", "bonferroni", "none"])
def test_letters_follow_the_tests_of_compare(correction):
    rng = np.random.default_rng(1)
    df = pd.DataFrame(
        {"g": rng.integers(0, 5, 4000), "h": rng.integers(0, 2, 4000), "q": np.arange(4000) % 12}
    )
    df["y"] = rng.normal(0.17 * df.g + 0.3 * df.h)
    table = df.calib.tabulate("q", ["h", "g"], values="y", stat="mean", letters=correction)
    for q in range(12):
        own, expected = df.y.where(df.q == q), [""]
        for by, letters in (("h", "ab"), ("g", "cdefg")):
            tests = df.calib.compare(own, stat="mean", by=by, skipna=True).sort_values("p")
            rivals = {"holm": np.arange(len(tests), 0, -1), "bonferroni": len(tests), "none": 1}
            tests = tests[(tests.p * rivals[correction]).cummax() < 0.05]
            above = np.zeros((len(letters),) * 2, bool)
            for pair in combinations(range(len(letters)), 2):
                if pair in tests.index:
                    above[pair if tests.difference[pair] > 0 else pair[::-1]] = True
            expected += [" ".join(np.array([*letters])[row]) for row in above]
        assert table.letters.loc["q", q].tolist() == expected
    assert (table.letters != "").sum().sum() > 10
    assert {"holm": "Holm", "bonferroni": "Bonferroni", "none": "no correction"}[
        correction
    ] in repr(table)


def test_a_suppressed_cell_is_in_no_test(survey):
    given = {"index": "car", "columns": "region", "letters": True}
    plain = survey.calib.tabulate(**given)
    assert plain.letters.loc["car", False].tolist() == ["", "c", "c", ""]
    few = Suppress(min_n=int(plain.n.loc["car", False].iloc[-1]) + 1)
    assert not any(survey.calib.tabulate(**given, suppress=few).letters.loc["car", False])


def test_medians_of_a_rating_scale_seldom_get_a_false_letter():
    rng, marked = np.random.default_rng(0), 0
    for _ in range(60):
        df = pd.DataFrame(
            {"g": np.arange(600) % 2, "y": rng.choice(5, 600, p=[0.1, 0.15, 0.25, 0.3, 0.2])}
        )
        marked += any(
            df.calib.tabulate(None, "g", stat="median", values="y", letters=True).cells.letters
        )
    assert marked <= 4
    apart = df.calib.tabulate(None, "g", stat="median", values=df.y + 3 * df.g, letters=True)
    assert apart.cells.letters.tolist() == ["", "", "a"]
    assert "±0.5" in repr(apart)


def test_a_withheld_count_is_not_shown_as_its_columns_base():
    df = pd.DataFrame({"g": ["few"] * 2 + ["many"] * 50, "q": "yes", "w": 4321.0})
    table = df.calib.tabulate("q", "g", weight="w", stat="total", suppress=Suppress(min_n=30))
    assert "8,642" not in table.to_html()
    assert table.bases["g", "few"].fillna(-1).tolist() == [-1, 2]


def test_a_share_of_1_has_the_margin_of_its_interval_but_for_the_row_for_all():
    df = pd.DataFrame({"y": "yes", "w": np.arange(1, 14) / 10})
    table = df.calib.tabulate("y", weight="w", design=SampleDesign(), margins=True)
    assert table.cells.moe.tolist() == pytest.approx([0, width(13, 13)])


def test_holm_stops_at_the_first_failure():
    """Three p-values between 0.05 / 3 and 0.05 give no letter, not even the largest."""
    noise = np.tile([-1.0, 1.0], 50)
    groups = [noise, 0.225 + 0.01 * noise, 6.75 + 30 * noise]
    df = pd.DataFrame({"g": np.repeat([0, 1, 2], 100), "y": np.concatenate(groups)})
    p = df.calib.compare("y", stat="mean", by="g").p
    assert p.between(0.05 / 3, 0.05).all()
    table = df.calib.tabulate(None, "g", stat="mean", values="y", letters="holm")
    assert not any(table.cells.letters)


@pytest.mark.parametrize("interval", [None, "normal", "t", "beta"])
def test_a_share_of_0_has_the_margin_of_the_exact_interval(interval):
    df = pd.DataFrame(
        {"group": ["large"] * 200 + ["small"] * 10, "uses": ["Yes"] * 60 + ["No"] * 150}
    )
    upper = scipy.stats.binomtest(0, 10).proportion_ci().high
    cell = ("uses", "Yes"), ("group", "small")
    assert df.calib.tabulate("uses", "group", interval=interval).moe.loc[cell] == pytest.approx(
        upper
    )
    counts = df.calib.tabulate("uses", "group", stat="total", weight=pd.Series(7.0, df.index))
    assert counts.moe.loc[cell] == pytest.approx(70 * upper)
    assert df.calib.tabulate("uses", "group", census=True).moe.loc[cell] == 0


def test_a_tiny_margin_is_not_printed_as_none(tmp_path):
    df = pd.DataFrame({"uses": ["Yes"] + ["No"] * 19_999})
    table = df.calib.tabulate("uses")
    assert "0.0% ±<0.1" in str(table)
    assert "±&lt;0.1" in table.to_html()
    table.to_excel(tmp_path / "table.xlsx")
    cells = (c for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for c in row)
    assert sum(cell.number_format == '"±<0.1%"' for cell in cells) == 2
