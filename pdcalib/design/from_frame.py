"""Reading a `SampleDesign` from the frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, any_by, first_of, is_sorted, order_by
from pdcalib.columns import rules
from pdcalib.columns.codes import Coded, Key, group, inverse
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units, is_relative
from pdcalib.design.sample_design import SampleDesign, SinglePsu, stages_of
from pdcalib.design.stages import Sample, Stage, averages
from pdcalib.errors import InputError, number, some, warn

_NEARLY_CERTAIN = 1 - 1e-12
# Weights this many times off the population bring a warning. It is a judgement: calibration seldom
# moves their sum so far, and a missing psu= or a filter often does.
_OTHER_POPULATION = 1.5
_IF_FILTERED = (
    "If the frame was filtered, estimate on the whole sample, with the filter's condition as by=."
)
_WAYS_OUT = (
    '"adjust" to compare it with the mean of all PSUs, "average" to give it the mean variance of '
    'the other strata, or "certainty" if it adds no variance'
)


def read_sample(
    reader: Reader, units: Units, sampled: Bools, design: SampleDesign, *, stated: bool
) -> Sample:
    """The sample's stages. At one without `psu`, each unit that has `sampled` rows is a PSU."""
    stages: list[Stage] = []
    keys: list[Key] = []
    reached, single_psu = np.ones(1), design.single_psu
    for stage_design in stages_of(design):
        if stages and (stage_design.single_psu != "raise" or single_psu == "merge"):
            single_psu = stage_design.single_psu
        above = units.of(stages[-1].psu_of_row) if stages else np.zeros(units.size, np.intp)
        psus = _read_psus(reader, units, sampled, stage_design, above, keys)
        stage = _stage(psus, units, stage_design.poisson, single_psu, reached, len(stages) + 1)
        stages.append(stage)
        reached = reached[stage.parent] * stage.probability
        keys = psus.keys
    return Sample(stages, stated)


def design_weights(reader: Reader, units: Units, design: SampleDesign) -> pd.Series | None:
    """One over each row's probability. None if the design states none."""
    stages = stages_of(design)
    finite = [stage.population is not None or stage.probability is not None for stage in stages]
    if not any(finite):
        return None
    if not all(finite):
        raise InputError(
            "Pass weight=. The design gives no weights, since one of its stages has neither "
            "population= nor probability=."
        )
    sample = read_sample(reader, units, np.ones(reader.length, bool), design, stated=True)
    return pd.Series(1 / sample.inclusion, reader.frame.index, name="weight")


def warn_if_other_population(
    sample: Sample, design: SampleDesign, units: Units, weights: Floats
) -> None:
    """Warn if the weights do not add up to the populations, where these reach down to the units."""
    stages = stages_of(design)
    if stages[-1].psu is not None or any(stage.population is None for stage in stages):
        return
    drawn = units.first[units.of(sample.stages[-1].psu_of_row) >= 0]
    implied, total = (1 / sample.inclusion[drawn]).sum(), weights[drawn].sum()
    if is_relative(weights[drawn]):
        return
    if not 1 / _OTHER_POPULATION < total / implied < _OTHER_POPULATION:
        warn(
            f"By population=, there are about {number(implied, 4)} {units.noun}s, but the weights "
            f"sum to {number(total, 4)}, so standard errors may be wrong. Is psu= missing? "
            + _IF_FILTERED
        )


@dataclass(frozen=True)
class _DrawnPsus:
    """One stage as the frame has it. All arrays but the first are by PSU; `keys` name a PSU."""

    psu_of_unit: Ints
    stratum: Ints
    parent: Ints
    probability: Floats
    keys: list[Key]
    name_strata: Callable[[Ints], str]


def _ordered_groups(reader: Reader, units: Units, spec: Columns | None, role: str) -> Ints:
    """Each unit's group, numbered in the order of the labels."""
    key, groups = reader.key(spec, role), units.groups(reader, spec, role)
    for column in key.columns:
        _warn_of_two_spellings(column, role)
    return groups if is_sorted(key.order) else inverse(key.order)[groups]


def _warn_of_two_spellings(column: Coded, role: str) -> None:
    if pd.api.types.is_numeric_dtype(column.labels):
        return
    spelt = column.labels.astype(str).str.strip()
    if not spelt.is_unique:
        twins = column.labels[spelt == spelt[spelt.duplicated()][0]]
        warn(
            f"{role}={quoted(column.name)} has labels that differ only in type or spacing, such as "
            f"{' and '.join(map(quoted, twins))}. They count as different. If they are the same, "
            "use astype(str).str.strip()."
        )


def _read_psus(
    reader: Reader, units: Units, sampled: Bools, design: SampleDesign, above: Ints, keys: list[Key]
) -> _DrawnPsus:
    """The PSUs of one stage. `above` is each unit's PSU at the stage before, named by `keys`."""
    stratum_code, inside = _ordered_groups(reader, units, design.strata, "strata"), above >= 0
    stratum_keys = [*keys, reader.grouping(design.strata, "strata")]
    if design.psu is None:
        psu_code = inverse(units.canonical_order(reader.frame))
        inside &= any_by(units.of_row, sampled, units.size)
    else:
        psu_code = _ordered_groups(reader, units, design.psu, "psu")
    population = _unit_numbers(reader, units, design.population, "population", rules.COUNT)
    probability = _unit_numbers(reader, units, design.probability, "probability", rules.PROBABILITY)
    reader.check()
    members = slice(None) if inside.all() else np.flatnonzero(inside)
    stratum, strata = stratum_code[members], stratum_keys[-1].size
    if keys or not inside.all():
        stratum, strata = group([above[members], stratum], [above.max() + 1, strata], len(stratum))
    psu, count = group([stratum, psu_code[members]], [strata, psu_code.max() + 1], len(stratum))
    first = first_of(psu, count)

    def name(psus: Ints, by: list[Key] = stratum_keys) -> str:
        rows = units.first[members][first[psus]]
        named = [key for key in by if key.columns]
        labels = (", ".join(key.describe(key.codes[row]) for key in named) for row in rows)
        return some((f"({label or 'the whole sample'})" for label in labels), len(psus))

    psu_keys = [*stratum_keys, reader.grouping(design.psu, "psu")]
    inclusion: Floats = np.zeros(count)
    if probability is not None:
        inclusion = probability[members][first]
        if len(varying := np.unique(psu[probability[members] != inclusion[psu]])):
            raise InputError(
                f"probability= differs within {len(varying)} of the PSUs: "
                f"{name(varying, psu_keys)}. It is that of the PSU; a later stage goes in within=."
            )
    if population is not None:
        inclusion = _sampling_fractions(population[members], stratum, psu, first, name)
    psu_of_unit = psu
    if not inside.all():
        psu_of_unit = np.full(units.size, -1)
        psu_of_unit[members] = psu
    inclusion = np.where(inclusion > _NEARLY_CERTAIN, 1.0, inclusion)
    return _DrawnPsus(psu_of_unit, stratum[first], above[members][first], inclusion, psu_keys, name)


def _unit_numbers(
    reader: Reader, units: Units, spec: Column | None, role: str, tests: rules.Tests
) -> Floats | None:
    if spec is None:
        return None
    if is_number(spec) and not reader.has(spec):
        spec = pd.Series(spec, reader.frame.index, float, role)
    return units.numbers(reader, spec, role, tests)


def _sampling_fractions(
    population: Floats, stratum: Ints, psu: Ints, first: Ints, name: Callable[[Ints], str]
) -> Floats:
    """Each PSU's n / N. `population`, `stratum` and `psu` are by unit, and `first` is by PSU."""
    drawn = np.bincount(stratum[first])
    member = first_of(stratum, len(drawn))
    size = population[member]
    if len(wrong := np.unique(stratum[population != size[stratum]])):
        raise InputError(
            f"population= differs within {len(wrong)} of the strata: {name(psu[member[wrong]])}. "
            "It is the number of PSUs that the whole stratum has."
        )
    if len(wrong := np.flatnonzero(drawn * _NEARLY_CERTAIN > size)):
        raise InputError(
            f"population= is less than the number of PSUs drawn in {len(wrong)} of the strata: "
            f"{name(psu[member[wrong]])}, as with {number(size[wrong[0]])} for "
            f"{drawn[wrong[0]]:,}. It counts the units of psu=. A sampling fraction goes in "
            "probability=."
        )
    return np.asarray((drawn / size)[stratum[first]])


def _stage(
    draw: _DrawnPsus,
    units: Units,
    poisson: bool,
    single_psu: SinglePsu,
    reached: Floats,
    position: int,
) -> Stage:
    """The stage, with single PSUs settled. `reached` is the overall chance of each parent PSU."""
    certain, count = draw.probability == 1, len(draw.probability)
    if position == 1 and count < 2 and not (count and (certain.all() or poisson)):
        raise InputError(f"A variance needs at least two primary sampling units. {_IF_FILTERED}")
    stratum, _ = group([certain.view(np.int8), draw.stratum], [2, count], count)
    lonely = (np.bincount(stratum) == 1)[stratum] & ~certain & (not poisson)
    # After a stage with replacement, the spread of its PSUs already holds this stage's variance.
    lonely &= reached[draw.parent] > 0
    others = {"merge": (~certain).sum() - 1, "average": (~certain & ~lonely).sum()}
    hopeless = others.get(single_psu, 1) == 0
    if lonely.any() and (single_psu == "raise" or hopeless):
        raise _single_psu_error(draw, np.flatnonzero(lonely), position, hopeless)
    if lonely.any() and single_psu == "merge":
        merged = _merged_strata(np.bincount(stratum[~certain]))
        stratum = np.concatenate([merged, merged[-1] + 1 + np.arange(count)])[stratum]
        lonely[:] = False
    fpc = (1 - draw.probability) * reached[draw.parent]
    if single_psu == "average":
        fpc *= (stratum.max() + 1) / (stratum.max() + 1 - lonely.sum())
    if single_psu != "adjust":
        fpc[lonely], lonely = 0, np.zeros(count, bool)
    order, psu_of_unit = order_by(stratum), draw.psu_of_unit
    if not is_sorted(stratum):
        psu_of_unit = np.where(psu_of_unit < 0, -1, inverse(order)[psu_of_unit])
    stratum, parent, lonely = stratum[order], draw.parent[order], lonely[order]
    centres = averages(np.full(count, -1) if poisson else stratum, stratum[-1] + 1)
    centre = np.where(lonely, centres.shape[0] + parent, stratum)
    if lonely.any():
        pools = averages(np.where(certain[order], -1, parent), len(reached))
        if (alone := lonely & (np.diff(pools.indptr)[parent] == 1)).any():
            # With no other PSU beside it under the same parent, it is compared with 0.
            pools = averages(np.where(certain[order] | alone, -1, parent), len(reached))
        centres = sparse.vstack([centres, pools], format="csr")
    return Stage(
        psu_of_row=units.to_rows(psu_of_unit),
        stratum_of_psu=stratum,
        centre_of_psu=centre,
        parent=parent,
        probability=draw.probability[order],
        fpc=fpc[order],
        centres=centres,
        poisson=poisson,
    )


def _single_psu_error(draw: _DrawnPsus, psus: Ints, position: int, hopeless: bool) -> InputError:
    where = "" if position == 1 else f" of stage {position}"
    merging = '"merge" to join each to its neighbour, ' if position == 1 else ""
    ways_out = f"Otherwise pass, in the SampleDesign if any, single_psu={merging}{_WAYS_OUT}."
    advice = "No other stratum can stand in." if hopeless else ways_out
    beside = ", beside those that are certain" if (draw.probability == 1).any() else ""
    return InputError(
        f"There is a single PSU in {len(psus)} of the strata{where}{beside}: "
        f"{draw.name_strata(psus)}. {_IF_FILTERED} {advice}"
    )


def _merged_strata(sizes: Ints) -> Ints:
    """Each stratum's new number: one with a single PSU joins the next, or else the one before."""
    merged, current, held = np.zeros(len(sizes), np.intp), 0, 0
    for stratum, size in enumerate(sizes):
        merged[stratum], held = current, held + size
        if held > 1:
            current, held = current + 1, 0
    return np.minimum(merged, current - 1)
