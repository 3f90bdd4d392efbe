from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from pdcalib.solver import merging
from pdcalib.solver.problem import Problem

MEMBERS = np.array(list(combinations_with_replacement(range(41), 4)))


def every_household_twice():
    members = np.vstack([MEMBERS, MEMBERS[:, ::-1]])
    matrix = sparse.csr_array(
        (np.ones(members.size), members.ravel(), 4 * np.arange(len(members) + 1))
    )
    return Problem.single(matrix, np.ones(len(members)), np.ones(41))


def test_equal_compositions_merge_and_no_others():
    smaller, merged = merging.merge_alike(every_household_twice())
    assert smaller.n_units == len(MEMBERS)
    assert (smaller.base == 2).all()
    assert (merged[: len(MEMBERS)] == merged[len(MEMBERS) :]).all()


def test_colliding_fingerprints_merge_nothing(monkeypatch):
    monkeypatch.setattr(merging, "_scramble", lambda bits: bits % np.uint64(1000))
    problem = every_household_twice()
    assert merging.merge_alike(problem)[0] is problem
