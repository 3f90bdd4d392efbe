"""The `.calib` methods of a Dask DataFrame: signatures and documentation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import TypeAlias, TypedDict, Unpack

import dask.dataframe as dd
import pandas as pd

from pdcalib.accessor.base import packed, refer_to_fit
from pdcalib.allocation.allocate import AllocateArguments, AllocateKeywords
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.source import Column, Columns
from pdcalib.distributed import publishing
from pdcalib.distributed.allocation import DaskAllocation, allocate_lazily
from pdcalib.distributed.calibration import DaskCalibration, base_weights
from pdcalib.distributed.partitioned_fit import PartitionedFit
from pdcalib.fitting.options import AreaKeywords, FitArguments
from pdcalib.margins.kinds import Margins
from pdcalib.public_use.sample import DrawArguments, SampleMethod, SampleSize
from pdcalib.tabulation.crosstab import CrosstabArguments, Normalize, TableStat

DaskMargins: TypeAlias = Margins | dd.DataFrame | dd.Series


class LayoutKeywords(TypedDict, total=False):
    margins: bool
    margins_name: Hashable
    normalize: Normalize
    dropna: bool
    as_missing: AsMissing
    round_to: float | None
    rng: Seed


@dataclass(frozen=True)
class DaskDiagnosis:
    """The result of `ddf.calib.diagnose`.

    `areas` is a Dask DataFrame: a lazy row per area, with the area columns and `status`.
    """

    areas: dd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether every area can get weights. This computes."""
        return not self.areas["status"].isin(["infeasible", "inconsistent"]).any().compute()


def _as_weight(weight: Hashable | dd.Series | DaskCalibration) -> Hashable | dd.Series:
    return weight.weights if isinstance(weight, DaskCalibration) else weight


def _refer_to_pandas(method: str, keyword: str) -> str:
    """A sentence that says so if `keyword`, which `method` lacks, is for pandas alone, or ""."""
    advice = refer_to_fit(method, keyword)
    if method == "crosstab" and keyword in {field.name for field in fields(CrosstabArguments)}:
        advice = "That is an option of df.calib.crosstab on a pandas frame."
    return advice and f"It cannot be used on Dask. {advice}"


@checked("ddf.calib", _refer_to_pandas)
class DaskCalibAccessor:
    """The methods of `ddf.calib`. Arguments are those of pandas, with columns given by name.

    Examples
    --------
    >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
    >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
    >>> ddf = dd.from_pandas(df, npartitions=2)
    >>> ddf.calib.crosstab("sex", "area")
    area    x    y
    sex
    F     1.0  1.0
    M     1.0  1.0
    """

    def __init__(self, frame: dd.DataFrame) -> None:
        self._frame = frame

    def rake(
        self,
        totals: DaskMargins = None,
        *,
        by: Columns | None = None,
        shuffle: bool = True,
        **options: Unpack[AreaKeywords],
    ) -> dd.Series:
        """Lazy weights, on the rows' own index labels and partitions, equal to those of pandas.

        Parameters
        ----------
        totals : margins
            As in pandas. They may also be a Dask frame of class columns and `total`.
        by : column or list of columns
            The areas, which are fitted in parallel.
        shuffle : bool
            By default rows may come in any order, and are moved to their area and back. False
            saves that work where each partition holds whole areas, and any Dask totals are
            partitioned alike. Both are checked.
        **options
            As in pandas: `household`, `household_totals`, `weight`, `distance`, `bounds`,
            `weight_bounds`, `trim`, `on_infeasible`, `vacant`, `scale`, `person_weighted`,
            `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`, `progress`, `schema` and
            `as_missing`.

        Notes
        -----
        Totals of regions that are too large for one partition are settled during this call, in
        a few passes over the file.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> totals = df.assign(total=[3, 2, 5, 4])
        >>> ddf.calib.rake(totals, by="area").compute().round(1).tolist()
        [3.0, 2.0, 5.0, 4.0]
        """
        arguments = FitArguments(totals=totals, by=by, **options)
        return PartitionedFit(self._frame, arguments, shuffle).weights()

    def fit(
        self,
        totals: DaskMargins = None,
        *,
        by: Columns | None = None,
        shuffle: bool = True,
        **options: Unpack[AreaKeywords],
    ) -> DaskCalibration:
        """The lazy weights of `rake`, with what became of each area and each total.

        Parameters
        ----------
        totals, by, shuffle
            As in `rake`.
        **options
            As in pandas: `household`, `household_totals`, `weight`, `distance`, `bounds`,
            `weight_bounds`, `trim`, `on_infeasible`, `vacant`, `scale`, `person_weighted`,
            `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`, `progress`, `schema` and
            `as_missing`.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import pdcalib.distributed
        >>> town = pdcalib.datasets.town()
        >>> ddf = dd.from_pandas(town.persons, npartitions=2)
        >>> fit = ddf.calib.fit(town.person_totals("block", "sex"), household="hh", by="block")
        >>> fit.controls.status.unique().compute().tolist()
        ['met']
        """
        arguments = FitArguments(totals=totals, by=by, **options)
        return DaskCalibration(PartitionedFit(self._frame, arguments, shuffle))

    def assign_weights(
        self,
        totals: DaskMargins = None,
        *,
        name: str = "weight",
        by: Columns | None = None,
        shuffle: bool = True,
        **options: Unpack[AreaKeywords],
    ) -> dd.DataFrame:
        """The frame with the result of `rake` as column `name`. This is safe after any step.

        Parameters
        ----------
        totals, by, shuffle
            As in `rake`.
        **options
            As in pandas: `household`, `household_totals`, `weight`, `distance`, `bounds`,
            `weight_bounds`, `trim`, `on_infeasible`, `vacant`, `scale`, `person_weighted`,
            `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`, `progress`, `schema` and
            `as_missing`.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> totals = df.assign(total=[3, 2, 5, 4])
        >>> ddf.calib.assign_weights(totals, by="area").compute().round(1)
          area sex  weight
        0    x   F     3.0
        1    x   M     2.0
        2    y   F     5.0
        3    y   M     4.0
        """
        arguments = FitArguments(totals=totals, by=by, **options)
        frame: dd.DataFrame = PartitionedFit(self._frame, arguments, shuffle).assigned(name)
        return frame

    def diagnose(
        self,
        totals: DaskMargins = None,
        *,
        by: Columns | None = None,
        shuffle: bool = True,
        **options: Unpack[AreaKeywords],
    ) -> DaskDiagnosis:
        """The status of every area. For the conflicts, give the failing areas to pandas.

        Parameters
        ----------
        totals, by, shuffle
            As in `rake`.
        **options
            As in pandas: `household`, `household_totals`, `weight`, `distance`, `bounds`,
            `weight_bounds`, `trim`, `on_infeasible`, `vacant`, `scale`, `person_weighted`,
            `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`, `progress`, `schema` and
            `as_missing`.

        Returns
        -------
        DaskDiagnosis
            Its `areas` is a lazy frame with each area's `status`, and `ok` says whether all can
            get weights.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> totals = df.assign(total=[3, 2, 5, 4])
        >>> ddf.calib.diagnose(totals, by="area").ok
        True
        """
        arguments = FitArguments(totals=totals, by=by, **options)
        fit = PartitionedFit(self._frame, arguments, shuffle, may_span=False)
        return DaskDiagnosis(fit.statuses())

    def allocate(
        self,
        totals: DaskMargins = None,
        *,
        zones: pd.DataFrame,
        match: Columns | None = None,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        **options: Unpack[AllocateKeywords],
    ) -> DaskAllocation:
        """A lazy allocation to zones. Seed regions that share no total go to separate tasks.

        Parameters
        ----------
        totals, zones, match
            As in pandas. `zones` is a pandas frame, and the totals are held in memory.
        household, household_totals, weight
            As in pandas.
        **options
            As in pandas: `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `bounding`, `solver`, `tol`, `max_iter`, `n_jobs`,
            `progress` and `schema`.

        Returns
        -------
        DaskAllocation
            It has the `areas` and `synthesize` of an `Allocation`, both lazy.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> zones = pd.DataFrame({"area": list("xy")}, pd.Index([1, 2], name="zone"))
        >>> spread = ddf.calib.allocate(pd.Series([4, 6], zones.index), zones=zones, match="area")
        >>> len(spread.synthesize(rng=0))
        10
        """
        arguments = packed(AllocateArguments, locals(), options)
        return allocate_lazily(self._frame, arguments)

    def crosstab(
        self,
        index: Columns,
        columns: Columns | None = None,
        *,
        weight: Hashable | dd.Series | DaskCalibration = None,
        values: Hashable = None,
        stat: TableStat = "total",
        household: Columns | None = None,
        skipna: bool = False,
        **options: Unpack[LayoutKeywords],
    ) -> pd.DataFrame:
        """A weighted table, computed at once. It has no standard errors.

        Parameters
        ----------
        index, columns, weight, values, stat, household, skipna
            As in pandas.
        **options
            As in pandas: `margins`, `margins_name`, `normalize`, `dropna`, `as_missing`,
            `round_to` and `rng`.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> totals = df.assign(total=[3, 2, 5, 4])
        >>> ddf.calib.crosstab("sex", weight=ddf.calib.fit(totals, by="area")).round(1)
             total
        sex
        F      8.0
        M      6.0
        """
        weight = _as_weight(weight)
        return publishing.crosstab(self._frame, packed(CrosstabArguments, locals(), options))

    def sample(
        self,
        n: SampleSize | None = None,
        *,
        strata: Columns | None = None,
        frac: float | None = None,
        weight: Hashable | dd.Series | DaskCalibration = None,
        base: Hashable = None,
        household: Columns | None = None,
        sort_by: Columns | None = None,
        method: SampleMethod = "systematic",
        balance_on: Columns | None = None,
        rng: Seed = None,
    ) -> dd.DataFrame:
        """A lazy stratified sample. The draw differs from that of pandas, but not by partition.

        Parameters
        ----------
        n, strata, frac, weight, base, household, sort_by, method, balance_on, rng
            As in pandas.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, pdcalib.distributed
        >>> df = pd.DataFrame({"area": list("xxyy"), "sex": list("FMFM")})
        >>> ddf = dd.from_pandas(df, npartitions=2)
        >>> ddf.calib.sample(1, strata="area", rng=0).compute()["sample_weight"].tolist()
        [2.0, 2.0]
        """
        if base is None and isinstance(weight, DaskCalibration):
            base = base_weights(weight, self._frame)
        weight = _as_weight(weight)
        drawn: dd.DataFrame = publishing.sample(self._frame, packed(DrawArguments, locals()))
        return drawn
