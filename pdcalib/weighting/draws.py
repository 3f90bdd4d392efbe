"""Several sets of weights that carry the uncertainty of the totals (Zaslavsky 1988, 9.3)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdcalib.arrays import Floats, Seed, offsets
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.source import snapshot
from pdcalib.errors import InputError, plural, warn
from pdcalib.fitting.options import FitArguments, read_options
from pdcalib.margins.stated import StatedMargin, read_margins
from pdcalib.results.calibration import fitted_sample
from pdcalib.results.call import FitCall
from pdcalib.results.weight_draws import WeightDraws, as_weight_draws
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.variance.sample_arguments import SampleArguments
from pdcalib.weighting.calibrate import calibrate
from pdcalib.weighting.undercount import UndercountAdjuster, UndercountArguments


@single_threaded_blas()
def _noise(
    stated_margins: Sequence[StatedMargin], covariance: ArrayLike | None, count: int, rng: Seed
) -> Floats:
    """Normal errors to add to the totals, (draws, totals)."""
    generator = np.random.default_rng(rng)
    sizes = [len(stated.table.values) for stated in stated_margins]
    with_se = any(stated.se is not None for stated in stated_margins)
    if (covariance is not None) == with_se:
        raise InputError(
            "Give the uncertainty either as se= on the margins, or as totals_covariance=."
        )
    if covariance is None:
        pairs = zip(stated_margins, sizes, strict=True)
        se = np.concatenate([np.zeros(size) if m.se is None else m.se for m, size in pairs])
        return np.asarray(generator.standard_normal((count, len(se))) * se)
    if isinstance(covariance, pd.DataFrame):
        raise InputError(
            "totals_covariance= is read by position, so a frame's labels would be ignored. Put it "
            "in the order of the totals, and pass its .to_numpy()."
        )
    matrix = np.asarray(covariance, float)
    if matrix.shape != (sum(sizes),) * 2:
        raise InputError(
            f"totals_covariance= has shape {matrix.shape}, but there are {sum(sizes)} totals: "
            f"{' + '.join(map(str, sizes))}, in the order of the arguments."
        )
    spread = np.sqrt(np.abs(np.diag(matrix)))
    correlation = matrix / np.outer(*[np.where(spread > 0, spread, 1)] * 2)
    if np.isfinite(matrix).all() and np.allclose(correlation, correlation.T):
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues.min() > -1e-8:
            # Rounding error in the null directions would break totals tied to a common sum.
            root = (
                vectors * np.sqrt(np.where(eigenvalues > 1e-10, eigenvalues, 0)) * spread[:, None]
            )
            return np.asarray(generator.standard_normal((count, len(eigenvalues))) @ root.T)
    raise InputError("totals_covariance= must be symmetric and positive semi-definite.")


def _drawn_margins(
    stated_margins: Sequence[StatedMargin],
    signed: Sequence[bool],
    covariance: ArrayLike | None,
    count: int,
    rng: Seed,
) -> Iterator[list[StatedMargin]]:
    """Each draw's margins. They are drawn as listed, so a rate for many areas errs alike in all."""
    noise = _noise(stated_margins, covariance, count, rng)
    ends, cut = offsets(np.array([len(stated.table.values) for stated in stated_margins])), 0
    for shifts in noise:
        drawn = []
        by_margin = np.split(shifts, ends[1:-1])
        for stated, may_be_negative, shift in zip(stated_margins, signed, by_margin, strict=True):
            if stated.kind in ("share", "agree") and shift.any():
                raise InputError("Only Totals, Factors and Means can be drawn.")
            values = stated.table.values + shift
            if stated.of is None and not may_be_negative:
                cut += int((values < 0).sum())
                values = np.maximum(values, 0)
            table = replace(stated.table, values=values)
            drawn.append(replace(stated, table=table, se=None, sampling=None))
        yield drawn
    if cut:
        warn(f"{plural(cut, 'drawn total')} fell below 0, and 0 was used.")


def draw_weights(
    frame: pd.DataFrame,
    inputs: FitArguments,
    draws: int,
    totals_covariance: ArrayLike | None,
    replicates: Replicates | None,
    rng: Seed,
) -> WeightDraws:
    options = read_options(inputs)
    options.check_no_borrowing("in draw_weights")
    reader = inputs.reader(snapshot(frame))
    sampling = SampleArguments(weight=inputs.weight, replicates=replicates)
    inputs = replace(inputs, weight=sampling.effective_weight(reader))
    stated_margins = read_margins(reader, inputs.totals, households=False)
    stated_margins += read_margins(reader, inputs.household_totals, households=True)
    reader.check()
    signed = [False] * len(stated_margins)
    margins = _drawn_margins(stated_margins, signed, totals_covariance, draws, rng)
    call = FitCall(frame=reader.frame, arguments=inputs, steps=[], replicates=replicates)
    fit = partial(calibrate, reader, call, options)
    fits = [fit(stated_margins=drawn, subject=f"Draw {i}: ") for i, drawn in enumerate(margins, 1)]
    samples = [fitted_sample(fit) for fit in fits]
    weight_draws = as_weight_draws([sample.weights for sample in samples], samples[0].identity)
    weight_draws.fits = tuple(fits)
    return weight_draws


def draw_undercount(
    frame: pd.DataFrame,
    arguments: UndercountArguments,
    draws: int,
    totals_covariance: ArrayLike | None,
    rng: Seed,
) -> WeightDraws:
    adjuster = UndercountAdjuster(snapshot(frame), arguments)
    omissions, reader, units = adjuster.omissions, adjuster.reader, adjuster.units
    signed = [argument == "within" for argument in omissions.arguments]
    margins = _drawn_margins(omissions.stated_margins, signed, totals_covariance, draws, rng)
    columns = []
    for i, drawn in enumerate(margins, 1):
        within, whole = adjuster.adjust(replace(omissions, stated_margins=drawn), f"Draw {i}: ")
        columns.append(units.to_rows(within + whole))
    return as_weight_draws(columns, units.identity(reader, columns[0], reader.columns_read()))
