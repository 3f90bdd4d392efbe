"""A public docstring names every argument, and has an Examples section that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
import typing

import pandas as pd
import pytest
from manual import DISPLAY, ROOT

import pdcalib
import pdcalib.distributed

pytestmark = pytest.mark.manual

EXAMPLES = {
    test.name: test
    for module in pkgutil.walk_packages(pdcalib.__path__, "pdcalib.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
}
EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pdcalib, pdcalib.datasets, pdcalib.distributed)
    for name in module.__all__
    if name != "datasets"
}
PUBLIC = EXPORTED | {
    f"{owner}.{name}": method
    for owner, thing in EXPORTED.items()
    if inspect.isclass(thing)
    for name, method in inspect.getmembers(thing, inspect.isfunction)
    if not name.startswith("_")
}


def arguments(thing):
    for name, parameter in inspect.signature(thing).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (keywords,) = typing.get_args(
                eval(parameter.annotation, inspect.unwrap(thing).__globals__)
            )
            yield from keywords.__annotations__
        elif name != "self" and not name.startswith("_"):
            yield name


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_shows_what_it_prints(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example makes its own imports, so that it can be copied.
    EXAMPLES[name].globs = {}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with pd.option_context(*DISPLAY):
        assert not runner.run(EXAMPLES[name]).failed


def test_public_names_have_an_example():
    docs = {name: inspect.getdoc(thing) or "" for name, thing in PUBLIC.items()}
    assert not [name for name, doc in docs.items() if "Examples\n--------\n" not in doc]


def test_every_argument_is_named():
    docs = {name: inspect.getdoc(thing).split("Examples\n")[0] for name, thing in PUBLIC.items()}
    assert not [
        (name, argument)
        for name, thing in PUBLIC.items()
        # Users do not construct the classes of results, which list no parameters.
        if inspect.isfunction(thing) or "Parameters\n" in docs[name]
        for argument in arguments(thing)
        if not re.search(rf"\b{argument}\b", docs[name])
    ]


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    wanted = {*EXPORTED, *(name for name in PUBLIC if name.startswith("pdcalib.CalibAccessor."))}
    assert set(re.findall(r"^::: (\S+)", pages, re.M)) == wanted
