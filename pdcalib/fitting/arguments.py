"""The arguments of a fit, as they travel from the accessor down."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias, TypedDict

import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import Schema, apply_schema
from pdcalib.columns.source import Column, Columns
from pdcalib.encoding.bounds import BoundPair, NumberPair
from pdcalib.encoding.inputs import Inputs
from pdcalib.fitting.remedies.choices import OnInfeasible, read_policy
from pdcalib.margins.kinds import Margins
from pdcalib.parallel import Workers

DistanceName = Literal["raking", "linear", "ml", "chi2", "logit"]
Bounding = Literal["exact", "recode", "bankier"]
SolverName = Literal["newton", "cyclic"]
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix | pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class FitArguments(Inputs):
    """As the user gave them; `CalibAccessor.rake` says what each means."""

    distance: DistanceName = "raking"
    bounds: BoundPair | None = None
    weight_bounds: BoundPair | None = None
    trim: NumberPair | None = None
    on_infeasible: OnInfeasible = "raise"
    covariance: Matrix | None = None
    bounding: Bounding = "exact"
    solver: SolverName = "newton"
    tol: float = 1e-9
    max_iter: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    schema: Schema | None = None

    @property
    def may_alter_totals(self) -> bool:
        return bool(read_policy(self.on_infeasible).repairs)

    def reader(self, frame: pd.DataFrame) -> Reader:
        """Of the frame as the user's own schema leaves it."""
        frame, faults = apply_schema(frame, self.schema)
        reader = Reader(frame)
        reader.take_as_missing(self.as_missing)
        reader.workers = Workers(self.n_jobs, progress=False)
        for fault in faults:
            reader.faults.add(fault)
        return reader


# The types of `**options`. Each adds what the methods that use the one before it name or forbid.


class TableKeywords(TypedDict, total=False):
    bounds: BoundPair | None
    weight_bounds: BoundPair | None
    on_infeasible: OnInfeasible
    bounding: Bounding
    solver: SolverName
    tol: float
    max_iter: int | None
    n_jobs: int | None
    progress: bool | None


class UnitKeywords(TableKeywords, total=False):
    distance: DistanceName
    vacant: Column | None
    scale: Column | None
    person_weighted: bool
    schema: Schema | None


class AreaKeywords(UnitKeywords, total=False):
    household: Columns | None
    household_totals: Margins
    trim: NumberPair | None
    weight: Column | None
    as_missing: AsMissing


class FitKeywords(AreaKeywords, total=False):
    by: Columns | None
    covariance: Matrix | None
