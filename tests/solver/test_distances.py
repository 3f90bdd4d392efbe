import numpy as np
import pytest

from pdcalib.solver.distances import UNBOUNDED, logit


@pytest.mark.parametrize("distance", [*UNBOUNDED.values(), logit(0.4, 3)], ids=lambda d: d.name)
def test_slope_is_the_derivative_and_both_are_1_at_the_origin(distance):
    at, step = distance.origin + np.array([-0.7, 0, 0.3]), 1e-6
    numeric = (distance.factor(at + step) - distance.factor(at - step)) / (2 * step)
    factors = distance.factor(at)
    np.testing.assert_allclose(distance.slope(factors), numeric, rtol=1e-7)
    assert (factors[1], numeric[1]) == pytest.approx((1, 1))
