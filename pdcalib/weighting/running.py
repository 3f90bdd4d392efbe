"""Running a call of `fit`: its steps on the full sample, and then on the replicates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns import rules
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.reader import Reader
from pdcalib.design.from_frame import read_sample, warn_if_other_population
from pdcalib.encoding.builder import Start
from pdcalib.errors import silenced, warn
from pdcalib.fitting.options import FitArguments, Options, read_options
from pdcalib.fitting.steps.calibrating import check_no_idle_options
from pdcalib.fitting.steps.chain import Chain, PosedCalibration, states_totals
from pdcalib.fitting.steps.given import CALIBRATED_ELSEWHERE, Given
from pdcalib.margins.stated import StatedMargin
from pdcalib.results.calibration import Fitted, call_of, fitted_sample, settings_of
from pdcalib.results.call import BaseFit, FitCall
from pdcalib.results.fitted_sample import Drawing, FittedSample
from pdcalib.results.notices import announce
from pdcalib.results.reporting import say_method
from pdcalib.results.weighting import Weighting
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.mismatch_checks import warn_if_mismatched
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.weighting.base_fits import has_same_units, inherited_inputs, start_from

# A fit that is run again may differ by this share, or by this many times its `tol`, as another
# machine or solver would make it. Both are judgements, far below what a standard error can show.
_SAME_WEIGHTS, _TOLERANCES = 1e-6, 1000


def open_chain(
    reader: Reader, call: FitCall, options: Options, *, with_replicates: bool
) -> tuple[Chain, ReplicateMatrix | None]:
    """The chain before the call's own steps, and the replicates that come to those."""
    inputs, base, inherited = call.arguments, call.base, None
    if base is None:
        stay = len(call.steps) == 1 and not states_totals(inputs)
        signed = stay and isinstance(call.steps[0], Given) and call.steps[0].calibrated_to is None
        start, replicates = Start.read(reader, inputs, signed=signed), call.replicates
    else:
        replay = cache(partial(_replicates_before, base))
        start, inherited = start_from(base, reader, inputs.household, replay)
        replicates = base.fit.replicates
    bases = None
    if replicates is not None and with_replicates:
        with reader.faults.collecting():
            bases = ReplicateMatrix(replicates, reader)
            bases.require_constant(reader, start.units)
            if start.weighted is not None:
                resampled = start.units.of(bases.means[1] != 0)
                start = replace(start, weighted=start.weighted | resampled)
    if call.steps or base is not None:
        check_no_idle_options(inputs)
    replicated = bases is not None
    return Chain(reader, inputs, options, start, replicated=replicated, inherited=inherited), bases


def run(
    reader: Reader,
    call: FitCall,
    options: Options,
    *,
    with_replicates: bool = True,
    stated_margins: list[StatedMargin] | None = None,
    subject: str = "",
) -> tuple[Fitted, Replicates | None]:
    """The fit, and its replicates. Errors and warnings of its totals start with the `subject`."""
    chain, bases = open_chain(reader, call, options, with_replicates=with_replicates)
    fitted = _full_sample(chain, call, bases, stated_margins, subject)
    if bases is None:
        return fitted, None
    sample = fitted.sample
    bases.caveats |= sample.caveats
    if call.base is not None:
        # The new fit can add by linearisation whatever the earlier one could.
        bases.fit_caveats = NO_CAVEAT
    weights, lacking = chain.replicated(bases), sample.left_out_of_replicates()
    design = sample.drawing.sample if call.base is None else None
    return fitted, bases.refitted(weights, sample.identity, design, lacking)


def run_again(call: FitCall, stored: RowIdentity) -> Fitted:
    """A saved fit's full sample, which ends in the `stored` weights whatever it would give now."""
    with silenced():
        reader, options = call.arguments.reader(call.frame), read_options(call.arguments)
        chain, bases = open_chain(reader, call, options, with_replicates=True)
        fitted = _full_sample(chain, call, bases, None, "")
    again, units = fitted.sample, fitted.sample.units
    weighting = again.weighting.with_weights(units.of(stored.weights))
    sample = FittedSample(weighting, units, stored, again.drawing, _earlier(call.base))
    tolerance = max(_SAME_WEIGHTS, _TOLERANCES * call.arguments.tol)
    least = tolerance * np.abs(np.nan_to_num(stored.weights)).mean()
    if not np.allclose(again.weights, stored.weights, tolerance, least, equal_nan=True):
        sample.doubts |= Caveat.OTHER_WEIGHTS
    return replace(fitted, sample=sample)


def _full_sample(
    chain: Chain,
    call: FitCall,
    bases: ReplicateMatrix | None,
    stated_margins: list[StatedMargin] | None,
    subject: str,
) -> Fitted:
    reader, units, base = chain.reader, chain.start.units, call.base
    final = chain.up_to_last_solve(call.steps, stated_margins)
    reader.warn_of_unused_answers()
    drawing = _read_drawing(chain, call, bases) if base is None else fitted_sample(base.fit).drawing
    if final is not None:
        chain.solve(final, subject)
    weighting, settings, regions = _weighting(chain, base)
    _announce(weighting, subject)
    inputs = _input_columns(chain, weighting, bases, base)
    identity = units.identity(reader, units.to_rows(weighting.weights), inputs)
    if call.steps and isinstance(call.steps[0], Given):
        settings = {"Source": weighting.steps[0].description} | settings
    if bases is not None:
        settings["Replicates"] = f"{len(bases.names)} ({bases.replicates.method})"
    sample = FittedSample(weighting, units, identity, drawing, _earlier(base))
    return Fitted(sample, settings, regions)


def _earlier(base: BaseFit | None) -> tuple[FittedSample, Ints] | None:
    return None if base is None else (fitted_sample(base.fit), base.rows)


def _read_drawing(chain: Chain, call: FitCall, bases: ReplicateMatrix | None) -> Drawing:
    reader, units, sample = chain.reader, chain.start.units, None
    base = units.to_rows(chain.start.base)
    if call.design is not None:
        sample = read_sample(reader, units, base != 0, call.design, stated=True)
        warn_if_other_population(sample, call.design, units, base)
    if bases is None:
        return Drawing(call.design, sample, None, None)
    if warn_if_mismatched(bases, base, reader.frame):
        bases.caveats |= Caveat.MISMATCH_IN_FIT
    clusters = bases.design_clusters or (sample.clusters if sample else None)
    return Drawing(call.design, sample, clusters, bases.inclusion)


def _weighting(
    chain: Chain, base: BaseFit | None
) -> tuple[Weighting, dict[str, str], dict[Hashable, pd.Index]]:
    """The finished chain's steps, with the `settings` and `regions` of `Fitted`."""
    earlier = None if base is None else fitted_sample(base.fit).weighting
    steps = chain.steps[len(earlier.steps) if earlier else 0 :]
    made = partial(Weighting, chain.steps, weighted=chain.start.weighted, earlier=earlier)
    if calibrations := [step for step in steps if step.outcome is not None]:
        last, outcome = chain.last_posed(), calibrations[-1].outcome
        assert outcome is not None
        is_ours = calibrations[-1].name != CALIBRATED_ELSEWHERE
        settings = {"Method": say_method(last.fitter.options)} if is_ours else {}
        return made(outcome), settings, _area_labels(last) if outcome.donors else {}
    if base and earlier and earlier.has_totals and has_same_units(base, chain.start.units):
        return made(earlier.last_fit), dict(settings_of(base.fit)), {}
    last = chain.last_posed()
    return made(last.fitter.fit(last.fitter.encoded)), {}, {}


def _announce(weighting: Weighting, subject: str) -> None:
    named = list(zip(weighting.names, weighting.steps, strict=True))[weighting.inherited :]
    for name, step in named:
        if step.outcome is not None:
            several = len(weighting.calibrations) > 1
            announce(step.outcome, f"{subject}{name.capitalize()}: " if several else subject)
    if rules.in_replicate.get() and any(step.limits_weights for _, step in named):
        warn(
            "Within apply, weight_bounds=, trim= and Trim do not scale with a replicate's factors, "
            "so standard errors come out too small. Pass the replicates to df.calib.fit instead."
        )


def _input_columns(
    chain: Chain, weighting: Weighting, bases: ReplicateMatrix | None, base: BaseFit | None
) -> list[Hashable] | None:
    """The columns that a row's weight and replicate weights follow from, if they do."""
    tied = any(fit.covariance is not None for fit in weighting.calibrations)
    columns = None if tied else chain.reader.columns_read()
    others: Sequence[Hashable] | None = []
    if base is not None:
        others = inherited_inputs(base, chain.reader)
    elif bases is not None and not chain.start.units.ids:
        others = bases.inputs
    return None if columns is None or others is None else [*columns, *others]


def _area_labels(posed: PosedCalibration) -> dict[Hashable, pd.Index]:
    """Each area's label in every column that a borrowed row must take from its new area."""
    margins, areas = posed.fitter.encoded.controls.margins, posed.builder.areas
    names = [name for margin in margins for name in margin.regions.names]
    labels = {}
    for name in dict.fromkeys([*areas.names, *names]):
        regions = areas.regions([name])
        labels[name] = regions.index().take(regions.of_area)
    return labels


def _replicates_before(base: BaseFit, position: int) -> Floats:
    """The replicate weights that came to a step of this fit, on the rows of the new frame.

    No fit keeps them, so the steps up to there are run again.
    """
    call, inherited = call_of(base.fit, "built upon"), fitted_sample(base.fit).weighting.inherited
    if call.base is not None and position < inherited:
        return _replicates_before(BaseFit(call.base.fit, call.base.rows[base.rows]), position)
    shared = ("household", "weight", "by", "vacant", "as_missing", "tol", "max_iter")
    arguments = FitArguments(**{name: getattr(call.arguments, name) for name in shared})
    call = replace(call, arguments=arguments, steps=call.steps[: position - inherited])
    reader = arguments.reader(call.frame)
    with silenced():
        replicates = run(reader, call, read_options(arguments))[1] if position else call.replicates
        assert replicates is not None
        return np.hstack([b[base.rows] for _, b in ReplicateMatrix(replicates, reader).blocks()])
