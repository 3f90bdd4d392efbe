"""Saying in the user's own labels why totals fail."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from pdcalib.arrays import Floats, Grouped, Ints
from pdcalib.columns.codes import group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.diagnosis.failures import Failure
from pdcalib.diagnosis.overlaps import count_the_same, find_disagreement
from pdcalib.encoding.binding import BoundMargin
from pdcalib.encoding.bounds import Bounds
from pdcalib.errors import CASES_SHOWN, contrast, number, plural, some

# Proving a conflict minimal takes a program per total, which is too slow for a message.
_MINIMISED_UP_TO = 60


def explain(failure: Failure) -> str:
    cause = _say_empty_class(failure) or _say_any_disagreement(failure)
    cause = cause or _say_conflict(failure) + _say_level(failure)
    return f"{where}: {cause}" if (where := _say_where(failure)) else cause


def _say_level(failure: Failure) -> str:
    """A sentence, if shares may clash with counts only for the level that they were given."""
    margins = failure.encoded.controls.margins
    if any(m.basis == "area" for m in margins) and any(m.basis == "fixed" for m in margins):
        return " The shares take their level from the base weights."
    return ""


def _say_where(failure: Failure) -> str:
    controls, areas = failure.encoded.controls, failure.part.areas
    if len(areas) == 1:
        return controls.areas.describe(areas[0])
    for margin in controls.margins:
        regions = np.unique(margin.regions.of_area[areas])
        if len(regions) == 1 and margin.regions.names:
            return margin.regions.describe(regions[0])
    return f"{len(areas):,} areas with shared totals"


def _entry(failure: Failure, control: int) -> tuple[BoundMargin, int]:
    """The margin of a control's first source, and the position of that source in it."""
    controls, position = failure.encoded.controls, failure.sources(control)[0]
    owner = controls.margin_of[position]
    return controls.margins[owner], int(position - controls.starts[owner])


def _name(failure: Failure, control: int) -> str:
    """A control's name: "households", "(sex=M, age=15-29)" or "mean income (tenure=own)"."""
    sources = failure.sources(control)
    named = (_source_name(failure, source) for source in sources)
    return some(named, len(sources), 3, " + ")


def _source_name(failure: Failure, source: int) -> str:
    controls = failure.encoded.controls
    margin = controls.margins[owner := controls.margin_of[source]]
    parts = [margin.level(entry := int(source - controls.starts[owner]))]
    if len(failure.part.areas) > 1:
        parts.insert(0, margin.regions.describe(margin.region[entry]))
    level = ", ".join(filter(None, parts))
    namesakes = (m for m in controls.margins if m.variables == margin.variables and m.is_count)
    mistakable = margin.kind == "share" and any(m.kind != "share" for m in namesakes)
    if margin.is_count and margin.variables and not mistakable:
        of_households = margin.households and margin.counts != "rows"
        return f"households ({level})" if of_households else f"({level})"
    name = "share" if margin.kind == "share" else margin.name
    return f"{name} ({level})" if level else name


def _say_empty_class(failure: Failure) -> str:
    """A sentence on totals that no unit contributes to, or ""."""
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
        why = failure.encoded.units.why_none
    else:
        why = "no household there has one" if margin.counts == "persons" else "the data have none"
    counts_class = margin.variables and margin.is_count
    needs = f"needs {target} {margin.counts}" if counts_class else f"must be {target}"
    more = f" So it is with {plural(len(empty) - 1, 'more total')}." if len(empty) > 1 else ""
    if why == "the data have none" and margin.variables and not margin.regions.names:
        more += (
            " If they are not of the survey's population, drop them from every margin, or a remedy "
            "will give their weight to the others."
        )
    return f"{_name(failure, empty[0])} {needs}, but {why}.{more}"


def _say_any_disagreement(failure: Failure) -> str:
    """A sentence on two margins whose sums differ, or ""."""
    controls, problem = failure.encoded.controls, failure.part.problem
    if failure.lacks_totals:
        return ""
    origins = failure.origins
    owner = controls.margin_of[origins]
    exact, margins = (problem.softness == 0) & ~problem.is_range, []
    for position in np.unique(owner[origins >= 0]):
        members = np.flatnonzero((owner == position) & (origins >= 0) & exact)
        margin = controls.margins[position].take(origins[members] - controls.starts[position])
        partial = margin.partial or len(members) < (owner == position).sum() or (origins < 0).any()
        margins.append(replace(margin, values=problem.targets[members], partial=partial))
    pairs = [pair for pair in combinations(margins, 2) if count_the_same(*pair)]
    for by_class in (False, True):
        for first, second in pairs:
            shared = [name for name in first.variables if by_class and name in second.variables]
            if by_class and not shared:
                continue
            if disagreement := find_disagreement(first, second, shared, failure.attempt.method.aim):
                return _say_disagreement((first, second), *disagreement)
    return ""


def _say_disagreement(pair: tuple[BoundMargin, BoundMargin], cell: str, *sums: float) -> str:
    amounts, names = contrast(*sums), [margin.name for margin in pair]
    if pair[0].regions.names != pair[1].regions.names:
        names = [f"{m.name.removesuffix(' ' + m.regions.scope)} {m.regions.scope}" for m in pair]
    where = f" for ({cell})" if cell else ""
    first = f"the totals of {names[0]} sum to {amounts[0]}{where}"
    return f"{first}, but those of {names[1]} to {amounts[1]}."


def _say_conflict(failure: Failure) -> str:
    """Sentences on the totals that conflict, and on bounds that would work."""
    problem = failure.part.problem
    if failure.is_large or problem.n_controls - len(failure.held) > _MINIMISED_UP_TO:
        sentence = _say_blamed(failure)
    elif len(failure.held) and len(failure.conflict) == 1 and not np.isnan(failure.nearest[0]):
        reach = float(failure.nearest[0])
        sentence = _say_reach(failure, failure.conflict, reach, _say_held(failure))
    else:
        sentence = f"{_targets(failure, failure.conflict)} {_verdict(failure)}."
    if failure.encoded.bounds.mean is not None and not failure.encoded.controls.fixes_mean_weights:
        return (
            f"{sentence} That is for trim= around one mean weight, and another might do. To fix "
            f"it, add the number of {failure.encoded.units.noun}s to the totals."
        )
    if failure.whole.is_large and failure.encoded.bounds.are_set:
        return f"{sentence} `.bounds` of the diagnosis works out which bounds would do."
    if (bounds := failure.whole.working_bounds) is None:
        return sentence
    return f"{sentence} The tightest bounds that work: {say_bounds(bounds)}."


def _targets(failure: Failure, controls: Ints) -> str:
    totals = (
        _name(failure, control)
        + ("" if _is_agreement(failure, control) else f"={number(target)}")
        + _say_range(failure, control)
        for control, target in zip(controls, failure.targets(controls), strict=True)
    )
    return some(totals, len(controls), sep=" and " if len(controls) == 2 else ", ")


def _say_range(failure: Failure, control: int) -> str:
    within = _entry(failure, control)[0].within
    return f" ±{100 * within:g}%" if within else ""


def _say_held(failure: Failure) -> str:
    names = failure.encoded.controls.areas.names
    return f"with the totals of each {', '.join(map(str, names))}" if len(failure.held) else ""


def _say_reach(
    failure: Failure, controls: Ints, reach: float, condition: str, digits: int = 7
) -> str:
    """A sentence on totals whose sum cannot go beyond `reach`, under the `condition`."""
    target, several = float(failure.targets(controls).sum()), len(controls) > 1
    margin, entry = _entry(failure, controls[0])
    amounts = [number(target), number(float(f"{reach:.{digits}g}"))]
    amounts = list(contrast(target, reach)) if amounts[0] == amounts[1] else amounts
    whole = margin.values[margin.region == margin.region[entry]].sum()
    if margin.basis == "fixed" and margin.is_count and margin.variables and not margin.partial:
        amounts[0] += f" {margin.counts} ({target / whole:.1%})"
        amounts[1] += f" ({reach / whole:.1%})"
    names = some((_name(failure, control) for control in controls), len(controls))
    limit = "can be at most" if reach < target else "must be at least"
    parts = [condition, "their sum" if several else "it", limit, amounts[1]]
    asked = amounts[0] + _say_range(failure, controls[0])
    asking = "together ask" if several else "asks"
    return f"{names} {asking} for {asked}; {' '.join(filter(None, parts))}."


def _say_blamed(failure: Failure) -> str:
    """A sentence on the totals to blame, from one program: a minimal conflict would take many."""
    if not len(failure.held) or failure.encoded.bounds.are_set:
        alone, reach = failure.lone_conflicts
        if len(alone) and _entry(failure, alone[0])[0].basis != "ratio":
            more = f" So it is with {plural(len(alone) - 1, 'more total')}." * (len(alone) > 1)
            condition = "even without the other totals" if len(failure.held) else ""
            return _say_reach(failure, alone[:1], float(reach[0]), condition) + more
    blamed, prices = _priced_totals(failure)
    attained = failure.least_miss[1][blamed]
    margins = {id(_entry(failure, control)[0]) for control in blamed[: 10 * CASES_SHOWN]}
    plain = _entry(failure, blamed[0])[0].basis != "ratio"
    condition = _say_held(failure)
    if plain and len(margins) == 1 and np.allclose(prices, prices[0], rtol=1e-2, atol=0):
        return _say_reach(failure, blamed, float(attained.sum()), condition, 4)
    if len(blamed) == 1:
        return f"{_targets(failure, blamed)} is out of reach {condition}".rstrip() + "."
    return f"{_targets(failure, blamed)} conflict {condition}".rstrip() + "; the worst come first."


def _is_agreement(failure: Failure, control: int) -> bool:
    return _entry(failure, control)[0].kind == "agree"


def _verdict(failure: Failure) -> str:
    """The predicate of a sentence on the conflict, with how far its last total can go."""
    count, last, condition = len(failure.conflict), failure.conflict[-1], _say_held(failure)
    target, nearest = failure.targets(failure.conflict)[-1], failure.nearest[-1]
    if np.isnan(nearest) or _is_agreement(failure, last):
        return f"{'cannot hold' if count == 1 else 'conflict'} {condition}".rstrip()
    reach = "can be at most" if nearest < target else "must be at least"
    reach += f" {contrast(nearest, target)[0]}"
    if count == 1:
        return f"is out of reach; it {reach}"
    others = "other holds" if count == 2 else "others hold"
    return f"conflict {condition}".rstrip() + f"; if the {others}, {_name(failure, last)} {reach}"


def say_bounds(bounds: Bounds) -> str:
    numbers = (*bounds.factor, *bounds.weight, *bounds.trim)
    ends = [f"{end:.12g}" if np.isfinite(end) else "None" for end in numbers]
    for end, column in enumerate(bounds.columns):
        if column is not None:
            ends[end] = quoted(getattr(column, "name", column) or "a Series")
    pairs = zip(("bounds", "weight_bounds", "trim"), ends[::2], ends[1::2], strict=True)
    stated = (f"{name}=({low}, {high})" for name, low, high in pairs if {low, high} != {"None"})
    return ", ".join(stated)


def _priced_totals(failure: Failure) -> tuple[Ints, Floats]:
    """The totals that have a price, the worst first, and that price per unit of the total.

    Where other totals fix the sum of a margin, one class that asks for too much makes all the
    others ask for too little. Taking the usual price off that margin leaves the one.
    """
    problem, (prices, attained) = failure.part.problem, failure.least_miss
    suspects, sizes = failure.suspects, problem.natural_sizes
    per_unit = (prices / sizes)[suspects]
    for members in _whole_margins(failure, suspects) if len(failure.held) else ():
        controls = suspects[members]
        if abs((attained - problem.targets)[controls].sum()) < 1e-5 * sizes[controls].sum():
            per_unit[members] -= _usual_price(per_unit[members])
    priced = np.abs(per_unit * sizes[suspects])
    blamed = priced >= 1e-2 * priced.max()
    return suspects[blamed], per_unit[blamed]


def _whole_margins(failure: Failure, suspects: Ints) -> list[Ints]:
    """Positions in `suspects`, for each complete margin of several classes in each region."""
    controls, origins = failure.encoded.controls, failure.origins[suspects]
    margin = controls.margin_of[origins]
    region = np.concatenate([m.region for m in controls.margins])[origins]
    codes, count = group([margin, region], [margin.max() + 1, region.max() + 1], len(margin))
    grouped = Grouped(codes, count)
    groups = (grouped.of(code) for code in np.flatnonzero(grouped.counts > 1)[:, None])
    complete = (origins >= 0) & ~controls.marked([m.partial for m in controls.margins])[origins]
    return [members for members in groups if complete[members].all()]


def _usual_price(prices: Floats) -> float:
    """The most frequent price; the lowest among equals, so that asking too much is blamed."""
    ordered = np.sort(prices)
    near = np.searchsorted(ordered, ordered + 1e-2 * np.abs(ordered).max(), "right")
    return float(ordered[(near - np.arange(len(ordered))).argmax()])
