"""The parts of a fit's variance that rest on few degrees of freedom.

They come from a reference survey of few PSUs, or from the few units that a phase kept of many.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Floats, Sparse, indicator, squared_entries
from pdcalib.design.stages import Draw
from pdcalib.variance.taylor.derivative import TargetErrors, errors_by_survey
from pdcalib.variance.taylor.linearisation import Influence, Linearisation

# Judgements. With more degrees of freedom than this, a normal 95% interval covers over 94%. A phase
# that keeps a larger share than this makes up under half of a unit's variance.
_FEW_DEGREES, _MOST_KEPT = 30, 0.5


@dataclass(frozen=True)
class _Cells:
    """The small cells of a phase. `adding` (cells, units) sums squared moves into variances."""

    draw: Draw
    adding: Sparse
    dof: Floats


@dataclass(frozen=True)
class SmallSources:
    """The small cells of phases, and the small reference surveys with their degrees of freedom."""

    linearisation: Linearisation
    phases: list[_Cells]
    surveys: list[tuple[TargetErrors, float]]

    @classmethod
    def of(cls, linearisation: Linearisation) -> SmallSources | None:
        derivatives = linearisation.derivatives
        phases = [*filter(None, (_small_cells(linearisation, i) for i in range(len(derivatives))))]
        surveys = []
        if any(s.dof <= _FEW_DEGREES for step in derivatives for s, _ in step.from_surveys):
            by_survey = errors_by_survey(derivatives[::-1]).items()
            surveys = [(errors, s.dof) for s, errors in by_survey if s.dof <= _FEW_DEGREES]
        if not phases and not surveys:
            return None
        return cls(replace(linearisation, draws=[cells.draw for cells in phases]), phases, surveys)

    def parts(self, influence: Influence) -> Floats:
        """Σ v and Σ v² / d, as (2, figures), over the parts v that have d degrees of freedom."""
        parts = np.zeros((2, influence.direct.shape[1]))
        for figures, source, moves in self.linearisation.moves(influence):
            for cells in (cells for cells in self.phases if cells.draw.stage is source):
                variances = cells.adding @ squared_entries(moves)
                parts[0, figures] += variances.sum(axis=0)
                parts[1, figures] += (1 / cells.dof) @ squared_entries(variances.tocsr())
            for errors, dof in self.surveys if source is self.linearisation.reference else ():
                variance = errors.variance(moves)
                parts[:, figures] += [variance, variance**2 / dof]
        return parts


def _small_cells(linearisation: Linearisation, position: int) -> _Cells | None:
    """The cells in which this adjustment kept few units of many. A cell has one chance."""
    derivative = linearisation.derivatives[position]
    if (chance := derivative.retention) is None:
        return None
    if not (is_rare := (derivative.slope != 0) & (chance <= _MOST_KEPT)).any():
        return None
    draw = linearisation.phase_draw(position, (1 - chance) * is_rare)
    kept = np.flatnonzero(draw.stage.fpc)
    rates, cell, sizes = np.unique(
        draw.stage.fpc[kept].round(9), return_inverse=True, return_counts=True
    )
    if 2 * len(rates) > len(kept):
        # The chances come from a model, and the units form one cell.
        cell, sizes = np.zeros(len(kept), np.intp), np.array([len(kept)])
    is_small = sizes - 1 <= _FEW_DEGREES
    if not is_small.any():
        return None
    of_unit = np.full(draw.stage.n_psus, -1)
    of_unit[kept] = np.where(is_small, np.cumsum(is_small) - 1, -1)[cell]
    dof = np.maximum(sizes[is_small] - 1.0, 1)
    # Residuals from a cell's own mean are too small by a degree of freedom.
    adding = indicator(of_unit, len(dof), draw.stage.fpc * (1 + 1 / dof)[of_unit]).T.tocsr()
    return _Cells(draw, adding, dof)
