"""Regressing variables on the totals of a problem."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.parts import Part
from pdcalib.solver.problem import Problem
from pdcalib.solver.solve import for_batches
from pdcalib.solver.workers import Workers


def regress(problem: Problem, moments: Floats) -> Floats:
    """Coefficients (controls, columns) of a regression on the rows, weighted by base × scale.

    `moments` is `X' diag(base * scale) y`.
    """
    coefficients = np.zeros(moments.shape)

    def work(part: Part) -> None:
        piece = part.problem
        if not piece.n_controls:
            return
        curvature = piece.base * piece.scale
        inverse, wanted = factoriser(piece)(curvature), moments[part.controls]
        found = inverse(wanted)
        reached = piece.totals(curvature[:, None] * (piece.matrix @ found))
        coefficients[part.controls] = found + inverse(
            wanted - reached - piece.softness[:, None] * found
        )

    for_batches(problem, work, Workers(progress=False), "Regressing")
    return coefficients
