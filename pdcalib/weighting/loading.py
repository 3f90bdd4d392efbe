"""Opening a saved fit."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.columns.identity import Input, RowIdentity
from pdcalib.design.sample_design import SampleDesign
from pdcalib.errors import CalibError, InputError, missing_extra
from pdcalib.files import BinaryFile, opened
from pdcalib.fitting.options import FitArguments, read_options
from pdcalib.fitting.steps.chain import read_steps
from pdcalib.fitting.steps.given import Given
from pdcalib.parallel import Workers
from pdcalib.results.calibration import Calibration, Fitted, Stored
from pdcalib.results.call import BaseFit, FitCall
from pdcalib.results.reporting import Stamp
from pdcalib.variance.replication.replicates import Replicates, weights_of
from pdcalib.weighting.running import run_again

if TYPE_CHECKING:
    from pdcalib.storage.values import Decoder


@checked()
def load(path: BinaryFile) -> Calibration:
    """The fit that `Calibration.save` wrote, with its frame, weights and standard errors.

    The file holds no code, and none is run from it. Every later release opens it.

    Parameters
    ----------
    path : path or binary buffer
        The file.

    Raises
    ------
    InputError
        If the file is damaged, is no saved fit, or comes from a release with a newer format.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM") * 10, "age": [30, 40, 50, 60] * 10})
    >>> df.calib.fit({"sex": {"F": 45, "M": 45}}).save("wave.pdcalib")
    >>> fit = pdcalib.load("wave.pdcalib")
    >>> fit.frame.calib.estimate("age", stat="mean", weight=fit, interval="t")[["estimate", "n"]]
         estimate   n
    all      50.0  40
    """
    try:
        from pdcalib.storage.archive import ArchiveReader, UnreadableError
        from pdcalib.storage.values import Decoder
    except ImportError as error:
        raise missing_extra("load", "pyarrow", "io") from error
    with opened(path) as (file, name):
        try:
            archive = ArchiveReader(file)
            return _read_fit(Decoder(archive), archive.fit)
        except UnreadableError as error:
            raise InputError(f"{name} {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            # Zip, JSON, Arrow and pandas each have errors of their own for what is malformed.
            reason = f"{type(error).__name__}: {error}"[:200]
            raise InputError(f"{name} is damaged, and cannot be loaded ({reason}).") from error


def _read_fit(read: Decoder, entry: dict[str, Any]) -> Calibration:
    from pdcalib.storage.replicates import read_replicates

    frame, controls, inputs = (read(entry[name]) for name in ("frame", "controls", "inputs"))
    weights, unit = (column.to_numpy() for column in read.archive.table(entry["weights"]))
    _require(isinstance(frame, pd.DataFrame) and isinstance(controls, pd.DataFrame), "frame")
    _require(weights.dtype == np.float64 and len(weights) == len(frame) > 0, "weights")
    inputs = None if inputs is None else [*inputs, *[Input.ROW] * bool(entry["by_row"])]
    identity = RowIdentity(frame, weights, inputs, list(read(entry["ids"])))

    def replicates_in(name: str) -> Replicates | None:
        replicates = entry[name] and read_replicates(read, entry[name], identity, unit)
        if replicates and name == "replicates":
            # Every estimate reads these, so they are written out once.
            weights_of(replicates)
        return replicates or None

    names = ["replicates", "base_replicates"]
    replicates, base_replicates = Workers(progress=False).map(replicates_in, names, "")
    call = FitCall(
        frame=frame, replicates=base_replicates, **_read_arguments(read, entry, len(frame))
    )
    stamp = Stamp(str(entry["seed"]), str(entry["release"]), UUID(entry["key"]))
    return Calibration(
        Stored(identity, controls, partial(_run, call, identity)), replicates, call, stamp
    )


def _read_arguments(read: Decoder, entry: dict[str, Any], rows: int) -> dict[str, Any]:
    from pdcalib.results.saving import STORED_ARGUMENTS

    arguments = FitArguments(**{name: read(entry["arguments"][name]) for name in STORED_ARGUMENTS})
    read_options(arguments)
    steps, design, base = read_steps(read(entry["steps"])), read(entry["design"]), None
    _require(isinstance(design, SampleDesign | None), "design")
    if (prior_calibration := read(entry["given"])) is not None:
        steps.insert(0, Given(str(prior_calibration["source"]), prior_calibration["calibrated_to"]))
    if entry["base"] is not None:
        base = BaseFit(_read_fit(read, entry["base"]["fit"]), read(entry["base"]["rows"]))
        inside = 0 <= base.rows.min() <= base.rows.max() < len(base.fit.weights)
        _require(base.rows.shape == (rows,) and base.rows.dtype.kind == "i" and inside, "base")
    return {"arguments": arguments, "steps": steps, "design": design, "base": base}


def _require(is_sound: bool, part: str) -> None:
    if not is_sound:
        raise ValueError(f"its entry {part!r} does not fit the rest")


def _run(call: FitCall, identity: RowIdentity) -> Fitted:
    try:
        return run_again(call, identity)
    except CalibError as error:
        raise InputError(
            "This needs the saved fit to be run again, and that fails. Its `.weights`, `.frame`, "
            f"`.controls` and `.replicates` are whole. {error}"
        ) from error
