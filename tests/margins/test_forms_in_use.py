"""Wide tables, unanswered questions, shares of areas, reference totals, trimming and own bounds."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pdcalib
from pdcalib import Borrow, Shares, Totals

AGES = {"age": {"y": 0.3, "m": 0.3, "o": 0.4}}


@pytest.fixture(scope="module")
def poll():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"zone": np.arange(240) % 3, "sex": rng.choice([*"FM"], 240, p=[0.7, 0.3])})
    df["age"] = rng.choice(["y", "m", "o", None], 240, p=[0.15, 0.3, 0.45, 0.1])
    df["size"], df["d"] = rng.integers(1, 5, 240), rng.lognormal(2, 0.7, 240)
    df["y"] = rng.normal(10, 2, 240) + 5 * df.age.isna()
    return df.assign(
        hh=df.zone * 1000 + np.arange(240) // 6, true=df.d * rng.uniform(0.7, 1.5, 240)
    )


def on_dask(df, totals, **options):
    import dask.dataframe as dd

    import pdcalib.distributed  # noqa: F401

    lazy = dd.from_pandas(df, npartitions=3).calib.rake(totals, **options)
    return lazy.compute(scheduler="sync")


def wide_of(df):
    counted = pd.DataFrame({"ONE": df["size"] == 1, "TWO": df["size"] == 2, "POP": df["size"]})
    return counted.mul(df.true, axis=0).groupby(df.zone).sum()


def test_a_wide_table_is_its_columns_one_by_one(poll):
    wide, of = wide_of(poll), {"ONE": poll["size"] == 1, "TWO": poll["size"] == 2, "POP": "size"}
    given = {"weight": "d", "by": "zone"}
    for se in (None, 0.05 * wide):
        each = [Totals(wide[n], of=c, se=None if se is None else se[n]) for n, c in of.items()]
        fit = poll.calib.fit(Totals(wide, of=of, se=se), **given)
        np.testing.assert_allclose(fit.weights, poll.calib.rake(each, **given))
        assert fit.controls.margin.unique().tolist() == list(of)
    df = poll.assign(ONE=of["ONE"], TWO=of["TWO"], POP=poll["size"])
    flat = Totals(wide.reset_index(), of=list(wide), se=(0.05 * wide).reset_index())
    np.testing.assert_allclose(df.calib.rake(flat, **given), fit.weights)
    np.testing.assert_allclose(on_dask(df, flat, **given), fit.weights)
    overall = df.calib.rake(Totals(wide.sum(), of=list(wide)), weight="d")
    np.testing.assert_allclose(overall @ df[list(wide)].astype(float), wide.sum())
    with pytest.raises(pdcalib.InputError, match=r"se= needs one column.*'POP'"):
        df.calib.rake(Totals(wide, of=list(wide), se=wide[["ONE", "TWO"]]))


def test_a_wide_table_shares_out_a_conflict():
    df = pd.DataFrame({"a": [1, 1, 0, 0], "b": [0, 0, 1, 1]})
    with pytest.warns(pdcalib.CalibWarning, match="2 relaxed"):
        found = df.calib.rake(
            [100, Totals({"a": 60, "b": 60}, of=["a", "b"])], on_infeasible="relax"
        )
    assert found.tolist() == pytest.approx([25] * 4)


def test_series_of_one_name_are_not_taken_for_one_total():
    df = pd.DataFrame({"np": [1, 1, 2, 2]})
    totals = [Totals(10, of=df.np == 1), Totals(30, of=df.np == 2), 30]
    with pytest.raises(pdcalib.InfeasibleError):
        df.calib.rake(totals, on_infeasible="rescale")


@pytest.mark.filterwarnings("ignore:The weights miss")
def test_a_wide_table_of_182_soft_totals(data):
    read = {
        n: pd.read_csv(data / f"acs_knox/{n}.csv.gz", index_col=0)
        for n in ("tracts", "tracts_se", "households")
    }
    wide, errors = read["tracts"].sum(), np.sqrt((read["tracts_se"] ** 2).sum())
    df = read["households"]
    fit = df.calib.fit(Totals(wide, of=list(wide.index), se=errors), weight="WGTP")
    x, d = df[wide.index].to_numpy(float), df.WGTP.to_numpy()
    pull = -d.mean() * (fit.weights.to_numpy() @ x - wide) / errors**2
    np.testing.assert_allclose(np.log(fit.factors), x @ pull, atol=1e-5)


@pytest.mark.parametrize("count", [None, 5000, "households"])
@pytest.mark.parametrize("by", [None, "zone"])
def test_the_unanswered_keep_their_share(poll, count, by):
    df = poll.assign(d=poll.groupby("hh").d.transform("first"))
    given = {"weight": "d", "by": by}
    if count == "households":
        given |= {"household": "hh", "household_totals": 700}
    totals = [Shares(AGES, missing="keep"), *([count] if count == 5000 else [])]
    weights = df.calib.rake(totals, **given)
    for _, own in df.assign(w=weights).groupby(by or (lambda _: 0)):
        answered = own.groupby("age").w.sum()
        assert (answered / answered.sum()).to_dict() == pytest.approx(AGES["age"])
        assert answered.sum() / own.w.sum() == pytest.approx(
            own.d[own.age.notna()].sum() / own.d.sum()
        )
    if by:
        np.testing.assert_allclose(on_dask(df, totals, **given), weights)


@pytest.mark.extended
@pytest.mark.parametrize("count", [[], [5000]])
def test_their_share_varies_with_the_sample(poll, count):
    df, totals = poll[:60], [Shares(AGES, missing="keep"), *count]

    def total(base):
        return df.calib.rake(totals, weight=base, tol=1e-13) @ df.y

    parts = [(total(df.d * (1 + 1e-6 * (df.index == i))) - total(df.d)) / 1e-6 for i in range(60)]
    found = df.calib.estimate("y", weight=df.calib.fit(totals, weight="d"))
    assert found.se.item() == pytest.approx(np.std(parts, ddof=1) * 60**0.5, rel=1e-4)
    base = df.calib.replicates("bootstrap", weight="d", n=5, rng=0)
    fitted = df.calib.fit(totals, weight="d", replicates=base).replicates.weights
    np.testing.assert_allclose(fitted.T @ df.y, list(map(total, (base.weights[n] for n in fitted))))


def test_the_error_for_missing_classes_advises_what_works(poll):
    with pytest.raises(pdcalib.InputError, match='missing="keep"') as shares:
        poll.calib.rake(Shares(AGES))
    counts = {"age": {"y": 300, "m": 300, "o": 400}}
    with pytest.raises(pdcalib.InputError, match='normalize=True, missing="keep"') as totals:
        poll.calib.rake(counts)
    assert "partial" not in f"{shares.value}{totals.value}"
    advised = poll.calib.rake([1000, Shares(counts, normalize=True, missing="keep")])
    assert advised[poll.age.isna()].to_numpy() == pytest.approx(1000 / 240)


@pytest.mark.parametrize("count", [None, 60])
@pytest.mark.parametrize("remedy", ["raise", "relax"])
def test_shares_of_the_areas_themselves(count, remedy):
    df = pd.DataFrame({"country": [*"AAABBB"], "sex": [*"FFMFMM"]})
    within = {("A", "F"): 0.5, ("A", "M"): 0.5, ("B", "F"): 0.4, ("B", "M"): 0.6}
    totals = [Shares({("country", "sex"): within}), Shares({"country": {"A": 25, "B": 75}}), count]
    expected = np.array([0.375, 0.375, 0.75, 1.8, 1.35, 1.35]) * (count or 6) / 6
    given = {"by": "country", "on_infeasible": remedy}
    np.testing.assert_allclose(df.calib.rake(totals, **given), expected)
    np.testing.assert_allclose(on_dask(df, totals, **given), expected)


def test_reference_totals_adjust_for_nonresponse(poll):
    given = {"means": ["y"], "weight": "d", "by": "zone"}
    totals = poll.calib.totals(["age", ["sex", poll["size"].gt(2).rename("large")]], **given)
    answered = poll.assign(large=poll["size"] > 2)[poll.index % 4 > 0]
    w = answered.calib.rake(totals, weight="d", by="zone")
    for names in (["zone", "age"], ["zone", "sex"]):
        np.testing.assert_allclose(
            answered.assign(w=w).groupby(names, dropna=False).w.sum(),
            poll.groupby(names, dropna=False).d.sum(),
        )
    np.testing.assert_allclose(
        (w * answered.y).groupby(answered.zone).sum(), (poll.d * poll.y).groupby(poll.zone).sum()
    )
    (households,) = poll.calib.totals("zone", household="hh")
    assert households.x.tolist() == poll.groupby("zone").hh.nunique().tolist()


def test_trimmed_weights_are_the_closest_that_meet_the_totals(poll):
    df, totals = poll[:50], {"sex": {"F": 300, "M": 300}}
    found = df.calib.rake(totals, weight="d", trim=(0.5, 2))
    men, d = (df.sex == "M").to_numpy(), df.d.to_numpy()
    best = minimize(
        lambda w: ((w * np.log(w / d) - w).sum(), np.log(w / d)),
        np.full(50, 12.0),
        jac=True,
        bounds=[(6, 24)] * 50,
        constraints={"type": "eq", "fun": lambda w: [w[men].sum() - 300, w[~men].sum() - 300]},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert (found.min(), found.max()) == pytest.approx((6, 24))
    np.testing.assert_allclose(found, best.x, rtol=1e-4)


@pytest.mark.parametrize("distance", ["raking", "linear", "chi2"])
def test_trimming_follows_a_mean_that_the_totals_leave_open(poll, distance):
    totals = Totals((poll.true * poll["size"]).groupby([poll.zone, poll.sex]).sum(), of="size")
    given = {"weight": "d", "by": "zone", "trim": (0.4, 1.8), "distance": distance}
    base = poll.calib.replicates("jk1", weight="d", psu=poll.index.to_numpy() // 60)
    fit = poll.calib.fit(totals, **given, replicates=base)
    for weights in (fit.weights, *(own[own > 0] for _, own in fit.replicates.weights.items())):
        relative = (weights / weights.groupby(poll.zone).transform("mean")).groupby(poll.zone)
        np.testing.assert_allclose(relative.agg(["min", "max"]), [[0.4, 1.8]] * 3, rtol=1e-7)
        np.testing.assert_allclose(
            (weights * poll["size"]).groupby([poll.zone, poll.sex]).sum(), totals.x
        )
    np.testing.assert_allclose(on_dask(poll, totals, **given), fit.weights, rtol=1e-7)


def test_a_trim_that_is_too_tight_says_which_would_work():
    df, totals = pd.DataFrame({"sex": [*"FFFM"]}), {"sex": {"F": 500, "M": 500}}
    with pytest.raises(pdcalib.InfeasibleError, match=r"trim=\(0.5, 2.0001\)") as error:
        df.calib.rake(totals, trim=(0.5, 1.5))
    assert error.value.diagnosis.bounds.trim_upper.item() == 2.0001
    with pytest.warns(pdcalib.CalibWarning, match="relaxed"):
        relaxed = df.calib.rake([1000, totals], trim=(0.5, 1.5), on_infeasible="relax")
    assert relaxed.tolist() == pytest.approx([625 / 3] * 3 + [375])


def test_borrowed_rows_are_trimmed_with_their_new_area():
    df = pd.DataFrame({"zone": [1, 1, 2, 2, 2], "sex": [*"FFFMM"], "tract": 0})
    totals = pd.Series(
        [20, 10, 100, 200], pd.MultiIndex.from_product([[1, 2], [*"FM"]], names=["zone", "sex"])
    )
    with pytest.warns(pdcalib.CalibWarning, match="Borrowed"):
        fit = df.calib.fit(totals, by="zone", trim=(0.5, 2), on_infeasible=Borrow("tract"))
    assert fit.roster.weight.tolist() == pytest.approx([10, 10, 100, 100, 100, 10])


def test_bounds_from_columns(poll):
    df = poll.assign(low=0.9 - 0.1 * poll.zone, cap=np.where(poll["size"] > 2, 25, np.inf))
    totals, given = df.groupby(["zone", "sex"]).true.sum(), {"weight": "d", "by": "zone"}
    by_area = df.groupby("zone").low.first()
    df["cap"] = np.maximum(df.cap, df.d)
    found = df.calib.rake(totals, **given, bounds=(by_area, 3), weight_bounds=(None, "cap"))
    assert (found / df.d >= df.low).all()
    assert (found <= df.cap).all()
    assert (found == df.cap).any()
    np.testing.assert_allclose(found.groupby([df.zone, df.sex]).sum(), totals)
    free = (found < df.cap) & (found / df.d > df.low * (1 + 1e-9))
    assert ((found / df.d)[free].groupby([df.zone, df.sex]).std() < 1e-8).all()
    named = given | {"bounds": ("low", 3), "weight_bounds": (None, "cap")}
    np.testing.assert_allclose(on_dask(df, totals, **named), found)
    base = df.calib.replicates("jk1", weight="d", psu=df.index.to_numpy() // 12)
    fit = df.calib.fit(totals, **given, bounds=("low", None), replicates=base)
    assert not (fit.replicates.weights / base.weights).lt(df.low - 1e-12, axis=0).any(axis=None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"trim": (2, 5)}, "must hold 1"),
        ({"trim": ("d", 5)}, r"must be \(lower, upper\)"),
        ({"trim": (0.5, 2), "bounds": (0.99, 1.01), "weight": "d"}, "both trim= and the bounds"),
        ({"trim": (0.5, 2), "bounding": "recode"}, "trim= cannot be used"),
        ({"bounds": ("size", 3)}, r"No weight meets the bounds, bounds=\('size', 3\), in"),
        ({"bounds": ("sise", 3)}, "Did you mean 'size'"),
        ({"bounds": (None, pd.Series([2.0, np.nan] * 120))}, "is missing in 120 rows"),
        ({"bounds": (None, "size"), "household": "hh"}, "household"),
    ],
)
def test_faulty_bounds(poll, given, message):
    with pytest.raises(pdcalib.InputError, match=message):
        poll.calib.rake(poll.d.sum(), **given)


def test_a_trim_around_an_open_mean_promises_no_bounds(poll):
    with pytest.raises(pdcalib.InfeasibleError, match="add the number of households") as error:
        poll.calib.rake({"sex": {"F": 500, "M": 500}}, household="hh", trim=(0.99, 1.01))
    assert error.value.diagnosis.bounds.empty


def test_shares_of_a_wider_region_need_it_among_the_areas(poll):
    shares = Shares({"zone": {0: 20, 1: 30, 2: 50}})
    with pytest.raises(pdcalib.InputError, match=r"by=\['zone', 'hh'\]"):
        poll.calib.rake(shares, by="hh")
    found = poll.calib.rake(shares, by=["zone", "hh"])
    assert found.groupby(poll.zone).sum().tolist() == pytest.approx([48, 72, 120])
