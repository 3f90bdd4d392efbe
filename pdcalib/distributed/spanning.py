"""Totals that span partitions: one pass over the file for each Newton step."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.reader import Reader
from pdcalib.distributed.fitted_part import Fit, FittedPart
from pdcalib.distributed.spanning_part import UNSETTLED, PartReport, Promise, SpanningPart
from pdcalib.encoding.builder import Inputs
from pdcalib.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    contrast,
    number,
    some,
    warning_sink,
)
from pdcalib.fitting.options import Options
from pdcalib.solver.coupling import Response
from pdcalib.solver.newton.outer import Position, outer_steps

# A file of this many rows fits one partition, where every remedy and diagnosis is at hand.
SMALL_FILE = 3_000_000
_MOST_STEPS = 40
# After this many steps in which the gap has not halved, the totals are suspected.
_PATIENCE = 2
_NEAR = 1e-5

Work = Callable[[Reader, Inputs | None, Options], Any]


@dataclass(frozen=True)
class SpanningDiagnosis:
    """Why totals that span partitions cannot be met.

    `conflicts` has the totals at fault: `margin`, `level`, `target`, and `nearest` or NaN.
    """

    conflicts: pd.DataFrame
    ok: bool = False


def _ask_quietly(
    origins: frozenset[Hashable],
    ask: Callable[[SpanningPart], Any],
    reader: Reader,
    inputs: Inputs | None,
    options: Options,
) -> Any:
    """What `ask` returns for one partition, or None. Warnings are left for the last pass."""
    token = warning_sink.set(lambda _: None)
    try:
        return None if inputs is None else ask(SpanningPart(origins, reader, inputs, options))
    finally:
        warning_sink.reset(token)


def _fitted(
    origins: frozenset[Hashable], promise: Promise, reader: Reader, inputs: Inputs, options: Options
) -> FittedPart:
    return SpanningPart(origins, reader, inputs, options).fitted(promise)


class SpanningSolver:
    """Newton's method on the multipliers of the totals that span partitions.

    `run_on_partitions` runs some work on every partition, and returns the answers.

    No problem is kept between passes. Memory would then grow with the file, and reading and
    encoding are only about a quarter of a pass. The rest is solving.
    """

    def __init__(
        self,
        run_on_partitions: Callable[[Work], list[Any]],
        origins: frozenset[Hashable],
        options: Options,
        by: list[Hashable],
    ) -> None:
        self._run_on_partitions, self._origins, self._options = run_on_partitions, origins, options
        self._condition = f"with the totals of each {', '.join(map(str, by))}"
        self._reports: list[PartReport | None] = []

    def _ask(self, ask: Callable[[SpanningPart], Any]) -> list[Any]:
        """Each partition's answer, from one pass over the file."""
        return self._run_on_partitions(partial(_ask_quietly, self._origins, ask))

    def _respond(self, multipliers: Floats | None) -> Response | None:
        """The partitions' summed response, or None if any fails. Their reports are kept."""
        self._reports = self._ask(partial(SpanningPart.report, multipliers=multipliers))
        reports = [report for report in self._reports if report is not None]
        # A partition without rows has no part in the spanning totals.
        responses = [r.response for r in reports if r.rows or r.response is None]
        failed = not responses or any(response is None for response in responses)
        return None if failed else reduce(add, responses)

    def fits(self) -> list[Fit] | None:
        """The function that fits each partition; None if a small file is better fitted whole."""
        first = self._respond(None)
        reports = [report for report in self._reports if report is not None]
        small = sum(report.rows for report in reports) <= SMALL_FILE
        repaired = next((report.repaired for report in reports if report.repair_is_linked), "")
        if small and (first is None or repaired):
            return None
        if repaired and first is not None:
            raise InputError(
                f"The totals of {repaired} need a repair, which at this size cannot allow for the "
                'totals that span partitions. Use on_infeasible="drop" or "relax", and give each '
                "area counts in place of means or of shares without a count."
            )
        if first is None:
            raise next((r.error for r in reports if r.error), ConvergenceError(UNSETTLED))
        totals = next(r.totals for r in reports if r.rows and r.totals is not None)
        targets, tol = totals["target"].to_numpy(), self._options.method.tol
        best_gap, waited, gap_before = np.inf, 0, 0.0
        steps = outer_steps(self._respond, targets, first, tol)
        for step, position in zip(range(_MOST_STEPS), steps, strict=False):
            gap = position.gaps.max(initial=0)
            if gap <= 0.9 * tol:
                return self._promised_fits(position.multipliers, 0 * position.direction, tol - gap)
            if _next_step_is_last(position, gap_before, targets, tol):
                return self._promised_fits(position.multipliers, position.direction, 0.9 * tol)
            gap_before = gap
            best_gap, waited = (gap, 0) if gap < best_gap / 2 else (best_gap, waited + 1)
            stuck = step == 0 and position.stuck.any()
            if small and (stuck or waited > _PATIENCE or step > 12):
                return None
            if stuck:
                raise self._contradiction(totals, position)
            if waited == _PATIENCE + 1 and (error := self._out_of_reach(totals, position)):
                raise error
        if small:
            return None
        raise self._out_of_reach(totals, position) or ConvergenceError(UNSETTLED)

    def _promised_fits(self, multipliers: Floats, step: Floats, tol: float) -> list[Fit]:
        """Each partition's fit, which is held to its part of the totals after a last `step`."""
        fits: list[Fit] = []
        for report in self._reports:
            response = None if report is None or not report.rows else report.response
            promise = Promise(np.zeros(0), np.zeros(0), tol)
            if response is not None:
                promise = Promise(multipliers + step, response.after(step), tol)
            fits.append(partial(_fitted, self._origins, promise))
        return fits

    def _contradiction(self, totals: pd.DataFrame, position: Position) -> InfeasibleError:
        """The error for totals that the areas' own totals fix at other values.

        The plainest causes are tried first: a total that nothing moves, or the sum of a margin.
        """
        response, scale = position.response, np.abs(position.stuck * position.response.sizes)
        complement, targets = response.complement, totals["target"].to_numpy()
        rigid = complement.diagonal() <= 1e-9 * response.diagonal
        singles = (np.arange(len(targets)) == i for i in np.flatnonzero(rigid))
        margins = [totals["margin"].eq(name).to_numpy() for name in totals["margin"].unique()]
        narrowed = (margin & (scale >= 0.01 * scale.max()) for margin in margins)
        for chosen in [*singles, *narrowed, *margins]:
            wanted, reached = targets @ chosen, response.totals @ chosen
            fixed = chosen @ (complement @ (1.0 * chosen)) <= 1e-9 * (response.diagonal @ chosen)
            if fixed and abs(wanted - reached) > self._options.method.tol * abs(wanted):
                limit = "must be" if response.sizes @ chosen else "has no rows, and so is"
                return self._error(totals[chosen], limit, reached)
        return self._error(totals.iloc[_blamed(scale)], "", np.nan)

    def _out_of_reach(self, totals: pd.DataFrame, position: Position) -> InfeasibleError | None:
        """The error for totals that no allowed weights reach, or None if that cannot be shown.

        It is sought in the direction in which Newton's multipliers run off.
        """
        targets, multipliers = totals["target"].to_numpy(), position.multipliers
        pulls = np.abs(multipliers) * np.maximum(np.abs(targets), position.response.sizes)
        worst = np.arange(len(targets)) == pulls.argmax()
        for direction in (np.sign(multipliers) * worst, multipliers):
            parts = self._ask(partial(SpanningPart.furthest, direction=direction))
            reached = sum(part for part in parts if part is not None and len(part))
            if direction @ (targets - reached) > 1e-7 * np.abs(direction) @ np.abs(targets):
                if np.count_nonzero(direction) > 1:
                    return self._error(totals.iloc[_blamed(pulls)], "", np.nan)
                limit = "can be at most" if direction.sum() > 0 else "must be at least"
                return self._error(totals[worst], limit, float(reached @ worst))
        return None

    def _error(self, totals: pd.DataFrame, limit: str, reached: float) -> InfeasibleError:
        """The error that blames `totals`. `limit` says how `reached` bounds their sum, if known."""
        labels = totals[["margin", "level"]].to_numpy()
        names = [f"{margin} ({level})" if level else margin for margin, level in labels]
        several, asked = len(totals) > 1, totals["target"].sum()
        if limit:
            wanted, possible = contrast(asked, reached)
            verb, subject = ("together ask", "their sum") if several else ("asks", "it")
            cause = f"{some(names, len(names))} {verb} for {wanted}; "
            cause += f"{self._condition} {subject} {limit} {possible}."
        else:
            listed = (f"{n}={number(t)}" for n, t in zip(names, totals["target"], strict=True))
            cause = f"{some(listed, len(names))} conflict {self._condition}; the worst come first."
        conflicts = totals.assign(nearest=np.nan if several else reached).reset_index(drop=True)
        return InfeasibleError(
            f"The totals that span partitions cannot be met.\n  {cause}{self._say_remedies()}",
            SpanningDiagnosis(conflicts),
        )

    def _say_remedies(self) -> str:
        if not (self._options.policy.repairs or self._options.policy.skip):
            return ""
        said = "\nAt this size, remedies change only the areas' own totals."
        if repaired := next((r.repaired for r in self._reports if r and r.repaired), ""):
            said += (
                f" Those of {repaired} were repaired, which can change their sums. To allow for "
                "that, leave a class of each spanning margin out, and pass partial=True."
            )
        return said


def _next_step_is_last(position: Position, gap_before: float, targets: Floats, tol: float) -> bool:
    """Whether one more step will meet the totals, given that Newton's gaps fall quadratically.

    The pass that gives the weights can then take that step.
    """
    gap, response = position.gaps.max(), position.response
    left = np.abs(targets - response.after(position.direction))
    lands = (left <= 0.1 * tol * np.maximum(np.abs(targets), response.sizes)).all()
    return bool(lands and gap <= _NEAR and gap**3 <= 0.01 * tol * gap_before**2)


def _blamed(pulls: Floats) -> Ints:
    """The positions of the pulls that are at least 1% of the largest, the largest first."""
    order = np.argsort(-pulls, kind="stable")
    return order[: np.count_nonzero(pulls >= 0.01 * pulls.max())]
