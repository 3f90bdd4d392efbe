"""One partition's part in totals that span several."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, divide, indicator
from pdcalib.columns.reader import Reader
from pdcalib.diagnosis.statuses import AreaStatus
from pdcalib.distributed.fitted_part import PLACE, FittedPart
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.builder import Inputs, ProblemBuilder
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import IncidenceMatrix
from pdcalib.errors import CalibError, ConvergenceError, InputError
from pdcalib.fitting.fitter import Fitter
from pdcalib.fitting.options import Options
from pdcalib.fitting.outcome import Outcome
from pdcalib.fitting.remedies.choices import Relax
from pdcalib.margins.stated import StatedMargin, read_margins
from pdcalib.results.notices import announce
from pdcalib.solver.coupling import Response, furthest, respond, shared_sums
from pdcalib.solver.newton.iteration import Run
from pdcalib.solver.newton.outer import outer_steps
from pdcalib.solver.problem import Verdict
from pdcalib.solver.shared_rows import row_lengths

UNSETTLED = (
    "The totals that span partitions did not settle. They may hold only with some weights "
    "of 0, or on their bounds. Try a larger max_iter= or tol=, or fit fewer of them."
)
_NO_SKIPPING = "Areas cannot be skipped, since they share totals with other partitions. "
# A partition that is further than this from its promise has changed.
_MENDABLE = 1e-4
_MENDING_STEPS = 8


@dataclass(frozen=True)
class Promise:
    """The `totals` that a partition must give under the `multipliers`, to a relative `tol`."""

    multipliers: Floats
    totals: Floats
    tol: float


@dataclass(frozen=True)
class PartReport:
    """What one partition answers in one pass.

    Attributes
    ----------
    response : None if the partition's own totals fail, or the solver does
    repaired : the names of the areas that were repaired, if any
    repair_is_linked : whether the spanning totals could have changed their repair
    totals : `margin`, `level` and `target` of the spanning totals, on the first pass
    """

    response: Response | None
    rows: int
    repaired: str
    repair_is_linked: bool = False
    totals: pd.DataFrame | None = None
    error: CalibError | None = None


class SpanningPart:
    """One partition's fit to its own totals, and its columns of X for the spanning totals.

    Those are the totals of the margins in `origins`. A count of 0 holds in each partition by
    itself, and so stays in the fit.
    """

    def __init__(
        self, origins: frozenset[Hashable], reader: Reader, inputs: Inputs, options: Options
    ) -> None:
        margins = read_margins(reader, inputs.household_totals, households=True)
        margins += read_margins(reader, inputs.totals, households=False)
        count = 0
        for position, stated in enumerate(margins):
            if stated.origin in origins:
                margins[position] = replace(stated, first_place=count)
                count += len(stated.table.values)
        self._reader, self._rows = reader, reader.length
        self._fitter = Fitter.of(ProblemBuilder(reader, inputs, margins), options)
        whole = self._fitter.encoded
        place = np.full(len(whole.controls.values), -1)
        for margin, span in whole.controls.spans():
            if margin.places is not None:
                place[span] = np.where(margin.is_count & (margin.values == 0), -1, margin.places)
        inner, incidence = np.flatnonzero(place < 0), whole.incidence
        counts = incidence.counts.tocsr()
        self._shared = (counts @ indicator(place, count)).tocsr()
        denominators = None if incidence.denominators is None else incidence.denominators[:, inner]
        stated_margins = whole.controls.stated or whole.controls.margins
        kept = [
            margin if margin.places is None else margin.take(np.flatnonzero(place[span] < 0))
            for margin, (_, span) in zip(stated_margins, whole.controls.spans(), strict=True)
        ]
        local = replace(whole, incidence=IncidenceMatrix(counts[:, inner], denominators, []))
        self._encoded = local.with_base(whole.base, Controls(kept, whole.controls.areas))
        self._whole, self._stated = whole, [m for m in margins if m.first_place is not None]

    def _attempt(self, multipliers: Floats | None) -> Outcome:
        """The fit to the partition's own totals, given the spanning totals' multipliers."""
        encoded = self._encoded
        if multipliers is not None:
            pulled = replace(encoded.problem, offset=self._shared @ multipliers)
            encoded = replace(encoded, problem=pulled)
        return self._fitter.attempt(encoded)

    def report(self, multipliers: Floats | None) -> PartReport:
        """The partition's answer to these multipliers. None is the first pass, with all at 0."""
        if multipliers is not None and self._runs_off(multipliers):
            return PartReport(None, self._rows, "")
        outcome, first = self._attempt(multipliers), multipliers is None
        failed = outcome.failing.any() or (outcome.solution.verdict == Verdict.UNFINISHED).any()
        changed = outcome.status == AreaStatus.REPAIRED
        repaired = outcome.name_areas(changed) if changed.any() else ""
        controls, options = self._encoded.controls, self._fitter.options
        linked = bool(repaired) and not _repairs_alone(options, controls)
        totals = _spanning_targets(self._stated, controls.margins, self._reader) if first else None
        report = PartReport(None, self._rows, repaired, linked, totals)
        if failed:
            failing = first and outcome.failing.any()
            subject = _NO_SKIPPING * options.policy.skip
            return replace(report, error=self._fitter.error(outcome, subject) if failing else None)
        solved = outcome.solved.fixing(outcome.solution.zeroed, 0)
        response = respond(solved, outcome.solution.factors, self._shared, options.method)
        return replace(report, response=response)

    def _runs_off(self, multipliers: Floats) -> bool:
        """Whether a unit that no total of the partition holds back gets an endless factor."""
        problem = replace(self._encoded.problem, offset=self._shared @ multipliers)
        with np.errstate(over="ignore"):
            endless = np.isinf(Run.start(problem, self._fitter.options.method.distance).factors)
        return bool((endless & (problem.base != 0) & (row_lengths(problem.matrix) == 0)).any())

    def furthest(self, direction: Floats) -> Floats:
        """The spanning totals at the weights that go furthest in a direction."""
        outcome = self._attempt(None)
        gain, method = self._shared @ direction, self._fitter.options.method
        return np.asarray(self._shared.T @ furthest(outcome.face or outcome.solved, gain, method))

    def fitted(self, promise: Promise) -> FittedPart:
        """The final fit, verified on the partition's own totals and on its part of the others."""
        outcome, gap = self._finished(promise.multipliers, promise)
        if promise.tol < gap <= _MENDABLE:
            outcome, gap = self._finished(self._mended_multipliers(promise), promise)
        if not gap <= promise.tol:
            raise InputError(
                "A partition held other rows when it was read again. Call persist() first."
            )
        announce(outcome, "")
        return FittedPart(outcome, partial(_spanning_controls, self._whole, outcome))

    def _finished(self, multipliers: Floats, promise: Promise) -> tuple[Outcome, float]:
        """The verified outcome, and its largest relative miss of the promised totals."""
        outcome = self._fitter.finish(self._attempt(multipliers))
        totals, sizes = shared_sums(self._shared, outcome.cell_weights)
        missed = np.abs(totals - promise.totals)
        return outcome, np.where(missed == 0, 0, divide(missed, sizes, np.inf)).max(initial=0)

    def _mended_multipliers(self, promise: Promise) -> Floats:
        """Multipliers under which the partition keeps its promise.

        The promise is of first order, and is a little off if a weight meets a bound.
        """

        def respond_to(change: Floats) -> Response | None:
            return self.report(promise.multipliers + change).response

        first = respond_to(0 * promise.multipliers)
        steps = outer_steps(respond_to, promise.totals, first, promise.tol) if first else ()
        for position in islice(steps, _MENDING_STEPS):
            if position.gaps.max() <= 0.9 * promise.tol:
                return promise.multipliers + position.multipliers
        raise ConvergenceError(UNSETTLED)


def _spanning_targets(
    stated: list[StatedMargin], bound: list[BoundMargin], reader: Reader
) -> pd.DataFrame:
    """A row per spanning total, with its `margin`, `level` and `target`."""
    names = [margin.name for margin in bound if margin.places is not None]
    rows = [
        (name, margin.table.describe(reader, np.array([entry]))[1:-1], target)
        for name, margin in zip(names, stated, strict=True)
        for entry, target in enumerate(margin.table.values)
    ]
    return pd.DataFrame(rows, columns=["margin", "level", "target"])


def _spanning_controls(whole: EncodedProblem, outcome: Outcome) -> pd.DataFrame:
    """The partition's part of each spanning total, before and after, with the total's place."""
    controls = whole.controls
    wide = np.flatnonzero(controls.marked([m.places is not None for m in controls.margins]))
    places = [margin.places for margin in controls.margins if margin.places is not None]
    before = whole.incidence.counts.T @ whole.problem.base
    after = whole.incidence.counts.T @ outcome.cell_weights
    figures = {"target": controls.values[wide], "before": before[wide], "after": after[wide]}
    return controls.labels(wide).assign(**figures, **{PLACE: np.concatenate([wide[:0], *places])})


def _repairs_alone(options: Options, controls: Controls) -> bool:
    """Whether an area's repair is the same whatever the spanning totals are.

    Remedies other than dropping and relaxing act on all linked areas, and the miss of a ratio
    depends on the weights' level.
    """
    repairs = options.policy.repairs
    local = all(remedy in ("drop", "relax") or isinstance(remedy, Relax) for remedy in repairs)
    return local and not controls.is_ratio.any()
