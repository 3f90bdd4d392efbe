"""What an error says of large and linked conflicts, and whether its advice works."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import workloads

import pdcalib
from pdcalib import Means, Shares, Totals
from pdcalib.solver.interior.path import Path

pytestmark = pytest.mark.filterwarnings("ignore::pdcalib.CalibWarning")


def failure(df, totals, **options):
    with pytest.raises(pdcalib.InfeasibleError) as caught:
        df.calib.rake(totals, **options)
    return caught.value


def troubled(seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({name: rng.integers(0, 3, 40) for name in ("area", "a", "b")})
    df["x"] = rng.lognormal(0, 1, 40)

    def counts(*columns):
        sizes = df.groupby(list(columns)).size()
        return sizes * rng.lognormal(0, rng.choice([0.01, 0.6]), len(sizes))

    totals = [counts("area", "a"), counts("b") if seed % 3 else counts("area", "b")]
    if seed % 4 == 0:
        totals.append(Means(df.x.mean() * rng.choice([1.1, 20]), of="x"))
    tried = [[], [], ["rescale"], [pdcalib.Collapse({"a": [0, 1]})]][rng.integers(4)]
    return df, totals, tried, {"by": "area", "bounds": [None, (0.7, 1.5)][seed % 2]}


def test_following_the_advice_makes_the_call_succeed():
    advised = []
    for seed in range(40):
        df, totals, tried, options = troubled(seed)
        try:
            df.calib.rake(totals, on_infeasible=tried or "raise", **options)
        except pdcalib.InfeasibleError as error:
            [remedy] = re.findall(r'`on_infeasible(?:=|` with )"(\w+)"', str(error))
            assert remedy not in tried
            assert df.calib.rake(totals, on_infeasible=[*tried, remedy], **options).notna().all()
            advised.append(remedy)
    assert len(advised) > 25
    assert set(advised) == {"relax", "rescale"}


@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_that_an_error_names_work(seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({name: rng.integers(0, 3, 60) for name in "ab"})
    true = pd.Series(rng.lognormal(0, 0.8, 60))
    totals = [true.groupby(df[name]).sum() for name in "ab"]
    named = re.search(r"bounds=(\(.*?\))", str(failure(df, totals, bounds=(0.95, 1.05))))
    assert df.calib.rake(totals, bounds=ast.literal_eval(named[1])).notna().all()


def test_an_error_describes_what_the_remedies_left():
    df = pd.DataFrame([(r, s) for r in "NS" for s in "FM"], columns=["region", "sex"])
    crossed = {("N", "F"): 300, ("N", "M"): 300, ("S", "F"): 200, ("S", "M"): 200}
    totals = [{("region", "sex"): crossed}, {"region": {"N": 1000, "S": 1000}}]
    message = str(failure(df, totals, on_infeasible="rescale"))
    assert "sum to 600 for (region=N), but those of region to 500" in message
    assert 'on_infeasible="rescale"' not in message


def test_advice_about_shares_is_never_what_was_passed():
    df = pd.DataFrame({"sex": list("FFMM"), "age": list("yoyo")})
    shares = Shares({"sex": {"F": 0.5, "M": 0.25, "X": 0.25}, "age": {"y": 0.5, "o": 0.5}})
    assert "add a count" not in str(failure(df, shares))


def linked(blocks):
    """One person in ten has edu=2, and no factor may pass 3: so at most 30% can."""
    df = pd.DataFrame({"block": np.repeat(np.arange(blocks), 50)})
    df["edu"] = np.tile([2] * 5 + [0, 1, 1] * 15, blocks)
    df["x"] = np.random.default_rng(0).uniform(1, 2, len(df))
    edu = pd.Series([0.25, 0.25, 0.5], pd.RangeIndex(3, name="edu")) * len(df)
    totals = [df.groupby("block").size(), Totals(df.groupby("block").x.sum(), of="x"), edu]
    return df, totals, {"by": "block", "bounds": (0, 3)}


@pytest.mark.parametrize("blocks", [4, 500])
def test_a_linked_conflict_names_the_shared_total_and_how_far_it_can_go(blocks):
    df, totals, options = linked(blocks)
    error = failure(df, totals, **options)
    assert re.search(r"\(edu=2\) asks for .*\(50\.0%\).* at most .*\(30\.0%\)", str(error))
    assert ("even without the other totals" in str(error)) == (blocks == 500)
    [conflict] = error.diagnosis.conflicts.itertuples()
    assert (conflict.margin, conflict.nearest) == ("edu", pytest.approx(0.3 * len(df)))
    [upper] = error.diagnosis.bounds["upper"].unique()
    assert upper >= 5
    assert df.calib.rake(totals, **options | {"bounds": (0, upper)}).notna().all()


def test_households_that_rule_out_a_national_total():
    df, totals, households = workloads.national(120)
    given = {"household": "hh", "household_totals": households, "by": "block"}
    message = str(failure(df, totals, **given))
    reach = float(
        re.search(r"\(edu=2\).*each block it can be at most ([\d,]+)", message)[1].replace(",", "")
    )
    weights = df.calib.rake(totals, **given, on_infeasible="relax")
    assert weights[df.edu == 2].sum() == pytest.approx(reach, rel=1e-3)


def test_ctrl_c_stops_a_large_program_between_two_steps(monkeypatch):
    steps = []

    def interrupted(*arguments):
        steps.append(arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "advance", interrupted)
    df, totals, options = linked(500)
    with pytest.raises(KeyboardInterrupt):
        df.calib.rake(totals, **options, on_infeasible="relax")
    assert len(steps) == 1


def test_an_area_that_fails_alone_among_linked_areas_that_fail_too():
    df = pd.DataFrame({"area": np.repeat(list("ABC"), 40), "size": [1, 2, 2, 2] * 30})
    totals = [{"area": {"A": 48, "B": 40, "C": 40}}, {"size": {1: 45, 2: 83}}]
    error = failure(df, totals, by="area", bounds=(0.9, 1.1))
    assert "sum to" not in str(error)
    [bounds] = error.diagnosis.bounds[["lower", "upper"]].drop_duplicates().to_numpy()
    # The 30 rows of size 1 must reach 45, which leaves 25 for the other 30 rows of B.
    assert bounds == pytest.approx([25 / 30, 45 / 30], rel=1e-3)
    assert df.calib.rake(totals, by="area", bounds=tuple(bounds)).notna().all()
