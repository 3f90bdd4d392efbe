"""Saying in the user's own labels why totals fail."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from pdcalib.diagnosis.failures import Failure
from pdcalib.diagnosis.overlaps import Disagreement, count_the_same, find_disagreement
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.bounds import Bounds
from pdcalib.errors import contrast, number, plural, some
from pdcalib.solver.feasibility.conflicts import suspects

RESCALE_HINT = 'Pass `on_infeasible="rescale"` to scale one to the other.'
# Proving a conflict minimal takes a program per total, which is too slow for a message.
_MINIMISED_UP_TO = 60


def explain(failure: Failure) -> str:
    cause = _empty_class(failure) or _disagreement(failure) or _conflict(failure)
    if len(failure.encoded.controls.margins) > 1 and any(
        m.basis == "area" for m in failure.encoded.controls.margins
    ):
        cause += " The shares take their level from the base weights; add a count to set it."
    return f"{where}: {cause}" if (where := _where(failure)) else cause


def _where(failure: Failure) -> str:
    controls, areas = failure.encoded.controls, failure.part.areas
    if len(areas) == 1:
        return controls.areas.describe(areas[0])
    for margin in controls.margins:
        regions = np.unique(margin.regions.of_area[areas])
        if len(regions) == 1 and margin.regions.names:
            return margin.regions.describe(regions[0])
    return f"{len(areas):,} areas with shared totals"


def _entry(failure: Failure, control: int) -> tuple[BoundMargin, int]:
    controls, position = failure.encoded.controls, failure.part.controls[control]
    owner = controls.margin_of[position]
    return controls.margins[owner], int(position - controls.starts[owner])


def _name(failure: Failure, control: int) -> str:
    """Such as "households", "(sex=M, age=15-29)" or "mean income (tenure=own)"."""
    margin, entry = _entry(failure, control)
    parts = [margin.level(entry)]
    if len(failure.part.areas) > 1:
        parts.insert(0, margin.regions.describe(margin.region[entry]))
    level = ", ".join(filter(None, parts))
    if margin.is_count and margin.variables:
        return (
            f"households ({level})"
            if margin.households and margin.counts != "rows"
            else f"({level})"
        )
    name = "share" if margin.kind == "share" else margin.name
    return f"{name} ({level})" if level else name


def _empty_class(failure: Failure) -> str:
    problem = failure.part.problem
    members = problem.magnitudes.T @ (problem.base != 0).astype(float)
    empty = np.flatnonzero((members == 0) & (problem.targets != 0) & (problem.softness == 0))
    if not len(empty):
        return ""
    margin, _ = _entry(failure, empty[0])
    target, noun = number(problem.targets[empty[0]]), failure.encoded.units.noun
    if (problem.magnitudes.T @ np.ones(problem.n_units))[empty[0]] > 0:
        why = f"every such {noun} has a base weight of 0"
    elif not problem.n_units:
        why = "the data have no rows there"
    else:
        why = "no household there has one" if margin.counts == "persons" else "the data have none"
    needs = (
        f"needs {target} {margin.counts}"
        if margin.variables and margin.is_count
        else f"must be {target}"
    )
    more = f" So it is with {plural(len(empty) - 1, 'more total')}." if len(empty) > 1 else ""
    return f"{_name(failure, empty[0])} {needs}, but {why}.{more}"


def _disagreement(failure: Failure) -> str:
    controls, problem = failure.encoded.controls, failure.part.problem
    owner = controls.margin_of[failure.part.controls]
    margins = []
    for position in np.unique(owner):
        own = np.flatnonzero((owner == position) & (problem.softness == 0))
        margin = controls.margins[position].take(
            failure.part.controls[own] - controls.starts[position]
        )
        partial = margin.partial or len(own) < (owner == position).sum()
        margins.append(replace(margin, values=problem.targets[own], partial=partial))
    pairs = [pair for pair in combinations(margins, 2) if count_the_same(*pair)]
    for by_class in (False, True):
        for first, second in pairs:
            shared = [name for name in first.variables if by_class and name in second.variables]
            if (shared or not by_class) and (
                found := find_disagreement(first, second, shared, failure.tol)
            ):
                return _say_disagreement(found)
    return ""


def _say_disagreement(found: Disagreement) -> str:
    sums, pair = contrast(*found.sums), (found.first, found.second)
    names = [margin.name for margin in pair]
    if found.first.regions.names != found.second.regions.names:
        names = [f"{m.name.removesuffix(' ' + m.regions.scope)} {m.regions.scope}" for m in pair]
    cell = f" for ({found.cell})" if found.cell else ""
    hint = "" if cell else f" {RESCALE_HINT}"
    if hint and any(margin.partial for margin in pair):
        hint = " A partial or soft margin is never rescaled."
    first = f"the totals of {names[0]} sum to {sums[0]}{cell}"
    return f"{first}, but those of {names[1]} to {sums[1]}.{hint}"


def _conflict(failure: Failure) -> str:
    problem = failure.part.problem
    conflict = suspects(problem, failure.tol) if problem.n_controls > _MINIMISED_UP_TO else None
    if conflict is not None and len(conflict) > _MINIMISED_UP_TO:
        verdict = "conflict"
    else:
        conflict, verdict = failure.conflict, _verdict(failure)
    totals = (
        _name(failure, control) + ("" if _is_agreement(failure, control) else f"={number(target)}")
        for control, target in zip(conflict, failure.targets(conflict), strict=True)
    )
    sentence = (
        f"{some(totals, len(conflict), sep=' and ' if len(conflict) == 2 else ', ')} {verdict}."
    )
    if failure.working_bounds is None:
        return sentence
    return f"{sentence} The tightest bounds that work: {say_bounds(failure.working_bounds)}."


def _is_agreement(failure: Failure, control: int) -> bool:
    return _entry(failure, control)[0].kind == "agree"


def _verdict(failure: Failure) -> str:
    """How far the last total of the conflict can go."""
    count, last = len(failure.conflict), failure.conflict[-1]
    target, nearest = failure.targets(failure.conflict)[-1], failure.nearest[-1]
    if np.isnan(nearest) or _is_agreement(failure, last):
        return "cannot hold" if count == 1 else "conflict"
    reach = "can be at most" if nearest < target else "must be at least"
    reach += f" {contrast(nearest, target)[0]}"
    if count == 1:
        return f"is out of reach; it {reach}"
    others = "other holds" if count == 2 else "others hold"
    return f"conflict; if the {others}, {_name(failure, last)} {reach}"


def say_bounds(bounds: Bounds) -> str:
    options = {"bounds": bounds.factor, "weight_bounds": bounds.weight}
    return ", ".join(
        f"{name}=({', '.join(f'{end:.12g}' if np.isfinite(end) else 'None' for end in ends)})"
        for name, ends in options.items()
        if np.isfinite(ends).any()
    )
