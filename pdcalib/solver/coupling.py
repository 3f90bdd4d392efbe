"""What one piece of a file has to say about totals that it shares with other pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Floats, Sparse, max_by, scale_rows, with_entries
from pdcalib.solver.hessians.systems import factoriser
from pdcalib.solver.interior.optimum import minimise
from pdcalib.solver.newton.link import Link
from pdcalib.solver.parts import Part
from pdcalib.solver.problem import Problem
from pdcalib.solver.regression import squared_sums
from pdcalib.solver.solve import Method, for_batches

# What a weight on its bound, or a total at the end of its range, keeps of its response.
_RESIDUE = 1e-6


@dataclass(frozen=True)
class Response:
    """How shared totals respond to their multipliers, with each piece's local totals held.

    Attributes
    ----------
    totals, sizes : (shared,), the weighted sums of the entries and of their magnitudes
    complement : (shared, shared), how the totals grow with the multipliers
    diagonal : (shared,), what its diagonal would be without the pieces' own totals
    largest : (shared,), of the entries
    """

    totals: Floats
    sizes: Floats
    complement: Sparse
    diagonal: Floats
    largest: Floats

    def after(self, step: Floats) -> Floats:
        """The totals after a step in the multipliers, to first order."""
        return np.asarray(self.totals + self.complement @ step)

    def __add__(self, other: Response) -> Response:
        return Response(
            self.totals + other.totals,
            self.sizes + other.sizes,
            self.complement + other.complement,
            self.diagonal + other.diagonal,
            np.maximum(self.largest, other.largest),
        )


def shared_sums(shared: Sparse, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted sums of the (units, shared) entries, and those of their magnitudes."""
    return shared.T @ weights, with_entries(shared, np.abs(shared.data)).T @ np.abs(weights)


def respond(problem: Problem, factors: Floats, shared: Sparse, method: Method) -> Response:
    """The response of the `shared` totals, in a problem that `factors` solve."""
    weights = problem.base * factors
    if problem.leeway is not None:
        # A total inside its range holds nothing back.
        on_edge = problem.on_edges(problem.totals(weights)).any(axis=0)
        problem = problem.with_controls(np.flatnonzero(~problem.is_range | on_edge))
    slopes = Link.of(problem, method.distance).slopes(factors, _RESIDUE)
    curvature = problem.base * problem.scale * slopes * (factors != 0)
    if problem.leeway is not None:
        # A total at an end of its range lets go once it is pulled inwards, so it is not rigid.
        yielding = _RESIDUE * problem.is_range * squared_sums(problem, np.abs(curvature))
        problem = replace(problem, softness=problem.softness + yielding)
    weighted = scale_rows(shared, curvature)
    corner, absorbed = (shared.T @ weighted).toarray(), {}

    def work(part: Part) -> None:
        rows = weighted[part.units]
        touched = np.flatnonzero(np.bincount(rows.indices, minlength=rows.shape[1]))
        if len(touched) and part.problem.n_controls:
            border = part.problem.totals(rows[:, touched].toarray())
            solved = factoriser(part.problem)(curvature[part.units])(border)
            absorbed[part.areas[0]] = touched, border.T @ solved

    for_batches(problem, work, method.workers, "")
    diagonal = np.diag(corner).copy()
    for _, (touched, product) in sorted(absorbed.items()):
        corner[np.ix_(touched, touched)] -= product
    largest = max_by(shared.indices, np.abs(shared.data), shared.shape[1])
    return Response(*shared_sums(shared, weights), Sparse(corner), diagonal, largest)


def furthest(problem: Problem, gain: Floats, method: Method) -> Floats:
    """The weights that make `gain @ weights` greatest; NaN where that has no limit."""
    posed = replace(problem.exact(), offset=None).with_leeway_as_units()
    cost = np.pad(-problem.base * gain, (0, posed.n_units - problem.n_units))
    cost /= np.abs(cost).max(initial=0) or 1
    factors = np.zeros(posed.n_units)

    def work(part: Part) -> None:
        best = minimise(part.problem, cost[part.units], method.inside(part.problem).workers)
        factors[part.units] = np.where(best.converged[part.problem.unit_area], best.factors, np.nan)

    for_batches(posed, work, method.workers, "")
    return problem.base * factors[: problem.n_units]
