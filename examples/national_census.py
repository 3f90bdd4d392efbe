"""Reweight a whole census on Dask: Parquet in, weights out.

    python examples/national_census.py 100_000_000 [--folder DIR] [--shuffle] [--national]

The number is households, in blocks of 200, each with 40 person totals and a household count.
A synthetic census is written first, a file of persons and a file of totals per county.
With --national there are also totals of education, for each state and by sex for the nation.
"""

import argparse
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client

import pdcalib.distributed

BLOCK_SIZE, COUNTY_BLOCKS, STATE_COUNTIES = 200, 2000, 5
CLASSES = {"sex": 2, "age": 5, "race": 2, "tenure": 2}


def write_county(folder, county, blocks):
    """Returns the true persons by state, sex and education."""
    rng, count = np.random.default_rng(county), blocks * BLOCK_SIZE
    sizes = rng.choice(np.arange(1, 8), count, p=[0.24, 0.30, 0.17, 0.15, 0.08, 0.04, 0.02])
    home = np.repeat(np.arange(count), sizes)
    grown = np.arange(len(home)) - (sizes.cumsum() - sizes)[home] < 2
    ages = [
        rng.choice(5, len(home), p=p)
        for p in ([0, 0.24, 0.3, 0.28, 0.18], [0.58, 0.24, 0.07, 0.06, 0.05])
    ]
    classes = {"sex": rng.integers(0, 2, len(home)), "age": np.where(grown, *ages)}
    classes |= {name: rng.integers(0, 2, count)[home] for name in ("race", "tenure")}
    hh = home + county * COUNTY_BLOCKS * BLOCK_SIZE
    persons = pd.DataFrame({"block": hh // BLOCK_SIZE, "hh": hh, **classes}).astype(
        dict.fromkeys(CLASSES, "int8")
    )
    counts = persons.groupby(["block", *CLASSES]).size()
    factors = 0.982 + 0.229 * np.random.default_rng(0).beta(1.5, 3, tuple(CLASSES.values()))
    totals = (counts * factors[tuple(counts.index.codes[1:])]).reset_index(name="total")
    persons["state"] = np.int8(county // STATE_COUNTIES)
    persons["edu"] = rng.choice(3, len(home), p=[0.3, 0.45, 0.25]).astype("int8")
    for name, frame in (("persons", persons), ("totals", totals)):
        frame.to_parquet(folder / name / f"{county:05}.parquet", index=False)
    educated = persons.groupby(["sex", "edu"]).size() * np.tile([1.1, 1, 0.9], 2)
    shares = educated / educated.groupby("sex").transform("sum")
    return pd.concat(
        {county // STATE_COUNTIES: shares * totals.groupby("sex").total.sum()}, names=["state"]
    )


def check_county(folder, county):
    """From the files alone: the persons, the blocks whose totals all hold, and the wider sums."""
    persons, totals, weights = (
        pd.read_parquet(folder / name / f"{county:05}.parquet")
        for name in ("persons", "totals", "weights")
    )
    persons["weight"] = weights["weight"].to_numpy()
    found = persons.groupby(["block", *CLASSES])["weight"].sum()
    cells = (
        (found / totals.set_index(["block", *CLASSES])["total"] - 1).abs().groupby("block").max()
    )
    homes = persons.drop_duplicates("hh").groupby("block")["weight"].sum() / (1.05 * BLOCK_SIZE)
    held = (np.maximum(cells, (homes - 1).abs()) <= 1e-9).sum()
    return len(persons), held, persons.groupby(["state", "sex", "edu"])["weight"].sum()


def wider_totals(counties):
    """The last class is left free, to take up what a few blocks must drop."""
    whole = pd.concat(counties).drop(2, level="edu")
    return [whole.groupby(names).sum() for names in (["state", "edu"], ["sex", "edu"])]


class MemoryWatch(threading.Thread):
    """The most resident memory of this process and its workers together."""

    daemon, peak = True, 0

    def run(self):
        while True:
            with suppress(psutil.NoSuchProcess):
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                self.peak = max(self.peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.2)


def reweight(folder, shuffle, wider):
    persons, totals = (dd.read_parquet(folder / name) for name in ("persons", "totals"))
    weights = persons.calib.rake(
        [totals, *(pdcalib.Totals(table, partial=True) for table in wider)],
        household="hh",
        household_totals=pdcalib.Factors(1.05),
        by="block",
        on_infeasible="drop",
        shuffle=shuffle,
    )
    weights.to_frame().to_parquet(
        folder / "weights", name_function="{:05}.parquet".format, write_index=False
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("households", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--folder", type=Path, help="a new folder that keeps the files")
    parser.add_argument(
        "--shuffle", action="store_true", help="do not rely on whole blocks per file"
    )
    parser.add_argument("--national", action="store_true", help="add state and national totals")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    blocks = max(options.households // BLOCK_SIZE, 1)
    counties = [min(COUNTY_BLOCKS, blocks - start) for start in range(0, blocks, COUNTY_BLOCKS)]

    # By default Dask has glibc hand back memory at once, so every array is paged in anew.
    keep_memory = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**22}
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | keep_memory
    dask.config.set({"distributed.nanny.pre-spawn-environ": environment})
    # Dask counts what glibc keeps as in use, and a worker that it paused for that would not resume.
    dask.config.set({"distributed.worker.memory.pause": False})
    cluster = {"n_workers": options.workers, "threads_per_worker": 1, "memory_limit": "2GB"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        Client(**cluster, host="127.0.0.1", dashboard_address="127.0.0.1:0"),
    ):
        folder, memory = options.folder or Path(scratch), MemoryWatch()
        memory.start()
        for name in ("persons", "totals"):
            (folder / name).mkdir(parents=True)
        true = dask.compute(
            *(dask.delayed(write_county)(folder, *county) for county in enumerate(counties))
        )
        start = time.perf_counter()
        reweight(folder, options.shuffle, wider_totals(true) if options.national else [])
        took = time.perf_counter() - start
        checks = dask.compute(
            *(dask.delayed(check_county)(folder, i) for i in range(len(counties)))
        )
    rows, held, sums = zip(*checks, strict=True)
    rows, held = sum(rows), sum(held)
    print(f"{blocks * BLOCK_SIZE:,} households, {rows:,} persons, {blocks:,} blocks")
    print(f"Read, fitted and written in {took:.0f} s; peak memory {memory.peak / 1e9:.2f} GB")
    print(f"Every total holds to 1e-9 in {held:,} blocks; {blocks - held:,} had to drop some")
    if options.national:
        pairs = zip(wider_totals(sums), wider_totals(true), strict=True)
        worst = max((found / wanted - 1).abs().max() for found, wanted in pairs)
        print(f"State and national totals hold to {worst:.0e}")


if __name__ == "__main__":
    main()
