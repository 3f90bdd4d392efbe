"""Either side of each threshold that trades a public file's accuracy against what it gives away."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pdcalib import InputError, SampleDesign
from pdcalib.public_use.coarsening import Coarsener, KeptFigures


def released(df, n=None, **options):
    """The file, by default of every row, and the warnings that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        file = df.calib.public_use(n or len(df), **{"rng": 0} | options)
    return file, " ".join(str(warning.message) for warning in caught)


def linkage(clue, area):
    """How many times as often as any two rows, two with the same clue share an area."""
    first, second = np.triu_indices(len(area), 1)
    alike, neighbours = (np.asarray(v)[first] == np.asarray(v)[second] for v in (clue, area))
    return neighbours[alike].mean() / neighbours.mean()


class TestTopCodes:
    @staticmethod
    def amounts(spread):
        """Zeros, and 200 amounts that lie `spread` times as far from the mean as their mean."""
        sd = 90 * np.sqrt(spread**2 - 1)
        return pd.DataFrame({"y": np.repeat([0, 100 - sd / 3, 100 + 3 * sd], [1800, 180, 20])})

    def test_the_error_of_a_mean_is_that_of_the_true_amounts(self):
        df = self.amounts(1.7)
        files = [released(df, keep="y", top_code={"y": 10}, rng=seed)[0] for seed in range(6)]
        means = [f.data.calib.estimate("y", stat="mean", replicates=f.replicates) for f in files]
        assert files[0].data.y.var() < 0.4 * df.y.var()
        assert (pd.concat(means).se ** 2).mean() == pytest.approx(df.y.var() / 2000, rel=0.2)

    @pytest.mark.parametrize(("spread", "reach"), [(1.75, 1.75), (1.85, 1.8)])
    def test_factors_widen_up_to_a_limit_and_then_bring_a_warning(self, spread, reach):
        file, warned = released(self.amounts(spread), keep="y", top_code={"y": 10})
        moves = (file.data.filter(like="rep").div(file.data.weight, axis=0) - 1).abs().mean(axis=1)
        assert moves.groupby(file.data.y).mean().tolist() == pytest.approx([0.5, reach / 2], 0.005)
        assert ("hides much of its variance" in warned) == (spread > reach)


class TestCoarsening:
    @staticmethod
    def halves(shift, sizes):
        """400 rows in areas of these sizes. Equal weights move the share of x by `shift` errors.

        Weights of 1 ± d give a share of (1 + d) / 2, whose error is about 1 / 40.
        """
        df = pd.DataFrame(
            {"x": np.repeat([0, 1], 200), "area": np.repeat(range(len(sizes)), sizes)}
        )
        return df.assign(w=100 * (1 + shift / 20 * (2 * df.x - 1)))

    @staticmethod
    def weights_left(df, keep="x"):
        file, warned = released(df, weight="w", keep=keep, hidden="area", replicates=None)
        return file.data.weight.nunique(), warned

    @pytest.mark.parametrize(("shift", "left"), [(0.28, 1), (0.32, 2)])
    def test_groups_grow_only_while_no_figure_moves_far(self, shift, left):
        assert self.weights_left(self.halves(shift, [100] * 4)) == (left, "")

    @pytest.mark.parametrize(("largest", "left"), [(100, 2), (101, 1)])
    def test_a_group_is_merged_at_any_cost_if_one_area_holds_over_half(self, largest, left):
        assert self.weights_left(self.halves(0.4, [largest, 200 - largest, 100, 100]))[0] == left

    def test_a_shift_of_over_half_an_error_is_refused(self):
        assert self.weights_left(self.halves(0.48, [150, 50, 150, 50])) == (1, "")
        with pytest.raises(InputError, match=r"reveal area.* 0\.5 standard errors"):
            self.weights_left(self.halves(0.52, [150, 50, 150, 50]))

    def test_a_tenth_of_the_population_may_end_up_in_the_wrong_area(self):
        """Equal weights in place of 1 ± d move d / 2 of it."""
        assert self.weights_left(self.halves(20 * 0.19, [200, 200]).assign(x=0)) == (1, "")
        with pytest.raises(InputError, match="puts 11% of the population in the wrong areas"):
            self.weights_left(self.halves(20 * 0.22, [200, 200]).assign(x=0))

    @pytest.mark.parametrize(("strays", "left"), [(6, 2), (4, 1)])
    def test_groups_grow_until_their_linkage_is_well_under_two(self, strays, left):
        df = self.halves(1, [100] * 4).assign(same=0)
        df["area"] = df.area.where(df.index % 100 >= strays, 3 - df.area)
        assert linkage(df.w, df.area) == pytest.approx(1.77 if left == 2 else 1.85, abs=0.01)
        assert self.weights_left(df, keep="same")[0] == left

    @pytest.mark.parametrize(("d", "moves"), [(0.007, True), (0.48, True), (0.52, False)])
    def test_means_move_as_in_ridge_calibration_unless_that_is_too_far(self, d, moves):
        """Weights are 1 ± d. Means of 1 ± m minimise 2 m² / d² + (the shift left / 0.05)²."""
        x, side = np.tile([1.0, 1, 1, 0, 1, 0, 0, 0], 50), np.tile(np.repeat([1, -1], 4), 50)
        exact, ones = 1 + d * np.tile([1, 1, -1, -1], 100), np.ones(400)
        centred = x - np.average(x, weights=exact)
        influence = centred / np.linalg.norm(exact * centred)
        shift, slope = (exact - 1) @ influence, side @ influence
        m = moves * slope * shift / (slope**2 + 2 * 0.05**2 / d**2)
        figures = KeptFigures(["x"], sparse.csr_array(x[:, None]), ones)
        coarsener = Coarsener([], 5, np.zeros(400, int), figures)
        means = coarsener._balanced_means(1 * (side < 0), exact, ones)
        assert means - 1 == pytest.approx([m, -m], rel=1e-6, abs=1e-12)


class TestRisk:
    @pytest.mark.parametrize(("strays", "listed"), [(10, False), (9, True)])
    def test_a_kept_column_is_listed_if_its_linkage_is_over_two(self, strays, listed):
        area, step = np.repeat([0, 1, 2], 100), np.repeat([1, 2, 0], [strays, strays, 100])[:100]
        df = pd.DataFrame({"area": area, "x": (area + np.tile(step, 3)) % 3})
        assert linkage(df.x, df.area) == pytest.approx(2.07 if listed else 1.98, abs=0.01)
        risk = released(df, keep="x", hidden="area", replicates=None)[0].risk
        assert ("x" in set(risk.column[risk.finding == "linkage"])) == listed

    @pytest.mark.parametrize(
        ("rows", "named", "warns"),
        [(300, 150, False), (300, 151, True), (120, 100, False), (120, 101, True)],
    )
    def test_text_is_an_id_if_over_half_and_over_a_hundred_have_their_own(self, rows, named, warns):
        df = pd.DataFrame({"name": [f"n{row}" if row < named else "other" for row in range(rows)]})
        assert ("Is it an id" in released(df, keep="name", replicates=None)[1]) == warns


class TestReplicates:
    @pytest.mark.parametrize(("drawn", "fixed"), [(4, False), (5, True)])
    def test_a_kept_stratum_needs_five_psus_to_have_its_total_fixed(self, drawn, fixed):
        df = pd.DataFrame({"stratum": np.repeat([0, 1], 100)})
        file, _ = released(df, drawn, strata="stratum", keep="stratum", census=True)
        totals = file.data.filter(like="rep").groupby(file.data.stratum).sum()
        assert np.allclose(totals, 100) == fixed

    @pytest.mark.parametrize(("psus", "patterns"), [(38, 19), (42, 20), (60, 20)])
    def test_patterns_are_joined_for_the_sake_of_linkage_only_down_to_twenty(self, psus, patterns):
        df = pd.DataFrame({"psu": np.arange(10 * psus) // 10, "x": 0, "d": 30.0})
        design = SampleDesign(strata=df.psu // 2, psu="psu")
        file, _ = released(df, weight="d", keep="x", design=design)
        raised = file.data.filter(like="rep").gt(file.data.weight, axis=0)
        assert len(raised.drop_duplicates()) == patterns
