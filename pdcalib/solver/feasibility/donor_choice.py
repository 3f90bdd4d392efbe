"""Choosing units to add to an area so that its totals can hold (Zaslavsky 1988, 5.2.2)."""

from __future__ import annotations

import numpy as np

from pdcalib.arrays import Ints
from pdcalib.solver.feasibility.linear_programs import Program, find_point, shortfall
from pdcalib.solver.problem import Problem


def choose_donors(problem: Problem, residents: int, tol: float) -> Ints | None:
    """The units to add to the first `residents`, counted from there; None if none will do.

    The dual prices of the totals say which candidate would cut the misses fastest. Among equals
    the earliest wins, so the caller lists the nearest first.
    """
    program = Program.of(problem)
    rows, right, low, high = program.rows.toarray(), program.right, program.low, program.high
    chosen: list[int] = []
    for _ in range(4 * problem.n_controls + 50):
        units = np.array([*range(residents), *chosen], np.intp)
        prices = shortfall(rows[:, units], right, low[units], high[units], tol)
        if prices is None:
            break
        worth = prices @ rows
        gain = np.where(low < 0, np.abs(worth), worth)
        gain[units] = 0
        if gain.max(initial=0) <= 1e-9:
            return None
        chosen.append(int(np.argmax(gain >= gain.max() * (1 - 1e-6))))
    else:
        return None
    for donor in chosen[::-1]:
        others = [other for other in chosen if other != donor]
        units = np.array([*range(residents), *others], np.intp)
        if find_point(rows[:, units], right, low[units], high[units], tol) is not None:
            chosen.remove(donor)
    return np.sort(np.array(chosen, np.intp)) - residents
