"""`rake` and its siblings, from the frame to the result."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from pandera.pandas import DataFrameSchema

from pdcalib.arrays import Seed
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import apply_schema, schema_of
from pdcalib.columns.source import Column, Columns, snapshot
from pdcalib.design.sample_design import SampleDesign
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.encoding.builder import Inputs, ProblemBuilder, Start
from pdcalib.errors import InfeasibleError, InputError, check_unused
from pdcalib.fitting.options import FitArguments, Options, read_options, require_for_options
from pdcalib.fitting.steps.chain import (
    Chain,
    PosedCalibration,
    Step,
    Steps,
    read_steps,
    states_totals,
)
from pdcalib.fitting.steps.given import CalibratedTo, Given
from pdcalib.fitting.steps.nonresponse import Nonresponse
from pdcalib.margins.stated import StatedMargin
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.call import FitCall
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.results.reporting import Stamp
from pdcalib.variance.replication.from_design import MadeMethod, make_replicates
from pdcalib.variance.replication.replicates import Replicates, seed_of
from pdcalib.variance.sample_arguments import SampleArguments
from pdcalib.weighting.base_fits import check_same_drawing, read_base
from pdcalib.weighting.running import open_chain, run


def rake(frame: pd.DataFrame, arguments: FitArguments, steps: Steps = None) -> pd.Series:
    options, listed, reader = read_options(arguments), read_steps(steps), arguments.reader(frame)
    options.check_no_borrowing("in rake")
    call = _call_on(reader, arguments, listed)
    fitted, _ = run(reader, call, options, with_replicates=False)
    # Nothing else holds these weights, so the copy that `.weights` makes can be spared.
    weights = np.require(fitted.sample.weights, requirements="W")
    return pd.Series(weights, frame.index, name="weight", copy=False)


def fit(
    frame: pd.DataFrame,
    arguments: FitArguments,
    steps: Steps,
    replicates: Replicates | MadeMethod | None,
    design: SampleDesign | None,
    rng: Seed,
    calibrated_to: CalibratedTo | None,
) -> Calibration:
    options, reader = read_options(arguments), arguments.reader(snapshot(frame))
    call = _call_on(reader, arguments, read_steps(steps))
    if not isinstance(replicates, str):
        check_unused('unless replicates= names a method, such as "bootstrap"', rng=rng)
    if call.base is not None:
        check_same_drawing(call.base, design, replicates)
        check_unused("with a fit as weight=; give it to that fit", calibrated_to=calibrated_to)
        return calibrate(reader, call, options, keep_call=True)
    sampling = SampleArguments(
        weight=arguments.weight, household=arguments.household, design=design
    )
    if isinstance(replicates, str):
        seed = None if replicates in ("jk1", "jkn", "sdr") else rng
        replicates = make_replicates(reader.frame, sampling, replicates, rng=seed)
    weight = replace(sampling, replicates=replicates).effective_weight(reader)
    call = replace(call, design=design, replicates=replicates)
    call = replace(call, steps=[*_given_step(call, weight, calibrated_to), *call.steps])
    call = replace(call, arguments=replace(arguments, weight=weight))
    return calibrate(reader, call, options, keep_call=True)


def _call_on(reader: Reader, arguments: FitArguments, steps: list[Step]) -> FitCall:
    """The call, with any fit in `weight=` as its base."""
    base = read_base(reader, arguments.weight)
    if base is not None:
        arguments, ids = replace(arguments, weight=None), fitted_sample(base.fit).identity.ids
        is_idle = not (steps or states_totals(arguments)) and arguments.household is None
        if is_idle and ids and all(map(reader.has, ids)):
            # A fit that only moves to another frame keeps its households.
            arguments = replace(arguments, household=list(ids))
    return FitCall(frame=reader.frame, arguments=arguments, steps=steps, base=base)


def _given_step(
    call: FitCall, weight: Column | None, calibrated_to: CalibratedTo | None
) -> list[Step]:
    """The step for weights that are given, if nothing is done to them or something was."""
    arguments = call.arguments
    if calibrated_to is not None and arguments.weight is None:
        raise InputError("calibrated_to= needs weight=, the weights that were calibrated.")
    # An empty list of totals is more likely a slip than a wish for none.
    is_idle = arguments.totals is None and arguments.household_totals is None and not call.steps
    is_described = any(part is not None for part in (weight, call.design, call.replicates))
    if calibrated_to is None and not (is_idle and is_described):
        return []
    if arguments.weight is not None:
        return [Given("The weights came with the file.", calibrated_to)]
    by_design = "The weights are those of the sample design."
    return [Given("All cases have the same weight." if weight is None else by_design)]


def diagnose(frame: pd.DataFrame, arguments: FitArguments, steps: Steps) -> Diagnosis:
    """The diagnosis of the first calibration that fails, or else of the last."""
    try:
        return _last_calibration(frame, arguments, steps).fitter.diagnose()
    except InfeasibleError as error:
        return cast(Diagnosis, error.diagnosis)


def validate(frame: pd.DataFrame, arguments: FitArguments, steps: Steps) -> None:
    """Do all that `fit` does before it solves the last calibration."""
    _last_calibration(frame, arguments, steps)


def _last_calibration(
    frame: pd.DataFrame, arguments: FitArguments, steps: Steps
) -> PosedCalibration:
    options, reader = read_options(arguments), arguments.reader(frame)
    call = _call_on(reader, arguments, read_steps(steps))
    chain, _ = open_chain(reader, call, options, with_replicates=False)
    posed = chain.up_to_last_solve(call.steps) or chain.last_posed()
    reader.warn_of_unused_answers()
    return posed


def schema(frame: pd.DataFrame, arguments: FitArguments) -> DataFrameSchema:
    options = read_options(arguments)
    reader = Reader(apply_schema(frame, arguments.schema)[0])
    reader.take_as_missing(arguments.as_missing)
    require_for_options(ProblemBuilder(reader, arguments), options)
    return schema_of(reader, arguments.schema)


def calibrate(
    reader: Reader,
    call: FitCall,
    options: Options,
    *,
    keep_call: bool = False,
    stated_margins: list[StatedMargin] | None = None,
    subject: str = "",
) -> Calibration:
    """The fit. One that outlives the call needs a reader of a snapshot."""
    fitted, replicates = run(reader, call, options, stated_margins=stated_margins, subject=subject)
    stamp = Stamp(seed_of(replicates))
    return Calibration(fitted, replicates, call.frozen() if keep_call else None, stamp)


def calibrate_frame(
    reader: Reader,
    inputs: Inputs,
    options: Options,
    stated_margins: list[StatedMargin] | None = None,
) -> FittedSample:
    """A single calibration of the reader's frame, with no steps, design or replicates."""
    call = FitCall(frame=reader.frame, arguments=cast(FitArguments, inputs), steps=[])
    return run(reader, call, options, stated_margins=stated_margins)[0].sample


def adjust_nonresponse(
    frame: pd.DataFrame, step: Nonresponse, weight: Column | None, household: Columns | None
) -> pd.Series:
    reader, inputs = Reader(frame), FitArguments(weight=weight, household=household)
    options = read_options(inputs)
    chain = Chain(reader, inputs, options, Start.read(reader, inputs), replicated=False)
    chain.apply(step)
    return chain.start.units.series(chain.weights, "weight")
