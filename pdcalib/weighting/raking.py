"""`rake` and its siblings, from the frame to the result."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import apply_schema, schema_of
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.encoding.inputs import Inputs
from pdcalib.fitting.arguments import FitArguments
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import Options, read_options
from pdcalib.fitting.replicate_fits import calibrate_replicates
from pdcalib.fitting.requirements import require_for_options
from pdcalib.margins.stated import StatedMargin
from pdcalib.results.calibration import Calibration, fitted_sample
from pdcalib.results.notices import announce
from pdcalib.variance.replicates import Replicates, unit_weights, warn_if_unlike, with_weights

if TYPE_CHECKING:
    from pandera.pandas import DataFrameSchema


def rake(frame: pd.DataFrame, arguments: FitArguments) -> pd.Series:
    options = read_options(arguments)
    options.check_no_borrowing("in rake")
    fitted = fitted_sample(calibrate(arguments.reader(frame), arguments, options))
    # Nothing else holds these weights, so the copy that `.weights` makes can be spared.
    return pd.Series(
        np.require(fitted.weights, requirements="W"), frame.index, name="weight", copy=False
    )


def fit(frame: pd.DataFrame, arguments: FitArguments, replicates: Replicates | None) -> Calibration:
    options = read_options(arguments)
    return calibrate(arguments.reader(frame), arguments, options, replicates=replicates)


def diagnose(frame: pd.DataFrame, arguments: FitArguments) -> Diagnosis:
    options = read_options(arguments)
    return Fitter(ProblemBuilder(arguments.reader(frame), arguments), options).diagnose()


def validate(frame: pd.DataFrame, arguments: FitArguments) -> None:
    """All that `fit` does before it solves."""
    options = read_options(arguments)
    Fitter(ProblemBuilder(arguments.reader(frame), arguments), options)


def schema(frame: pd.DataFrame, arguments: FitArguments) -> DataFrameSchema:
    options = read_options(arguments)
    reader = Reader(apply_schema(frame, arguments.schema)[0])
    require_for_options(ProblemBuilder(reader, arguments), options)
    return schema_of(reader, arguments.schema)


def calibrate(
    reader: Reader,
    inputs: Inputs,
    options: Options,
    *,
    replicates: Replicates | None = None,
    stated_margins: list[StatedMargin] | None = None,
    subject: str = "",
) -> Calibration:
    builder = ProblemBuilder(reader, inputs, stated_margins)
    if replicates is not None:
        options.check_no_borrowing("with replicates=")
        with reader.faults.collecting():
            bases = unit_weights(replicates, reader, builder.units)
    # Bounds on weights give each replicate its own range of factors, so rows cannot be merged.
    fitter = Fitter(builder, options, merge=replicates is None or not options.bounds.on_weights)
    if replicates is not None:
        warn_if_unlike(bases, builder.base)
    outcome = fitter.fit(fitter.encoded, subject)
    announce(outcome, subject)
    if replicates is not None:
        fitted = calibrate_replicates(fitter, outcome, bases, list(replicates.weights.columns))
        replicates = with_weights(replicates, builder.units.to_rows(fitted), reader.frame.index)
    regions = _regions(builder, fitter) if outcome.donors else {}
    return Calibration(outcome, reader.frame, _settings(options, replicates), regions, replicates)


def _regions(builder: ProblemBuilder, fitter: Fitter) -> dict[Hashable, pd.Index]:
    """Each area's label in every column that a borrowed row must take from its new area."""
    names = [name for margin in fitter.encoded.controls.margins for name in margin.regions.names]
    found = {}
    for name in dict.fromkeys([*builder.areas.names, *names]):
        regions = builder.areas.regions([name])
        found[name] = regions.index().take(regions.of_area)
    return found


def _settings(options: Options, replicates: Replicates | None) -> dict[str, str]:
    parts = [options.method.distance.name, say_bounds(options.bounds)]
    parts.append("" if options.bounding == "exact" else f'bounding="{options.bounding}"')
    settings = {"Method": ", ".join(filter(None, parts))}
    if replicates is not None:
        settings["Replicates"] = f"{replicates.weights.shape[1]} ({replicates.method})"
    return settings
