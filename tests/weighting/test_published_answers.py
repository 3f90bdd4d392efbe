"""Figures from the papers, and R survey's weights on real data."""

import numpy as np
import pandas as pd
import pytest

import pdcalib


def roster(compositions, counts, classes):
    households = np.repeat(np.array(compositions), counts, axis=0)
    hh, kind = np.divmod(np.repeat(np.arange(households.size), households.ravel()), len(classes))
    line = np.repeat(np.arange(len(counts)), counts)
    return pd.DataFrame({"hh": hh, "kind": np.array(classes)[kind], "line": line[hh]})


@pytest.mark.parametrize("solver", ["newton", "cyclic"])
def test_zaslavsky_table_5(solver):
    lines = [(0, 1, 0), (0, 1, 1), (1, 0, 0), (1, 0, 2), (1, 1, 0), (1, 1, 1), (1, 1, 2)]
    df = roster(lines, [50, 40, 40, 15, 50, 60, 40], ["men", "women", "children"])
    totals = {"kind": {"men": 215, "women": 247, "children": 218}}
    df["w"] = df.calib.rake(totals, household="hh", household_totals=301, solver=solver)
    by_line = df.drop_duplicates("hh").groupby("line").w
    weights = [0.9554, 0.9557, 0.9816, 0.9823, 1.0730, 1.0734, 1.0737]
    assert by_line.first().round(4).tolist() == weights
    assert by_line.sum().round(2).tolist() == [47.77, 38.23, 39.27, 14.73, 53.65, 64.40, 42.95]


def test_zaslavsky_example_3():
    df = roster([(1, 1), (1, 2), (2, 1), (2, 2)], [10_000, 10_000, 10_000, 10], [1, 2])
    heads = df.drop_duplicates("hh")
    together = df.calib.rake(
        {"kind": {1: 40_251, 2: 40_251}}, household="hh", household_totals=30_131
    )
    np.testing.assert_allclose(
        together[heads.index].groupby(heads.line).sum(),
        [9901.3224, 10109.6776, 10109.6776, 10.3224],
        atol=5e-5,
        rtol=0,
    )
    apart = df.calib.adjust_undercount(
        whole={"kind": {1: 231, 2: 231}}, whole_households=121, household="hh"
    )
    np.testing.assert_allclose(
        apart.whole[heads.index].groupby(heads.line).sum(),
        [0.0012, 10.9988, 10.9988, 99.0012],
        atol=5e-5,
        rtol=0,
    )
    assert (apart.within == 1).all()
    assert (apart.weight == 1 + apart.whole).all()


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("raking", {}),
        ("linear", {"distance": "linear"}),
        ("logit_0.8_1.3", {"distance": "logit", "bounds": (0.8, 1.3)}),
        ("linear_0.8_1.3", {"distance": "linear", "bounds": (0.8, 1.3)}),
    ],
)
def test_acs_weights_match_r_survey(acs, data, column, options):
    df, case = acs
    expected = pd.read_csv(data / "acs_oregon/expected_weights.csv.gz", index_col="SERIALNO")[
        column
    ]
    found = df.calib.fit(**case, **options).household_weights
    assert len(expected) >= 4212
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-6)


class TestZieschangTable1:
    totals = pdcalib.Totals({"sex": {"M": 300, "F": 300}})

    @pytest.fixture
    def df(self):
        df = roster([(1, 1), (1, 0), (1, 2), (0, 1), (2, 0), (0, 1), (1, 0)], [1] * 7, ["M", "F"])
        rank = df.groupby("hh").cumcount()
        return df.rename(columns={"kind": "sex"}).assign(
            d=np.array([50, 50, 30, 40, 50, 50, 50])[df.hh],
            head=rank == 0,
            married=df.hh.isin([0, 2]) & (rank < 2),
        )

    def principal(self, df, **options):
        return df.calib.principal_person(
            self.totals, household="hh", weight="d", principal="head", **options
        )

    def gls(self, df, **options):
        return df.calib.rake(self.totals, household="hh", distance="linear", **options)[df["head"]]

    def test_principal_person(self, df):
        plain, adjusted = self.principal(df), self.principal(df, married="married")
        assert plain[df["head"]].round(3).tolist() == [
            53.571,
            53.571,
            32.143,
            60,
            53.571,
            75,
            53.571,
        ]
        assert adjusted[df["head"]].round(3).tolist() == [
            53.571,
            53.571,
            32.143,
            84,
            53.571,
            105,
            53.571,
        ]

    def test_gls(self, df):
        plain, by_person = self.gls(df, weight="d"), self.gls(df, weight="d", person_weighted=True)
        assert plain.round(3).tolist() == [67.301, 46.655, 52.768, 56.517, 43.310, 70.646, 46.655]
        assert by_person.round(3).tolist() == [
            65.407,
            47.965,
            42.733,
            66.279,
            47.965,
            82.849,
            47.965,
        ]

    def test_gls_over_principal_person(self, df):
        plain = self.gls(df, weight=self.principal(df), person_weighted=True)
        assert plain.round(3).tolist() == [58.796, 51.097, 36.818, 74.475, 51.097, 93.094, 51.097]
        # The printed column does not follow from the printed inputs; these figures do.
        adjusted = self.gls(df, weight=self.principal(df, married="married"), person_weighted=True)
        assert adjusted.round(4).tolist() == [
            52.976,
            53.8535,
            31.6101,
            81.6906,
            53.8535,
            102.1132,
            53.8535,
        ]


class TestPrincipalPersonCollapses:
    """Two households of a young head and a child, and one of a middle-aged head. Nobody is old."""

    df = pd.DataFrame({"hh": [1, 1, 2, 2, 3], "d": [10, 10, 30, 30, 20]})
    df["age"], df["head"] = ["young", "child", "young", "child", "middle"], ~df.hh.duplicated()
    ages = ("child", "young", "middle", "old")

    def weights(self, on_infeasible):
        totals = {"age": dict(zip(self.ages, [48, 60, 50, 20], strict=True))}
        given = {"household": "hh", "weight": "d", "principal": "head"}
        return self.df.calib.principal_person(totals, **given, on_infeasible=on_infeasible)

    def test_an_empty_cell_joins_its_neighbour(self):
        with pytest.warns(pdcalib.CalibWarning, match="ollapse"):
            weights = self.weights(pdcalib.Collapse({"age": self.ages}))
        np.testing.assert_allclose(weights, [15, 15, 45, 45, 70])

    def test_a_small_cell_does_too(self):
        with pytest.warns(pdcalib.CalibWarning, match="ollapse"):
            weights = self.weights(pdcalib.Collapse({"age": self.ages}, min_count=2))
        np.testing.assert_allclose(weights, self.df.d * (60 + 50 + 20) / (10 + 30 + 20))

    def test_the_advice_of_its_error_works(self):
        with pytest.raises(pdcalib.InfeasibleError, match='on_infeasible="relax"'):
            self.weights("raise")
        with pytest.warns(pdcalib.CalibWarning):
            np.testing.assert_allclose(self.weights("relax"), [15, 15, 45, 45, 50])

    @pytest.mark.parametrize("remedy", ["skip", pdcalib.Pool("age"), pdcalib.Borrow("age")])
    def test_remedies_for_areas_are_refused(self, remedy):
        with pytest.raises(pdcalib.InputError, match="no areas"):
            self.weights(remedy)


def test_thompsons_two_cycles_are_four_ratio_adjustments():
    cells = pd.DataFrame({"row": [1, 1, 2], "column": [1, 2, 1], "share": [0.3, 0.2, 0.5]})
    totals = {"row": {1: 0.4, 2: 0.6}, "column": {1: 0.5, 2: 0.5}}
    expected = cells.share
    for name in [*totals] * 2:
        reached = expected.groupby(cells[name]).transform("sum")
        expected = expected * cells[name].map(totals[name]) / reached
    steps = [pdcalib.Calibrate({name: totals[name]}) for name in [*totals] * 2]
    np.testing.assert_allclose(cells.calib.fit(weight="share", steps=steps).weights, expected)


def test_age_standardised_prevalences_match_r_survey(data):
    """The figures are those of svystandardize in survey 4.5, with excluding.missing=."""
    df = pd.read_csv(data / "jobs/nhanes.csv.gz")
    design = pdcalib.SampleDesign(strata="SDMVSTRA", psu="SDMVPSU")
    survey, known = df.calib.fit(weight="WTMEC2YR", design=design), df.dropna(subset="HI_CHOL")
    ages = pdcalib.Shares({"agecat": {1: 55901, 2: 77670, 3: 72816, 4: 45364}}, normalize=True)
    standardised = known.calib.fit(ages, by="race", weight=survey)
    found = known.calib.estimate("HI_CHOL", stat="mean", by="race", weight=standardised)
    np.testing.assert_allclose(found.estimate, [0.114306222, 0.107708379, 0.081122743, 0.101229472])
    np.testing.assert_allclose(found.se, [0.00541458213, 0.00623765901, 0.0101887803, 0.02602315])


def test_the_marriage_adjustment_says_what_it_needs_of_couples():
    df = pd.DataFrame({"hh": [1, 1, 2, 2], "sex": list("MFFM"), "head": [True, False] * 2})
    given = {"household": "hh", "principal": "head", "married": df.hh > 0, "sex": "sex"}
    with pytest.raises(pdcalib.InputError, match="they do not in 'sex'"):
        df.calib.principal_person({"sex": {"M": 5, "F": 5}}, **given)
