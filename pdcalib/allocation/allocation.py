"""The result of `allocate`."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Literal, overload

import numpy as np
import pandas as pd

from pdcalib.allocation import describing
from pdcalib.allocation.estimates import estimate
from pdcalib.allocation.fitting import FittedZones
from pdcalib.allocation.seed import Sources
from pdcalib.allocation.synthesis import Synthesis
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.arrays import MAX_DENSE_CELLS, Grouped, Seed
from pdcalib.columns.codes import label_order
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError
from pdcalib.estimation.estimands import EstimateArguments, PlainStat
from pdcalib.files import TextFile, save_page
from pdcalib.parallel import Workers
from pdcalib.report.plots import plot_fit
from pdcalib.report.summary import Summary, report_page
from pdcalib.results.unsaved import NotSaved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@checked(seed=forms.optional(forms.FRAME))
class Allocation(NotSaved):
    """The result of `seed.calib.allocate`. Its frames are built on first use.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
    >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
    >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
    >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
    >>> spread.areas[["status", "sum_weights"]].round(1)
         status  sum_weights
    zone
    east     ok          3.0
    west     ok          2.0
    """

    _instead = "Write its `.weights` or `.synthesize()` with pandas."

    def __init__(
        self, fitted: FittedZones, sources: Sources, method: str, workers: Workers
    ) -> None:
        self._fitted, self._sources = fitted, sources
        self._method, self._workers = method, workers

    @cached_property
    def weights(self) -> pd.DataFrame:
        """A row per household of the seed, and a column per zone, both sorted by id.

        Without `household=`, the rows are the seed's.
        """
        spread, units = self._fitted.spread, self._sources.units
        seed, zones = spread.seed, spread.controls.areas.index()
        if units.size * len(zones) > MAX_DENSE_CELLS:
            raise InputError(
                f"The weights would have {units.size:,} rows and {len(zones):,} columns. "
                "estimate and synthesize do without them; or allocate fewer zones at a time."
            )
        shares, order = seed.shares(units.size)[:, units.order], label_order(zones)
        weights, regions = np.zeros((len(zones), units.size)), len(seed.type_starts) - 1
        by_region = Grouped(np.where(spread.scale > 0, seed.region, regions)[order], regions + 1)
        for region in range(regions):
            in_region = shares[slice(*seed.type_starts[region : region + 2])].tocoo()
            for column in by_region.of(np.array([region])):
                cells = spread.cell_starts[order[column]] + in_region.row
                weights[column, in_region.col] = self._fitted.weights[cells] * in_region.data
        return pd.DataFrame(weights.T, units.index()[units.order], zones[order], copy=False)

    @cached_property
    def controls(self) -> pd.DataFrame:
        """A row per total, as for a `Calibration`. `before` is under the scaled base weights."""
        return self._fitted.controls_table.frame()

    @cached_property
    def areas(self) -> pd.DataFrame:
        """A row per zone: `status`, `max_gap`, `sum_weights`, the range of factors and `remedy`.

        `scale` is what the base weights were multiplied by to suit the zone, and `n_effective`
        is Kish's effective number of seed households in it.
        """
        return self._fitted.areas()

    def estimate(
        self,
        values: Column | None = None,
        *,
        stat: PlainStat = "total",
        by: Columns | None = None,
        household: Columns | None = None,
        denominator: Column | None = None,
        q: float | None = None,
        skipna: bool = False,
        seed: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """A figure for each zone, in the column `estimate`. It has no standard error.

        Parameters
        ----------
        values, stat, household, denominator, q, skipna
            As in `df.calib.estimate` on the seed: rows are counted, unless `household` is given.
        by : column or list of columns, optional
            Of `zones`, of the seed, or of both; by default the zone's id. A share is taken within
            the columns of `zones`.
        seed : DataFrame, optional
            The seed as it is now, with columns added by any merge or sort. Its rows are recognised
            as those of a `Calibration` are. A Series, by contrast, is aligned by its labels.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.estimate("income", stat="mean").round(1)
              estimate
        zone
        east      50.0
        west      45.0
        """
        arguments = EstimateArguments(
            values=values,
            stat=stat,
            by=by,
            household=household,
            denominator=denominator,
            q=q,
            skipna=skipna,
        )
        return estimate(self._fitted, self._sources, arguments, seed)

    @overload
    def synthesize(
        self, *, rng: Seed = None, return_misses: Literal[False] = False
    ) -> pd.DataFrame: ...

    @overload
    def synthesize(
        self, *, rng: Seed = None, return_misses: Literal[True]
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    def synthesize(
        self, *, rng: Seed = None, return_misses: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Whole households: copies of seed rows, with the zones' columns and a new id.

        A zone's count of households is kept, and the search for the other totals is that of
        `integer_weights(method="closest")`.

        Parameters
        ----------
        rng : int or Generator, optional
            The same seed gives the same result.
        return_misses : bool
            Also return a row per total, with its `target`, its `fitted` value, its `synthetic`
            value and the `miss`, which is that less the target.

        Returns
        -------
        DataFrame
            The columns of `zones`, `synthetic_household`, then those of the seed, on a new index.
            A seed column that is named like one of the others gets the suffix `_original`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.synthesize(rng=0)
           zone  synthetic_household tenure  income
        0  east                    0   rent      30
        1  east                    1    own      60
        2  east                    2    own      60
        3  west                    3   rent      30
        4  west                    4    own      60
        """
        synthesis = Synthesis(self._fitted, self._sources, self._workers, rng)
        people = synthesis.people(self._sources)
        return (people, synthesis.misses()) if return_misses else people

    def summary(self) -> Summary:
        """A summary as for a `Calibration`, with each household's weights summed over the zones.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.summary().totals.round(1)
           zone  margin level  target  before  after status
        0  east  tenure   own     2.0     1.5    2.0    met
        1  east  tenure  rent     1.0     1.5    1.0    met
        2  west  tenure   own     1.0     1.0    1.0    met
        3  west  tenure  rent     1.0     1.0    1.0    met
        """
        return describing.summarise(self._fitted, self._sources, self._method)

    def plot(self) -> Figure:
        """A matplotlib figure of fitted against target totals, and of the factors.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.plot().savefig("zones.png")
        """
        return plot_fit(describing.plot_data(self._fitted, self._sources))

    def to_html(self, path: TextFile | None = None) -> str | None:
        """Write a self-contained report, or return it as text if there is no `path`.

        `path` is the name of a file, or a buffer. If the write fails, an existing file stays whole.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> seed = pd.DataFrame({"tenure": ["own", "rent"], "income": [60, 30]})
        >>> zones = pd.DataFrame(index=pd.Index(["east", "west"], name="zone"))
        >>> homes = pd.DataFrame({"own": [2, 1], "rent": [1, 1]}, zones.index)
        >>> spread = seed.calib.allocate(homes.rename_axis(columns="tenure"), zones=zones)
        >>> spread.to_html("zones.html")
        """
        page = report_page(self.summary(), describing.plot_data(self._fitted, self._sources))
        return save_page(page, path)

    def __repr__(self) -> str:
        return describing.card(self._fitted, self._sources, self._method).text()

    def _repr_html_(self) -> str:
        return describing.card(self._fitted, self._sources, self._method).html()
