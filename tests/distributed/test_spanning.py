"""Totals that span partitions."""

import os
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracles import random_survey, sums
from scipy.optimize import linprog

import pdcalib
from pdcalib import Factors, Means, Relax, Shares, Totals
from pdcalib.distributed import partitioned_fit, spanning, spanning_part
from pdcalib.distributed.spanning_part import SpanningPart

DF = random_survey(0, 40, 12).assign(state=lambda df: df.area // 6, tract=lambda df: df.area // 2)
DF = DF.sort_values("area", kind="stable", ignore_index=True)
HEADS = DF.drop_duplicates("hh")
GIVEN = {
    "household": "hh",
    "by": "area",
    "weight": "d",
    "household_totals": sums(HEADS, HEADS.true, ["area"]),
}


def total(*columns):
    return sums(DF, DF.true, list(columns))


def lazy(shuffle, df=DF):
    if shuffle:
        return dd.from_pandas(df.sample(frac=1, random_state=0), 5, sort=False)
    return dd.from_map(lambda part: part, [part for _, part in df.groupby(df.area // 2)])


@pytest.fixture
def never_whole(monkeypatch):
    """As for a file that no partition could hold."""
    monkeypatch.setattr(spanning, "SMALL_FILE", 0)
    monkeypatch.setattr(partitioned_fit, "fit_alone", None)


OWN = total("area", "sex")
BROKEN = OWN.mask(OWN.index == (3, "F"), OWN * 30)
CASES = {
    "file": ([OWN, total("age")], {}),
    "three levels": (
        [OWN, total("tract", "tenure"), total("state", "age"), total("sex", "age")],
        {},
    ),
    "implied": ([OWN, total("sex"), float(DF.true.sum())], {}),
    "nothing else": ([total("age"), total("state", "sex")], {"household_totals": None}),
    "amounts": ([OWN, Totals(float(DF.true @ DF.income), of="income")], {}),
    "lazy table": ([OWN, dd.from_pandas(total("state", "age").reset_index(name="total"), 2)], {}),
    "a zero": (
        [
            Totals(
                {("age", "sex"): {(0, "F"): 0, (1, "M"): total("age", "sex")[1, "M"]}}, partial=True
            )
        ],
        {"household": None, "household_totals": None},
    ),
    "shares": ([Shares({"sex": {"F": 0.48, "M": 0.52}}), total("age")], {}),
    "factors and means": (
        [Means({"income": 27_000}), total("age")],
        {"household_totals": Factors(1.1)},
    ),
    "ranges": ([Totals(OWN, within=0.02), total("age")], {}),
    "bounds": ([OWN, total("age")], {"bounds": (0.7, 1.6)}),
    "linear": ([OWN, total("age")], {"distance": "linear", "person_weighted": True}),
    "ml": ([OWN, total("age")], {"distance": "ml"}),
    "logit": ([OWN, total("age")], {"distance": "logit", "bounds": (0.3, 3)}),
    **{
        str(remedy): ([BROKEN, Totals(total("age")[:1], partial=True)], {"on_infeasible": remedy})
        for remedy in ("drop", "relax", Relax("absolute"))
    },
}


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")
@pytest.mark.usefixtures("never_whole")
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_weights_are_those_of_pandas(name, shuffle):
    totals, options = CASES[name]
    found = lazy(shuffle).calib.assign_weights(totals, **GIVEN | options, shuffle=shuffle).compute()
    totals = [own.compute() if isinstance(own, dd.DataFrame) else own for own in totals]
    np.testing.assert_allclose(
        found.weight.sort_index(), DF.calib.rake(totals, **GIVEN | options), rtol=1e-7, atol=1e-7
    )


def fail(totals, match):
    with pytest.raises(pdcalib.InfeasibleError, match=match) as caught:
        lazy(False).calib.rake(totals, **GIVEN, shuffle=False)
    return caught.value.diagnosis.conflicts


@pytest.mark.usefixtures("never_whole")
def test_a_total_out_of_reach_is_named():
    ages = total("age") * 0 + 0.01 * DF.true.sum()
    ages[2] += DF.true.sum() - ages.sum()
    conflicts = fail([OWN, ages], r"\(age=2\) asks for .* it can be at most")
    rows = np.hstack([pd.crosstab(DF.hh, [DF.area, DF.sex]), pd.crosstab(HEADS.hh, HEADS.area)])
    wanted = np.concatenate([OWN, GIVEN["household_totals"]])
    most = -linprog(-pd.crosstab(DF.hh, DF.age)[2], A_eq=rows.T, b_eq=wanted).fun
    assert conflicts.nearest.tolist() == pytest.approx([most])


@pytest.mark.usefixtures("never_whole")
def test_contradictions_are_named():
    assert (
        len(fail([OWN, 1.01 * total("age")], "together ask for .* their sum must be"))
        == DF.age.nunique()
    )
    assert fail([OWN, total("sex") + np.array([5, -5])], r"\(sex=F\) asks").nearest[
        0
    ] == pytest.approx(total("sex").F)
    fail([OWN, Totals({"age": {9: 5}}, partial=True)], r"\(age=9\) asks for 5.*no rows")
    assert set(fail([BROKEN, total("age")], "area=3").area) == {3}


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_small_file_gets_every_remedy(shuffle):
    totals, options = [OWN, 1.01 * total("age")], GIVEN | {"on_infeasible": "rescale"}
    with pytest.warns(pdcalib.CalibWarning, match="rescaled"):
        found = lazy(shuffle).calib.rake(totals, **options, shuffle=shuffle).compute()
    np.testing.assert_allclose(
        found.sort_index(), DF.calib.rake([OWN, total("age")], **GIVEN), rtol=1e-7
    )


@pytest.mark.usefixtures("never_whole")
def test_empty_partitions():
    ddf = lazy(False)
    kept, totals = DF[DF.tract != 1], [Totals(total("age")[:1] * 0.8, partial=True)]
    given = {"household": "hh", "by": "area", "weight": "d"}
    found = ddf[ddf.tract != 1].calib.rake(totals, **given, shuffle=False).compute()
    np.testing.assert_allclose(found, kept.calib.rake(totals, **given), rtol=1e-7)


@pytest.mark.usefixtures("never_whole")
def test_rows_that_change_after_the_passes_are_noticed(tmp_path):
    lazy(False).to_parquet(tmp_path)
    files = sorted(tmp_path.glob("*.parquet"))
    weights = dd.from_map(pd.read_parquet, files).calib.rake(
        [OWN, total("age")], **GIVEN, shuffle=False
    )
    pd.read_parquet(files[0]).assign(age=0).to_parquet(files[0])
    with pytest.raises(pdcalib.InputError, match="read again"):
        weights.compute()


@pytest.mark.usefixtures("never_whole")
@pytest.mark.parametrize("options", [{}, {"bounds": (0.7, 1.6)}])
def test_a_last_step_that_falls_short_is_mended(monkeypatch, options):
    monkeypatch.setattr(spanning, "_next_step_is_last", lambda at, *_: at.gaps.max() > 0)
    monkeypatch.setattr(spanning_part, "_MENDABLE", 1)
    mended, mend = [], SpanningPart._mended_multipliers
    monkeypatch.setattr(
        SpanningPart, "_mended_multipliers", lambda *own: mended.append(1) or mend(*own)
    )
    totals = [OWN, total("age")]
    found = lazy(False).calib.rake(totals, **GIVEN | options, shuffle=False).compute()
    assert mended
    np.testing.assert_allclose(sums(DF, found, ["age"]), total("age"), rtol=1e-9)
    np.testing.assert_allclose(sums(DF, found, ["area", "sex"]), OWN, rtol=1e-9)


def dying(ddf, marker):
    """The worker that next reads the third partition while `marker` exists dies."""

    def read(part, partition_info=None):
        if partition_info and partition_info["number"] == 2 and Path(marker).exists():
            reads_left = int(Path(marker).read_text())
            if not reads_left:
                Path(marker).unlink()
                os._exit(1)
            Path(marker).write_text(str(reads_left - 1))
        return part

    return ddf.map_partitions(read, meta=ddf._meta)


# Dask's own clean-up leaves sockets and files to the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.usefixtures("never_whole")
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.cluster
def test_killed_workers_change_no_weight(tmp_path, shuffle):
    marker, totals = tmp_path / "die", [OWN, total("state", "age"), total("sex", "age")]
    ddf = dying(lazy(shuffle), str(marker))
    undisturbed = ddf.calib.rake(totals, **GIVEN, shuffle=shuffle).compute()
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **addresses
        ) as cluster,
        Client(cluster),
    ):
        # Past the reads that find the areas and labels, and so in a Newton pass.
        marker.write_text("4")
        weights = ddf.calib.rake(totals, **GIVEN, shuffle=shuffle)
        assert not marker.exists()
        marker.write_text("0")
        pd.testing.assert_series_equal(weights.compute(), undisturbed, check_exact=True)
        assert not marker.exists()


@pytest.mark.usefixtures("never_whole")
def test_errors_say_what_remedies_did_and_cannot_do():
    rake = partial(lazy(False).calib.rake, **GIVEN, shuffle=False)
    with pytest.raises(pdcalib.InfeasibleError, match=r"(?s)cannot be skipped.*area=3"):
        rake([BROKEN, total("age")], on_infeasible="skip")
    with pytest.raises(pdcalib.InfeasibleError, match=r"\(area=3\) were repaired") as caught:
        rake([BROKEN, total("state", "age")], on_infeasible="relax")
    assert all("state=0" in level for level in caught.value.diagnosis.conflicts.level)
    with pytest.raises(pdcalib.InputError, match="beside se="):
        rake([Totals(OWN, se=1), total("age")]).compute()
