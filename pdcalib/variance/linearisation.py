"""The variance of weighted totals from the spread of PSUs within strata."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Sparse, divide, entry_rows, indicator, scale_rows, sum_by
from pdcalib.columns.codes import group
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import regress
from pdcalib.variance.sample_design import SampleDesign


@dataclass(frozen=True)
class Regression:
    """Calibration removes what its totals explain of a variable (Deville and Särndal 1992).

    `problem` has the totals that hold, which `mixing` adds up from the user's, and `root` is
    that of a non-diagonal Λ. `stretch` leads from each of the user's targets to the value that it
    is held to, which for a range is an edge.
    """

    encoded: EncodedProblem
    problem: Problem
    mixing: Sparse
    root: Sparse | None
    stretch: Floats

    @cached_property
    def _rows(self) -> Sparse:
        return self.problem.matrix[: len(self.encoded.cell_area)]

    def contributions(self, values: Floats, weights: Floats) -> Floats:
        """From values (units, columns), each unit's part in the error of their weighted totals."""
        encoded = self.encoded
        if self.root is None:
            weighted = values * (encoded.base * encoded.scale)[:, None]
        else:
            weighted = self.root @ (self.root.T @ values)
        coefficients = regress(self.problem, self._rows.T @ encoded.to_cells(weighted))
        parts = (values - encoded.to_units(self._rows @ coefficients)) * weights[:, None]
        # Targets that come from the base weights, as those of Factors do, vary with the sample.
        prices = encoded.controls.through_base(self.mixing @ coefficients * self.stretch[:, None])
        if prices.any():
            parts += encoded.to_units(encoded.incidence.counts @ prices) * encoded.base[:, None]
        return np.asarray(parts)


def total_variance(
    design: SampleDesign, weights: Floats, values: Sparse, regression: Regression | None
) -> Floats:
    """For each column of `values` (rows, columns), with PSUs taken as drawn with replacement."""
    psu, count = design.psu_of_row, len(design.stratum_of_psu)
    if regression is None:
        return _sparse_spread(
            design, (indicator(psu, count).T @ scale_rows(values, weights)).tocsr()
        )
    units = regression.encoded.units
    by_unit = (indicator(units.of_row, units.size).T @ values).toarray()
    parts = regression.contributions(by_unit, weights[units.first])
    totals = indicator(psu[units.first], count).T @ parts
    sizes, stratum = design.sizes, design.stratum_of_psu
    means = (indicator(stratum, len(sizes)).T @ totals) / sizes[:, None]
    return np.asarray(divide(sizes, sizes - 1, 0.0)[stratum] @ (totals - means[stratum]) ** 2)


def _sparse_spread(design: SampleDesign, totals: sparse.csr_array) -> Floats:
    """A domain lies in few PSUs, so the others are counted, not listed."""
    stratum, column = design.stratum_of_psu[entry_rows(totals)], totals.indices
    cell, count = group([stratum, column], [len(design.sizes), totals.shape[1]], len(column))
    size, of_column = np.zeros(count), np.zeros(count, np.intp)
    size[cell], of_column[cell] = design.sizes[stratum], column
    mean = sum_by(cell, totals.data, count) / size
    squares = sum_by(cell, (totals.data - mean[cell]) ** 2, count)
    squares += (size - np.bincount(cell, minlength=count)) * mean**2
    return sum_by(of_column, squares * divide(size, size - 1, 0.0), totals.shape[1])
