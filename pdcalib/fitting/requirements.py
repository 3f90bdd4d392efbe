"""The rules that a fit's options add to those of its columns and margins."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from pdcalib.arrays import is_constant
from pdcalib.columns import rules
from pdcalib.columns.source import Column, Source
from pdcalib.columns.spelling import quoted
from pdcalib.diagnosis.sentences import say_bounds
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.fitting.options import Options
from pdcalib.fitting.remedies.choices import Borrow, Pool

_NO_ROOM = "leaves no weight within both bounds"
_NOT_REGIONAL = "varies within an area"


def require_for_options(builder: ProblemBuilder, options: Options) -> Options:
    """Also reads the columns of the bounds."""
    options = replace(options, bounds=options.bounds.read(builder.reader, builder.units))
    if builder.reader.faults.errors and options.bounds.has_columns:
        builder.reader.check()
    reader, bounds = builder.reader, options.solver_bounds
    # Recoding leaves the solver no bounds, but columns that cross are a fault all the same.
    bounds = options.bounds if options.bounds.has_columns else bounds
    if bounds.on_weights or bounds.has_columns:
        weight = None if is_constant(builder.base) else builder.inputs.weight
        reader.faults.require(rules.Rule(_NO_ROOM, partial(_without_room, bounds, weight)))
    for remedy in options.policy.repairs:
        if isinstance(remedy, Pool | Borrow):
            role = type(remedy).__name__
            with reader.faults.collecting():
                names = [reader.adopt(column, role) for column in reader.listed(remedy.within)]
                reader.key(names, role)
                for name in names:
                    straying = partial(_straying, builder.areas.names, name, role)
                    reader.faults.require(rules.Rule(_NOT_REGIONAL, straying))
    return options


def _without_room(bounds: Bounds, weight: Column | None, source: Source) -> list[rules.Breach]:
    weight = np.ones(source.length) if weight is None else weight
    lower, upper = bounds.on_rows(source).factor_range(source.floats(weight, "weight"))
    return rules.breach(
        source,
        source.series(weight, "weight"),
        lower > upper,
        _NO_ROOM,
        lambda rows: f"No weight meets {_named(bounds)} in {rows}.",
    )


def _named(bounds: Bounds) -> str:
    if not bounds.has_columns:
        return "both bounds= and weight_bounds="
    return f"the bounds, {say_bounds(bounds)},"


def _straying(by: list[Hashable], name: Hashable, role: str, source: Source) -> list[rules.Breach]:
    areas = source.grouping(by, "by")
    return rules.breach(
        source,
        source.series(name, role),
        rules.varies_within(source.coded(name, role).codes, areas.codes, areas.first),
        _NOT_REGIONAL,
        lambda _: f"{role}: {quoted(name)} varies within an area of by={by}.",
    )
