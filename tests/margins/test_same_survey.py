"""Either side of the share of weights at which two reference surveys may be one."""

import numpy as np
import pytest

from pdcalib.margins.reference_surveys import Survey


@pytest.mark.parametrize(("shared", "same"), [(50, False), (51, True)])
def test_most_of_the_shorter_list_of_weights_must_be_shared(shared, same):
    persons = Survey(np.arange(1.0, 301), "persons", np.ones(2))
    households = Survey(np.arange(301.0, 401) - shared, "households", np.ones(2))
    assert persons.may_be(households) == households.may_be(persons) == same
