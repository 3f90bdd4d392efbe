"""The options of a fit: as the user gives them, checked once, and the rules that they add."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pdcalib.arrays import is_constant
from pdcalib.columns import rules
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.schemas import Schema, apply_schema
from pdcalib.columns.source import Column, Columns, Source
from pdcalib.columns.units import with_true_zeros
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.encoding.bounds import UNLIMITED, BoundPair, Bounds, NumberPair, read_bounds
from pdcalib.encoding.builder import Inputs, ProblemBuilder
from pdcalib.errors import InputError, check_unused
from pdcalib.fitting.remedies.choices import Borrow, OnInfeasible, Policy, Pool, read_policy
from pdcalib.margins.kinds import Margins
from pdcalib.parallel import Workers
from pdcalib.solver.distances import UNBOUNDED, Distance, logit
from pdcalib.solver.solve import Method

DistanceName = Literal["raking", "linear", "ml", "chi2", "logit"]
Bounding = Literal["exact", "recode", "bankier"]
SolverName = Literal["newton", "cyclic"]
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix | pd.DataFrame
_NO_ROOM = "leaves no weight within both bounds"
_NOT_REGIONAL = "varies within an area"


@dataclass(frozen=True, kw_only=True)
class FitArguments(Inputs):
    """A fit's arguments, as the user gave them. `CalibAccessor.rake` says what each means."""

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
        """A reader of the frame as the user's schema leaves it, with that schema's faults."""
        frame, faults = apply_schema(frame, self.schema)
        reader = Reader(frame)
        reader.take_as_missing(self.as_missing)
        reader.workers = Workers(self.n_jobs, progress=False)
        for fault in faults:
            reader.faults.add(fault)
        return reader


# The types of `**options`. Each adds what the methods that use its base name or forbid.


class SolverKeywords(TypedDict, total=False):
    bounds: BoundPair | None
    weight_bounds: BoundPair | None
    on_infeasible: OnInfeasible
    bounding: Bounding
    solver: SolverName
    tol: float
    max_iter: int | None
    n_jobs: int | None
    progress: bool | None


class TableKeywords(SolverKeywords, total=False):
    trim: NumberPair | None


class UnitKeywords(SolverKeywords, total=False):
    distance: DistanceName
    vacant: Column | None
    scale: Column | None
    person_weighted: bool
    schema: Schema | None


class RowKeywords(UnitKeywords, total=False):
    as_missing: AsMissing


class FitKeywords(RowKeywords, total=False):
    trim: NumberPair | None
    covariance: Matrix | None


class AreaKeywords(RowKeywords, total=False):
    household: Columns | None
    household_totals: Margins
    trim: NumberPair | None
    weight: Column | None


@dataclass(frozen=True)
class Options:
    """The options of a fit, checked and converted."""

    method: Method
    bounds: Bounds
    bounding: Bounding
    policy: Policy
    covariance: Matrix | None = None

    @property
    def solver_bounds(self) -> Bounds:
        """The bounds that the solver keeps. Recoding applies the user's only after the fit."""
        return Bounds(self.bounds.lowest) if self.bounding == "recode" else self.bounds

    def check_no_borrowing(self, where: str) -> None:
        if self.policy.borrows:
            raise InputError(
                f"Borrow adds rows, so it cannot be used {where}. Call df.calib.fit(...) without "
                "replicates, and take its `.roster`."
            )


def read_options(arguments: FitArguments) -> Options:
    if not 0 < arguments.tol < 1:
        raise InputError(f"tol={arguments.tol!r} must be a relative gap between 0 and 1.")
    factor, factor_columns = read_bounds(arguments.bounds, "bounds")
    weight, weight_columns = read_bounds(arguments.weight_bounds, "weight_bounds")
    trim = read_bounds(arguments.trim, "trim")[0]
    if not trim[0] < 1 < trim[1]:
        raise InputError(
            f"trim={arguments.trim!r} is in multiples of the mean weight, so it must hold 1."
        )
    distance = _read_distance(arguments.distance, factor)
    columns = (*factor_columns, *weight_columns)
    bounds = Bounds(distance.lowest, factor, weight, trim=trim, columns=columns)
    cyclic = arguments.solver == "cyclic"
    workers = Workers(arguments.n_jobs, arguments.progress)
    policy = read_policy(arguments.on_infeasible)
    method = Method(distance, arguments.tol, arguments.max_iter, cyclic, workers)
    method = replace(method, finds_every_failure=not policy.only_relaxes)
    options = Options(method, bounds, arguments.bounding, policy, arguments.covariance)
    _check_compatible(arguments, options)
    return options


def _read_distance(name: str, bounds: tuple[float, float]) -> Distance:
    if name != "logit":
        return UNBOUNDED[name]
    if not -np.inf < bounds[0] < 1 < bounds[1] < np.inf:
        instead = "" if bounds == UNLIMITED else f", not {bounds}"
        raise InputError(
            f'distance="logit" needs two numbers as bounds=, on either side of 1{instead}.'
        )
    return logit(*bounds)


def _check_compatible(inputs: Inputs, options: Options) -> None:
    name = options.method.distance.name
    if options.method.cyclic and name in ("linear", "logit"):
        raise InputError(f'solver="cyclic" is for raking, ml and chi2, not distance="{name}".')
    if options.bounding != "exact":
        bounding = f'bounding="{options.bounding}"'
        check_unused(f"with {bounding}", trim=options.bounds.trims)
        if not options.bounds.are_set:
            raise InputError(f"{bounding} needs bounds= or weight_bounds=.")
        if name == "logit":
            raise InputError(f'distance="logit" keeps its own bounds; drop {bounding}.')
        if options.policy.borrows:
            raise InputError(f'Borrow needs bounding="exact", not "{options.bounding}".')
    if inputs.household is None:
        check_unused("without household=", person_weighted=inputs.person_weighted)
    if not inputs.has_areas and options.policy.needs_areas:
        raise InputError("Pool and Borrow work across areas, and need by=.")
    if options.covariance is not None:
        check_unused("with covariance=", trim=options.bounds.trims)
        check_unused("with covariance=", scale=inputs.scale, person_weighted=inputs.person_weighted)
        if name != "linear":
            raise InputError('covariance= needs distance="linear".')
        if options.bounds.are_set and options.bounding != "recode":
            raise InputError('With covariance=, bounds can only be kept by bounding="recode".')
        if options.policy.borrows:
            raise InputError("Borrow cannot be used with covariance=, which does not cover donors.")


def require_for_options(builder: ProblemBuilder, options: Options) -> Options:
    """The options with any columns of bounds read. It notes the rules that they set the frame."""
    reader = builder.reader
    options = replace(options, bounds=options.bounds.read(reader, builder.units))
    if reader.faults.errors and options.bounds.has_columns:
        reader.check()
    # Recoding leaves the solver no bounds, but columns that cross are a fault all the same.
    bounds = options.bounds if options.bounds.has_columns else options.solver_bounds
    if bounds.on_weights or bounds.has_columns:
        weight = None if is_constant(builder.base) else builder.inputs.weight
        reader.faults.require(rules.Rule(_NO_ROOM, partial(_crossed_bounds, bounds, weight)))
    for remedy in options.policy.repairs:
        if isinstance(remedy, Pool | Borrow):
            role = f"{type(remedy).__name__}: within"
            with reader.faults.collecting():
                names = [reader.adopt(column, role) for column in reader.listed(remedy.within)]
                reader.key(names, role)
                for name in names:
                    split_areas = partial(_split_areas, builder.areas.names, name, role)
                    reader.faults.require(rules.Rule(_NOT_REGIONAL, split_areas))
    return options


def _crossed_bounds(bounds: Bounds, weight: Column | None, source: Source) -> list[rules.Breach]:
    """The breach by rows whose lower bound exceeds their upper one, if there are any."""
    weight = np.ones(source.length) if weight is None else weight
    base = with_true_zeros(source.floats(weight, "weight"))
    lower, upper = bounds.on_rows(source).factor_range(base)

    def say(rows: str) -> str:
        if bounds.has_columns:
            return f"No weight meets the bounds, {say_bounds(bounds)}, in {rows}."
        return f"No weight meets both bounds= and weight_bounds= in {rows}."

    return rules.breach(source, source.series(weight, "weight"), lower > upper, _NO_ROOM, say)


def _split_areas(
    by: list[Hashable], name: Hashable, role: str, source: Source
) -> list[rules.Breach]:
    """The breach by areas that lie in several regions of the column `name`, if there are any."""
    areas = source.grouping(by, "by")
    column = source.series(name, role)
    varying = rules.varies_within(source.coded(name, role).codes, areas.codes, areas.first)
    message = f"{role}={quoted(name)} varies within an area of by={by}."
    return rules.breach(source, column, varying, _NOT_REGIONAL, lambda _: message)
