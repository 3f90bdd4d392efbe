"""Adding donor households from nearby areas (Zaslavsky 1988, section 5.2.2)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pdcalib.arrays import Floats, Grouped, Ints, pick
from pdcalib.columns.codes import inverse
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.builder import ProblemBuilder
from pdcalib.encoding.incidence import CountedRows, IncidenceMatrix
from pdcalib.fitting.remedies.choices import Borrow
from pdcalib.fitting.remedies.pooling import region_of_areas
from pdcalib.fitting.remedies.repair import Donors, Repair, add_columns
from pdcalib.solver.feasibility.donor_choice import choose_donors
from pdcalib.solver.feasibility.iis_simplex import as_one_area
from pdcalib.solver.parts import Splitter
from pdcalib.solver.problem import Problem, Verdict

_NEAREST_CANDIDATES = 3000
_AREAS_AT_ONCE = 100


@dataclass(frozen=True)
class _Candidates:
    """Units as they would count in the areas that might borrow them, sorted by area."""

    unit: Ints
    area: Ints
    incidence: IncidenceMatrix
    rows: sparse.csr_array
    lower: Floats
    upper: Floats


class Borrower:
    """The `Borrow` remedy, ready to be applied to a `Repair`."""

    def __init__(self, choice: Borrow, builder: ProblemBuilder) -> None:
        self._choice, self._builder = choice, builder
        self._region = region_of_areas(builder, choice.within, "Borrow")
        units, area = builder.units, builder.areas.of_unit
        rank = inverse(units.canonical_order(builder.reader.frame))
        live = np.flatnonzero(builder.base > 0)
        self._queue = live[np.lexsort((rank[live], area[live], self._region[area[live]]))]
        self._queue_area = area[self._queue].astype(np.intp)
        self._queue_region = self._region[self._queue_area]
        self._rows = Grouped(units.of_row, units.size)

    def __call__(self, repair: Repair) -> None:
        limit = self._choice.max_factor
        failing = repair.solution.verdict >= Verdict.INFEASIBLE
        needy = np.flatnonzero(failing | repair.extreme(limit))
        problem = grown = repair.plan.problem
        local = np.flatnonzero(~problem.shared & (problem.softness == 0))
        splitter = Splitter(problem.with_controls(local))
        capped, helped = np.zeros((2, problem.n_areas), bool)
        starts = range(0, len(needy), _AREAS_AT_ONCE)
        for start in repair.method.workers.track(starts, len(starts), "Borrowing"):
            batch = needy[start : start + _AREAS_AT_ONCE]
            offered = self._candidates(batch, repair)
            taken: list[Ints] = [needy[:0]]
            for area in batch:
                part = splitter.take(np.array([area]))
                controls = local[part.controls]
                caps = [np.inf] if limit is None else [limit, np.inf][: 1 + int(failing[area])]
                for cap in caps:
                    donors = self._choose(part.problem, controls, offered, area, cap, repair)
                    if donors is not None:
                        taken.append(donors)
                        capped[area], helped[area] = cap < np.inf, len(donors) > 0 or cap < np.inf
                        break
            grown = self._add(grown, offered, np.concatenate(taken), repair)
        if helped.any():
            ceiling = np.where(capped[grown.unit_area], limit or np.inf, np.inf)
            grown = replace(grown, upper=np.maximum(np.minimum(grown.upper, ceiling), grown.lower))
            added = np.bincount(grown.unit_area[problem.n_units :], minlength=problem.n_areas)
            repair.record(helped, np.array([f"borrow {count}" for count in added[helped]], object))
            repair.adopt(replace(repair.plan, problem=grown), helped, TotalStatus.MET)
        repair.note_extremes(limit)

    def _nearest(self, area: int) -> Ints:
        """The units of other areas in the region that `area` may borrow, the nearest first."""
        region = self._region[area]
        start, stop = np.searchsorted(self._queue_region, [region, region + 1])
        before, after = start + np.searchsorted(self._queue_area[start:stop], [area, area + 1])
        reach = _NEAREST_CANDIDATES // 2
        places = np.r_[max(start, before - reach) : before, after : min(stop, after + reach)]
        distance = np.abs(self._queue_area[places] - area)
        return np.asarray(self._queue[places[np.argsort(distance, kind="stable")]])

    def _candidates(self, areas: Ints, repair: Repair) -> _Candidates:
        builder, encoded = self._builder, repair.encoded
        nearest = [self._nearest(area) for area in areas]
        unit, area = np.concatenate(nearest), np.repeat(areas, [len(units) for units in nearest])
        sizes, copies = self._rows.counts[unit], np.arange(len(unit))
        rows = self._rows.of(unit)
        everyone = CountedRows(rows, np.repeat(copies, sizes), np.repeat(area, sizes))
        households = CountedRows(builder.units.first[unit], copies, area)
        incidence = builder.incidence_for(everyone, households, len(unit))
        # A donor may bring nobody whom the area's totals do not provide for.
        zero = (encoded.problem.targets == 0) & ~encoded.controls.is_ratio
        barred = incidence.counts @ zero.astype(float) != 0
        for margin, lost in zip(encoded.controls.margins, incidence.uncovered, strict=True):
            barred[lost] |= not margin.partial
        kept = np.flatnonzero(~barred)
        incidence = incidence.take(kept)
        mixed = add_columns(encoded.controls.matrix(incidence), repair.plan.mixing)
        bounds = encoded.bounds_in(unit[kept], area[kept])
        lower, upper = bounds.factor_range(pick(encoded.base, unit[kept]))
        return _Candidates(unit[kept], area[kept], incidence, mixed, lower, upper)

    def _choose(
        self,
        problem: Problem,
        controls: Ints,
        offered: _Candidates,
        area: int,
        cap: float,
        repair: Repair,
    ) -> Ints | None:
        """The positions in `offered` that let `area` meet its totals under `cap`, or None."""
        span = np.arange(*np.searchsorted(offered.area, [area, area + 1]))
        problem = as_one_area(problem, np.arange(problem.n_controls))
        rows, base = offered.rows[span][:, controls], repair.encoded.base[offered.unit[span]]
        lower, upper = offered.lower[span], offered.upper[span]
        both = problem.adding_units(rows, base, lower, upper, np.zeros(len(span), np.intp))
        if (both.lower > cap).any():
            return None
        both = replace(both, upper=np.minimum(both.upper, cap))
        donors = choose_donors(both, problem.n_units, repair.method.aim)
        return None if donors is None else span[donors]

    def _add(self, problem: Problem, offered: _Candidates, taken: Ints, repair: Repair) -> Problem:
        """The problem with the `taken` candidates, which are also noted in `repair`."""
        if not len(taken):
            return problem
        unit, area, encoded = offered.unit[taken], offered.area[taken], repair.encoded
        repair.donors.append(Donors(unit, area, offered.incidence.take(taken)))
        lower, upper = offered.lower[taken], offered.upper[taken]
        grown = problem.adding_units(offered.rows[taken], encoded.base[unit], lower, upper, area)
        return replace(grown, scale=np.concatenate([problem.scale, encoded.scale[unit]]))
