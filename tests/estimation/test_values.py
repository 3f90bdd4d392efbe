"""What `values=` holds, and figures that must not depend on its type."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import pdcalib
from pdcalib import CalibWarning, InputError


def estimate(values, **options):
    return pd.DataFrame({"k": values}).calib.estimate("k", **options)


@pytest.mark.parametrize("codes", [["01", "02", "02"], ["1", "3+", "3+"], ["3+", "3+", "1"]])
def test_text_codes_are_classes_in_any_order(codes):
    assert estimate(codes).estimate.to_dict() == pd.Series(codes).value_counts().to_dict()


def test_text_that_could_be_codes_or_amounts_is_queried():
    with pytest.warns(CalibWarning, match=r"added up.*category"):
        assert estimate(["1", "2", "2"]).estimate.item() == 5
    with pytest.raises(InputError, match=r"'001'.*category"):
        estimate([f"{county:03}" for county in range(1, 60)])
    amounts = [str(1000 + 7 * i) for i in range(30)]
    assert estimate(amounts).estimate.item() == 33_045
    for values in (["n/a", *amounts], [*amounts, "n/a"]):
        with pytest.raises(InputError, match="not numeric in 1 row"):
            estimate(values)


def test_skipna_leaves_out_missing_classes_as_rs_svymean_does():
    found = estimate(["x", "y", None, "x"], stat="share", skipna=True)
    np.testing.assert_allclose(
        found[["estimate", "se"]], [[2 / 3, 0.31427], [1 / 3, 0.31427]], atol=1e-5
    )
    assert estimate(["x", "y", None, "x"], skipna=True).estimate.to_dict() == {"x": 2, "y": 1}
    assert len(estimate(["x", "y", None, "x"])) == 3


@pytest.mark.parametrize("normalize", [False, "index"])
def test_a_crosstab_of_counts_skips_missing_classes_as_pandas_does(normalize):
    df = pd.DataFrame({"a": ["x", "y", None, "x", "y"], "b": ["p", "q", "q", None, "p"]})
    found = df.calib.crosstab("a", "b", skipna=True, margins=True, normalize=normalize)
    expected = pd.crosstab(df.a, df.b, margins=True, normalize=normalize)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_intervals_of_quantiles_with_ties_match_rs_oldsvyquantile():
    found = estimate(np.repeat([10.0, 20, 30, 40], [200, 290, 310, 200]), stat="median")
    assert found[["estimate", "ci_low", "ci_high"]].to_numpy().tolist() == [[30, 20, 30]]
    zeros = np.r_[np.zeros(600), np.arange(1, 401) * 100.0]
    assert estimate(zeros, stat="quantile", q=0.25).se.item() == 0
    # 49% +- 3 lie below the highest value.
    assert estimate(np.repeat([20.0, 30], [490, 510]), stat="median").ci_low.item() == 20


@pytest.mark.parametrize("method", [None, "bootstrap"])
def test_intervals_of_a_median_of_rounded_incomes_cover(method):
    rng, samples = np.random.default_rng(0), 200
    incomes = (rng.lognormal(np.log(37_200), 0.7, (samples, 400)) / 5000).round() * 5000
    df = pd.DataFrame({"y": incomes.ravel(), "sample": np.arange(samples).repeat(400)})
    design = {"strata": "sample"}
    if method:
        design = {"replicates": df.calib.replicates(method, **design, n=50, rng=0)}
    with nullcontext() if method else pytest.warns(CalibWarning, match="many rows tie"):
        found = df.calib.estimate("y", stat="median", by="sample", **design)
    # The true median rounds to 35,000. With 95% coverage, 180 of 200 has a chance of 0.001.
    assert ((found.ci_low <= 35_000) & (found.ci_high >= 35_000)).sum() > 180


def test_narrow_codes_do_not_overflow():
    df = pd.DataFrame([(0, j) for j in range(100)] + [(1, 0), (2, 99)], columns=["a", "b"])
    assert df.astype({"a": "category"}).calib.crosstab("a", "b").sum(axis=1).tolist() == [100, 1, 1]
    grid = pd.MultiIndex.from_product([range(12), range(2), range(12)], names=list("abc")).to_frame(
        index=False
    )
    for narrow in (grid.astype("category"), grid.astype("int8")):
        assert (narrow.calib.crosstab("a", "c") == 2).all(axis=None)
        table = narrow.calib.crosstab(["a", "b"], "c", weight=grid.c * 0 + 0.5, round_to=1)
        assert (table.groupby("a", observed=True).sum() == 1).all(axis=None)
    sorted_bytes = pd.DataFrame({"a": np.arange(128, dtype="int8")})
    assert (sorted_bytes.calib.estimate(by="a").estimate == 1).all()


def test_a_table_with_more_cells_than_rows():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"a": rng.permutation(900) % 400, "b": rng.permutation(900) % 300, "y": rng.random(900)}
    )
    for ours, theirs in (
        ({"margins": True}, {"margins": True}),
        ({"normalize": "columns"}, {"normalize": "columns"}),
        ({"values": "y", "stat": "mean"}, {"values": df.y, "aggfunc": "mean"}),
    ):
        np.testing.assert_allclose(
            df.calib.crosstab("a", "b", **ours), pd.crosstab(df.a, df.b, **theirs)
        )


@pytest.mark.parametrize("rng", [None, 0])
@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_percentages_in_single_precision_still_add_up(dtype, rng):
    counts = np.vstack(
        [[4, 14, 29], [4, 12, 12], np.random.default_rng(0).integers(1, 30, (300, 3))]
    )
    table = pd.DataFrame(100 * counts / counts.sum(axis=1, keepdims=True)).astype(dtype)
    for base in (1, 0.1):
        np.testing.assert_allclose(table.calib.round_table(base, rng=rng).sum(axis=1), 100)
    long = table.stack().rename_axis(["row", "column"]).reset_index(name="w")
    assert (long.calib.crosstab("row", "column", weight="w", round_to=1).sum(axis=1) == 100).all()


def test_arrow_dictionaries_are_categories():
    def arrow(frame):
        return pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")

    df = arrow(pd.DataFrame({"sex": pd.Categorical(["F", "M", "F", "M", None])}))
    totals = arrow(pd.DataFrame({"sex": pd.Categorical(["F", "M", None]), "total": [4, 6, 1]}))
    fit = df.calib.fit(totals)
    assert fit.weights.tolist() == pytest.approx([2, 3, 2, 3, 1])
    assert df[1:].calib.estimate("sex", weight=fit).estimate.tolist() == pytest.approx([2, 6, 1])


def test_columns_of_several_levels():
    df = pd.DataFrame({("demo", "sex"): list("FMFM"), ("design", "w"): [1.0, 2, 3, 4]})
    drawn = df.calib.sample(2, weight=("design", "w"), rng=0)
    assert drawn["sample_weight"].tolist() == pytest.approx([5, 5])
    roster = df.calib.fit({("demo", "sex"): {"F": 4, "M": 6}}).roster
    assert roster["weight"].tolist() == pytest.approx([2, 3, 2, 3])


def test_a_seed_gives_the_same_draws_on_any_number_of_blas_threads():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"a": rng.integers(0, 150, 1000)})
    fit = df.calib.fit(pd.Series(rng.uniform(0.5, 2, 1000)).groupby(df.a).sum())
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(fit.integer_weights(rng=0))
    pd.testing.assert_series_equal(*found)


def test_replicates_give_the_same_in_blocks(people, monkeypatch):
    def figures():
        replicates = people.calib.replicates("jkn", strata="tenure", household="hh", weight="w")
        centred = pdcalib.Replicates(
            replicates.weights, "jkn", scale=replicates.scale, center="mean"
        )
        fit = people.calib.fit(30, household="hh", weight="w", replicates=centred)
        repeated = people.income @ fit.replicates.weights
        return people.calib.estimate("income", weight=fit).se.item(), repeated

    monkeypatch.setattr("pdcalib.variance.replication.matrix.CELLS_AT_ONCE", 40)
    monkeypatch.setattr("pdcalib.variance.replication.replicates.CELLS_AT_ONCE", 40)
    se, repeated = figures()
    assert se == pytest.approx(np.sqrt(2 / 3 * ((repeated - repeated.mean()) ** 2).sum()))
    monkeypatch.undo()
    pd.testing.assert_series_equal(repeated, figures()[1])


@pytest.mark.parametrize("codes", [["01", "02"], ["1", "2"], pd.Categorical([1, 2])])
def test_codes_are_not_taken_for_amounts_without_a_word(codes):
    df = pd.DataFrame({"g": ["a", "b"], "k": codes})
    for call in (
        lambda: df.calib.crosstab("g", values="k"),
        lambda: df.calib.estimate("k", stat="mean"),
        lambda: df.calib.rake({"k": 6}),
    ):
        with pytest.warns(CalibWarning, match="could be codes"):
            call()


def test_without_values_skipna_is_for_the_domains():
    df = pd.DataFrame({"k": ["x", "y", None, "x"]})
    found = df.calib.estimate(by="k", stat="share", skipna=True)
    pd.testing.assert_frame_equal(found, df.calib.estimate("k", stat="share", skipna=True))
