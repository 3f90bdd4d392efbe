"""The call that made a fit, kept so that it can be saved, or run again in part."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Ints
from pdcalib.columns.source import snapshot
from pdcalib.design.sample_design import SampleDesign
from pdcalib.fitting.options import FitArguments
from pdcalib.fitting.steps.chain import Step
from pdcalib.variance.replication.replicates import (
    Replicates,
    provenance_and_frame,
    with_provenance,
)

if TYPE_CHECKING:
    from pdcalib.results.calibration import Calibration


@dataclass(frozen=True)
class BaseFit:
    """A fit that another is built upon, and the place in its frame of each row of the new one."""

    fit: Calibration
    rows: Ints


@dataclass(frozen=True, kw_only=True)
class FitCall:
    """The arguments of `fit`, with the frame as any schema left it and replicates that are made.

    With a `base`, there are no `design`, `replicates` or `arguments.weight`.
    """

    frame: pd.DataFrame
    arguments: FitArguments
    steps: list[Step]
    design: SampleDesign | None = None
    replicates: Replicates | None = None
    base: BaseFit | None = None

    def frozen(self) -> FitCall:
        """A copy that the user's later edits of totals, columns or replicates do not reach."""
        arguments = replace(self.arguments, schema=None)
        parts = _frozen([arguments, self.steps, self.design, self.replicates])
        return replace(
            self, arguments=parts[0], steps=parts[1], design=parts[2], replicates=parts[3]
        )


def _frozen(value: Any) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        return snapshot(value)
    if isinstance(value, np.ndarray | set) or sparse.issparse(value):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: _frozen(entry) for key, entry in value.items()}
    if isinstance(value, list) or type(value) is tuple:
        return (list if isinstance(value, list) else tuple)(map(_frozen, value))
    if isinstance(value, Replicates):
        provenance, frame = provenance_and_frame(value)
        return with_provenance(value, provenance, _frozen(frame))
    if is_dataclass(value) and type(value).__module__.startswith("pdcalib."):
        # Private fields are ours, and never edited.
        public, value = (f.name for f in fields(value) if f.name[0] != "_"), copy(value)
        vars(value).update({name: _frozen(getattr(value, name)) for name in public})
    return value
