"""`allocate`, from the seed and the zones to the result."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pdcalib.allocation.allocation import Allocation
from pdcalib.allocation.describing import notices
from pdcalib.allocation.fitting import fit_spread
from pdcalib.allocation.seed import SeedBuilder, SeedSample, Sources
from pdcalib.allocation.spread import Spread
from pdcalib.allocation.zones import SeedReader, Zones, zone_frame
from pdcalib.columns.schemas import apply_schema
from pdcalib.columns.source import Columns, WholeFile, snapshot
from pdcalib.encoding.bounds import NumberPair
from pdcalib.errors import InputError, warn
from pdcalib.fitting.options import FitArguments, Options, UnitKeywords, read_options
from pdcalib.results.reporting import say_method


@dataclass(frozen=True, kw_only=True)
class AllocateArguments(FitArguments):
    zones: pd.DataFrame
    match: Columns | None = None

    @property
    def has_areas(self) -> bool:
        return True

    def options(self) -> Options:
        """The options of the fit, once those that do not suit `allocate` have been refused."""
        options = read_options(self)
        if options.policy.borrows:
            raise InputError(
                "Borrow cannot be used in allocate, where a zone has all households of its seed "
                "region already. To give it more, widen match=."
            )
        return options


class AllocateKeywords(UnitKeywords, total=False):
    trim: NumberPair | None


def allocate(
    frame: pd.DataFrame, arguments: AllocateArguments, whole: WholeFile | None = None
) -> Allocation:
    """The fitted allocation. `whole` describes the file, if `frame` is a partition of it."""
    options = arguments.options()
    frame, faults = apply_schema(snapshot(frame), arguments.schema)
    zone_table = zone_frame(arguments.zones)
    reader = SeedReader(frame, zone_table, arguments.match, whole, empty_ok=whole is not None)
    for fault in faults:
        reader.faults.add(fault)
    builder = SeedBuilder(reader, zones := Zones(reader), arguments)
    seed = SeedSample.read(builder, reader, options.bounds.read(reader, builder.units))
    fitted = fit_spread(Spread.of(builder, seed), zones, reader, options)
    if sentences := notices(fitted):
        warn(" ".join([*sentences, "See `.controls` and `.areas`."]))
    sources = Sources.of(builder, reader)
    return Allocation(fitted, sources, say_method(options), options.method.workers)
