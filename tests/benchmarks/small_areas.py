"""`allocate` and `synthesize` on the real data that PDCALIB_TEST_DATA names, and their peers.

    python tests/benchmarks/small_areas.py [case ...]

The peers are installed on first use, into the folder that PDCALIB_PEERS names or else `.peers`.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from environments import peer_python
from measure import in_turn, peak_gb, run_cases, seconds

import pdcalib

sys.path.append(str(Path(__file__).parents[1] / "support"))
from zones import knox_case, zone_seed

DATA = Path(os.environ.get("PDCALIB_TEST_DATA", "."))


def peer(package, tables):
    """Its seconds, peak memory and result. The better of two runs, as the first may compile."""
    python = peer_python(package)
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(f"{folder}/{name}.csv")
        command = [python, Path(__file__).with_name("small_area_peer.py"), package, folder]
        runs = [
            subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True) for _ in "12"
        ]
        took, peak = min(tuple(map(float, run.stdout.split()[-2:])) for run in runs)
        return took, peak, pd.read_csv(f"{folder}/result.csv")


def synthesized(seed, zones, totals, on_infeasible="relax", **options):
    given = {"zones": zones, "weight": "WGTP", "on_infeasible": on_infeasible}
    return seed.calib.allocate(totals, **given, **options).synthesize(rng=0)


def missed(people, tables):
    found = (people.groupby([t.index.name, t.columns.name]).size().unstack() for t in tables)
    return sum(t.sub(f, fill_value=0).abs().sum().sum() for t, f in zip(tables, found, strict=True))


def oregon():
    seed, zones, (counts, *by_zone, _), by_tract = zone_seed(DATA / "acs_oregon")
    call = partial(synthesized, seed, zones, [counts, *by_zone, *by_tract])
    rows = {"pdcalib": (seconds(call, 3), peak_gb(), call())}

    def wide(tables):
        return pd.concat([t.add_prefix(t.columns.name) for t in tables], axis=1)

    households = seed.assign(PUMA=1).rename_axis("hh")
    tables = {
        "households": households,
        "persons": households[["PUMA"]],
        "geo_cross_walk": zones.set_axis(["TRACT"], axis=1).assign(PUMA=1, REGION=1),
        "TAZ_control_data": wide(by_zone).assign(count=counts),
        "TRACT_control_data": wide(by_tract).rename_axis("TRACT"),
    }
    took, peak, ids = peer("populationsim", tables)
    rows["PopulationSim"] = took, peak, ids[["TAZ", "hh"]].join(zones, on="TAZ").join(seed, on="hh")
    for name, (took, peak, people) in rows.items():
        print(
            f"{name}: {took:.1f} s, {took / rows['pdcalib'][0]:.1f} times, {peak:.2f} GB; misses "
            f"{missed(people, by_zone):.0f} in zones and {missed(people, by_tract):.0f} in tracts"
        )


def persons():
    seed, zones, by_zone, by_tract = zone_seed(DATA / "acs_oregon")
    plain, region = [*by_zone[:-1], *by_tract], pdcalib.Totals(by_zone[-1].x.sum(), of="NP")
    for remedy in ("relax", pdcalib.Relax("relative"), pdcalib.Relax("absolute")):
        totals = plain, [*plain, by_zone[-1], region]
        first, second = in_turn(*(partial(synthesized, seed, zones, t, remedy) for t in totals), 2)
        print(
            f"Persons, {remedy!r}: {second:.1f} s, {second / first:.1f} times, {peak_gb():.2f} GB"
        )


def knox():
    seed, zones, (groups, tracts) = knox_case(DATA / "acs_knox")
    call = partial(seed.calib.allocate, [groups, tracts], zones=zones, weight="WGTP")
    rows = {"pdcalib": (seconds(lambda: call().weights, 3), peak_gb(), call().weights)}
    tables = {"households": seed, "tracts": tracts.x, "tracts_se": tracts.se}
    rows["pymedm"] = peer(
        "pymedm", tables | {"block_groups": groups.x, "block_groups_se": groups.se}
    )
    for name, (took, peak, weights) in rows.items():
        fitted = weights.to_numpy().T @ seed[list(groups.x)].to_numpy()
        inside = ((groups.x - fitted).abs() <= 1.645 * groups.se).to_numpy().mean()
        print(
            f"{name}: {took:.1f} s, {took / rows['pdcalib'][0]:.1f} times, {peak:.2f} GB; "
            f"{inside:.2%} within 1.645 standard errors"
        )


def copied(times):
    """The Oregon case as many times over, each copy a seed region."""
    seed, zones, by_zone, by_tract = zone_seed(DATA / "acs_oregon")

    def repeated(table):
        index = np.add.outer(np.arange(times) * 10**12, table.index).ravel()
        return pd.concat([table] * times).set_axis(pd.Index(index, name=table.index.name))

    zones = repeated(zones).assign(PUMA=lambda z: z.index // 10**12)
    zones["TRACTGEOID"] += zones.PUMA * 10**12
    seed = pd.concat([seed.assign(PUMA=i) for i in range(times)], ignore_index=True)
    return seed, zones, [repeated(table) for table in [*by_zone[:-1], *by_tract]]


def growth():
    calls = (partial(synthesized, *copied(times), match="PUMA") for times in (1, 10))
    first, second = in_turn(*calls, 2)
    print(f"9,300 zones: {second:.1f} s, {second / first:.1f} times 930, {peak_gb():.2f} GB")


def ten_million():
    seed, zones, totals = copied(162)
    found, given = [], {"zones": zones, "match": "PUMA", "weight": "WGTP", "on_infeasible": "relax"}
    fitting = seconds(lambda: found.append(seed.calib.allocate(totals, **given)), 1)
    print(f"{len(zones):,} zones: allocate {fitting:.0f} s, {peak_gb():.2f} GB")
    drawing = seconds(lambda: found.append(found[0].synthesize(rng=0)), 1)
    print(f"{len(found[1]):,} households: synthesize {drawing:.0f} s, {peak_gb():.2f} GB")


if __name__ == "__main__":
    run_cases([oregon, persons, knox, growth, ten_million])
