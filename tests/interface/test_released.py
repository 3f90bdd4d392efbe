"""Programs written against a release keep working.

Each JSON file lists the interface of one release, and is never edited. To add one, run this file
with that release installed: python tests/interface/test_released.py > tests/interface/X.Y.Z.json
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
import textwrap
import typing
from pathlib import Path

import pytest

import pdcalib
import pdcalib.distributed

# Classes that calls return, or that the manual names by their module.
UNEXPORTED = [
    "pdcalib.datasets.Town",
    "pdcalib.datasets.district",
    "pdcalib.datasets.fielded",
    "pdcalib.datasets.poll",
    "pdcalib.datasets.town",
    "pdcalib.distributed.accessor.DaskDiagnosis",
    "pdcalib.distributed.allocation.DaskAllocation",
    "pdcalib.report.summary.Summary",
    "pdcalib.weighting.tables.Screening",
]
# Only calls make these, so their constructors are private.
RESULTS = {
    "Allocation",
    "Calibration",
    "DaskAllocation",
    "Diagnosis",
    "Imputation",
    "PublicationTable",
}
# Defaults that gave a wrong result. Each is on the manual's Upgrading page.
CORRECTED = {"KEYWORD_ONLY prior_variance=100.0": "KEYWORD_ONLY prior_variance='auto'"}
REQUIRED = "<required>"
RELEASED = [
    pytest.param(name, entry, id=f"{path.stem}-{name}")
    for path in sorted(Path(__file__).parent.glob("*.json"))
    for name, entry in json.loads(path.read_text()).items()
]


def parameters(function):
    """Each as "kind name=default"."""
    return [
        f"{p.kind.name} {p.name}={REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def keywords(function):
    """The names behind `**options`."""
    given = inspect.signature(function).parameters.values()
    scope = inspect.unwrap(function).__globals__
    hints = [eval(p.annotation, scope) for p in given if p.kind is p.VAR_KEYWORD]
    return sorted(name for hint in hints for name in typing.get_args(hint)[0].__annotations__)


def attributes(cls):
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    elif is_ours(cls.__init__):
        nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls.__init__))))
        names |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and is_assigned(n)}
    return sorted(name for name in names if not name.startswith("_"))


def is_assigned(node):
    return isinstance(node.ctx, ast.Store)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pdcalib")


def describe(thing):
    if inspect.isfunction(thing):
        return {"parameters": parameters(thing), "keywords": keywords(thing)}
    if not inspect.isclass(thing):
        return {}
    bases = [b.__name__ for b in thing.__mro__[1:] if issubclass(b, Exception)]
    return {"attributes": attributes(thing), "bases": bases}


def interface():
    modules = pdcalib, pdcalib.distributed
    names = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    found = {}
    for name in sorted({*names, *UNEXPORTED}):
        thing = pkgutil.resolve_name(name)
        found[name] = describe(thing)
        if inspect.isclass(thing):
            for member in [*attributes(thing), *["__init__"] * (thing.__name__ not in RESULTS)]:
                if inspect.isfunction(method := getattr(thing, member, None)):
                    found[f"{name}.{member}"] = describe(method)
    return found


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_what_was_released_is_still_there(name, released):
    now = describe(pkgutil.resolve_name(name))
    before, after = released.get("parameters", []), now.get("parameters", [])
    if released.get("keywords"):
        # A keyword behind `**options` may be named in the signature, and `**options` go if all are.
        named = [p.split()[1].split("=")[0] for p in after if p.startswith("KEYWORD_ONLY")]
        now["keywords"] += named
        now["parameters"] = after + [p for p in before if p.startswith("VAR_KEYWORD")]
    for part, entries in released.items():
        assert {CORRECTED.get(entry, entry) for entry in entries} <= set(now[part])
    by_position = [p for p in before if p.startswith("POSITIONAL")]
    assert after[: len(by_position)] == by_position
    added = set(after) - set(before)
    assert not [p for p in added if p.endswith(REQUIRED) and not p.startswith("VAR_")]


def test_released_names_are_still_exported():
    exported = {f"pdcalib.{name}" for name in pdcalib.__all__}
    assert {case.values[0] for case in RELEASED if case.values[0].count(".") == 1} <= exported


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
