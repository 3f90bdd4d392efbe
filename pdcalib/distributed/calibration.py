"""The result of `ddf.calib.fit`."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.utils import has_known_categories
from dask.delayed import delayed

from pdcalib.distributed.fitted_part import summed_spanning_totals, with_result_columns
from pdcalib.distributed.partitioned_fit import PartitionedFit
from pdcalib.distributed.partitioning.partitions import Lazy, collect
from pdcalib.encoding.controls import area_column_name
from pdcalib.results.unsaved import NotSaved

_AREAS = {"status": str, "iterations": int, "max_gap": float, "units": int, "zero_weights": int}
_AREAS |= dict.fromkeys(["sum_weights", "min_weight", "max_weight", "min_factor"], float)
_AREAS |= {"max_factor": float, "design_effect": float, "remedy": str}
_CONTROLS = {"margin": str, "level": str, "target": float, "before": float, "after": float}
_CONTROLS |= {"status": str}


class DaskCalibration(NotSaved):
    """The lazy result of `ddf.calib.fit`. Pass it as `weight=` to `crosstab` or `sample`.

    Whatever is computed fits the areas anew. `.areas` and `.controls` share that work if they are
    computed together, as by `dask.compute(fit.areas, fit.controls)`.

    Examples
    --------
    >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
    >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
    >>> ddf = dd.from_pandas(df, npartitions=2)
    >>> totals = df.assign(total=[3, 2, 5, 4])
    >>> areas = ddf.calib.fit(totals, by="area").areas.compute()
    >>> areas.set_index("area").sort_index()[["status", "sum_weights"]].round(1)
         status  sum_weights
    area
    x        ok          5.0
    y        ok          9.0
    """

    _instead = "Write its `.roster`, which has the weights, with Dask's to_parquet."

    def __init__(self, fit: PartitionedFit) -> None:
        self._fit = fit

    @cached_property
    def weights(self) -> dd.Series:
        """The lazy weights, as from `ddf.calib.rake`."""
        return self._fit.weights()

    @cached_property
    def roster(self) -> dd.DataFrame:
        """The frame with `weight`, `borrowed` and `unit`, which numbers households, with gaps."""
        roster: dd.DataFrame = self._fit.roster()
        return roster

    @cached_property
    def _tables(self) -> list[Lazy]:
        return self._fit.tables()

    @cached_property
    def areas(self) -> dd.DataFrame:
        """A row per area, in no order. Its columns are the area's, and then those of pandas."""
        return _as_frame([tables.areas for tables in self._tables], self._fit.area_columns, _AREAS)

    @cached_property
    def controls(self) -> dd.DataFrame:
        """A row per total, in no order, as in pandas: with its `status`, if it was given up."""
        parts = [tables.controls for tables in self._tables]
        parts.append(delayed(summed_spanning_totals)([tables.spanning for tables in self._tables]))
        columns = self._fit.region_columns.rename(columns=area_column_name)
        return _as_frame(parts, columns, _CONTROLS)

    def __repr__(self) -> str:
        areas = ", ".join(map(str, self._fit.area_columns))
        return f"DaskCalibration by {areas}: lazy .weights, .areas, .controls and .roster"


def base_weights(fit: DaskCalibration, frame: Lazy) -> Hashable:
    """The name of the fit's base weights in `frame`, or None. A method would be public."""
    return fit._fit.base_in(frame)  # noqa: SLF001


def _as_frame(parts: list[Lazy], areas: pd.DataFrame, others: dict[str, type]) -> dd.DataFrame:
    """The parts as one Dask frame, with the columns of `areas` and then the `others`."""
    meta = with_result_columns(areas, others)
    types: dict[Hashable, Any] = meta.dtypes.to_dict()
    # The totals may list areas that are no category of the frame.
    for name, column in meta.select_dtypes("category").items():
        labels = pd.Series(column.cat.categories).convert_dtypes()
        meta[name] = labels[:0]
        # Dask takes unknown categories for text, which they need not be.
        types[name] = labels.dtype if has_known_categories(column) else object
    conformed = [delayed(_conformed)(part, meta, types) for part in parts]
    frame: dd.DataFrame = collect(conformed, meta)
    return frame


def _conformed(
    part: pd.DataFrame | None, meta: pd.DataFrame, types: dict[Hashable, Any]
) -> pd.DataFrame:
    """The part with the columns of `meta` and these types; no rows if it is None."""
    rows = meta if part is None else part.reindex(columns=meta.columns)
    return rows.astype(types, errors="ignore")
