"""A public-use file, with its codebook and its report of risk."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pdcalib.errors import plural
from pdcalib.report.display import Card
from pdcalib.variance.replication.replicates import Replicates


@dataclass(frozen=True, repr=False, eq=False)
class PublicUseFile:
    """The result of `df.calib.public_use`. Publish `data` and `codebook`, but not `risk`.

    Attributes
    ----------
    data : DataFrame
        New ids in random order, the kept columns, `weight`, `inverse_factor` and the replicates.
    replicates : Replicates or None
        For estimates on `data`.
    codebook : DataFrame
        A row per column: its `type`, `values`, the count of `missing` ones, and a `description`.
    risk : DataFrame
        A row per `finding`, with its `column`, a `detail` and a `figure`.

    Examples
    --------
    >>> import pdcalib
    >>> df = pdcalib.datasets.town().persons
    >>> release = df.calib.public_use(frac=0.1, household="hh", keep=["sex"], replicates=4, rng=0)
    >>> list(release.data.columns)
    ['hh', 'sex', 'weight', 'inverse_factor', 'rep1', 'rep2', 'rep3', 'rep4']
    """

    data: pd.DataFrame
    replicates: Replicates | None
    codebook: pd.DataFrame
    risk: pd.DataFrame

    def _card(self) -> Card:
        found = dict(list(self.risk.groupby("finding")))
        ids = self.data.iloc[:, 0]
        facts = {"Columns": f"{self.data.shape[1]:,}", "Ids": f"{ids.nunique():,}"}
        facts["Small classes"] = f"{len(found.get('small class', ())):,}"
        if "linkage" in found and found["linkage"].figure.notna().any():
            worst = found["linkage"].loc[found["linkage"].figure.idxmax()]
            facts["Worst linkage"] = f"{worst.figure:.1f}, of {worst.detail} by {worst.column}"
        return Card(f"Public-use file of {plural(len(ids), 'row')}", facts, [])

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()
