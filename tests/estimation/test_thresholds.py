"""Either side of each threshold that decides an error, a test or a warning about an estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pdcalib import SampleDesign
from pdcalib.estimation.intervals import Estimates, IntervalRule, combine_draws
from pdcalib.estimation.significance.share_pairs import effective_sizes


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def incomes(rows):
    """Distinct incomes in rising order, with a weight `d` of 1, in 20 PSUs."""
    y = np.sort(np.random.default_rng(0).lognormal(size=rows))
    return pd.DataFrame({"y": y, "d": 1.0, "psu": np.arange(rows) % 20})


class TestJackknife:
    @pytest.mark.parametrize(("rows", "warns"), [(199, True), (200, False)])
    def test_quantiles_need_ten_rows_to_each_replicate(self, rows, warns):
        df = incomes(rows)
        options = {"weight": "d", "replicates": df.calib.replicates("jk1", weight="d", psu="psu")}
        warned = warnings_of(df.calib.estimate, "y", stat="poverty_rate", **options)
        assert ("jackknife misjudges" in warned) == warns

    @pytest.mark.parametrize(("jump", "warns"), [(0.0095, False), (0.0105, True)])
    def test_a_function_may_jump_by_a_hundredth_of_its_error(self, jump, warns):
        df = incomes(20)
        se = np.sqrt(len(df)) * df.y.std()

        def total_with_a_jump(frame, weights):
            """No replicate has a weight that is close to 1, so the jump adds no variance."""
            return weights @ frame.y + jump * se * (0 < abs(weights.iloc[1] - 1) < 0.01)

        options = {"weight": "d", "replicates": df.calib.replicates("jk1", weight="d")}
        warned = warnings_of(df.calib.estimate, stat=total_with_a_jump, **options)
        assert ("jackknife misjudges" in warned) == warns


class TestOverfitting:
    """Equal weights that meet the counts of k classes in n rows keep (n - k) / (n - 1)."""

    @staticmethod
    def fitted(classes, jackknife=False):
        df = incomes(101).assign(kind=np.arange(101) % classes, d=10.0)
        replicates = df.calib.replicates("jk1", weight="d") if jackknife else None
        return df, df.calib.fit(df.groupby("kind").d.sum(), weight="d", replicates=replicates)

    @pytest.mark.parametrize(("classes", "divisor"), [(20, 1), (22, 0.79)])
    def test_a_variance_is_corrected_once_a_fifth_is_lost(self, classes, divisor):
        df, fit = self.fitted(classes)
        residuals = df.y - df.groupby("kind").y.transform("mean")
        expected = len(df) * (df.d * residuals).var() / divisor
        assert df.calib.estimate("y", weight=fit).se.item() ** 2 == pytest.approx(expected)

    @pytest.mark.parametrize(("classes", "warns"), [(75, False), (77, True)])
    def test_a_correction_is_doubted_once_three_quarters_are_lost(self, classes, warns):
        df, fit = self.fitted(classes)
        assert ("few rows or PSUs" in warnings_of(df.calib.estimate, "y", weight=fit)) == warns

    @pytest.mark.parametrize(("classes", "warns"), [(25, False), (27, True)])
    def test_replicates_are_doubted_once_a_quarter_is_lost(self, classes, warns):
        df, fit = self.fitted(classes, jackknife=True)
        for asked in ({"values": "y"}, {"stat": lambda frame, weights: weights @ frame.y}):
            warned = warnings_of(df.calib.estimate, weight=fit, **asked)
            assert ("few rows or PSUs" in warned) == warns


class TestIntervals:
    @pytest.mark.parametrize(("dof", "warns"), [(19, True), (20, False)])
    def test_normal_intervals_need_twenty_degrees_of_freedom(self, dof, warns):
        assert ("too narrow" in warnings_of(incomes(dof + 1).calib.estimate, "y")) == warns

    @pytest.mark.parametrize(("within", "floored"), [(0, True), (0.02, True), (0.5, False)])
    def test_draws_that_hold_all_the_variance_keep_their_degrees_of_freedom(self, within, floored):
        """Two draws of ±√(b / 3) have the variance b between them, with Rubin's 1 + 1 / m."""
        between, dof, none = 1 - within, 100, np.zeros(1, int)
        alike = {"se": np.sqrt([within]), "dof": np.full(1, dof), "rows": none + dof + 1}
        draws = [
            Estimates(estimate=sign * np.sqrt([between / 3]), left_out=none, caveats=none, **alike)
            for sign in (-1, 1)
        ]
        observed = (dof + 1) / (dof + 3) * dof * within
        expected = between**2 if floored else 1 / (between**2 + 1 / observed)
        combined = combine_draws(draws, IntervalRule("t", 0.95))
        assert combined.dof.item() == pytest.approx(expected)

    @pytest.mark.parametrize(
        ("rows", "equal", "tied"),
        [(64, 10, False), (64, 11, True), (1600, 40, False), (1600, 41, True)],
    )
    def test_a_heap_takes_over_ten_rows_and_the_root_of_all(self, rows, equal, tied):
        df, start = incomes(rows), rows // 2 - 2
        df.loc[start : start + equal - 1, "y"] = df.y[start]
        assert ("many rows tie" in warnings_of(df.calib.estimate, "y", stat="median")) == tied

    @pytest.mark.parametrize(("points", "tied"), [(12, False), (14, True), (26, False)])
    def test_even_heaps_take_twice_that_and_more_points_than_a_scale(self, points, tied):
        df = pd.DataFrame({"y": np.arange(2184) % points})
        assert ("many rows tie" in warnings_of(df.calib.estimate, "y", stat="median")) == tied

    @pytest.mark.parametrize("stat", ["gini", "quintile_ratio"])
    @pytest.mark.parametrize(("rows", "warns"), [(199, True), (200, False)])
    def test_inequality_needs_two_hundred_rows(self, stat, rows, warns):
        df = incomes(rows)
        assert ("is biased" in warnings_of(df.calib.estimate, "y", stat=stat)) == warns
        assert not warnings_of(df.calib.estimate, "y", stat=stat, census=True)

    @pytest.mark.parametrize(("share", "largest"), [(0, 7), (0.7, 1)])
    def test_heaps_that_the_poverty_line_will_not_cross_are_no_fault(self, share, largest):
        rng = np.random.default_rng(0)
        y = pd.Series(rng.lognormal(10, 0.8, 1000)).repeat(rng.integers(1, largest + 1, 1000))
        y = y.round(-2).mask(rng.random(1000)[y.index] < share, (y / 5000).round() * 5000)
        assert not warnings_of(y.to_frame("y").calib.estimate, "y", stat="poverty_rate")


class TestSignificance:
    @staticmethod
    def cells(rows, spread=0.0):
        """Four equal cells with weights of 1 ± spread, worth rows / (1 + spread²) cases."""
        row = np.arange(rows)
        return pd.DataFrame({"a": row % 2, "b": row // 2 % 2, "w": 1 + spread * (-1) ** (row // 4)})

    @pytest.mark.parametrize(("spread", "warns"), [(0.44, False), (0.46, True)])
    def test_cochrans_rule_counts_effective_cases(self, spread, warns):
        warned = warnings_of(self.cells(24, spread).calib.independence, "a", "b", weight="w")
        assert ("Over a fifth" in warned) == warns

    @pytest.mark.parametrize(("rows", "warns"), [(36, True), (40, False)])
    def test_walds_test_of_independence_needs_ten_in_every_cell(self, rows, warns):
        warned = warnings_of(self.cells(rows).calib.independence, "a", "b", test="wald")
        assert ("finds too much" in warned) == warns

    @pytest.mark.parametrize(("cases", "by_wald"), [(30, False), (31, True)])
    def test_walds_test_needs_thirty_effective_cases(self, cases, by_wald):
        """The factor n / (n - 1) in the variance makes 30 rows count as 29.9 cases."""
        df = pd.DataFrame({"group": np.repeat(["a", "b"], 200)})
        df["yes"] = np.concatenate([np.arange(200) < cases, np.arange(200) < 50]).astype(int)
        shares = np.array([cases, 50]) / 200
        se = np.sqrt((shares * (1 - shares) / 200).sum() * 400 / 399)
        wald = 2 * stats.norm.sf((shares[1] - shares[0]) / se)
        p = df.calib.compare("yes", stat="mean", by="group").p.item()
        assert (p == pytest.approx(wald)) == by_wald

    @pytest.mark.parametrize(("cases", "size"), [(9.9, 500), (10.1, 2000)])
    def test_a_variance_from_under_ten_cases_gives_no_more_than_kishs_size(self, cases, size):
        share = np.array([cases / 1000])
        se = np.sqrt(share * (1 - share) / 2000)
        sizes = effective_sizes(share, se, kish=np.array([500.0]), rows=np.array([1000]))
        assert sizes.item() == pytest.approx(size)

    @pytest.mark.parametrize(
        ("classes", "rare", "warns"), [(9, 9, True), (9, 11, False), (10, 9, False)]
    )
    def test_a_fifth_of_the_cells_may_expect_under_five_rows(self, classes, rare, warns):
        """Two classes have `rare` rows, and so expect half as many of each answer."""
        kind = np.repeat(np.arange(classes), [rare, rare] + [40] * (classes - 2))
        df = pd.DataFrame({"kind": kind, "answer": np.arange(len(kind)) % 2})
        assert ("Merge the rare" in warnings_of(df.calib.independence, "kind", "answer")) == warns


class TestDesigns:
    @pytest.mark.parametrize(("lost", "warns"), [(0.195, False), (0.205, True)])
    def test_nonresponse_may_hide_a_fifth_of_the_variance(self, lost, warns):
        """If half respond, the variance lacks π / (2 - π) of itself."""
        chance, df = 2 * lost / (1 + lost), incomes(100)
        options = {"weight": df.psu % 2 * 2 / chance, "design": SampleDesign(probability=chance)}
        assert ("for nonresponse" in warnings_of(df.calib.estimate, "y", **options)) == warns

    @pytest.mark.parametrize(("silent", "warns"), [(19, False), (21, True)])
    def test_a_census_may_lose_one_unit_in_a_thousand(self, silent, warns):
        df = incomes(20_000)
        df["d"] = (df.index >= silent) * len(df) / (len(df) - silent)
        warned = warnings_of(df.calib.estimate, "y", weight="d", design=SampleDesign(probability=1))
        assert ("for nonresponse" in warned) == warns

    @pytest.mark.parametrize("power", [1, -1], ids=["above", "below"])
    @pytest.mark.parametrize(("ratio", "warns"), [(1.48, False), (1.52, True)])
    def test_weights_may_miss_the_population_by_a_half(self, ratio, power, warns):
        df, design = incomes(100).assign(d=10 * ratio**power), SampleDesign(population=1000)
        warned = warnings_of(df.calib.estimate, "y", weight="d", design=design)
        assert ("Is psu= missing?" in warned) == warns
