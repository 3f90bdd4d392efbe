"""A public docstring has an Examples section, which runs."""

import doctest
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pandas as pd
import pytest
from manual import DISPLAY

import pdcalib

pytestmark = pytest.mark.manual

EXAMPLES = {
    test.name: test
    for module in pkgutil.walk_packages(pdcalib.__path__, "pdcalib.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
}
# These names may still lack an example. Every newer one needs its own.
EXCUSED = json.loads((Path(__file__).parent / "0.2.0.json").read_text()).keys() - {
    "pdcalib.CalibAccessor.fit",
    "pdcalib.CalibAccessor.rake",
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_shows_what_it_prints(name):
    # An example makes its own imports, so that it can be copied.
    EXAMPLES[name].globs = {}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with pd.option_context(*DISPLAY):
        assert not runner.run(EXAMPLES[name]).failed


def test_public_names_have_an_example():
    exported = {f"pdcalib.{name}": getattr(pdcalib, name) for name in pdcalib.__all__}
    methods = {
        f"{owner}.{name}": method
        for owner, thing in exported.items()
        if inspect.isclass(thing)
        for name, method in inspect.getmembers(thing, inspect.isfunction)
        if not name.startswith("_")
    }
    lacking = {
        name
        for name, thing in (exported | methods).items()
        if "Examples\n--------\n" not in (inspect.getdoc(thing) or "")
    }
    assert not lacking - EXCUSED
