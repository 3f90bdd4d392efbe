"""A fit as the `weight=` of another, whose design, steps and replicates carry on."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.columns.identity import FramePair, Input
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Columns
from pdcalib.columns.units import Units
from pdcalib.design.sample_design import SampleDesign
from pdcalib.encoding.builder import Start
from pdcalib.errors import InputError
from pdcalib.fitting.steps.base import Inherited
from pdcalib.results.calibration import Calibration, call_of, fitted_sample
from pdcalib.results.call import BaseFit


def read_base(reader: Reader, weight: object) -> BaseFit | None:
    """The fit that `weight=` is, with its rows; None if it is anything else."""
    if not isinstance(weight, Calibration):
        return None
    fitted = fitted_sample(weight)
    call_of(weight, "built upon")
    fitted.check_no_donors("weight=")
    fitted.check_not_skipped("build upon it")
    return BaseFit(weight, fitted.locate(reader))


def check_same_drawing(base: BaseFit, design: SampleDesign | None, replicates: object) -> None:
    """Refuse a design or replicates beside a fit, unless they only repeat what it has."""
    repeats = {
        "design": design is None or repr(design) == repr(fitted_sample(base.fit).drawing.design),
        "replicates": replicates is None or replicates is base.fit.replicates,
    }
    for name in (name for name, same in repeats.items() if not same):
        raise InputError(
            f"{name}= cannot be used with a fit as weight=, which brings its own design and "
            f"replicates. Give {name}= to the first fit."
        )


def start_from(
    base: BaseFit,
    reader: Reader,
    household: Columns | None,
    replicates_before: Callable[[int], Floats],
) -> tuple[Start, Inherited]:
    """The first fit's base weights on the new units, and the steps that they have been through."""
    fitted, units = fitted_sample(base.fit), Units.read(reader, household)
    reader.check()
    reader.located[fitted.identity] = base.rows
    weighting, old_unit = fitted.weighting, fitted.units.of_row[base.rows]
    parent = units.of(old_unit)
    if (split := units.to_rows(parent) != old_unit).any():
        raise InputError(
            f"household= joins {fitted.units.noun}s that the fit in weight= weighted apart, as in "
            f"{reader.rows(split)}. Give that fit the same household=."
        )
    steps = [step.on(parent) for step in weighting.steps]
    weighted = None if weighting.weighted is None else weighting.weighted[parent]
    whole = [_has_all(base, position) for position in range(len(steps))]
    return Start(units, steps[0].before, weighted), Inherited(steps, whole, replicates_before)


def _has_all(base: BaseFit, position: int) -> bool:
    """Whether the new frame has a row of every unit that came to this step with a weight."""
    fitted, earlier = fitted_sample(base.fit), call_of(base.fit, "built upon").base
    present = np.bincount(fitted.units.of_row[base.rows], minlength=fitted.units.size) > 0
    if earlier is not None and position < fitted.weighting.inherited:
        return _has_all(BaseFit(earlier.fit, earlier.rows[base.rows]), position)
    return bool(present[fitted.weighting.steps[position].before != 0].all())


def has_same_units(base: BaseFit, units: Units) -> bool:
    fitted = fitted_sample(base.fit)
    same_rows = fitted.is_whole(base.rows) and units.rows.equals(fitted.units.rows)
    return (
        same_rows
        and units.noun == fitted.units.noun
        and np.array_equal(units.of_row, fitted.units.of_row)
    )


def inherited_inputs(base: BaseFit, reader: Reader) -> list[Hashable] | None:
    """What the earlier weights follow from, if the new frame still has all of it unchanged."""
    identity = fitted_sample(base.fit).identity
    if identity.inputs is None:
        return None
    frames = FramePair(reader.frame, identity.frame)
    columns = (name for name in identity.inputs if name is not Input.ROW)
    same = all(reader.has(name) and frames.same(name, base.rows) for name in columns)
    return list(identity.inputs) if same else None
