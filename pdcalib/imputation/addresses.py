"""Reading the address list: blocks, areas, response, types and their covariates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, first_of, indicator
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, compress, group, inverse
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns, snapshot
from pdcalib.errors import InputError, number, some, warn

MAX_MODEL_CELLS = 5_000_000
_MAX_TYPES = 2000


@dataclass(frozen=True)
class Addresses:
    """The address list as codes, with blocks in the order of their labels.

    Attributes
    ----------
    block, type, responded : (addresses,)
        `type` is -1 where the address is unresolved.
    area_of_block, cluster_of_block : (blocks,)
    example : (types,), a resolved address of each type
    place_columns, type_columns : list
        The columns that say where an address is, and those that describe its type.
    """

    frame: pd.DataFrame
    blocks: pd.Index
    types: pd.Index
    block: Ints
    type: Ints
    responded: Bools
    area_of_block: Ints
    cluster_of_block: Ints
    example: Ints
    place_columns: list[Hashable]
    type_columns: list[Hashable]

    def observed(self) -> Floats:
        """Counts of resolved addresses, (blocks, 2, types): respondents, then nonrespondents."""
        resolved, shape = self.type >= 0, (len(self.blocks), 2, len(self.types))
        place = self.block[resolved], 1 * ~self.responded[resolved], self.type[resolved]
        cell = np.ravel_multi_index(place, shape)
        return np.bincount(cell, minlength=int(np.prod(shape))).reshape(shape).astype(float)

    def unresolved(self) -> Ints:
        """The number of addresses without a type in each block."""
        return np.bincount(self.block[self.type < 0], minlength=len(self.blocks))


def read_addresses(
    reader: Reader,
    kind: Column,
    block: Columns,
    area: Columns | None,
    cluster: Columns | None,
    responded: Column,
    covariates: list[Column],
) -> Addresses:
    blocks, areas = reader.key(block, "block"), reader.key(area, "area")
    answered, coded = reader.flags(responded, "responded"), reader.coded(kind, "type").in_order()
    resolved = np.asarray(coded.codes != coded.missing)
    reader.forbid(
        answered & ~resolved,
        reader.series(kind, "type"),
        "is missing for a respondent",
        lambda rows: f"{quoted(coded.name)} is missing for respondents, in {rows}.",
    )
    if not resolved.any() or not blocks.columns:
        reader.faults.add("block= needs a column." if resolved.any() else "No address has a type.")
    clusters = reader.key(cluster, "cluster")
    _require_whole_blocks(reader, blocks, area, "area")
    _require_whole_blocks(reader, blocks, cluster, "cluster")
    reader.check()
    types = np.full(reader.length, -1)
    types[resolved], present, _ = compress(coded.codes[resolved])
    if len(present) > _MAX_TYPES or len(present) * blocks.size > MAX_MODEL_CELLS:
        raise InputError(
            f"{quoted(coded.name)} has {len(present):,} types, too many for "
            f"{blocks.size:,} blocks. Is it an id? If not, impute district by district."
        )
    covariate_names = [reader.series(column, "covariate").name for column in covariates]
    return Addresses(
        frame=snapshot(reader.frame),
        blocks=blocks.index()[blocks.order],
        types=pd.Index(list(coded.labels[present]), tupleize_cols=False).rename(coded.name),
        block=inverse(blocks.order)[blocks.codes],
        type=types,
        responded=answered,
        area_of_block=inverse(areas.order)[areas.codes[blocks.first[blocks.order]]],
        example=np.flatnonzero(resolved)[first_of(types[resolved], len(present))],
        cluster_of_block=inverse(clusters.order)[clusters.codes[blocks.first[blocks.order]]],
        place_columns=[*blocks.names, *areas.names, *clusters.names],
        type_columns=[coded.name, *covariate_names],
    )


def _require_whole_blocks(reader: Reader, blocks: Key, spec: Columns | None, role: str) -> None:
    """Note a fault if a block lies in more than one group of `spec`."""
    if (key := reader.grouping(spec, role)).columns:
        hint = f"If block ids start again in each {role}, pass block={[*key.names, *blocks.names]}."
        reader.forbid(
            rules.varies_within(key.codes, blocks.codes, blocks.first),
            reader.series(reader.listed(spec)[0], role),
            "varies within a block",
            lambda rows: f"A block lies in more than one {role}, in {rows}. {hint}",
        )


def type_features(
    reader: Reader, addresses: Addresses, spec: Columns | None, role: str
) -> Sparse | None:
    """The (types, features) matrix of a term, or None if `spec` names no column.

    The features are the classes of the crossed columns, then each numeric column.
    """
    example = addresses.example
    classes, sizes, numbers = [], [], []
    for column in reader.listed(spec):
        coded, series = reader.coded(column, role), reader.series(column, role)
        mixed = _varies_within_types(reader, addresses, column, role)
        if is_numeric(series) and series.dtype.kind != "b":
            values = reader.numbers(column, role, (rules.FINITE,))[example]
            if not mixed:
                _warn_if_codes(values, reader.subject(column, role))
            numbers.append(sparse.csr_array(np.nan_to_num(values)[:, None]))
            # A type without the covariate, such as vacant, is a class of its own.
            classes.append(1 * np.isnan(values))
            sizes.append(2)
        else:
            classes.append(coded.codes[example])
            sizes.append(coded.size)
    if not classes:
        return None
    return sparse.hstack([indicator(*group(classes, sizes, len(example))), *numbers], format="csr")


def _varies_within_types(reader: Reader, addresses: Addresses, column: Column, role: str) -> bool:
    """Whether the column differs among addresses of one type, which is noted as a fault."""
    codes = reader.coded(column, role).codes
    differs = (addresses.type >= 0) & (codes != codes[addresses.example][addresses.type])
    mixed = addresses.types[np.unique(addresses.type[differs])]
    message = (
        f"{reader.subject(column, role)} must be a property of the type, but varies within "
        f"{some(map(quoted, mixed), len(mixed))}."
    )
    reader.forbid(differs, reader.series(column, role), "varies within a type", lambda _: message)
    return len(mixed) > 0


def _warn_if_codes(values: Floats, subject: str) -> None:
    """Warn if a numeric covariate has only a few whole values, which could be class codes."""
    seen = np.unique(values[~np.isnan(values)])
    if 1 < len(seen) <= MAX_CLASS_CODES and (seen % 1 == 0).all() and seen.min() >= 0:
        warn(
            f"{subject} enters linearly, but its values ({some(map(number, seen), len(seen))}) "
            'could be codes. If they are, use astype("category"). If it is a quantity, subtract '
            "its mean to say so."
        )
