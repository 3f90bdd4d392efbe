"""pdcalib beside the tools that users would otherwise pick, all in one run.

    python tests/benchmarks/peers.py [--environments FOLDER] [--rounds N] [workload ...]

Python peers are installed into environments of their own on first use. The R peers need Rscript
on the PATH, with survey, sampling and OpenBLAS; conda-forge has their newest releases:

    micromamba create -n r -c conda-forge r-survey r-sampling r-mass "libblas=*=*openblas"

They are timed on one thread and on all, and the better counts. OpenBLAS can pick kernels below what
the processor has: OPENBLAS_VERBOSE=2 shows its choice, and OPENBLAS_CORETYPE changes it.

pdcalib is timed from the frame, validation included; the census and survey peers get ready-made
matrices, and the slow ones a part of the work. The tools take turns for several rounds, so that a
slow spell of the machine does not fall on one alone, and each one's best counts.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from environments import FOLDER, peer_python
from measure import peak_gb, seconds, settled
from speed import chain_call

import pdcalib

sys.path.append(str(Path(__file__).parents[1] / "support"))
import workloads

HERE = Path(__file__).parent
CLASSES = ["sex", "age", "race", "tenure"]
LAYOUTS = ["categorical", "text", "object", "categorical, shuffled", "text, shuffled"]


def gap(found, wanted):
    found, wanted = np.asarray(found), np.asarray(wanted)
    return float(np.max(np.abs(found - wanted) / np.where(wanted == 0, 1, wanted)))


def laid_out(df, layout):
    kind = {"categorical": "category", "text": "string", "object": object}[layout.split(",")[0]]
    df = df.astype(dict.fromkeys(df.select_dtypes("category"), kind))
    return df.sample(frac=1, random_state=0) if "shuffled" in layout else df


def worst_gap(df, weights, margins):
    sums = (weights.groupby([df[n] for n in m.index.names], observed=True).sum() for m in margins)
    return max(
        gap(found.loc[margin.index.tolist()], margin)
        for found, margin in zip(sums, margins, strict=True)
    )


def run_ours(workload, layout):
    """Called in a process of its own. Prints seconds, peak memory and the worst gap."""
    if workload == "poll":
        df, margins = workloads.poll()
        persons, given = list(margins.values()), {}
    elif workload == "survey":
        df, totals, households, replicates = workloads.survey()
        persons, given = (
            [totals],
            {"household": "hh", "household_totals": households, "weight": "w"},
        )
    else:
        df, totals, households = workloads.census()
        persons, given = (
            [totals],
            {"household": "hh", "household_totals": households, "by": "block"},
        )
        given["distance"] = "linear" if workload == "linear" else "raking"
    df, last = laid_out(df, layout), {}
    if workload == "survey":
        given["replicates"] = pdcalib.Replicates(replicates.loc[df.index], "fay", rho=0.5)
        del replicates

    def call():
        last.clear()
        last["fit"] = df.calib.fit(persons, **given)
        return last["fit"].weights

    took, peak, fit = seconds(call), peak_gb(), last["fit"]
    columns = [
        fit.weights,
        *([] if fit.replicates is None else (c for _, c in fit.replicates.weights.items())),
    ]
    gaps = [worst_gap(df, weights, persons) for weights in columns]
    if given:
        heads = ~df.hh.duplicated()
        gaps += [worst_gap(df[heads], weights[heads], [households]) for weights in columns]
    print(took, peak, max(gaps))


class Bench:
    def __init__(self, environments, folder):
        self.environments, self.folder, self.rows = environments, folder, []

    def _output(self, command):
        done = subprocess.run(
            list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True
        )
        return [float(word) for word in done.stdout.splitlines()[-1].split()]

    def ours(self, workload):
        for layout in LAYOUTS:
            self.rows.append(
                (
                    f"pdcalib: {layout}",
                    *self._output([sys.executable, __file__, "--ours", workload, layout]),
                )
            )

    def _peer(self, label, commands, check, part):
        """The fastest of some commands."""
        try:
            took, peak = min(map(self._output, commands))
        except subprocess.CalledProcessError as error:
            print(f"{label}: skipped, because it ended with status {error.returncode}")
            return
        worst = check(np.fromfile(self.folder / "weights.bin"))
        self.rows.append(
            (label + (f" (from {part:.0%})" if part < 1 else ""), took / part, peak, worst)
        )

    def python(self, label, package, function, arrays, check, part=1):
        python = peer_python(package, self.environments)
        np.savez(self.folder / "input.npz", **arrays)
        self._peer(label, [[python, HERE / "peer.py", function, self.folder]], check, part)

    def r(self, label, function, arrays, shape, check, part=1, script="peer.R"):
        if not shutil.which("Rscript"):
            print(f"{label}: skipped, because R is not installed")
            return
        for name, values in arrays.items():
            np.ascontiguousarray(values, float).tofile(self.folder / f"{name}.bin")
        command = ["Rscript", HERE / script, function, self.folder, *shape]
        threads = dict.fromkeys((1, os.cpu_count()))
        commands = [["env", f"OPENBLAS_NUM_THREADS={n}", *command] for n in threads]
        self._peer(label, commands, check, part)

    def report(self, workload):
        runs = pd.DataFrame(self.rows, columns=[workload, "seconds", "peak GB", "worst gap"])
        table = runs.loc[runs.groupby(workload, sort=False).seconds.idxmin()].set_index(workload)
        table.insert(1, "ratio", table.seconds / table.seconds.iloc[0])
        table["met totals"] = np.where(table["worst gap"] <= 1e-6, "yes", "not to 1e-6")
        formats = {
            "seconds": "{:.3g}".format,
            "ratio": "{:.2f}".format,
            "peak GB": "{:.2f}".format,
            "worst gap": "{:.0e}".format,
        }
        print(table.to_string(formatters=formats), end="\n\n", flush=True)
        self.rows = []


def person_counts(df):
    cell = np.ravel_multi_index([df[name].cat.codes for name in CLASSES], (2, 5, 2, 2))
    return (
        np.bincount(df.hh * 40 + cell, minlength=40 * (df.hh.max() + 1))
        .reshape(-1, 40)
        .astype(np.int8)
    )


def census_arrays(blocks):
    df, persons, households = workloads.census()
    matrices = np.insert(person_counts(df), 0, 1, axis=1).reshape(5000, 200, 41)[:blocks]
    wide = persons.unstack(CLASSES, fill_value=0).sort_index(axis=1)
    targets = np.column_stack([households, wide])[:blocks]

    def check(weights):
        return gap(np.einsum("bu,buk->bk", weights.reshape(blocks, 200), matrices), targets)

    return {"matrices": matrices, "targets": targets}, check


def census(bench):
    arrays, check = census_arrays(1000)
    bench.python("PopulationSim, numba", "populationsim", "populationsim", arrays, check, 0.2)
    arrays |= {"matrices": arrays["matrices"].transpose(0, 2, 1), "bases": np.ones((1000, 200))}
    bench.r("R sampling::calib", "calib", arrays, (1000, 200, 41), check, 0.2)
    bench.r("R survey::grake", "grake", arrays, (1000, 200, 41), check, 0.2)


def linear(bench):
    bench.python("svy calibrate_matrix", "svy", "svy_linear", *census_arrays(5000))


def survey(bench):
    df, persons, regions, replicates = workloads.survey()
    heads = df.drop_duplicates("hh")
    matrix = np.hstack([person_counts(df), pd.get_dummies(heads.region)]).astype(float)
    targets = np.tile(np.concatenate([persons, regions]), (4, 1))
    bases = np.vstack([heads.w, replicates.loc[heads.index].to_numpy().T[:3]])
    arrays = {"matrices": matrix.T, "targets": targets, "bases": bases}
    bench.r(
        "R survey::grake",
        "grake",
        arrays,
        (4, *matrix.shape),
        lambda w: gap(w.reshape(4, -1) @ matrix, targets),
        4 / 81,
    )


def poll_arrays(df, margins):
    codes = {name: df[name].cat.codes.to_numpy() for name in margins}
    totals = {f"total_{name}": margin.to_numpy() for name, margin in margins.items()}

    def check(weights):
        return max(
            gap(np.bincount(codes[name], weights), margin) for name, margin in margins.items()
        )

    return codes | {"names": list(margins)} | totals, check


def small_rake(bench):
    df, margins = workloads.poll(2000)
    (arrays, check), call = poll_arrays(df, margins), partial(df.calib.rake, margins)
    bench.rows.append(("pdcalib", settled(call), peak_gb(), check(call())))
    bench.python("svy, from the frame", "svy", "svy_rake_from_frame", arrays, check)
    bench.python("svy, ready Sample", "svy", "svy_rake", arrays, check)
    bench.python("weightipy", "weightipy", "weightipy", arrays, check)


def poll(bench):
    df, margins = workloads.poll()
    arrays, check = poll_arrays(df, margins)
    for variant in ("rimpy", "rimpy_text", "rimpy_polars", "rimpy_polars_text"):
        bench.python(variant.replace("_", ", "), "rimpy", variant, arrays, check)
    bench.python("weightipy", "weightipy", "weightipy", arrays, check)
    bench.python("leafblower", "leafblower", "leafblower", arrays, check)
    bench.python("svy rake", "svy", "svy_rake", arrays, check)
    arrays = {
        "codes": np.array([arrays[name] for name in margins]),
        "targets": np.concatenate(list(margins.values())),
    }
    bench.r("R survey::rake", "rake", arrays, (1, len(df), 6), check)


def means(bench, replicated=False, size=()):
    """The gap is between the two tools' standard errors."""
    df, factors = workloads.clustered(*size)
    arrays, given = dict(df.items()), {"strata": "stratum", "psu": "psu"}
    if replicated:
        arrays["replicates"] = factors[df.psu] * df.w.to_numpy()[:, None]
        given = {
            "replicates": pdcalib.Replicates(pd.DataFrame(arrays["replicates"]), "fay", rho=0.5)
        }
    call = partial(df.calib.estimate, "y", stat="mean", by="domain", weight="w", **given)
    call = partial(call, interval="t") if size else call
    if replicated:

        def first_call():
            return call(replicates=pdcalib.Replicates(given["replicates"].weights, "fay", rho=0.5))

        bench.rows.append(("pdcalib, first call", settled(first_call), peak_gb(), 0.0))
    bench.rows.append(("pdcalib", settled(call), peak_gb(), 0.0))
    for label, name in (("from the frame", "svy_means_from_frame"), ("ready Sample", "svy_means")):
        bench.python(f"svy, {label}", "svy", name, arrays, lambda se: gap(se, call().se))


def replicated_means(bench):
    means(bench, replicated=True)


def small_means(bench):
    means(bench, size=(2000, 5))


def logistic(bench, replicated=False):
    """The gap is between the tools' standard errors. The peers' designs are made beforehand."""
    df, factors = workloads.logistic()
    formula, given = "y ~ " + " + ".join(df.columns[4:]), {"strata": "stratum", "psu": "psu"}
    replicates = {}
    if replicated:
        replicates["replicates"] = weights = factors[df.psu]
        weights *= df.w.to_numpy()[:, None]
        given = {
            "replicates": pdcalib.Replicates(pd.DataFrame(weights, copy=False), "fay", rho=0.5)
        }
    call = partial(df.calib.glm, formula, family="binomial", weight="w", **given)
    bench.rows.append(("pdcalib", seconds(call), peak_gb(), 0.0))
    check = partial(gap, wanted=call().coefficients.se)
    bench.python("svy", "svy", "svy_logistic", dict(df.items()) | replicates, check)
    arrays = {
        name: np.transpose(array)
        for name, array in {"frame": df.to_numpy(float), **replicates}.items()
    }
    how = "replicated" if replicated else "linearised"
    bench.r("R survey::svyglm", how, arrays, [len(df)], check, script="logistic.R")


def replicated_logistic(bench):
    logistic(bench, replicated=True)


def chain(bench):
    """The gap is between the two tools' estimates. Their replicates differ."""
    call = chain_call()
    bench.rows.append(("pdcalib", seconds(call), peak_gb(), 0.0))
    df, margins = workloads.chain()
    columns = [own.cat.codes if own.dtype == "category" else own for _, own in df.items()]
    arrays = {"frame": np.array(columns, float), "targets": np.concatenate(margins)}
    ours = call().estimate
    for name in ("rake", "calibrate"):
        bench.r(
            f"R survey, {name}",
            name,
            arrays,
            [len(df)],
            lambda found: gap(found[0], ours),
            script="chain.R",
        )


def main():
    fits = (census, linear, survey, poll)
    others = means, replicated_means, small_rake, small_means, logistic, replicated_logistic, chain
    cases = {case.__name__: case for case in (*fits, *others)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=", ".join(cases))
    parser.add_argument("--environments", type=Path, default=FOLDER)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--ours", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.ours:
        run_ours(*arguments.ours)
        return
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(arguments.environments, Path(folder))
        for name in arguments.workloads or cases:
            for _ in range(arguments.rounds):
                if cases[name] in fits:
                    bench.ours(name)
                cases[name](bench)
            if bench.rows:
                bench.report(name)


if __name__ == "__main__":
    main()
