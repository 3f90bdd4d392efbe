"""The options of a fit, checked against each other once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from pdcalib.columns.numerals import is_number
from pdcalib.encoding.bounds import UNLIMITED, Bounds, read_bounds
from pdcalib.encoding.inputs import Inputs
from pdcalib.errors import InputError, check_choice, check_count, check_unused
from pdcalib.fitting.arguments import Bounding, DistanceName, FitArguments, Matrix, SolverName
from pdcalib.fitting.remedies.choices import Policy, read_policy
from pdcalib.parallel import Workers
from pdcalib.solver.distances import UNBOUNDED, Distance, logit
from pdcalib.solver.solve import Method


@dataclass(frozen=True)
class Options:
    method: Method
    bounds: Bounds
    bounding: Bounding
    policy: Policy
    covariance: Matrix | None = None

    @property
    def solver_bounds(self) -> Bounds:
        """Recoding applies the bounds only after the fit."""
        return Bounds(self.bounds.lowest) if self.bounding == "recode" else self.bounds

    def check_no_borrowing(self, where: str) -> None:
        if self.policy.borrows:
            raise InputError(
                f"Borrow adds rows, so it cannot be used {where}. Call df.calib.fit(...) without "
                "replicates, and take its `.roster`."
            )


def read_options(given: FitArguments) -> Options:
    check_choice("distance", given.distance, get_args(DistanceName))
    check_choice("bounding", given.bounding, get_args(Bounding))
    check_choice("solver", given.solver, get_args(SolverName))
    if not (is_number(given.tol) and 0 < given.tol < 1):
        raise InputError(f"tol={given.tol!r} must be a relative gap between 0 and 1.")
    if given.max_iter is not None:
        check_count("max_iter", given.max_iter)
    if given.n_jobs not in (None, -1):
        check_count("n_jobs", given.n_jobs)
    factor, of_factors = read_bounds(given.bounds, "bounds")
    weight, of_weights = read_bounds(given.weight_bounds, "weight_bounds")
    trim = read_bounds(given.trim, "trim")[0]
    if not trim[0] < 1 < trim[1]:
        raise InputError(
            f"trim={given.trim!r} is in multiples of the mean weight, so it must hold 1."
        )
    distance = _distance(given.distance, factor)
    bounds = Bounds(distance.lowest, factor, weight, trim=trim, columns=(*of_factors, *of_weights))
    workers = Workers(given.n_jobs, given.progress)
    policy = read_policy(given.on_infeasible)
    method = Method(distance, given.tol, given.max_iter, given.solver == "cyclic", workers)
    method = replace(method, finds_every_failure=not policy.only_relaxes)
    options = Options(method, bounds, given.bounding, policy, given.covariance)
    _check_together(given, options)
    return options


def _distance(name: str, bounds: tuple[float, float]) -> Distance:
    if name != "logit":
        return UNBOUNDED[name]
    if not -np.inf < bounds[0] < 1 < bounds[1] < np.inf:
        given = "" if bounds == UNLIMITED else f", not {bounds}"
        raise InputError(
            f'distance="logit" needs two numbers as bounds=, on either side of 1{given}.'
        )
    return logit(*bounds)


def _check_together(inputs: Inputs, options: Options) -> None:
    name = options.method.distance.name
    if options.method.cyclic and name in ("linear", "logit"):
        raise InputError(f'solver="cyclic" is for raking, ml and chi2, not distance="{name}".')
    if options.bounding != "exact":
        check_unused(f'with bounding="{options.bounding}"', trim=options.bounds.trims)
        if not options.bounds.given:
            raise InputError(f'bounding="{options.bounding}" needs bounds= or weight_bounds=.')
        if name == "logit":
            raise InputError(
                f'distance="logit" keeps its own bounds; drop bounding="{options.bounding}".'
            )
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
        if options.bounds.given and options.bounding != "recode":
            raise InputError('With covariance=, bounds can only be kept by bounding="recode".')
        if options.policy.borrows:
            raise InputError("Borrow cannot be used with covariance=, which does not cover donors.")
