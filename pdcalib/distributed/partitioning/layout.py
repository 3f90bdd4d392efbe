"""Dealing the rows and the totals into matching partitions."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd
from dask.base import compute
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from pdcalib.distributed.partitioning import partitions, routing, shuffling
from pdcalib.distributed.partitioning.partitions import Lazy, Router, pieces
from pdcalib.distributed.partitioning.routing import Names
from pdcalib.distributed.partitioning.sheets import Sheet, spans_areas
from pdcalib.errors import InputError
from pdcalib.margins.kinds import Shares, Totals

# The columns of an area or a region. The whole file is the region with no columns.
Scope = tuple[Hashable, ...]
# The Schur complement of the spanning totals is dense, so they cannot be many.
MAX_SPANNING_TOTALS = 3000


class Layout:
    """Which task gets which rows and which totals.

    Attributes
    ----------
    regional : the columns that vary within no area, among those for which it matters
    wider_columns : those of the regions that have totals; None if all totals are the areas' own
    spanning : the positions of the sheets whose totals span partitions; each gets all their rows
    tables : for each sheet, a lazy frame (or None) per partition
    checks : lazy, or None
        Tasks must wait for this, which fails if `shuffle=False` was promised wrongly.
    """

    def __init__(
        self,
        frame: Lazy,
        by: Names,
        sheets: list[Sheet],
        pools: list[Names],
        shuffle: bool,
        may_span: bool,
    ) -> None:
        self._frame, self._by, self._shuffle = frame, by, shuffle
        self._areas = self._read_areas(sheets, pools)
        scopes = [self._scope(sheet) for sheet in sheets]
        wide = [scope for scope in scopes if scope is not None and scope != tuple(by)]
        self.wider_columns = [name for scope in wide for name in scope] if wide else None
        self.spanning = self._spanning_sheets(sheets, scopes) if may_span and not pools else []
        sheets = list(sheets)
        for position in self.spanning:
            sheets[position], scopes[position] = sheets[position].in_memory(), None
        wider = dict.fromkeys([*(s for s in scopes if s is not None), *map(tuple, pools)])
        regions = [list(scope) for scope in wider if scope != tuple(by)]
        if not shuffle:
            routers = self._routers_in_place([by, *regions], list(zip(sheets, scopes, strict=True)))
        elif self._areas is None:
            routers = {tuple(by): Router(by, frame.npartitions)}
        else:
            routers = routing.linked_routers(self._areas, by, regions or [by], frame.npartitions)
        if self.spanning and not shuffle:
            # Every pass would check them again.
            routers = dict(zip(routers, compute(*routers.values()), strict=True))
        self._router = routers[tuple(by)]
        self.regional = [] if self._areas is None else list(self._areas.columns)
        self.tables = [
            self._cut(sheet, None if scope is None else routers[scope])
            for sheet, scope in zip(sheets, scopes, strict=True)
        ]
        self.checks = None if shuffle or self.spanning else delayed(len)(list(routers.values()))

    def _spanning_sheets(self, sheets: list[Sheet], scopes: list[Scope | None]) -> list[int]:
        """The positions of the sheets whose regions are too wide for one partition.

        The list is empty unless all of them can span: they must be exact, and not too many.
        """
        if self._areas is None or any(sheet.margin.se is not None for sheet in sheets):
            return []
        too_wide = {
            scope
            for scope in set(scopes) - {tuple(self._by)}
            if scope is not None
            and routing.is_too_wide(
                self._areas, list(scope), self._frame.npartitions, self._shuffle
            )
        }
        wide = [position for position, scope in enumerate(scopes) if scope in too_wide]
        margins = [sheets[position].margin for position in wide]
        if not all(isinstance(margin, Totals) and not margin.within for margin in margins):
            return []
        count = sum(1 if sheets[i].rows is None else len(sheets[i].rows) for i in wide)
        return wide if count <= MAX_SPANNING_TOTALS else []

    def deal(self, parts: list[Lazy]) -> list[Lazy]:
        """The rows of each task, from one read of the frame's partitions."""
        meta = make_meta(self._frame)
        return shuffling.regroup(parts, meta, self._router) if self._shuffle else parts

    def _is_local(self, sheet: Sheet) -> bool:
        """Whether each of the sheet's totals belongs to one area."""
        return set(self._by) <= set(sheet.names) and not sheet.is_of_areas(self._by)

    def _read_areas(self, sheets: list[Sheet], pools: list[Names]) -> pd.DataFrame | None:
        """The regions of each area, if anything links areas or speaks of regions."""
        wider = [sheet for sheet in sheets if not self._is_local(sheet)]
        linking = [
            s.names
            for s in wider
            if spans_areas(s.margin)
            or s.is_of_areas(self._by)
            or (isinstance(s.margin, Shares) and s.names[1:])
        ]
        if not linking and not pools:
            return None
        candidates = [name for names in [*linking, *pools] for name in names]
        areas = routing.regional_columns(self._frame, self._by, candidates)
        if varying := [name for pool in pools for name in pool if name not in areas]:
            raise InputError(f"Pool: {varying[0]!r} varies within an area of by={self._by}.")
        return areas

    def _scope(self, sheet: Sheet) -> Scope | None:
        """The columns that a sheet is cut by; None if every partition gets all of it."""
        if self._is_local(sheet):
            return tuple(self._by)
        if sheet.is_of_areas(self._by):
            return ()
        if self._areas is None or not spans_areas(sheet.margin):
            return None
        return tuple(name for name in sheet.names if name in self._areas)

    def _routers_in_place(
        self, regions: list[Names], sheets: list[tuple[Sheet, Scope | None]]
    ) -> dict[Scope, Lazy]:
        """A lazy router for each kind of region, which follows the partitions as they are."""
        routers = {}
        for names in regions:
            cut_alike = [sheet for sheet, scope in sheets if names and scope == tuple(names)]
            lazy = [sheet.rows for sheet in cut_alike if sheet.is_lazy]
            if any(rows.npartitions != self._frame.npartitions for rows in lazy):
                raise InputError(
                    "With shuffle=False, Dask totals need the same partitions as the frame."
                )
            routers[tuple(names)] = routing.router_in_place([self._frame, *lazy], names, self._by)
        return routers

    def _cut(self, sheet: Sheet, router: Lazy) -> list[Lazy]:
        """Each task's rows of the sheet; all of them if there is no `router`."""
        count = self._router.buckets if self._shuffle else self._frame.npartitions
        if sheet.rows is None:
            return [None] * count
        if not sheet.is_lazy:
            whole = delayed(sheet.rows, traverse=False)
        elif router is None or count == 1:
            whole = delayed(pd.concat)(pieces(sheet.rows))
        elif self._shuffle:
            moved = shuffling.regroup(pieces(sheet.rows), make_meta(sheet.rows), router)
            return [delayed(_as_table)(part) for part in moved]
        else:
            return pieces(sheet.rows)
        if router is None:
            return [whole] * count
        return list(delayed(partitions.split, nout=count)(whole, router))


def _as_table(part: pd.DataFrame) -> pd.DataFrame:
    return shuffling.without_stamps(part).reset_index(drop=True)
