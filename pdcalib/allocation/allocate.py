"""`allocate`, from the seed and the zones to the result."""

from __future__ import annotations

import pandas as pd

from pdcalib.allocation.allocation import Allocation
from pdcalib.allocation.arguments import AllocateArguments
from pdcalib.allocation.describing import notices
from pdcalib.allocation.fitting import fit_spread
from pdcalib.allocation.seed import SeedBuilder, SeedSample
from pdcalib.allocation.sources import Sources
from pdcalib.allocation.spread import Spread
from pdcalib.allocation.zones import SeedReader, Zones, zone_frame
from pdcalib.columns.schemas import apply_schema
from pdcalib.columns.source import WholeFile, snapshot
from pdcalib.errors import warn
from pdcalib.results.reporting import say_method


def allocate(
    frame: pd.DataFrame, arguments: AllocateArguments, whole: WholeFile | None = None
) -> Allocation:
    options = arguments.options()
    frame, faults = apply_schema(snapshot(frame), arguments.schema)
    reader = SeedReader(
        frame, zone_frame(arguments.zones), arguments.match, whole, empty_ok=whole is not None
    )
    for fault in faults:
        reader.faults.add(fault)
    builder = SeedBuilder(reader, zones := Zones(reader), arguments)
    seed = SeedSample.read(builder, reader, options.bounds.read(reader, builder.units))
    fitted = fit_spread(Spread.of(builder, seed), zones, reader, options)
    if told := notices(fitted):
        warn(" ".join([*told, "See `.controls` and `.areas`."]))
    return Allocation(
        fitted, Sources.of(builder, reader), say_method(options), options.method.workers
    )
