"""Either side of each threshold that decides how totals are read, and whether they are doubted."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pdcalib import Agree, InputError, Shares, Totals


def warnings_of(df, totals, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        df.calib.rake(totals, **options)
    return " ".join(str(warning.message) for warning in caught)


def by_kind(a, b, name=None):
    return pd.Series([a, b], pd.Index(["a", "b"], name="kind"), name=name)


def sample(base=1.0, beds=(10, 90)):
    """Fifty rows of each kind."""
    return pd.DataFrame({"kind": ["a", "b"] * 50, "beds": [*beds] * 50, "d": base})


class TestSumsTakenForCounts:
    @pytest.mark.parametrize(
        ("factor", "warns"), [(0.65, False), (0.68, True), (1.48, True), (1.52, False)]
    )
    def test_totals_within_a_factor_of_the_weighted_sums(self, factor, warns):
        totals = by_kind(5000, 45_000, "beds") * factor
        assert ("look like sums" in warnings_of(sample(10.0), totals, weight="d")) == warns

    @pytest.mark.parametrize(("share", "warns"), [(0.595, False), (0.605, True)])
    def test_without_a_level_a_tenth_must_lie_in_other_classes(self, share, warns):
        # The sample has half of its rows in each kind, and 60% of its beds in the second.
        totals = by_kind(1 - share, share, "beds") * 1e6
        assert ("look like sums" in warnings_of(sample(beds=(40, 60)), totals)) == warns


class TestSharesTakenForCounts:
    @pytest.mark.parametrize("whole", [1, 100])
    @pytest.mark.parametrize(
        ("total", "warns"), [(0.988, False), (0.99, True), (1.01, True), (1.012, False)]
    )
    def test_a_sum_that_rounding_explains(self, whole, total, warns):
        totals = by_kind(0.4, total - 0.4) * whole
        assert ("Shares(...)" in warnings_of(sample(10.0), totals, weight="d")) == warns

    @pytest.mark.parametrize(
        ("base", "warns"), [(0.79, True), (0.81, False), (1.24, False), (1.26, True)]
    )
    def test_a_sample_of_about_that_size(self, base, warns):
        assert ("Shares(...)" in warnings_of(sample(base), by_kind(40, 60), weight="d")) == warns


class TestThousands:
    @pytest.mark.parametrize("power", [1, -1])
    @pytest.mark.parametrize(
        ("ratio", "warns"), [(490, False), (510, True), (1960, True), (2040, False)]
    )
    def test_totals_about_a_thousandfold_off(self, power, ratio, warns):
        said = warnings_of(sample(70.0), 7000 * ratio**power, weight="d")
        assert ("in thousands" in said) == warns

    @pytest.mark.parametrize(
        ("areas", "warns"), [(490, True), (510, False), (1960, False), (2040, True)]
    )
    def test_one_sample_copied_into_about_as_many_areas(self, areas, warns):
        df = pd.DataFrame({"area": range(areas), "d": 7000.0})
        totals = pd.Series(7.0, pd.Index(df.area))
        assert ("in thousands" in warnings_of(df, totals, weight="d", by="area")) == warns

    @pytest.mark.parametrize(("mean", "warns"), [(1.98, False), (2.02, True)])
    def test_weights_that_average_less_than_two_have_no_scale(self, mean, warns):
        # The rows of weight 0 do not count in the mean.
        df = sample(np.repeat([0, mean - 1, mean + 1], [40, 30, 30]))
        assert ("in thousands" in warnings_of(df, 1000 * df.d.sum(), weight="d")) == warns


class TestBaseWeightsOfAnotherScale:
    """Base weights that are scaled to a soft count meet it. Otherwise they hold it back."""

    @staticmethod
    def is_met(count, se):
        with warnings.catch_warnings(action="ignore"):
            return sample().calib.rake(Totals(count, se=se)).sum() == pytest.approx(count)

    @pytest.mark.parametrize(
        ("count", "scaled"), [(49, True), (51, False), (196, False), (204, True)]
    )
    def test_twice_or_half_the_base_weights(self, count, scaled):
        assert self.is_met(count, 0.1 * count) == scaled

    @pytest.mark.parametrize(("errors", "scaled"), [(2.95, False), (3.05, True)])
    def test_three_standard_errors(self, errors, scaled):
        assert self.is_met(400, 400 * np.log(4) / errors) == scaled


class TestRefusalsInMarginsThatOverlap:
    """The manual: 8 refusals of each sex, and halving or doubling, keep the shares exact."""

    @staticmethod
    def are_exact(women, men, share):
        """Whether women have their share among those who gave their age."""
        answered = [("F", "old"), ("F", "young"), ("M", "old"), ("M", "young")] * 100
        refused = [("F", None)] * women + [("M", None)] * men
        df = pd.DataFrame(answered + refused, columns=["sex", "age"])
        sexes = {"F": share, "M": 1 - share}
        crossed = {(sex, age): sexes[sex] / 2 for sex, age in answered[:4]}
        weights = df.calib.rake(Shares({("sex", "age"): crossed, "sex": sexes}, missing="free"))
        by_sex = weights[df.age.notna()].groupby(df.sex).sum()
        return by_sex["F"] / by_sex.sum() == pytest.approx(share)

    @pytest.mark.parametrize(("women", "exact"), [(7, False), (8, True)])
    def test_eight_rows_in_each_class(self, women, exact):
        assert self.are_exact(women, 12, 0.5) == exact

    @pytest.mark.parametrize(
        ("change", "exact"), [(0.49, False), (0.51, True), (1.96, True), (2.04, False)]
    )
    def test_halving_or_doubling(self, change, exact):
        # A fifth of those who refuse are women.
        assert self.are_exact(10, 40, 0.2 * change) == exact


@pytest.mark.parametrize("sign", [-1, 1])
def test_shares_may_miss_their_whole_by_what_rounding_explains(sign):
    weights = sample().calib.rake(Shares(by_kind(50, 50 + sign * 2.4)))
    assert weights[::2].sum() == pytest.approx(100 * 50 / (100 + sign * 2.4))
    with pytest.raises(InputError, match="must sum to 1 or 100%"):
        sample().calib.rake(Shares(by_kind(50, 50 + sign * 2.6)))


@pytest.mark.parametrize(
    ("values", "totals", "warns"), [(20, 20, False), (21, 1, True), (100, 1, True), (101, 1, False)]
)
def test_agree_takes_twenty_whole_numbers_for_classes_and_doubts_a_hundred(values, totals, warns):
    df = pd.DataFrame({"survey": ["A", "B"] * values, "x": np.arange(2 * values) // 2})
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(df.calib.fit(Agree("survey", on="x")).controls) == totals
    assert any("could also be class codes" in str(warning.message) for warning in caught) == warns
