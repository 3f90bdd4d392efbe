"""Every total of a fit: its target, its value before and after, and its status."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, divide, max_by
from pdcalib.diagnosis.statuses import TotalStatus, tally, words
from pdcalib.encoding.controls import Controls
from pdcalib.fitting.outcome import Outcome

_TOTALS_SHOWN = 40


@dataclass(frozen=True)
class ControlsTable:
    """The arrays are (controls,), and hold totals as users think of them: a mean as a mean."""

    controls: Controls
    target: Floats
    before: Floats
    after: Floats
    status: Ints

    @classmethod
    def of(cls, outcome: Outcome) -> ControlsTable:
        encoded, status = outcome.encoded, outcome.total_status
        controls, targets = encoded.controls, encoded.problem.targets
        _, before = controls.reported(encoded.incidence, encoded.problem.base, targets)
        target, after = controls.reported(outcome.incidence, outcome.cell_weights, targets)
        after = np.where(status == TotalStatus.SKIPPED, np.nan, after)
        return cls(controls, target, before, after, status)

    @property
    def listed(self) -> Bools:
        return self.controls.as_listed(self.status)[0]

    def tally(self) -> dict[str, int]:
        listed, status = self.controls.as_listed(self.status)
        return tally(TotalStatus, status[listed])

    def frame(self, controls: Ints | None = None) -> pd.DataFrame:
        listed, codes = self.controls.as_listed(self.status)
        if not listed.all():
            controls = np.flatnonzero(listed) if controls is None else controls[listed[controls]]
        chosen = slice(None) if controls is None else controls
        return self.controls.labels(controls).assign(
            target=self.target[chosen],
            before=self.before[chosen],
            after=self.after[chosen],
            status=words(TotalStatus, codes[chosen]),
        )

    def relative_gaps(self) -> tuple[Floats, Floats]:
        """Before and after. A target of 0 is measured against the base-weighted total."""
        size = np.abs(np.where(self.target != 0, self.target, self.before))
        before, after = (divide(v - self.target, size, 0.0) for v in (self.before, self.after))
        return before, after

    def overview(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row per margin; and the totals that are not met, or else moved most."""
        controls, count = self.controls, len(self.controls.margins)
        before, after = (np.nan_to_num(np.abs(gaps)) for gaps in self.relative_gaps())
        unmet = controls.as_listed(self.status)[1] != TotalStatus.MET
        margins = pd.DataFrame(
            {
                "margin": [margin.name for margin in controls.margins],
                "totals": np.diff(controls.starts),
                "not met": np.bincount(controls.margin_of[unmet], minlength=count),
                "worst gap before": max_by(controls.margin_of, before, count),
                "worst gap after": max_by(controls.margin_of, after, count),
            }
        )[[margin.end <= 0 for margin in controls.margins]]
        shown = np.arange(len(before))
        if len(shown) > _TOTALS_SHOWN:
            interest = np.where(unmet, before.max() + after, before)
            shown = np.sort(np.argpartition(-interest, _TOTALS_SHOWN)[:_TOTALS_SHOWN])
        return margins, self.frame(shown)
