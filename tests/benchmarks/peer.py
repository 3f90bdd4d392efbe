"""Runs one Python peer in its own environment: peer.py NAME FOLDER.

It reads FOLDER/input.npz, and writes the weights and the seconds of the fitting call alone.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_gb, settled


def populationsim(given):
    from populationsim.balancing.balancers_numba import np_balancer_numba

    problems = []
    for rows, targets in zip(given["matrices"], given["targets"], strict=True):
        present = rows.any(axis=0)
        problems.append((np.ascontiguousarray(rows.T[present], float), targets[present]))

    def balance(incidence, targets):
        controls, units = incidence.shape
        limits = np.ones(units), np.zeros(units), np.full(units, 2.0**31)
        return np_balancer_numba(
            units, controls, 0, incidence, *limits, targets, np.full(controls, 1e9)
        )[0]

    balance(*problems[0])  # Compiling is not timed.
    return lambda: np.array([balance(*problem) for problem in problems])


def svy_linear(given):
    import polars as pl
    import svy

    blocks, units, controls = given["matrices"].shape
    frame = pl.DataFrame({"block": np.arange(blocks).repeat(units), "w": np.ones(blocks * units)})
    sample, matrix = (
        svy.Sample(frame, svy.Design(wgt="w")),
        given["matrices"].reshape(-1, controls).astype(float),
    )
    targets = dict(enumerate(given["targets"]))
    return lambda: sample.weighting.calibrate_matrix(
        aux_vars=matrix, controls=targets, by="block", weights_only=True
    ).reshape(blocks, units)


def poll(given):
    names = [str(name) for name in given["names"]]
    totals = {
        name: {f"{name}{i}": float(t) for i, t in enumerate(given[f"total_{name}"])}
        for name in names
    }
    frame = pd.DataFrame(
        {name: pd.Categorical.from_codes(given[name], list(totals[name])) for name in names}
    )
    return frame, totals


def shares(totals, whole):
    return {
        name: {k: whole * v / sum(own.values()) for k, v in own.items()}
        for name, own in totals.items()
    }


def weightipy(given):
    import weightipy

    frame, totals = poll(given)
    return lambda: weightipy.weight(frame, weightipy.scheme_from_dict(shares(totals, 100)))


def leafblower(given):
    import leafblower

    frame, totals = poll(given)
    options = {"max_weight": 1e6, "attach_weights": False, "convergence": {"absolute": 1e-9}}
    return lambda: leafblower.harvest(frame, shares(totals, 1), **options)["weights"]


def rimpy(given, kind="category", polars=False):
    import rimpy

    frame, totals = poll(given)
    frame = frame.astype(kind)
    if polars:
        import polars as pl

        frame = pl.from_pandas(frame)
    options = {"convergence_threshold": 1e-9}
    return lambda: rimpy.rake(frame, shares(totals, 100), **options)["weight"].to_numpy()


rimpy_text = partial(rimpy, kind="string")
rimpy_polars = partial(rimpy, polars=True)
rimpy_polars_text = partial(rimpy, kind="string", polars=True)


def svy_rake(given, from_frame=False):
    import polars as pl
    import svy

    frame, totals = poll(given)
    frame, design = pl.from_pandas(frame.assign(w=1.0)), svy.Design(wgt="w")
    ready = None if from_frame else svy.Sample(frame, design)

    def call():
        sample = svy.Sample(frame, design) if from_frame else ready
        return sample.weighting.rake(controls=totals, tol=1e-7).data["rk_wgt"].to_numpy()

    return call


svy_rake_from_frame = partial(svy_rake, from_frame=True)


def _svy_sample(given):
    """The frame, the design, and the options that choose its variance."""
    import polars as pl
    import svy

    replicates = given.pop("replicates", None)
    design, options = svy.Design(stratum="stratum", psu="psu", wgt="w"), {"method": "taylor"}
    if replicates is not None:
        given |= {f"rep{i}": np.array(column) for i, column in enumerate(replicates.T, 1)}
        design = svy.Design(wgt="w", rep_wgts=svy.RepWeights("brr", "rep", 80, fay_coef=0.5))
        options = {"method": "replication", "fay_coef": 0.5, "variance_center": "estimate"}
    return pl.DataFrame(given), design, options


def svy_means(given, from_frame=False):
    import polars as pl
    import svy

    frame, design, options = _svy_sample(given)
    ready = None if from_frame else svy.Sample(frame, design)

    def call():
        sample = svy.Sample(frame, design) if from_frame else ready
        found = sample.estimation.mean("y", by="domain", **options).to_polars()
        return found.sort(pl.col("domain").cast(int))["se"].to_numpy()

    return call


def svy_means_from_frame(given):
    return svy_means(given, from_frame=True)


def svy_logistic(given):
    import svy

    frame, design, options = _svy_sample(given)
    sample, predictors = svy.Sample(frame, design), [f"x{number}" for number in range(1, 20)]

    def call():
        model = sample.glm.fit(y="y", x=predictors, family="binomial", method=options["method"])
        return model.to_polars()["std_err"].to_numpy()

    return call


if __name__ == "__main__":
    folder, found = Path(sys.argv[2]), {}
    call = globals()[sys.argv[1]](dict(np.load(folder / "input.npz")))
    took = settled(lambda: found.update(last=call()))
    np.asarray(found["last"], float).tofile(folder / "weights.bin")
    print(took, peak_gb())
