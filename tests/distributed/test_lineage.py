"""Each name of Dask's internals that pdcalib looks for still matches what it is meant to.

A name that Dask has changed raises nothing: it only switches a guard off.
"""

import ast
import inspect

import dask
import dask.dataframe as dd
import pandas as pd
import pytest

from pdcalib.distributed import lineage
from pdcalib.distributed.partitioning import partitions
from pdcalib.distributed.partitioning.partitions import collect

ROWS = pd.DataFrame({"key": range(8)})


def frame(*columns):
    return dd.from_pandas(ROWS.assign(**dict.fromkeys(columns, 1)), npartitions=4)


def shuffled(**options):
    return frame().shuffle("key", shuffle_method="tasks", **options)


def merged(**options):
    return frame("left").merge(frame("right"), on="key", broadcast=False, **options)


def result_of_shuffled_rows():
    return collect([dask.delayed(ROWS)], ROWS[:0], prefix=lineage.prefix_after(shuffled()))


def with_mapped_column():
    rows = frame()
    return rows.assign(mapped=rows["key"].map_partitions(abs, meta=ROWS["key"][:0]))


def is_relabelled(rows):
    return bool(lineage.relabellings(rows))


def keeps_labels(rows):
    return not lineage.relabellings(rows)


# For each name, an operation, and what `lineage` can tell of it by that name alone.
CASES = {
    "Merge": (merged, is_relabelled),
    "Join": (lambda: frame().join([frame("right")[["right"]]]), is_relabelled),
    "ResetIndex": (lambda: frame().reset_index(), is_relabelled),
    "MapPartitions": (lambda: frame().map_partitions(abs, meta=ROWS[:0]), is_relabelled),
    "Assign": (with_mapped_column, keeps_labels),
    "Shuffle": (shuffled, lineage.order_varies),
    "P2P": (lambda: merged(shuffle_method="p2p"), lineage.order_varies),
    "ignore_index": (lambda: shuffled(ignore_index=True), lineage.labels_vary),
    "prefix": (result_of_shuffled_rows, lineage.order_varies),
}


def misspell(name, monkeypatch):
    """Change the name in the constants of `lineage`, which is as if Dask had changed it."""
    for constant, names in list(vars(lineage).items()):
        if isinstance(names, str) and names == name:
            monkeypatch.setattr(lineage, constant, "no such name")
        elif isinstance(names, tuple) and name in names:
            monkeypatch.setattr(lineage, constant, tuple(n for n in names if n != name))


@pytest.mark.parametrize("name", CASES)
def test_an_operation_is_recognised_by_its_name(name, monkeypatch):
    operation, is_recognised = CASES[name]
    rows = operation()
    assert is_recognised(rows), f"{name!r} no longer matches in Dask {dask.__version__}"
    misspell(name, monkeypatch)
    assert not is_recognised(rows), f"the case does not depend on {name!r}"


def test_only_a_column_of_the_same_frame_is_an_assignment():
    rows = frame()
    other = dd.from_pandas(ROWS, npartitions=3)["key"]
    assert lineage.is_assignment(rows.assign(twice=2 * rows["key"]).expr)
    assert not lineage.is_assignment(rows.assign(other=other).expr)


def test_a_categorized_frame_is_not_simplified(monkeypatch):
    rows = frame("kind", "unused").categorize(["kind"])[["key", "kind"]]
    simplified = []
    monkeypatch.setattr(dd.DataFrame, "simplify", lambda rows: simplified.append(rows) or rows)
    partitions.pieces(rows)
    assert not simplified, f"'Categorize' no longer matches in Dask {dask.__version__}"
    monkeypatch.setattr(partitions, "_CATEGORIZE", "no such name")
    partitions.pieces(rows)
    assert simplified, "the case does not depend on 'Categorize'"


def test_every_name_has_a_case():
    """Any string in the module counts as a name, except docstrings and pdcalib's own mark."""
    nodes = list(ast.walk(ast.parse(inspect.getsource(lineage))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    strings = {
        node.value
        for node in nodes
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings
    }
    assert strings - {lineage._UNORDERED} == set(CASES)
