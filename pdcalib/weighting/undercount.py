"""Adjusting for omissions within households and of whole households (Zaslavsky 1988, section 4)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, constant, divide, sum_by
from pdcalib.columns.units import Units
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.errors import InputError, check_unused, warn
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import FitArguments, read_options
from pdcalib.margins.kinds import Margins
from pdcalib.margins.matching import MatchedTable
from pdcalib.margins.stated import StatedMargin, read_margins
from pdcalib.results.notices import announce
from pdcalib.solver.problem import Verdict
from pdcalib.solver.solve import solve

# The counted persons say nothing of those who were missed, so they must not hold a rate back.
# Errors are scaled by this, a judgement. It keeps their ratios, which settle a conflict.
_FIRMER = 0.01
# A judgement: omission rates are seldom all above this, and adjustment factors seldom below it.
_LIKE_A_FACTOR = 0.9


@dataclass(frozen=True, kw_only=True)
class UndercountArguments(FitArguments):
    within: Margins = None
    whole: Margins = None
    whole_households: Margins = None
    means: Margins = None


@dataclass(frozen=True)
class Omissions:
    """The margins of an adjustment in one list, and the argument that each came from."""

    stated_margins: list[StatedMargin]
    arguments: list[str]

    def of(self, *arguments: str) -> list[StatedMargin]:
        pairs = list(zip(self.stated_margins, self.arguments, strict=True))
        return [stated for wanted in arguments for stated, source in pairs if source == wanted]


class UndercountAdjuster:
    def __init__(self, frame: pd.DataFrame, inputs: UndercountArguments) -> None:
        check_unused("in adjust_undercount", bounding=inputs.bounding != "exact")
        self._inputs = replace(inputs, hint_shares=False, keep_level=False)
        self._options = read_options(inputs)
        self._options.check_no_borrowing("in adjust_undercount")
        if self._options.method.distance.name == "logit":
            raise InputError('adjust_undercount takes bounds=, but not distance="logit".')
        if inputs.within is None and inputs.whole is None and inputs.whole_households is None:
            raise InputError("Give within=, whole= or whole_households=.")
        if inputs.household is None:
            check_unused("without household=", within=inputs.within)
        self._bounded = ", within the bounds" if self._options.bounds.are_set else ""
        self.reader = reader = inputs.reader(frame)
        self.units = Units.read(reader, inputs.household)
        self._base = self.units.base_weights(reader, inputs.weight)
        self._bounds = self._options.bounds.read(reader, self.units)
        arguments = ("within", "whole", "whole_households", "means")
        read = {name: self._read(name, getattr(inputs, name)) for name in arguments}
        reader.check()
        self.omissions = Omissions(
            [stated for stated_margins in read.values() for stated in stated_margins],
            [name for name, stated_margins in read.items() for _ in stated_margins],
        )

    def _read(self, argument: str, margins: Margins) -> list[StatedMargin]:
        households, signed = argument in ("whole_households", "means"), argument == "within"
        stated_margins = read_margins(
            self.reader, margins, households=households, argument=argument, signed=signed
        )
        kinds = ("mean",) if argument == "means" else ("total", "factor", "mean")
        for stated in stated_margins:
            if stated.within:
                self.reader.faults.add(f"The margins of {argument}= take se=, but not within=.")
            if stated.kind not in kinds:
                takes = "Means" if argument == "means" else "counts, rates as Factors, and Means"
                self.reader.faults.add(f"{argument}= takes {takes} only.")
            elif stated.kind == "factor" and stated.table.values.min(initial=1) > _LIKE_A_FACTOR:
                self.reader.faults.add(
                    f"{argument}= takes rates of omission, such as Factors(0.05) for 5%. These "
                    "look like adjustment factors: subtract 1."
                )
        return stated_margins

    def adjust(self, omissions: Omissions, subject: str = "") -> tuple[Floats, Floats]:
        """Each unit's `within` and `whole` weights. The bounds hold for their sum."""
        base, bounds = self._base, self._bounds
        lower, upper = bounds.factor_range(base)
        within, whole = base, constant(0, len(base))
        fits_within = bool(omissions.of("within", "means"))
        if omissions.of("whole_households", "whole"):
            # Without a second fit to make up for it, this one must reach the lower bound too.
            least = np.zeros(len(base)) if fits_within else np.maximum(lower - 1, 0)
            whole = self._fit_whole(omissions, least, np.maximum(upper - 1, 0), subject)
        added = divide(whole, base, 0.0)
        if fits_within:
            least = np.fmax(lower - added, bounds.lowest)
            most = np.fmax(upper - np.nan_to_num(added), least)
            within = self._fit_within(omissions, least, most, subject)
        if bounds.are_set and bounds.broken_by(base, within + whole) is not None:
            raise InputError("The bounds exclude the base weights, which whole= never lowers.")
        return within, whole

    def _fit(self, fitter: Fitter, encoded: EncodedProblem, subject: str) -> Floats:
        """Weights that meet the omissions. Errors only say which give way where they conflict."""
        posed, conflicting = encoded, False
        if encoded.controls.se.any():
            posed = _with_errors(encoded, None)
            verdicts = solve(posed.problem, self._options.method).verdict
            if conflicting := bool((verdicts != Verdict.SOLVED).any()):
                posed = _with_errors(encoded, _FIRMER)
        outcome = fitter.fit(posed, subject)
        if conflicting:
            warn(f"{subject}These cannot all hold, so those with se= gave way in proportion to it.")
            outcome = replace(outcome, encoded=encoded)
        announce(outcome, subject)
        return outcome.weights

    def _fitter(self, stated_margins: list[StatedMargin]) -> Fitter:
        options = replace(self._options, bounds=Bounds(self._options.bounds.lowest))
        builder = ProblemBuilder(self.reader, self._inputs, stated_margins)
        fitter = Fitter.of(builder, options, merge=False)
        self.reader.warn_of_unused_answers()
        return fitter

    def _fit_whole(self, omissions: Omissions, least: Floats, most: Floats, subject: str) -> Floats:
        fitter = self._fitter(omissions.of("whole_households", "whole", "means"))
        encoded, problem = fitter.encoded, fitter.encoded.problem
        # Missed households start as a small copy of the counted ones, not a full-size one.
        counts = encoded.controls.marked([margin.is_count for margin in encoded.controls.margins])
        if not counts.any():
            raise InputError("whole= or whole_households= must say how many were missed.")
        missed, counted = (
            sum_by(problem.control_component[counts], totals[counts], problem.n_components)
            for totals in (problem.targets, problem.totals(problem.base))
        )
        rate = np.where(missed > 0, divide(missed, counted, 1.0), 1.0)[problem.unit_component]
        encoded = replace(encoded, bounds=Bounds(0.0, ranges=(least / rate, most / rate)))
        controls = _as_counts(encoded, constant(0, problem.n_controls))
        encoded = encoded.with_base(self._base * rate, controls)
        return self._fit(fitter, encoded, f"{subject}Whole-household omissions{self._bounded}: ")

    def _fit_within(
        self, omissions: Omissions, least: Floats, most: Floats, subject: str
    ) -> Floats:
        no_more_households = StatedMargin("factor", MatchedTable({}, np.zeros(1)), households=True)
        fitter = self._fitter([no_more_households, *omissions.of("within", "means")])
        bounds = Bounds(self._options.bounds.lowest, ranges=(least, most))
        encoded = replace(fitter.encoded, bounds=bounds)
        counted = encoded.incidence.counts.T @ self._base
        encoded = encoded.with_base(self._base, _as_counts(encoded, counted))
        return self._fit(fitter, encoded, f"{subject}Within-household omissions{self._bounded}: ")


def _with_errors(encoded: EncodedProblem, multiple: float | None) -> EncodedProblem:
    """The problem with its standard errors times `multiple`, or exact for None."""
    margins = [
        replace(margin, se=None if margin.se is None or multiple is None else margin.se * multiple)
        for margin in encoded.controls.margins
    ]
    return encoded.with_base(encoded.base, Controls(margins, encoded.controls.areas))


def _as_counts(encoded: EncodedProblem, added: Floats) -> Controls:
    """The same margins with rates turned into counts, and `added` on top. Means stay."""
    controls = encoded.controls
    size = controls.multipliers(encoded.incidence, encoded.problem.base)
    margins = []
    for margin, span in controls.spans():
        if margin.basis != "ratio":
            values = margin.values * size[span] + added[span]
            se = None if margin.se is None else margin.se * size[span]
            margin = replace(margin, basis="fixed", values=values, se=se)
        margins.append(margin)
    return Controls(margins, controls.areas)


def adjust_undercount(frame: pd.DataFrame, arguments: UndercountArguments) -> pd.DataFrame:
    adjuster = UndercountAdjuster(frame, arguments)
    within, whole = adjuster.adjust(adjuster.omissions)
    columns = {"within": within, "whole": whole, "weight": within + whole}
    by_row = {name: adjuster.units.to_rows(weights) for name, weights in columns.items()}
    return pd.DataFrame(by_row, frame.index)
