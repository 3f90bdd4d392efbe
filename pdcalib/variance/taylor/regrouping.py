"""An adjustment as seen from smaller units, such as that of households from their members.

Each member has its household's weight, and adds an equal share of what the household adds to the
estimating equations. Summed over the members, the derivative is then the household's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Ints, scale_rows
from pdcalib.variance.caveats import Caveat
from pdcalib.variance.taylor.derivative import Adjustment, Derivative, shares_of_units


@dataclass(frozen=True)
class Regrouped(Adjustment):
    """An adjustment on pieces of its units. `unit` has each piece's, or -1 if it takes no part."""

    adjustment: Adjustment
    unit: Ints

    def derivative(self, *, replicated: bool) -> Derivative:
        return self._on_pieces(self.adjustment.derivative(replicated=replicated))

    def kinks(self, *, local: bool) -> dict[Caveat, Derivative]:
        kinks = self.adjustment.kinks(local=local)
        return {caveat: self._on_pieces(kink) for caveat, kink in kinks.items()}

    def _on_pieces(self, whole: Derivative) -> Derivative:
        inside, unit = self.unit >= 0, np.maximum(self.unit, 0)
        share, retention = shares_of_units(self.unit), whole.retention
        terms = [
            replace(
                term,
                members=term.members[unit],
                per_copy=term.per_copy[unit] * share,
                per_weight=term.per_weight[unit] * share,
            )
            for term in whole.terms
        ]
        return replace(
            whole,
            cells=whole.cells[unit],
            response=whole.response[unit] * inside,
            root=None if whole.root is None else scale_rows(whole.root[unit], 1.0 * inside),
            slope=whole.slope[unit] * inside,
            pull=whole.pull[unit] * share,
            retention=None if retention is None else np.where(inside, retention[unit], 1.0),
            terms=terms,
            unit=self.unit if whole.unit is None else np.where(inside, whole.unit[unit], -1),
        )
