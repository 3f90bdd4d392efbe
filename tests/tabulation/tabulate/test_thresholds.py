"""Either side of thresholds that withhold or mark a figure. test_marks.py has the other ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import InputError, SampleDesign, Suppress


def exact_width(hits, rows, level):
    return np.ptp(stats.binomtest(hits, rows).proportion_ci(level))


def nchs_withholds(hits, rows, copies=1, **options):
    """Whether the share is withheld, if each row is a PSU and comes `copies` times."""
    psu = np.repeat(np.arange(rows), copies)
    df = pd.DataFrame({"answer": np.where(psu < hits, "yes", "no"), "psu": psu})
    table = df.calib.tabulate("answer", design=SampleDesign(psu="psu"), suppress="nchs", **options)
    return table.suppressed.loc["answer", "yes"].item()


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_nchs_judges_the_95_percent_interval_whatever_the_level(level):
    assert exact_width(23, 46, 0.94) < 0.3 < exact_width(23, 46, 0.95)
    assert exact_width(24, 48, 0.95) < 0.3 < exact_width(24, 48, 0.96)
    assert nchs_withholds(23, 46, level=level)
    assert not nchs_withholds(24, 48, level=level)


def test_nchs_withholds_an_effective_size_of_29_but_not_of_31():
    """n equal PSUs give the variance p (1 - p) / (n - 1), and so the effective size n - 1."""
    assert nchs_withholds(29, 30, copies=5)
    assert not nchs_withholds(31, 32, copies=5)


def test_a_coefficient_of_variation_of_5_is_taken_for_a_percentage():
    assert Suppress(max_cv=4.9).max_cv == 4.9
    with pytest.raises(InputError, match="must be a positive fraction"):
        Suppress(max_cv=5)


@pytest.mark.parametrize(("least", "few"), [(20, False), (21, True)])
def test_bases_are_counted_in_households(least, few):
    hh = np.repeat(np.arange(20), 3)
    df = pd.DataFrame({"hh": hh, "owns": hh % 2})
    options = {"household": "hh", "interval": "t"}
    marked = df.calib.tabulate("owns", low_base=least, **options)
    withheld = df.calib.tabulate("owns", suppress=Suppress(min_base=least), **options)
    assert marked.cells.marks.tolist() == ["!" * few] * 2
    assert withheld.cells.suppressed.tolist() == [few] * 2


@pytest.mark.parametrize(("p", "letter"), [(0.049, "a"), (0.051, "")])
def test_a_letter_needs_a_p_value_under_5_percent(p, letter):
    """Each of two groups of 200 has the variance 1, so their difference has the error 0.1."""
    group = np.repeat([0, 1], 200)
    se = 0.1 * np.sqrt(400 / 399)
    y = np.tile([-1.0, 1.0], 200) + group * se * stats.norm.isf(p / 2)
    df = pd.DataFrame({"group": group, "y": y})
    table = df.calib.tabulate(None, "group", stat="mean", values="y", letters=True)
    assert table.cells.letters.tolist() == ["", "", letter]
