"""The result of `public_use`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError, plural
from pdcalib.exports.setup_lines import Program, setup_lines
from pdcalib.exports.survey import WEIGHT, ExportedSurvey, ReplicateColumns, StageColumns
from pdcalib.exports.writers import FileFormat, FileLabels, export
from pdcalib.files import BinaryFile
from pdcalib.report.display import Card
from pdcalib.variance.replication.replicates import Replicates, weights_of


@checked()
@dataclass(frozen=True, repr=False, eq=False)
class PublicUseFile:
    """The result of `df.calib.public_use`. Publish `data` and `codebook`, but not `risk`.

    Attributes
    ----------
    data : DataFrame
        New ids in random order, the kept columns, `weight`, `inverse_factor`, any sets `weight1`,
        `weight2`, ... from `WeightDraws`, and the replicates.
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
    # What the lines of `setup` must tell readers, and the labels that the call was given.
    _notes: tuple[str, ...] = field(default=(), kw_only=True)
    _labels: FileLabels = field(default=None, kw_only=True)

    def export(
        self,
        path: BinaryFile,
        *,
        keep: Columns | None = None,
        labels: FileLabels = None,
        format: FileFormat | None = None,
    ) -> None:
        """Write `data` for another program, as `Calibration.export` writes a fit.

        Parameters
        ----------
        path : path or binary buffer
            Ending in .csv, .parquet, .dta for Stata or .sav for SPSS.
        keep : column or list of columns, optional
            By default all. The weight and the replicates are always written.
        labels : pyreadstat's metadata, or dict, optional
            By default those that `public_use` was given. Codes that are in no row get no label.
        format : {"csv", "parquet", "dta", "sav"}, optional
            By default the ending of `path` says, and a buffer gets CSV.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> df.calib.public_use(frac=0.1, keep=["sex"], replicates=4, rng=0).export("pums.csv")
        >>> list(pd.read_csv("pums.csv"))
        ['id', 'sex', 'inverse_factor', 'weight', 'rep1', 'rep2', 'rep3', 'rep4']
        """
        survey = self._survey()
        added = [WEIGHT, *(survey.replicates.names if survey.replicates else ())]
        labels = self._labels if labels is None else labels
        export(survey, self.data.drop(columns=added), path, keep, labels, format)

    def setup(self, program: Program) -> str:
        """The lines that declare the design of the file from `export`, and comment on its errors.

        Parameters
        ----------
        program : {"r", "stata", "sas", "python"}
            As in `Calibration.setup`.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> print(df.calib.public_use(frac=0.1, keep=["sex"], rng=0).setup("stata"))
        * The standard errors come from 80 replicates.
        svyset [pweight=weight], jkrweight(rep1-rep80, multiplier(0.05)) vce(jackknife) mse ///
            dof(78)
        <BLANKLINE>
        """
        return setup_lines(self._survey(), program)

    def _survey(self) -> ExportedSurvey:
        data, rule, notes = self.data, self.replicates, list(self._notes)
        names = [] if rule is None else list(weights_of(rule).columns)
        if lost := [name for name in (WEIGHT, *names) if name not in data]:
            raise InputError(f"`data` has lost the column {lost[0]!r}, which the file needs.")
        weights = data[WEIGHT].to_numpy(float)
        if rule is not None:
            scale, df = np.broadcast_to(rule.scale, len(names)), rule.df or len(names) - 1
            columns = ReplicateColumns(
                data[names].to_numpy(float), scale, rule.method, rule.center, df
            )
            return ExportedSurvey(weights, notes, columns, is_public=True)
        design = {"design_stratum": np.ones(len(data), int), "design_psu": data.iloc[:, 0].array}
        stage = StageColumns("design_stratum", "design_psu", None, True, False, "raise")
        design = {name: pd.Series(column) for name, column in design.items()}
        return ExportedSurvey(weights, notes, None, [stage], design, is_public=True)

    def _card(self) -> Card:
        findings = dict(list(self.risk.groupby("finding")))
        ids = self.data.iloc[:, 0]
        facts = {"Columns": f"{self.data.shape[1]:,}", "Ids": f"{ids.nunique():,}"}
        facts["Small classes"] = f"{len(findings.get('small class', ())):,}"
        if "linkage" in findings and findings["linkage"].figure.notna().any():
            worst = findings["linkage"].loc[findings["linkage"].figure.idxmax()]
            facts["Worst linkage"] = f"{worst.figure:.1f}, of {worst.detail} by {worst.column}"
        return Card(f"Public-use file of {plural(len(ids), 'row')}", facts, [])

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()
