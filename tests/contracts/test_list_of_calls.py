"""Every public call is in `CALLS`, and so under every contract."""

import inspect

import pytest
from calls import CALLS, DaskAllocation, survey

import pdcalib
import pdcalib.distributed
from pdcalib.distributed.accessor import DaskDiagnosis

# Users get these from a call, and never make one.
MADE_BY_CALLS = {
    *["CalibAccessor", "DaskCalibAccessor", "DaskAllocation", "DaskCalibration", "DaskDiagnosis"],
    *["Allocation", "Balance", "Calibration", "Diagnosis", "Imputation", "PublicUseFile"],
    *["Model", "PublicationTable", "Screening", "Summary", "Town"],
}


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def public_calls():
    modules = pdcalib, pdcalib.distributed
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in [*exported, DaskAllocation, DaskDiagnosis, pdcalib.datasets.Town]:
        if inspect.isfunction(thing):
            yield thing.__name__
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            if thing.__name__ not in MADE_BY_CALLS:
                yield thing.__name__
            for name, _ in inspect.getmembers(thing, is_method):
                if not name.startswith("_"):
                    yield f"{thing.__name__}.{name}"
    for name, function in inspect.getmembers(pdcalib.datasets, inspect.isfunction):
        if function.__module__ == "pdcalib.datasets" and not name.startswith("_"):
            yield f"datasets.{name}"


def test_every_public_call_is_listed_once():
    assert sorted(call.name for call in CALLS) == sorted(public_calls())


@pytest.mark.parametrize("call", CALLS, ids=str)
def test_an_entry_agrees_with_its_signature(call):
    assert set(call.arguments(survey())) <= set(call.parameters)
    assert (call.path == "path") == ("path" in call.parameters and call.name != "load")
