"""What a fit does to a variance beyond its derivative: overfitted residuals, and kinks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Floats, Ints, Sparse, divide, scale_rows, squared_entries
from pdcalib.variance.caveats import Caveat
from pdcalib.variance.taylor.leverage import ENOUGH
from pdcalib.variance.taylor.linearisation import Influence, Linearisation

# Judgements, between needless warnings and wrong errors. examples/studies/error_coverage.py counts
# the warnings. A kink counts if it could add this share to a variance, or 16% to the error.
_MATERIAL = 0.35
# The least share of a variance that residuals must keep: for replicates, whose error is then 13%
# too small; for a correction, which then doubles it; and for there to be anything to correct.
_FOR_REPLICATES, _FOR_CORRECTION, _NOTHING = 0.75, 0.25, 1e-6


@dataclass(frozen=True)
class FitEffects:
    """The overfitting and the kinks of a fit.

    Attributes
    ----------
    weights : (rows,)
    kept : (rows,), or None
        The share of the variance that residuals keep in each row's area, if some keep too little.
    kinks : for each, the linearisation whose variance is how far it could move a figure, squared
    """

    weights: Floats
    kept: Floats | None
    kinks: list[tuple[Caveat, Linearisation]]

    def kept_shares(self, influence: Influence) -> Floats:
        """The share of each figure's variance that residuals keep; 1 where that is enough."""
        if self.kept is None:
            return np.ones(influence.direct.shape[1])
        squares = squared_parts(influence, self.weights)
        kept = divide(squares @ self.kept, squares.sum(axis=1), 1.0)
        return np.where(kept < ENOUGH, kept, 1.0)

    def caveats(
        self, influence: Influence, variance: Floats, kept: Floats, *, replicated: bool
    ) -> Ints:
        """The flags of each figure's caveats. `kept` is what `kept_shares` gives."""
        flags = np.zeros(len(variance), np.intp)
        # A figure that the totals fix has no error, however few rows they have.
        dust = 1e-10 * squared_parts(influence, self.weights).sum(axis=1)
        few = kept < (_FOR_REPLICATES if replicated else _FOR_CORRECTION)
        flags[few & ((variance > dust) | (kept < _NOTHING))] = Caveat.FEW_ROWS
        for caveat, kink in self.kinks:
            material = kink.variance(influence) > _MATERIAL * variance + dust
            flags[material & ((variance > dust) | (caveat != Caveat.BOUNDS))] |= caveat
        return flags

    @property
    def possible_caveats(self) -> Caveat:
        """The caveats that may hold for a statistic whose influence function is not known."""
        caveats = Caveat(sum({caveat for caveat, _ in self.kinks}))
        kept = 1.0 if self.kept is None else np.average(self.kept, weights=self.weights**2)
        return caveats | Caveat.FEW_ROWS if kept < _FOR_REPLICATES else caveats


def inflation(kept: Floats) -> Floats:
    """(1 - kept) / kept: the multiple of the residuals' variance that overfitting has taken."""
    return np.where(kept < _NOTHING, 0.0, divide(1 - kept, kept, 0.0))


def squared_parts(influence: Influence, weights: Floats) -> Sparse:
    """(w z)², as (figures, rows)."""
    return squared_entries(scale_rows(influence.direct, weights).T.tocsr())
