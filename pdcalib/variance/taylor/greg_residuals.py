"""GREG residuals e = y - XB for the variance of calibrated totals (Deville and Särndal 1992)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Sparse, chained, indicator, scale_rows
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.solver.problem import Problem


@dataclass(frozen=True, kw_only=True)
class GregRegression:
    """B = (X'ΛX)⁻¹ X'Λy, as in the manual's Methods. WXB is `weighted_cells @ cell_totals @ B`.

    Attributes
    ----------
    problem : Problem
        The totals that hold, which `mixing` adds up from the user's.
    root : (units, columns), or None
        That of a non-diagonal Λ.
    weights : (units,)
    held_ratio : (the user's totals,)
        From each target to the value that it is held to, which for a range is an edge.
    target_se : (the user's totals,)
        The standard errors of soft totals.
    """

    encoded: EncodedProblem
    problem: Problem
    mixing: Sparse
    root: Sparse | None
    weights: Floats
    held_ratio: Floats
    target_se: Floats

    @cached_property
    def cell_rows(self) -> Sparse:
        return self.problem.matrix[: len(self.encoded.cell_area)]

    def _in_cells(self, values: Floats) -> Sparse:
        """(units, cells), with each unit's value in its cell."""
        cells = len(self.encoded.cell_area)
        return indicator(self.encoded.to_units(np.arange(cells)), cells, values)

    @cached_property
    def _through_base(self) -> tuple[Sparse, Sparse]:
        """Targets that come from the base weights, as those of Factors do, vary with the sample."""
        encoded = self.encoded
        adding, taking = encoded.controls.through_base(
            *(
                encoded.incidence.counts.T @ encoded.to_cells(w)
                for w in (encoded.base, self.weights)
            )
        )
        counts = self._in_cells(encoded.base) @ (encoded.incidence.counts @ adding.T)
        return -counts, taking @ scale_rows(self.mixing, self.held_ratio)

    @cached_property
    def weighted_cells(self) -> Sparse:
        own = self._in_cells(self.weights)
        if not self._varies_with_base:
            return own
        return sparse.hstack([own, self._through_base[0]], format="csr")

    @cached_property
    def cell_totals(self) -> Sparse:
        if not self._varies_with_base:
            return self.cell_rows
        return sparse.vstack([self.cell_rows, self._through_base[1]], format="csr")

    @property
    def _varies_with_base(self) -> bool:
        controls = self.encoded.controls
        return controls.keeps_missing or any(m.basis in ("own", "area") for m in controls.margins)

    @cached_property
    def target_errors(self) -> Sparse:
        """From coefficients to the error that each soft total passes on."""
        soft = np.flatnonzero(self.target_se)
        return scale_rows(self.mixing[soft], self.target_se[soft])

    @cached_property
    def _base_weighted_cells(self) -> Sparse:
        return self._in_cells(self.encoded.base * self.encoded.scale)

    def cell_moments(self, values: Sparse) -> Sparse:
        """(figures, cells), from (figures, units). Times `cell_rows`, they are the moments."""
        if self.root is None:
            return chained(values, self._base_weighted_cells)
        spread = (values @ self.root) @ self.root.T
        return spread @ self._in_cells(np.ones(len(self.weights)))

    def residual_entries(self, values: Sparse) -> Floats:
        """For each column, about how many entries its residuals take: all of every component."""
        problem, cells = self.problem, len(self.encoded.cell_area)
        component = self.encoded.to_units(problem.unit_component[:cells])
        sizes = np.bincount(component, minlength=problem.n_components)
        sizes += np.bincount(problem.control_component, minlength=len(sizes))
        if self.root is not None or problem.n_components == 1:
            return np.full(values.shape[1], sizes.sum(), float)
        touched = abs(values).T.tocsr() @ indicator(component, len(sizes))
        return np.asarray((touched > 0) @ sizes, float)
