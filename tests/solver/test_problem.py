"""Where a total lies in its range."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pdcalib.solver.problem import Problem

NEITHER, LOWER, UPPER, BOTH = [False, False], [True, False], [False, True], [True, True]


def around_100(below, above):
    exact = Problem.single(sparse.csr_array([[1.0]]), np.ones(1), np.array([100.0]))
    return replace(exact, leeway=np.array([[below, above]], float))


def edges(problem, total, tolerance=None):
    return problem.on_edges(np.array([total], float), tolerance)[:, 0].tolist()


def test_room_is_negative_past_an_edge():
    assert around_100(10, 20).room(np.array([85.0]))[:, 0].tolist() == [-5, 35]


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        (50, LOWER),
        (90, LOWER),
        (90 + 0.9e-5, LOWER),
        (90 + 1.1e-5, NEITHER),
        (120 - 1.1e-5, NEITHER),
        (120 - 0.9e-5, UPPER),
        (150, UPPER),
        (np.nan, NEITHER),
    ],
)
def test_a_total_is_on_an_edge_within_a_ten_millionth_of_its_size(total, expected):
    assert edges(around_100(10, 20), total) == expected


@pytest.mark.parametrize(
    ("total", "expected"),
    [(88.9, LOWER), (89.1, NEITHER), (90, NEITHER), (120.9, NEITHER), (121.1, UPPER)],
)
def test_a_negative_tolerance_finds_only_totals_that_are_outside(total, expected):
    assert edges(around_100(10, 20), total, np.array([-1.0])) == expected


def test_a_total_on_its_edge_is_not_outside_by_a_tolerance_of_zero():
    assert edges(around_100(10, 20), 90, np.zeros(1)) == NEITHER


def test_a_range_narrower_than_the_tolerance_has_its_total_on_both_edges():
    assert edges(around_100(1e-9, 1e-9), 100) == BOTH


def test_an_open_end_is_never_reached():
    assert edges(around_100(0, np.inf), 1e300) == NEITHER
    assert edges(around_100(0, np.inf), 100) == LOWER


@pytest.mark.parametrize("total", [50, 100, 150])
def test_an_exact_total_has_no_edge(total):
    exact = around_100(0, 0)
    assert edges(exact, total) == edges(replace(exact, leeway=None), total) == NEITHER


@pytest.mark.parametrize(("end", "target"), [(-1, 90), (0, 100), (1, 120)])
def test_a_range_that_is_held_becomes_an_exact_total(end, target):
    held = around_100(10, 20).held_at(np.array([end]))
    assert held.targets.tolist() == [target]
    assert not held.is_range.any()
