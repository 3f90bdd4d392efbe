"""Tying a margin to areas: which control each row counts towards."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Grouped, Ints, first_of, sum_by
from pdcalib.columns.areas import Areas, Regions
from pdcalib.columns.codes import combine, join
from pdcalib.columns.labels.spelling import assignments, quoted, text
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, check_unused, number, some
from pdcalib.margins.kinds import Missing
from pdcalib.margins.reference_surveys import SamplingErrors
from pdcalib.margins.scales import region_names, with_scales
from pdcalib.margins.stated import SHARE_TOLERANCE, Kind, StatedMargin

# How a control's target follows from its value.
#   fixed: it is the value.
#   base: the value times the control's base-weighted total.
#   sample: the value times the control's total at an earlier step of the weighting.
#   area: the value times the base-weighted count of the area.
#   ratio: the total over a denominator, both under the fitted weights, is the value.
Basis = Literal["fixed", "base", "sample", "area", "ratio"]
MAX_REPEATED_TOTALS = 10_000_000
_BASES: dict[Kind, Basis] = {"total": "fixed", "factor": "base", "share": "area"}


@dataclass(frozen=True)
class BoundMargin:
    """A margin tied to the areas, with one control per entry.

    Attributes
    ----------
    classes : one (controls,) array per class variable, into `labels`
    region, values, se : (controls,)
    counts : "persons", "households" or "rows"
    summed, wide : as in `StatedMargin`
    of_areas : whether these are the areas' shares of the whole file
    unanswered : (controls,), or None. The classes of missing answers, which keep their share
    places : (controls,), or None. For totals that span partitions, where they stand among those
    entry : (controls,), or None. Where values are repeated in several areas, which one each is
    end : for a ratio with `within`, which end of its range this margin holds. Each takes its own.
    """

    name: str
    kind: Kind
    basis: Basis
    counts: str
    households: bool
    priority: float | None
    partial: bool
    of: Hashable
    variables: list[Hashable]
    labels: list[pd.Index]
    classes: list[Ints]
    regions: Regions
    region: Ints
    values: Floats
    se: Floats | None
    within: float = 0.0
    end: Literal[-1, 0, 1] = 0
    summed: Hashable = None
    wide: int | None = None
    of_areas: bool = False
    missing: Missing = "raise"
    unanswered: Bools | None = None
    places: Ints | None = None
    entry: Ints | None = None
    sampling: SamplingErrors | None = None

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def is_count(self) -> bool:
        return self.of is None and self.basis != "ratio"

    @property
    def counts_units(self) -> bool:
        """Whether it counts every household, or every row where each is a unit."""
        return self.is_count and not self.partial and self.counts != "persons"

    @property
    def is_exact(self) -> bool:
        return self.se is None and not self.within

    def take(self, entries: Ints) -> BoundMargin:
        return replace(
            self,
            classes=[codes[entries] for codes in self.classes],
            region=self.region[entries],
            values=self.values[entries],
            se=None if self.se is None else self.se[entries],
            unanswered=None if self.unanswered is None else self.unanswered[entries],
            places=None if self.places is None else self.places[entries],
            entry=None if self.entry is None else self.entry[entries],
            sampling=None if self.sampling is None else self.sampling.take(entries),
        )

    def find(self, classes: list[Ints], area: Ints) -> Ints:
        """The control for rows of these classes in these areas, or -1."""
        wanted, offered = list(classes), list(self.classes)
        sizes = [len(labels) for labels in self.labels]
        if self.regions.size > 1 or not classes:
            wanted.append(area if self.regions.are_areas else self.regions.of_area[area])
            offered.append(self.region)
            sizes.append(self.regions.size)
        return join(wanted, offered, sizes)

    def level(self, entry: int) -> str:
        """One control's class in words, such as "sex=F, age=30"."""
        pairs = zip(self.labels, self.classes, strict=True)
        return assignments(self.variables, (labels[codes[entry]] for labels, codes in pairs))

    def level_names(self) -> tuple[Ints, list[str]]:
        """Each control's class as a code, and the short text of each code."""
        codes, classes = combine(self.classes, [len(labels) for labels in self.labels], self.size)
        columns = [labels[c] for labels, c in zip(self.labels, classes, strict=True)]
        names = [", ".join(map(text, parts)) for parts in zip(*columns, strict=True)]
        return codes, names if columns else ["all"]

    def region_sums(self, values: Floats) -> Floats:
        """Each region's sum of one value per control, (regions,)."""
        return sum_by(self.region, values, self.regions.size)

    def placement(self) -> tuple[Ints, Bools]:
        """An area of each control, and whether it covers others too."""
        of_area, size = self.regions.of_area, self.regions.size
        shared = np.bincount(of_area, minlength=size) > 1
        return first_of(of_area, size)[self.region], shared[self.region]


def bind_all(
    stated_margins: list[StatedMargin], reader: Reader, areas: Areas, noun: str
) -> tuple[list[StatedMargin], list[BoundMargin]]:
    """The margins that can be bound, as stated and as bound. The reader notes others' faults."""
    for stated in stated_margins:
        if stated.is_local(areas.names):
            areas.locate(stated.table.codes)
    regions = [region_names(s, areas.names, areas.is_regional) for s in stated_margins]
    kept, margins = [], []
    for stated in with_scales(stated_margins, regions):
        with reader.faults.collecting():
            margins.append(bind(stated, reader, areas, noun))
            kept.append(stated)
    return kept, margins


def bind(stated: StatedMargin, reader: Reader, areas: Areas, noun: str) -> BoundMargin:
    """The margin tied to the areas, which must have located those of every table."""
    codes = stated.table.codes
    if stated.is_local(areas.names):
        regions, region = areas.each(), areas.locate(codes)
    else:
        regions = areas.regions(region_names(stated, areas.names, areas.is_regional))
        region = _region_of_entries(stated, regions, reader)
    variables = [name for name in codes if name not in regions.names]
    counts = "households" if stated.households else "persons" if noun == "household" else "rows"
    margin = BoundMargin(
        name=stated.name or _default_name(stated, variables, counts),
        kind=stated.kind,
        basis="sample" if stated.of_sample else _BASES.get(stated.kind, "ratio"),
        counts=counts,
        households=stated.households,
        priority=stated.priority,
        partial=stated.partial,
        of=stated.of,
        variables=variables,
        labels=[reader.vocabulary(name).labels for name in variables],
        classes=[codes[name] for name in variables],
        regions=regions,
        region=region,
        values=stated.table.values,
        se=stated.se,
        within=stated.within,
        summed=stated.summed,
        wide=stated.wide,
        missing=stated.missing,
        sampling=stated.sampling,
        of_areas=stated.is_of_areas(areas.names),
    )
    if stated.first_place is not None:
        places = stated.first_place + np.arange(margin.size)
        margin = replace(margin, places=places, regions=replace(regions, are_areas=False))
    if (region < 0).any():
        margin = margin.take(np.flatnonzero(region >= 0))
    if stated.kind == "share":
        margin = _normalise(margin, stated)
    within_areas = stated.kind in ("share", "mean", "factor") and not stated.is_local(areas.names)
    if margin.of_areas:
        check_unused("for shares of the by= areas", partial=margin.partial)
    elif within_areas and areas.names:
        if stated.kind != "share":
            return _repeat_where_present(margin, areas)
        if margin.size > 1 and areas.size > 1 and all(map(areas.is_regional, codes)):
            wider = [*dict.fromkeys([*codes, *areas.names])]
            raise InputError(
                f"Shares apply within each area, but {margin.name} is the same throughout every "
                f"one. For shares of the whole file, pass by={wider}."
            )
        margin = _repeat_in_areas(margin, areas)
    return margin if stated.missing == "raise" else _with_unanswered(margin, reader, areas)


def _with_unanswered(margin: BoundMargin, reader: Reader, areas: Areas) -> BoundMargin:
    """The margin, with an entry for each class with a missing label if those are to be kept.

    `Controls.on_base` gives such an entry its share.
    """
    columns = [reader.vocabulary(name).column for name in margin.variables]
    for column, listed in zip(columns, margin.classes, strict=True):
        if reader.vocabulary(column.name).labels[np.unique(listed)].hasnans:
            raise InputError(
                f'The shares of {margin.name} list a missing class, and missing="{margin.missing}" '
                "would set that aside. Use one or the other."
            )
    if margin.missing == "free":
        return margin
    area, classes = areas.occupied(margin.variables)
    missing = [codes == column.missing for codes, column in zip(classes, columns, strict=True)]
    pairs = np.flatnonzero(np.any(missing, axis=0))
    if not (count := len(pairs)):
        return margin
    region, classes = margin.regions.of_area[area[pairs]], [codes[pairs] for codes in classes]
    return replace(
        margin,
        classes=[np.concatenate(pair) for pair in zip(margin.classes, classes, strict=True)],
        region=np.concatenate([margin.region, region]),
        values=np.concatenate([margin.values, np.ones(count)]),
        se=None if margin.se is None else np.concatenate([margin.se, np.zeros(count)]),
        entry=None if margin.entry is None else np.pad(margin.entry, (0, count)),
        sampling=margin.sampling and margin.sampling.take(np.r_[: margin.size, [-1] * count]),
        unanswered=np.arange(margin.size + count) >= margin.size,
    )


def _default_name(stated: StatedMargin, variables: list[Hashable], counts: str) -> str:
    classes = " × ".join(map(str, variables))
    if stated.of is None:
        return classes or counts
    subject = f"mean {stated.of}" if stated.kind == "mean" else str(stated.of)
    return f"{subject} by {classes}" if classes else subject


def _region_of_entries(stated: StatedMargin, regions: Regions, reader: Reader) -> Ints:
    """The region of each entry, or -1. A total other than 0 that has no region is a fault."""
    table = stated.table
    if not regions.names:
        return np.zeros(len(table.values), np.intp)
    sizes = [reader.vocabulary(name).size for name in regions.names]
    region = join([table.codes[name] for name in regions.names], regions.codes, sizes)
    nowhere = np.flatnonzero((region < 0) & (table.values != 0))
    if len(nowhere) and stated.kind == "total" and stated.first_place is None:
        codes = np.unique(regions.codes[0])
        known = regions.labels[0][codes[codes < reader.vocabulary(regions.names[0]).in_data]]
        reader.faults.add(
            f"The totals list {table.describe(reader, nowhere)}, but no rows lie there. In the "
            f"data, {quoted(regions.names[0])} is {some(map(quoted, known), len(known))}."
        )
    return region


def _normalise(margin: BoundMargin, stated: StatedMargin) -> BoundMargin:
    """The shares as proportions, which sum to 1 in each region unless they are partial."""
    percent = stated.table.percent
    sums = margin.region_sums(margin.values)
    whole = np.where(percent | (sums > 1 + SHARE_TOLERANCE), 100.0, 1.0)
    if margin.partial:
        in_percent = percent or stated.largest_sum > 1 + SHARE_TOLERANCE
        whole[:] = 100.0 if in_percent else 1.0
        # A sum just above 1 is more likely a mistake than a small percentage.
        doubtful = in_percent and not percent and stated.largest_sum < 2
        wrong: Bools = sums > (1 if doubtful else whole) * (1 + SHARE_TOLERANCE)
        divisor = np.maximum(whole, sums)
    elif stated.normalize:
        wrong, divisor = sums <= 0, sums
    else:
        wrong, divisor = np.abs(sums / whole - 1) > SHARE_TOLERANCE, sums
    wrong &= np.bincount(margin.region, minlength=len(sums)) > 0
    if wrong.any():
        cases = (
            number(sums[r])
            + "%" * percent
            + (f" in {margin.regions.describe(r)}" if margin.regions.names else "")
            for r in np.flatnonzero(wrong)
        )
        rule = "may sum to at most" if margin.partial else "must sum to"
        advice = "For counts, or to scale them anyway, pass normalize=True."
        if (sums < whole)[wrong].all() and not stated.normalize:
            advice += " To list only some classes, pass partial=True."
        if len(margin.variables) > 1:
            advice = (
                f"If they are shares within each class of one column, pass that as by=. {advice}"
            )
        if margin.partial:
            advice = 'If they are percentages, write them as text such as "1.5%".'
        raise InputError(
            f"Shares of {margin.name} {rule} 1 or 100%, but sum to "
            f"{some(cases, int(wrong.sum()))}. {advice}"
        )
    se = margin.se
    if se is not None:
        se = se * (whole[margin.region] if stated.se_percent else 1) / divisor[margin.region]
    sampling = margin.sampling and margin.sampling.of_shares(margin.region, len(sums))
    return replace(margin, values=margin.values / divisor[margin.region], se=se, sampling=sampling)


def _repeat_in_areas(margin: BoundMargin, areas: Areas) -> BoundMargin:
    """The margin with a copy of each entry for every area in its region."""
    by_region = Grouped(margin.region, margin.regions.size)
    region = margin.regions.of_area
    if (count := int(by_region.counts[region].sum())) > MAX_REPEATED_TOTALS:
        raise InputError(
            f"The shares of {margin.name} would need {count:,} totals in the {areas.size:,} areas "
            f"of by={areas.names}, and the limit is {MAX_REPEATED_TOTALS:,}. Is one of them an id?"
        )
    entries = by_region.of(region)
    area = np.repeat(np.arange(areas.size), by_region.counts[region])
    return replace(margin.take(entries), regions=areas.each(), region=area, entry=entries)


def _repeat_where_present(margin: BoundMargin, areas: Areas) -> BoundMargin:
    """The margin with a copy of each entry for every area that has rows of its class."""
    area, classes = areas.occupied(margin.variables)
    entry = margin.find(classes, area)
    pairs = np.flatnonzero(entry >= 0)
    pairs = pairs[np.lexsort((entry[pairs], area[pairs]))]
    entry = entry[pairs]
    return replace(margin.take(entry), regions=areas.each(), region=area[pairs], entry=entry)
