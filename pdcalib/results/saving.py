"""A fit as a file: its call, with the weights, controls and replicates that it gave."""

from __future__ import annotations

from contextlib import closing
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from pdcalib.columns.identity import Input
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, silenced
from pdcalib.fitting.options import FitArguments
from pdcalib.fitting.steps.given import Given
from pdcalib.results.calibration import Calibration, call_of, fitted_sample, stamp_of
from pdcalib.results.call import FitCall
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.storage.archive import ArchiveWriter
from pdcalib.storage.replicates import describe, write_weights
from pdcalib.storage.values import Encoder, storing
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.replicates import Replicates, known_provenance, weights_of

# The schema has been applied to the frame. The others change no weight, or are not the user's.
_NOT_STORED = ("schema", "n_jobs", "progress", "hint_shares", "keep_level")
STORED_ARGUMENTS = [field.name for field in fields(FitArguments) if field.name not in _NOT_STORED]


def saved(fit: Calibration) -> bytes:
    """The content of the fit's file."""
    for packed in (True, False):
        with closing(ArchiveWriter(packed=packed)) as archive:
            if (content := archive.finished(_entry(Encoder(archive), fit))) is not None:
                return content
    raise InputError(
        "The fit cannot be saved: nearly all of its frame is blank. Drop some columns."
    )


def _entry(write: Encoder, fit: Calibration) -> dict[str, Any]:
    call, fitted, stamp = call_of(fit, "saved"), fitted_sample(fit), stamp_of(fit)
    inputs, steps, prior_calibration = fitted.identity.inputs, call.steps, None
    if steps and isinstance(first := steps[0], Given):
        steps, prior_calibration = (
            steps[1:],
            {"source": first.source, "calibrated_to": first.calibrated_to},
        )

    def argument(name: str, value: object) -> Any:
        with storing(f"{name}="):
            return write(value)

    with storing("the frame's index or the name of a column"):
        frame = write(call.frame)
    with storing("a total's label"):
        controls = write(fit.controls)
    by_row = [fitted.weights, fitted.units.of_row.astype(np.int64)]
    base = call.base and {"fit": _entry(write, call.base.fit), "rows": write(call.base.rows)}
    return {
        "release": stamp.release,
        "seed": stamp.seed,
        "key": str(stamp.key),
        "frame": frame,
        "arguments": {
            name: argument(name, getattr(call.arguments, name)) for name in STORED_ARGUMENTS
        },
        "steps": argument("steps", steps),
        "design": argument("design", call.design),
        "given": argument("calibrated_to", prior_calibration),
        "base": base,
        "weights": write.archive.add(
            [pa.array(np.ascontiguousarray(c)) for c in by_row], packed=False
        ),
        "inputs": write(inputs and [name for name in inputs if name is not Input.ROW]),
        "by_row": Input.ROW in (inputs or ()),
        "ids": write(list(fitted.identity.ids)),
        "controls": controls,
        **_replicate_entries(write, call, fitted, fit.replicates),
    }


def _replicate_entries(
    write: Encoder, call: FitCall, fitted: FittedSample, replicates: Replicates | None
) -> dict[str, Any]:
    """The replicates that the fit gave, and those that it started from, which later fits need."""
    entries: dict[str, Any] = {"replicates": None, "base_replicates": None}
    if replicates is None:
        return entries
    if known_provenance(replicates) is None:
        raise InputError("The fit cannot be saved: its replicates have been changed. Fit again.")
    reader, first, weights = Reader(call.frame), fitted.units.first, weights_of(replicates)
    reader.located[fitted.identity] = np.arange(reader.length)
    table = write_weights(write.archive, [weights.to_numpy(float)], first)
    with storing("the name of a replicate"), silenced():
        entries["replicates"] = describe(
            write, ReplicateMatrix(replicates, reader), weights.columns, table
        )
        if call.replicates is not None:
            bases = ReplicateMatrix(call.replicates, reader)
            if fitted.weighting.is_given:
                write.archive.reserve(3 * weights.size * np.dtype(float).itemsize)
            else:
                table = write_weights(write.archive, (block for _, block in bases.blocks()), first)
            entries["base_replicates"] = describe(write, bases, weights.columns, table)
    return entries
