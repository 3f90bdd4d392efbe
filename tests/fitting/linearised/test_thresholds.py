"""Either side of each threshold that decides the error of a range, or a warning about a kink.

Half of the rows have x = 1 and all weigh 1, so the count of x has the binomial standard error.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import Factors, Totals
from pdcalib.fitting.linearised.held_totals import HeldTotals

ROWS, PSUS = 40_000, 20
COUNT, SE = ROWS / 2, np.sqrt(ROWS) / 2
# The manual: a figure brings a warning if a kink could add this share to its variance.
MATERIAL = 0.35
# Every PSU has as many rows with x as without, and `noise` is the same throughout a PSU.
DF = pd.DataFrame({"x": np.arange(ROWS) % 2, "psu": np.arange(ROWS) // 2 % PSUS, "d": 1.0})
DF["noise"] = 2.0 * (DF.psu % 2) - 1
EITHER_SIDE = pytest.mark.parametrize("side", [0.95, 1.05], ids=["below", "above"])


def clipped_variance(low, high=np.inf):
    """The variance of a standard normal variable that is clipped to a range, by quadrature."""
    return stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000).clip(low, high).var()


def ranged(low, width=20):
    """The totals that keep x in a range. Both are in standard errors, `low` from its count."""
    middle = COUNT + (low + width / 2) * SE
    return [ROWS, Totals({"x": {1: middle}}, partial=True, within=width / 2 * SE / middle)]


def estimated(totals, y=DF.x, **options):
    """The standard error of the total of y, and the warnings that came with it."""
    df = DF.assign(y=y)
    with warnings.catch_warnings(action="ignore"):
        fit = df.calib.fit(totals, weight="d", **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        se = df.calib.estimate("y", weight=fit).se.item()
    return se, " ".join(str(warning.message) for warning in caught)


def held_totals(df, totals):
    outcome = df.calib.fit(totals, weight="d")._outcome
    return HeldTotals(outcome, outcome.cell_weights)


class TestErrors:
    def test_a_total_under_two_errors_outside_its_range_still_varies(self):
        expected = SE * np.sqrt(clipped_variance(1.9))
        assert estimated(ranged(1.9))[0] == pytest.approx(expected, rel=0.05)

    def test_a_total_over_two_errors_outside_its_range_is_exact(self):
        assert estimated(ranged(2.1))[0] == pytest.approx(0, abs=1e-3)

    def test_a_total_under_two_and_a_half_errors_inside_is_clipped(self):
        expected = SE * np.sqrt(clipped_variance(-2.45))
        assert estimated(ranged(-2.45))[0] == pytest.approx(expected, rel=1e-3)

    def test_a_total_over_two_and_a_half_errors_inside_is_free(self):
        assert estimated(ranged(-2.55))[0] == pytest.approx(SE, rel=1e-3)

    @pytest.mark.parametrize("half_width", [0.5, 1.5])
    def test_the_ranges_of_two_classes_that_fill_a_count_clip_only_once(self, half_width):
        both = Totals({"x": {0: COUNT, 1: COUNT}}, within=half_width * SE / COUNT)
        counts = np.random.default_rng(0).binomial(ROWS, 0.5, 100_000)
        expected = counts.clip(COUNT - half_width * SE, COUNT + half_width * SE).std()
        assert estimated([ROWS, both])[0] == pytest.approx(expected, rel=0.01)

    @pytest.mark.parametrize(("share", "rest"), [(0.89, 0.11), (0.95, 0.1)])
    def test_the_rest_of_a_margin_counts_as_a_tenth_at_least(self, share, rest):
        """The range of x = 1 starts at its count, and that of x = 0 leaves it free."""
        large = COUNT * share / (1 - share)
        margin = Totals({"x": {0: COUNT, 1: large}}, within=1 - COUNT / large)
        kept = clipped_variance(0)
        soft = kept / (1 - kept) / rest
        expected = SE * np.sqrt(soft / (1 + soft))
        assert estimated([ROWS, margin])[0] == pytest.approx(expected, rel=1e-3)

    @pytest.mark.parametrize(("growth", "moved"), [(0.0009, 0.001), (0.0011, 0.0011)])
    def test_a_factor_keeps_a_thousandth_of_its_error_at_least(self, growth, moved):
        """The count of rows takes the factor to the lower edge of its range."""
        factor = Factors({"x": {1: (1 + growth) / 0.8}}, partial=True, within=0.2)
        stand_in_se = held_totals(DF, [ROWS * (1 + growth), factor]).ranges.stand_in_se[1]
        kept = clipped_variance(0)
        assert stand_in_se == pytest.approx(moved * SE * np.sqrt(kept / (1 - kept)), rel=0.01)

    @pytest.mark.parametrize(("spread", "counted"), [(0.009, 0.01), (0.011, 0.011)])
    def test_weights_are_taken_to_vary_by_one_percent_at_least(self, spread, counted):
        se = held_totals(DF.assign(d=1 + spread * DF.noise), ROWS).uncalibrated_se.item()
        assert se == pytest.approx(counted * np.sqrt(ROWS), rel=1e-3)


class TestWarnings:
    """The figure is x and as much noise as puts a shift of `side` times the threshold at 35%."""

    @EITHER_SIDE
    @pytest.mark.parametrize(("low", "shift"), [(0.5, 0.6), (2.5, 0.1)], ids=["on edge", "firmly"])
    def test_the_shift_of_a_total_on_its_edge(self, low, shift, side):
        of_x = clipped_variance(low) if low < 2 else 0
        of_noise = (side * shift) ** 2 / MATERIAL - of_x
        y = DF.x + DF.noise * SE * np.sqrt(of_noise / ROWS)
        assert ("edge of its range" in estimated(ranged(low), y)[1]) == (side < 1)

    @EITHER_SIDE
    def test_the_jackknife_leaves_a_whole_error_in_doubt(self, side):
        jackknife = DF.calib.replicates("jk1", weight="d", psu="psu")
        se_of_noise = ROWS / np.sqrt(PSUS - 1)
        y = DF.x + DF.noise * side * SE / np.sqrt(MATERIAL) / se_of_noise
        warned = estimated(ranged(0.5), y, replicates=jackknife)[1]
        assert ("edge of its range" in warned) == (side < 1)

    @EITHER_SIDE
    def test_the_jackknife_misjudges_a_range_of_under_one_error_each_way(self, side):
        jackknife = DF.calib.replicates("jk1", weight="d", psu="psu")
        warned = estimated(ranged(-side, 2 * side), replicates=jackknife)[1]
        assert ("edge of its range" in warned) == (side < 1)

    @EITHER_SIDE
    def test_a_total_that_is_missed_by_under_two_errors_might_be_met(self, side):
        """The bound lets the count of x, and so its error, grow by a tenth."""
        x = Totals({"x": {1: 1.1 * (COUNT + 2 * side * SE)}}, partial=True)
        warned = estimated([ROWS, x], bounds=(0.5, 1.1), on_infeasible="relax")[1]
        assert ("in another sample" in warned) == (side < 1)

    @EITHER_SIDE
    def test_a_total_within_two_errors_of_what_bounds_allow_might_be_dropped(self, side):
        x = Totals({"x": {1: 1.1 * (COUNT - 2 * side * SE)}}, partial=True)
        warned = estimated([ROWS, x], bounds=(0.5, 1.1), on_infeasible="drop")[1]
        assert ("in another sample" in warned) == (side < 1)
