"""Replicate weights as a table with a row for each unit, and what is known of them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.identity import RowIdentity
from pdcalib.design.stages import Clusters
from pdcalib.parallel import Workers
from pdcalib.storage.archive import ArchiveReader, ArchiveWriter
from pdcalib.storage.values import Decoder, Encoder
from pdcalib.variance.caveats import NO_CAVEAT, Caveat
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.replicates import Provenance, Replicates, with_provenance

# Rows are turned into columns in stretches that fit the processor's cache.
_ROWS_AT_ONCE = 1024


def write_weights(archive: ArchiveWriter, blocks: Iterable[Floats], first: Ints) -> str:
    """The name of a table of these weights (rows, replicates), from each unit's `first` row."""
    columns: list[pa.Array] = []
    for block in blocks:
        by_column = np.empty((block.shape[1], len(first)))
        for start in range(0, len(first), _ROWS_AT_ONCE):
            by_column[:, start : start + _ROWS_AT_ONCE] = block[
                first[start : start + _ROWS_AT_ONCE]
            ].T
        columns += map(pa.array, by_column)
        archive.reserve(block.nbytes)
    return archive.add(columns, packed=False)


def describe(
    write: Encoder, matrix: ReplicateMatrix, names: pd.Index, table: str
) -> dict[str, Any]:
    """The JSON of replicates, whose weights are in this `table`."""
    rule, clusters = matrix.replicates, matrix.design_clusters
    facts = {
        "method": rule.method,
        "rho": rule.rho,
        "scale": rule.scale,
        "center": rule.center,
        "df": rule.df,
        "names": names,
        "seed": matrix.seed,
        "has_design": matrix.stated,
        "psu": clusters and clusters.psu,
        "stratum": clusters and clusters.stratum,
        "inclusion": matrix.inclusion,
        "caveats": [caveat.name for caveat in matrix.caveats],
        "caveats_without_fit": [caveat.name for caveat in matrix.fit_caveats],
    }
    return {"table": table} | {name: write(fact) for name, fact in facts.items()}


def read_replicates(
    read: Decoder, entry: dict[str, Any], identity: RowIdentity, unit: Ints
) -> Replicates:
    """The replicates on the rows of the `identity`, each of which has the weights of its `unit`."""
    facts = {name: read(fact) for name, fact in entry.items()}
    names, rows = facts["names"], len(unit)
    columns = _read_weights(read.archive, entry["table"], unit)
    clusters = None if facts["psu"] is None else Clusters(facts["psu"], facts["stratum"])
    codes = [clusters.psu, clusters.stratum] if clusters else []
    by_row = [*codes, *([] if facts["inclusion"] is None else [facts["inclusion"]])]
    if len(columns) != len(names) or any(part.shape != (rows,) for part in by_row):
        raise ValueError("its replicates do not fit its frame")
    read.archive.reserve(max((int(part.max()) for part in codes), default=0))
    options = {name: facts[name] for name in ("scale", "center", "df")}
    rule = Replicates(pd.DataFrame(columns=names), facts["method"], **options)
    rule.rho = facts["rho"]
    caveats, lacking = (_caveats(facts[name]) for name in ("caveats", "caveats_without_fit"))
    make, stated = partial(_on_rows, columns, unit), bool(facts["has_design"])
    provenance = Provenance(
        identity,
        list(names),
        make,
        clusters,
        stated,
        facts["inclusion"],
        caveats,
        lacking,
        str(facts["seed"]),
    )
    return with_provenance(rule, provenance)


def _read_weights(archive: ArchiveReader, table: str, unit: Ints) -> list[Floats]:
    columns = [column.to_numpy() for column in archive.table(table)]
    archive.reserve(columns[0].itemsize * len(columns) * len(unit))
    if any(c.dtype != np.float64 for c in columns) or not 0 <= unit.min() <= unit.max() < len(
        columns[0]
    ):
        raise ValueError("its replicates do not fit its frame")
    return columns


def _on_rows(columns: list[Floats], unit: Ints, chosen: slice) -> Floats:
    wanted = columns[chosen]
    weights = np.empty((len(wanted), len(unit)))

    def spread(position: int) -> None:
        wanted[position].take(unit, out=weights[position], mode="clip")

    Workers(progress=False).map(spread, range(len(wanted)), "")
    return weights.T


def _caveats(names: list[str]) -> Caveat:
    caveats = NO_CAVEAT
    for name in names:
        caveats |= Caveat[name]
    return caveats
