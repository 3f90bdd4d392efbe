"""Whether the totals can be met and, where not, why."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.areas import Regions
from pdcalib.diagnosis.failures import Attempt, Failure, failures
from pdcalib.diagnosis.sentences import explain
from pdcalib.diagnosis.statuses import AreaStatus, tally, words
from pdcalib.errors import CASES_SHOWN, InfeasibleError, plural
from pdcalib.report.display import Card, say_counts


@dataclass(frozen=True)
class AllAreas:
    """Every area and its status, for an attempt that holds only those that fail."""

    areas: Regions
    status: Ints


class Diagnosis:
    """The result of `df.calib.diagnose`, also carried by `InfeasibleError`.

    The statuses are ready at once. Conflicts and bounds are worked out on first use.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> diagnosis = df.calib.diagnose({"sex": {"F": 60, "M": 50}}, bounds=(10, 30))
    >>> diagnosis.conflicts.round(1)
      margin level  target  nearest  conflict
    0    sex     M    50.0     30.0         0
    >>> diagnosis.bounds[["lower", "upper"]].round(1)
          lower  upper
    area
    0      10.0   50.0
    """

    def __init__(self, attempt: Attempt, status: Ints, among: AllAreas | None = None) -> None:
        self._attempt, self._encoded, self._status = attempt, attempt.encoded, status
        self._all = among or AllAreas(attempt.encoded.controls.areas, status)
        self._failing = status >= AreaStatus.INFEASIBLE

    @property
    def ok(self) -> bool:
        """Whether every area can get weights."""
        return not self._failing.any()

    @cached_property
    def areas(self) -> pd.DataFrame:
        """A row per area, with its `status`."""
        return self._all.areas.frame({"status": words(AreaStatus, self._all.status)})

    def _all_failures(self) -> Iterable[Failure]:
        workers = self._attempt.method.workers
        return workers.track(failures(self._attempt), int(self._failing.sum()), "Conflicts")

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """For each failure, a minimal set of totals that cannot hold together.

        The columns are those of the areas, `margin`, `level`, `target`, `nearest` (the closest
        value that this total could take if the others of its set hold) and `conflict`, which
        numbers the sets. Of linked areas it lists the shared totals, given the areas' own.
        """
        by_failure = [_conflict_rows(failure) for failure in self._all_failures()]
        columns = zip((np.zeros(0, np.intp), np.zeros(0), np.zeros(0)), *by_failure, strict=True)
        controls, target, nearest = (np.concatenate(column) for column in columns)
        number = np.repeat(np.arange(len(by_failure)), [len(rows[0]) for rows in by_failure])
        order = np.argsort(controls, kind="stable")
        frame = self._encoded.controls.labels(controls[order])
        frame = frame.assign(target=target[order], nearest=nearest[order], conflict=number[order])
        return frame.sort_values("conflict", kind="stable", ignore_index=True)

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """For areas that fail only because of their bounds, the tightest bounds that work.

        `lower` and `upper` bound the factor; `weight_lower` and `weight_upper` the weight. With
        `trim=` there are also `trim_lower` and `trim_upper`. Bounds from a column give no rows.
        """
        ends = np.full((len(self._status), 6), np.nan)
        for failure in self._all_failures() if self._encoded.bounds.are_set else ():
            if (bounds := failure.whole.working_bounds) is not None:
                ends[failure.part.areas] = [*bounds.factor, *bounds.weight, *bounds.trim]
        names = ["lower", "upper", "weight_lower", "weight_upper"]
        names += ["trim_lower", "trim_upper"] * self._encoded.bounds.trims
        return self._encoded.controls.areas.frame(dict(zip(names, ends.T, strict=False))).dropna()

    @cached_property
    def _lines(self) -> list[str]:
        shown = list(islice(failures(self._attempt), CASES_SHOWN))
        rest = int(self._failing.sum()) - sum(int(self._failing[c.part.areas].sum()) for c in shown)
        more = [f"... and {plural(rest, 'more area')}."] if rest > 0 else []
        return [*map(explain, shown), *more]

    @property
    def _headline(self) -> str:
        if not self._encoded.controls.areas.names:
            return f"The totals {'can' if self.ok else 'cannot'} be met."
        areas, count = plural(len(self._all.status), "area"), int(self._failing.sum())
        if self.ok:
            return f"The totals can be met in {'all ' * (len(self._status) > 1)}{areas}."
        return f"{count:,} of {areas} cannot meet {'its' if count == 1 else 'their'} totals."

    def _error_message(self, advice: str, *, tried: bool) -> str:
        after = " The remedies did not help enough. This is what they left:" if tried else ""
        lines = [f"  {line}" for line in self._lines]
        return "\n".join([self._headline + after, *lines, f"{advice}See `error.diagnosis`."])

    def _card(self) -> Card:
        facts = {"Status": say_counts(tally(AreaStatus, self._all.status))}
        return Card(f"Diagnosis: {self._headline}", facts, [] if self.ok else self._lines)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


def _conflict_rows(failure: Failure) -> tuple[Ints, Floats, Floats]:
    """The user's controls, targets and nearest values. Totals that were added up have NaN."""
    conflict, encoded = failure.conflict, failure.encoded
    sources = [failure.sources(control) for control in conflict]
    controls, counts = np.concatenate(sources), np.array([len(summed) for summed in sources])
    is_ratio, values = encoded.controls.is_ratio[controls], encoded.controls.values[controls]
    user_targets = np.where(is_ratio, values, encoded.problem.targets[controls])
    single = np.repeat(counts == 1, counts)
    targets = np.where(single, np.repeat(failure.targets(conflict), counts), user_targets)
    return controls, targets, np.where(single, np.repeat(failure.nearest, counts), np.nan)


def infeasible_error(
    diagnosis: Diagnosis, subject: str, advice: str, *, tried: bool
) -> InfeasibleError:
    return InfeasibleError(subject + diagnosis._error_message(advice, tried=tried), diagnosis)  # noqa: SLF001
