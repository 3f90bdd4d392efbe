"""From a frame and its margins to a `Problem`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, Sparse, is_constant, one_of
from pdcalib.columns.areas import Areas
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.codes import encode_column, group
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.rules import Breach, Rule, breach
from pdcalib.columns.source import Column, Columns, Source
from pdcalib.columns.units import Units, is_relative
from pdcalib.columns.validation import raise_together
from pdcalib.encoding.binding import BoundMargin, bind, bind_all
from pdcalib.encoding.bounds import Bounds
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.coverage import NO_TOTAL, check_labels_exist, leaves_room, uncovered
from pdcalib.encoding.doubtful_totals import (
    warn_if_in_thousands,
    warn_if_other_units,
    warn_if_shares,
    warn_if_sums,
)
from pdcalib.encoding.encoded import EncodedProblem
from pdcalib.encoding.incidence import Contribution, CountedRows, IncidenceMatrix, build_incidence
from pdcalib.encoding.shares import level_left_open, levels_at_risk, with_share_levels
from pdcalib.encoding.unanswered import Unanswered
from pdcalib.errors import InputError
from pdcalib.margins.kinds import Margins
from pdcalib.margins.matching import MatchedTable
from pdcalib.margins.stated import MAX_TOTALS_PER_AREA, StatedMargin, read_margins


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The arguments of `fit` that refer to the frame."""

    totals: Margins = None
    household_totals: Margins = None
    household: Columns | None = None
    weight: Column | None = None
    by: Columns | None = None
    scale: Column | None = None
    person_weighted: bool = False
    vacant: Column | None = None
    as_missing: AsMissing = None
    # Off where totals that sum to 1 or 100 are ordinary, as in a table of proportions.
    hint_shares: bool = True
    # Off where the caller sets the sum of the weights, as for omissions.
    keep_level: bool = True

    @property
    def has_areas(self) -> bool:
        return self.by is not None

    @property
    def may_alter_totals(self) -> bool:
        return False


@dataclass(frozen=True)
class Start:
    """The units and their base weights. Those that are not `weighted` may be blank elsewhere.

    `earlier` is as in `EncodedProblem`.
    """

    units: Units
    base: Floats
    weighted: Bools | None = None
    earlier: Floats | None = None

    @classmethod
    def read(cls, reader: Reader, inputs: Inputs, *, signed: bool = False) -> Start:
        units = Units.read(reader, inputs.household)
        base = units.base_weights(reader, inputs.weight, signed=signed)
        return cls(units, base, None if is_constant(base) or base.all() else base != 0)

    def excuse_others(self, reader: Reader) -> None:
        """Excuse the rows of the units that are not `weighted`."""
        if self.weighted is not None:
            reader.excuse(self.units.to_rows(~self.weighted))


class ProblemBuilder:
    """The frame and margins, read and checked; kept for remedies that need the frame again."""

    def __init__(
        self,
        reader: Reader,
        inputs: Inputs,
        stated_margins: list[StatedMargin] | None = None,
        start: Start | None = None,
    ) -> None:
        """Read `inputs`; `stated_margins` and `start` replace its margins and base weights."""
        self.reader, faults = reader, reader.faults
        self.inputs = inputs
        start = start or Start.read(reader, inputs)
        self.units = units = start.units
        self.base, self._earlier = start.base, start.earlier
        if stated_margins is None:
            start.excuse_others(reader)
        self._occupied = self._read_occupied(inputs.vacant)
        self.scale = self._read_scale(inputs)
        areas = None
        with faults.collecting():
            areas = Areas(reader, units, inputs.by)
        if stated_margins is None:
            stated_margins = read_margins(reader, inputs.household_totals, households=True)
            stated_margins += read_margins(reader, inputs.totals, households=False)
        if areas is None or not stated_margins:
            reader.check()
            raise InputError("Give totals, household_totals, or both.")
        self.areas = areas
        self._stated, self._margins = self._bind(stated_margins, areas)
        self._contributions = list(map(self._contribution, self._stated, self._margins))
        if not self._margins:
            reader.check()
        # Which margins may have rows without a total; the matrix clears most, at no cost.
        self._suspect = [not margin.partial for margin in self._margins]
        self._check_size()
        faults.require(Rule(NO_TOTAL, partial(_uncovered_in, inputs), shortcut=self.uncovered))

    def _read_occupied(self, vacant: Column | None) -> Bools | None:
        if vacant is not None:
            with self.reader.faults.collecting():
                self.units.flags(self.reader, vacant, "vacant")
                return np.asarray(self.reader.floats(vacant, "vacant") != 1)
        return None

    def _read_scale(self, inputs: Inputs) -> Floats:
        scale = self.units.base_weights(self.reader, inputs.scale, "scale")
        if not inputs.person_weighted:
            return scale
        return scale / np.bincount(self.units.of_row, minlength=self.units.size)

    def _bind(
        self, stated_margins: list[StatedMargin], areas: Areas
    ) -> tuple[list[StatedMargin], list[BoundMargin]]:
        """The margins as stated and as bound, with any that keep the sum of the base weights."""
        for stated in stated_margins:
            if stated.partial and stated.kind in ("mean", "factor"):
                check_labels_exist(self.reader, stated)
        kept, margins = bind_all(stated_margins, self.reader, areas, self.units.noun)

        def keep_base_total(households: bool, of_file: bool = False) -> None:
            level = MatchedTable({}, np.ones(1))
            kept.append(StatedMargin("factor", level, households, priority=np.inf))
            margin = bind(kept[-1], self.reader, areas, self.units.noun)
            if of_file:
                first = np.zeros(1, np.intp)
                margin = replace(margin.take(first), regions=areas.regions([]), region=first)
            margins.append(margin)

        if (households := level_left_open(margins)) is not None and self.inputs.keep_level:
            keep_base_total(households)
        margins = with_share_levels(margins)
        for shares in levels_at_risk(margins, repairs=self.inputs.may_alter_totals):
            keep_base_total(shares.households, shares.of_areas)
        for position, margin in enumerate(list(margins)):
            if margin.basis == "ratio" and margin.within:
                margins[position] = replace(margin, end=-1)
                margins.append(replace(margin, end=1, name=f"{margin.name} (upper end)"))
                kept.append(kept[position])
        return kept, _named_apart(margins)

    def _contribution(self, stated: StatedMargin, margin: BoundMargin) -> Contribution:
        classes = [self.reader.coded(name, "totals").codes for name in margin.variables]
        hint = " Household totals need columns that describe the whole household."
        for name in margin.variables if margin.households else ():
            self.units.require_constant_classes(self.reader, [name], "totals", quoted(name), hint)
        if stated.amounts is None:
            return Contribution(classes, None)
        if margin.households:
            subject = quoted(margin.of)
            self.units.require_constant_numbers(self.reader, stated.amounts, "of", subject, hint)
        amounts = self.reader.floats(stated.amounts, "of")
        missing = np.isnan(amounts)
        return Contribution(classes, np.where(missing, 0.0, amounts) if missing.any() else amounts)

    def _counted(self, margin: BoundMargin) -> Bools | bool:
        """The rows that the margin counts, which are neither vacant nor excused; True for all."""
        counted = True if self._occupied is None or margin.households else self._occupied
        return counted if self.reader.excused is None else counted & ~self.reader.excused

    def incidence_for(
        self, everyone: CountedRows, households: CountedRows, n_units: int
    ) -> IncidenceMatrix:
        occupied = self._occupied
        persons = everyone if occupied is None else everyone.where(everyone.of(occupied))
        blanks: dict[int, tuple[Ints, Sparse]] = {}
        for of_households, unanswered in self._unanswered.items():
            blanks |= unanswered.entries(households if of_households else persons)
        return build_incidence(
            self._margins, self._contributions, persons, households, n_units, blanks
        )

    @cached_property
    def _unanswered(self) -> dict[bool, Unanswered]:
        """How blanks count, by whether the margins are those of households."""
        unanswered = {}
        for households in {m.households for m in self._margins if m.missing != "raise"}:
            alike = {i: m for i, m in enumerate(self._margins) if m.households == households}
            base = self.units.to_rows(self.base)
            if households:
                base = base * self.units.is_first
            unanswered[households] = Unanswered.read(self.reader, self.areas, alike, base)
        return unanswered

    def encode(self, bounds: Bounds, *, merge: bool = True) -> EncodedProblem:
        """The checked problem. With `merge`, rows that are units and count alike form one cell."""
        units, area = self.units, self.areas.of_unit
        cell_of_unit, sample = None, None
        if units.households is None and merge:
            cell_of_unit, sample = self._merge_rows(bounds)
            area = area[sample]
        count = len(area)
        if units.households is None:
            everyone = households = CountedRows(sample, np.arange(count), area)
        else:
            households = CountedRows(units.first, np.arange(count), area)
            everyone = CountedRows(None, units.of_row, self.areas.of_row)
        incidence = self.incidence_for(everyone, households, count)
        for position, lost in enumerate(incidence.uncovered):
            self._suspect[position] &= len(lost) > 0
        self.reader.check()
        controls = Controls(self._margins, self.areas.each())
        encoded = EncodedProblem.build(
            units=units,
            base=self.base,
            scale=self.scale,
            earlier=self._earlier,
            cell_of_unit=cell_of_unit,
            cell_sample=sample,
            cell_area=area.astype(np.intp),
            controls=controls,
            incidence=incidence,
            bounds=bounds,
            notes=list(dict.fromkeys(self.reader.notes)),
        )
        warn_if_other_units(self.reader, units, self._stated, self._margins)
        if self.inputs.hint_shares:
            for stated, margin in zip(self._stated, self._margins, strict=True):
                warn_if_sums(self.reader, self.units, self.areas, self.base, stated, margin)
            warn_if_shares(controls, incidence, encoded.problem.base)
            if not is_constant(self.base) and not is_relative(self.base):
                warn_if_in_thousands(controls, incidence, encoded.problem.base, self.areas.size)
        return encoded

    def _merge_rows(self, bounds: Bounds) -> tuple[Ints, Ints]:
        """The cell of each row, and one row of each cell."""
        names = dict.fromkeys(name for margin in self._margins for name in margin.variables)
        columns = [self.reader.coded(name, "totals") for name in names]
        numbers: list[np.ndarray | None] = [c.amounts for c in self._contributions]
        numbers += [self.scale, self._occupied, self.base if bounds.on_weights else None]
        numbers += bounds.by_unit
        columns += [
            encode_column(pd.Series(values, copy=False))
            for values in numbers
            if values is not None and not is_constant(values)
        ]
        codes, sizes = [c.codes for c in columns], [c.size for c in columns]
        if self.areas.names:
            codes, sizes = [self.areas.of_row, *codes], [self.areas.size, *sizes]
        cell, count = group(codes, sizes, self.units.size)
        return cell, one_of(cell, count)

    def uncovered(self) -> list[Breach]:
        """The breaches by rows that a margin cannot count, for want of a total or an amount."""
        breaches = []
        listed = zip(self._stated, self._margins, self._contributions, self._suspect, strict=True)
        for stated, margin, contribution, suspect in listed:
            if stated.amounts is not None:
                breaches += self._without_amount(stated.amounts, margin, contribution)
            if suspect:
                control = margin.find(contribution.classes, self.areas.of_row)
                rows = (control < 0) & self._counted(margin)
                for name in margin.variables if margin.missing == "free" else ():
                    column = self.reader.coded(name, "totals")
                    rows &= column.codes != column.missing
                if rows.any():
                    room = leaves_room(margin, self._margins)
                    breaches += uncovered(self.reader, stated, margin, rows, room=room)
        return breaches

    def _without_amount(
        self, of: Column, margin: BoundMargin, contribution: Contribution
    ) -> list[Breach]:
        needed = np.isnan(self.reader.floats(of, "of")) & self._counted(margin)
        if needed.any() and margin.kind != "agree":
            needed &= margin.find(contribution.classes, self.areas.of_row) >= 0
        column = self.reader.series(of, "of")
        fault = f"of={quoted(margin.of)} is missing"
        return breach(self.reader, column, needed, "is missing", lambda rows: f"{fault} in {rows}.")

    def _check_size(self) -> None:
        for margin in self._margins:
            most = int(np.bincount(margin.region, minlength=1).max())
            if most > MAX_TOTALS_PER_AREA:
                widest = int(np.argmax([len(labels) for labels in margin.labels]))
                self.reader.faults.add(
                    f"The margin {margin.name} has {most:,} totals in one area, and the limit is "
                    f"{MAX_TOTALS_PER_AREA:,}. {quoted(margin.variables[widest])} has "
                    f"{len(margin.labels[widest]):,} values: if it is an area, pass it as by=; if "
                    "it is an id, it cannot be a class."
                )


def _uncovered_in(inputs: Inputs, source: Source) -> list[Breach]:
    """The `uncovered` rows of another frame, to whose labels the margins are matched anew."""
    reader = Reader(source.frame)
    reader.take_as_missing(inputs.as_missing)
    builder = ProblemBuilder(reader, inputs)
    raise_together(reader.faults.errors)
    return builder.uncovered()


def _named_apart(margins: list[BoundMargin]) -> list[BoundMargin]:
    """The margins, with a region, units or a number added to names that would be shared."""
    named: dict[str, BoundMargin] = {}
    for margin in margins:
        twin = named.get(margin.name)
        if twin is not None:
            details = [margin.regions.scope] if margin.regions.names != twin.regions.names else []
            details += [f"({margin.counts})"] if margin.counts != twin.counts else []
            details += [f"({margin.kind}s)"] if margin.kind != twin.kind else []
            details += [f"({count})" for count in range(2, len(margins) + 2)]
            options = (f"{margin.name} {detail}" for detail in details)
            margin = replace(margin, name=next(name for name in options if name not in named))
        named[margin.name] = margin
    return list(named.values())
