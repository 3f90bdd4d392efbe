"""Turning expected counts into households: a type for each address, then a donor of that type."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Grouped, Ints
from pdcalib.columns import rules
from pdcalib.columns.codes import compress
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns, with_columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError
from pdcalib.imputation.addresses import Addresses
from pdcalib.rounding.controlled import round_cells


def draw_donors(addresses: Addresses, counts: Floats, rng: np.random.Generator) -> Ints:
    """The donor of each address, or -1 for one that is resolved."""
    donor = np.full(len(addresses.type), -1)
    order = Units(addresses.frame.index).canonical_order(addresses.frame)
    unresolved = rng.permutation(order[addresses.type[order] < 0])
    if not len(unresolved):
        return donor
    unresolved = unresolved[np.argsort(addresses.block[unresolved], kind="stable")]
    areas = compress(addresses.area_of_block[np.unique(addresses.block[unresolved])])[0]
    whole = round_cells(counts, [areas], [], rng).astype(np.intp)
    types = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), whole.ravel())
    pool = order[addresses.type[order] >= 0]
    donor[unresolved] = _nearest_of_type(addresses, pool, addresses.block[unresolved], types, rng)
    return donor


def _nearest_of_type(
    addresses: Addresses, pool: Ints, block: Ints, types: Ints, rng: np.random.Generator
) -> Ints:
    """A donor from `pool` for each pair of a block and a type.

    It is drawn at random from the block, else from the area, else from the nearest area in label
    order that has the type.
    """
    n_blocks, n_areas = len(addresses.blocks), int(addresses.area_of_block.max()) + 1

    def place(kind: Ints, of_block: Ints) -> Ints:
        return (kind * n_areas + addresses.area_of_block[of_block]) * n_blocks + of_block

    places = place(addresses.type[pool], addresses.block[pool])
    order = np.argsort(places, kind="stable")
    pool, places, wanted = pool[order], places[order], place(types, block)
    groups, wanted_group = places // n_blocks, wanted // n_blocks
    after = np.searchsorted(groups, wanted_group)
    sides = np.array([groups[np.maximum(after - 1, 0)], groups[np.minimum(after, len(pool) - 1)]])
    distance = np.where(sides // n_areas == types, np.abs(sides - wanted_group), np.inf)
    nearest = sides[distance.argmin(axis=0), np.arange(len(wanted_group))]
    in_block = np.searchsorted(places, [wanted, wanted + 1])
    in_area = np.searchsorted(groups, [nearest, nearest + 1])
    start, stop = np.where(in_block[1] > in_block[0], in_block, in_area)
    return np.asarray(pool[rng.integers(start, stop)])


def _with_donor_columns(frame: pd.DataFrame, labels: pd.Index, donor: Ints) -> pd.DataFrame:
    """The frame with the columns `imputed` and `donor`, which is the donor's label or missing."""
    if clashes := [name for name in ("imputed", "donor") if name in frame.columns]:
        raise InputError(f"draw adds {', '.join(map(repr, clashes))}, which the frame already has.")
    flat = labels.to_flat_index()
    holds_integers = isinstance(flat.dtype, np.dtype) and flat.dtype.kind in "iu"
    nullable = pd.array(flat.to_numpy()) if holds_integers else flat.array
    added = {"imputed": donor >= 0, "donor": nullable.take(donor, allow_fill=True)}
    return with_columns(frame, added)


def completed_addresses(addresses: Addresses, donor: Ints) -> pd.DataFrame:
    """The address list, with each unresolved address filled from its donor.

    The type and its covariates come from the donor; other cells only where they are missing.
    """
    frame, rows = addresses.frame, np.arange(len(donor))
    completed = frame.copy()
    for position, name in enumerate(frame.columns):
        column = frame.iloc[:, position]
        taken = (donor >= 0) & (column.isna().to_numpy() | (name in addresses.type_columns))
        if taken.any():
            completed.isetitem(position, column.array.take(np.where(taken, donor, rows)))
    return _with_donor_columns(completed, frame.index, donor)


def completed_persons(
    addresses: Addresses, donor: Ints, persons: pd.DataFrame, address: Columns
) -> pd.DataFrame:
    """The persons, then a copy of each donor's persons at the address that it fills."""
    listing, people = Reader(addresses.frame), Reader(persons)
    ids = listing.key(address, "address")
    homes = people.key(list(ids.names), "address")
    labels = ids.index()[ids.codes]
    repeated = "address= must identify each address, but has repeated values."
    listing.faults.require(rules.unique(listing.listed(address), repeated))
    listing.check()
    home = labels.get_indexer(homes.index())[homes.codes]
    people.forbid(
        (home < 0) | (donor[home] >= 0),
        people.series(ids.names[0], "address"),
        "is not a resolved address",
        lambda rows: f"persons= has {rows} at unknown or unresolved addresses.",
    )
    people.check()
    residents, filled = Grouped(home, len(donor)), np.flatnonzero(donor >= 0)
    copied = residents.of(donor[filled])
    lives_at = np.concatenate([home, np.repeat(filled, residents.counts[donor[filled]])])
    roster = persons.take(np.concatenate([np.arange(len(persons)), copied])).reset_index(drop=True)
    for name in (*ids.names, *addresses.place_columns):
        if name in roster.columns and listing.has(name):
            roster[name] = listing.series(name, "address").array.take(lives_at)
    return _with_donor_columns(roster, labels, donor[lives_at])
