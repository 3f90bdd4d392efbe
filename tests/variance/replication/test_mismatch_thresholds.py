"""Either side of each threshold that decides whether replicates belong to their weights.

A row's replicates are its centre times 1 ± noise, half of them each way. So their mean is the
centre, with a standard error of noise / √(R - 1) of it. Rows come in pairs whose noise cancels.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from pdcalib import Replicates

COUNT, NOISE = 16, 0.1
ERROR = NOISE / np.sqrt(COUNT - 1)
FOREIGN, STRAY, CLOSER, OFF_CENTRE = "do not belong", "not look like", "'base' better", "not seem"
EITHER_SIDE = pytest.mark.parametrize("side", [0.97, 1.03], ids=["below", "above"])


def alternating(count):
    return np.resize([1.0, -1.0], count)


def centres_and_columns(rows, noise=NOISE):
    rng, pairs = np.random.default_rng(0), (rows + 1) // 2
    centres = rng.uniform(50, 150, pairs).repeat(2)[:rows]
    signs = rng.permuted(np.tile(alternating(COUNT), (pairs, 1)), axis=1).repeat(2, axis=0)[:rows]
    return centres, centres[:, None] * (1 + noise * signs * alternating(rows)[:, None])


def warned(weights, columns, method="sdr", **other_columns):
    df = pd.DataFrame({"w": weights, **other_columns})
    replicates = Replicates(pd.DataFrame(columns).add_prefix("rep"), method)
    with warnings.catch_warnings(record=True, action="always") as caught:
        df.calib.estimate(weight="w", replicates=replicates, interval="t")
    return " ".join(str(warning.message) for warning in caught)


def is_foreign(rows, moved, distance, method="sdr"):
    """Whether it warns once `moved` of the weights lie `distance` standard errors off."""
    centres, columns = centres_and_columns(rows)
    offsets = distance * ERROR * alternating(rows) * (np.arange(rows) < moved)
    return FOREIGN in warned(centres * (1 + offsets), columns, method)


class TestDistances:
    @EITHER_SIDE
    def test_a_known_weight_may_be_rounded_by_half_a_percent(self, side):
        df = pd.DataFrame({"w": np.full(30, 100.0)})
        replicates = df.calib.replicates("jk1", weight="w")
        rounded = df.w.mask(df.index == 0, 100 + 0.5 * side)
        with warnings.catch_warnings(record=True, action="always") as caught:
            df.calib.estimate(weight=rounded, replicates=replicates)
        assert any(FOREIGN in str(warning.message) for warning in caught) == (side > 1)

    @EITHER_SIDE
    @pytest.mark.parametrize("power", [1, -1], ids=["larger", "smaller"])
    def test_the_sums_may_differ_by_a_half(self, power, side):
        centres, columns = centres_and_columns(40)
        assert (FOREIGN in warned(centres * (1.5 * side) ** power, columns)) == (side > 1)

    @EITHER_SIDE
    @pytest.mark.parametrize(("method", "limit"), [("sdr", 1.3), ("bootstrap", 3.5)])
    def test_the_distance_of_the_middle_row(self, method, limit, side):
        assert is_foreign(100, 100, limit * side, method) == (side > 1)

    @EITHER_SIDE
    def test_a_row_is_far_at_twelve_errors(self, side):
        assert is_foreign(100, 20, 12 * side) == (side > 1)

    @pytest.mark.parametrize(("rows", "allowed"), [(100, 10), (2000, 20)])
    def test_ten_rows_or_one_in_a_hundred_may_be_far(self, rows, allowed):
        assert not is_foreign(rows, allowed, 15)
        assert is_foreign(rows, allowed + 1, 15)

    def test_distances_tell_nothing_in_under_fifty_rows(self):
        assert not is_foreign(49, 49, 2)
        assert is_foreign(50, 50, 2)


class TestStrayColumns:
    @staticmethod
    def has_stray_sum(factors, method="sdr"):
        centres, columns = centres_and_columns(40)
        return STRAY in warned(centres, columns[:, : len(factors)] * factors, method)

    @staticmethod
    def has_stray_loading(loadings):
        """Columns with equal sums, any two of which correlate by the product of their loadings."""
        common, *specific = linalg.hadamard(64)[1 : len(loadings) + 2]
        loadings = np.array(loadings)
        deviations = np.outer(common, loadings) + np.transpose(specific) * np.sqrt(1 - loadings**2)
        columns = 100 + 10 * deviations
        return STRAY in warned(columns.mean(axis=1), columns)

    @EITHER_SIDE
    @pytest.mark.parametrize(("method", "limit"), [("sdr", 1.5), ("jk1", 4)])
    def test_the_sum_of_one_column(self, method, limit, side):
        assert self.has_stray_sum([limit * side] + [1] * 15, method) == (side > 1)

    @EITHER_SIDE
    def test_a_sum_may_lie_eight_median_deviations_off(self, side):
        logs = [-0.1] * 7 + [0] * 2 + [0.1] * 6 + [0.8 * side]
        assert self.has_stray_sum(np.exp(logs)) == (side > 1)

    def test_sums_tell_nothing_in_under_eight_columns(self):
        assert not self.has_stray_sum([3] + [1] * 6)
        assert self.has_stray_sum([3] + [1] * 7)

    @pytest.mark.parametrize(("share", "stray"), [(0.23, True), (0.26, False)])
    def test_a_column_needs_a_quarter_of_the_typical_correlation(self, share, stray):
        assert self.has_stray_loading([0.8] * 39 + [0.8 * share]) == stray

    @EITHER_SIDE
    def test_a_typical_correlation_under_a_tenth_tells_nothing(self, side):
        loading = np.sqrt(0.1 * side * 39 / 38)
        assert self.has_stray_loading([loading] * 39 + [0]) == (side > 1)

    @pytest.mark.parametrize(("deviations", "stray"), [(9.2, False), (10.2, True)])
    def test_a_correlation_may_lie_ten_median_deviations_off(self, deviations, stray):
        assert self.has_stray_loading([0.44, 0.5, 0.56] * 13 + [0.5 - 0.06 * deviations]) == stray


class TestCloserColumns:
    @staticmethod
    def is_named(left, method="sdr"):
        """The weights are 1% off in 400 rows, and `base` has the share `left` of that distance."""
        centres, columns = centres_and_columns(400)
        offsets = 0.01 * centres * alternating(400)
        return CLOSER in warned(centres + offsets, columns, method, base=centres + left * offsets)

    @EITHER_SIDE
    @pytest.mark.parametrize(("method", "limit"), [("sdr", 0.9), ("bootstrap", 0.6)])
    def test_the_share_of_the_distance_that_is_left(self, method, limit, side):
        assert self.is_named(limit * side, method) == (side < 1)

    @pytest.mark.parametrize(("wins", "named"), [(239, False), (241, True)])
    def test_the_sign_test_needs_a_score_of_four(self, wins, named):
        """The wins have a mean of 200 and a standard error of 10."""
        assert self.is_named(np.where(np.arange(400) < wins, 0, 1.01)) == named


class TestShiftedEstimates:
    @staticmethod
    def is_off_centre(shift, share):
        """The replicates' totals are 1 + shift ± spread times the estimate."""
        centres, columns = centres_and_columns(100, noise=0.3)
        weights, spread = centres / (1 + shift), shift * np.sqrt(1 / share - 1)
        return OFF_CENTRE in warned(
            weights, columns + np.outer(weights, spread * alternating(COUNT))
        )

    @EITHER_SIDE
    def test_the_shift_may_be_half_of_the_variance(self, side):
        assert self.is_off_centre(0.02, 0.5 * side) == (side > 1)

    @EITHER_SIDE
    def test_the_shift_may_be_a_hundredth_of_the_estimate(self, side):
        assert self.is_off_centre(0.01 * side, 0.9) == (side > 1)
