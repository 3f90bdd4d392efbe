import numpy as np

from pdcalib.solver.newton.link import step_lengths


def test_the_search_gets_off_a_plateau_just_above_the_target():
    def rise(length):
        return 1.1 * (1 - np.exp(-1e6 * length))

    length = step_lengths(rise, np.ones(1), np.ones(1, bool), 0.01)
    assert 0.2 <= rise(length)[0] <= 1.01
