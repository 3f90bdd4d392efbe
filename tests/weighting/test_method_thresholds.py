"""Either side of each threshold of the undercount adjustment and of Principal Person weights."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from pdcalib import CalibWarning, Factors, InputError, Totals

# 100 households of one person, and 100 of three.
PERSONS = pd.DataFrame({"hh": np.repeat(np.arange(200), np.tile([1, 3], 100)), "d": 1.0})


def test_a_rate_of_omission_may_be_ninety_percent_but_no_more():
    adjusted = PERSONS.calib.adjust_undercount(whole=Factors(0.9), household="hh")
    assert adjusted.weight.sum() == pytest.approx(760)
    with pytest.raises(InputError, match="look like adjustment factors"):
        PERSONS.calib.adjust_undercount(whole=Factors(0.91), household="hh")


@pytest.mark.parametrize("se", [5, 1000])
def test_conflicting_omissions_count_with_a_hundredth_of_their_errors(se):
    """Their mean, of variance v, is shrunk by S / (S + v), where S = Σ (size - 2)² = 200."""
    df = PERSONS.assign(a="all", b="all")
    within = [Totals({"a": {"all": 10}}, se=se), Totals({"b": {"all": 30}}, se=se)]
    with pytest.warns(CalibWarning, match="cannot all hold"):
        adjusted = df.calib.adjust_undercount(
            within=within, household="hh", weight="d", distance="linear"
        )
    variance = (se / 100) ** 2 / 2
    assert adjusted.weight.sum() - 400 == pytest.approx(20 * 200 / (200 + variance), rel=1e-4)


@pytest.mark.parametrize(
    ("wives", "female_heads", "is_sex"), [(81, 19, True), (80, 19, False), (81, 20, False)]
)
def test_sex_must_tell_over_four_in_five_spouses_from_heads(wives, female_heads, is_sex):
    couple = np.arange(100)
    df = pd.DataFrame({"hh": np.tile(couple, 2), "head": np.repeat([True, False], 100)})
    df = df.assign(female=np.append(couple < female_heads, couple < wives), married=True)
    with nullcontext() if is_sex else pytest.raises(InputError, match="spouses differ"):
        df.calib.principal_person(
            df.female.value_counts(), household="hh", principal="head", married="married"
        )
