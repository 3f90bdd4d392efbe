"""The strata and primary sampling units (PSUs) of a sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from pdcalib.arrays import Bools, Ints, any_by, first_of
from pdcalib.columns.codes import compress, group, inverse
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_choice, some

SinglePsu = Literal["raise", "certainty", "merge"]


@dataclass(frozen=True)
class SampleDesign:
    """PSUs are numbered by stratum and label. A row outside the sample has PSU -1."""

    psu_of_row: Ints
    stratum_of_psu: Ints

    @property
    def sizes(self) -> Ints:
        """The number of PSUs in each stratum."""
        return np.bincount(self.stratum_of_psu)


def read_design(
    reader: Reader,
    units: Units,
    sampled: Bools,
    strata: Columns | None,
    psu: Columns | None,
    single_psu: SinglePsu,
) -> SampleDesign:
    """Without `psu`, each unit that has `sampled` rows is its own PSU."""
    check_choice("single_psu", single_psu, get_args(SinglePsu))
    layers = reader.key(strata, "strata")
    stratum = inverse(layers.order)[units.groups(reader, strata, "strata")]
    inside = np.ones(units.size, bool)
    if psu is None:
        cluster = inverse(units.canonical_order(reader.frame))
        inside = any_by(units.of_row, sampled, units.size)
    else:
        clusters = reader.key(psu, "psu")
        cluster = inverse(clusters.order)[units.groups(reader, psu, "psu")]
    reader.check()
    codes, count = group(
        [stratum[inside], cluster[inside]], [layers.size, units.size], int(inside.sum())
    )
    psu_of_unit = np.full(units.size, -1)
    psu_of_unit[inside] = codes
    stratum_of_psu, present, _ = compress(stratum[inside][first_of(codes, count)])
    lonely = np.bincount(stratum_of_psu) == 1
    if count < 2:
        raise InputError("A variance needs at least two primary sampling units.")
    if lonely.any() and single_psu == "raise":
        alone = layers.order[present[lonely]]
        named = (f"({layers.describe(stratum)})" for stratum in alone)
        raise InputError(
            f"There is a single PSU in {len(alone)} of the strata: {some(named, len(alone))}. Pass "
            'single_psu="merge" to join each to its neighbour, or "certainty" if they add no '
            "variance."
        )
    if lonely.any() and single_psu == "merge":
        stratum_of_psu = _merged(np.bincount(stratum_of_psu))[stratum_of_psu]
    return SampleDesign(units.to_rows(psu_of_unit), stratum_of_psu)


def _merged(sizes: Ints) -> Ints:
    """Join each stratum of one PSU to the next; the last, to the one before."""
    merged, current, held = np.zeros(len(sizes), np.intp), 0, 0
    for stratum, size in enumerate(sizes):
        merged[stratum], held = current, held + size
        if held > 1:
            current, held = current + 1, 0
    return np.minimum(merged, current - 1)
