"""Making, adjusting and rounding tables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Unpack

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed, refer_to_fit
from pdcalib.arguments.calls import checked
from pdcalib.arrays import Seed
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.filters import Filter
from pdcalib.columns.labels.value_labels import Headings, ValueLabels, apply_labels
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign, SinglePsu
from pdcalib.estimation.estimands import EstimateStat
from pdcalib.estimation.intervals import IntervalName
from pdcalib.estimation.weighted_sample import Weight
from pdcalib.fitting.options import FitArguments, TableKeywords
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.tabulation.crosstab import (
    CrosstabArguments,
    Normalize,
    TableArguments,
    TableStat,
    crosstab,
)
from pdcalib.tabulation.crosstabs import TableColumns, crosstabs
from pdcalib.tabulation.language.language import LanguageChoice
from pdcalib.tabulation.questions.entries import Entries
from pdcalib.tabulation.rounded.round_table import round_table
from pdcalib.tabulation.tabulate.arguments import ShareOf, Shown, TabulateArguments
from pdcalib.tabulation.tabulate.result import PublicationTable
from pdcalib.tabulation.tabulate.significance import Against, Correction
from pdcalib.tabulation.tabulate.suppression import Suppression
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.weighting.tables import (
    AxisTotals,
    Screening,
    TableDistance,
    adjust_table,
    screen_table,
)


@checked("df.calib", refer_to_fit)
class TableMethods(FrameMethods):
    def adjust_table(
        self,
        *,
        rows: AxisTotals | None = None,
        columns: AxisTotals | None = None,
        distance: TableDistance = "raking",
        **options: Unpack[TableKeywords],
    ) -> pd.DataFrame:
        """The closest table with these row and column totals. Zeros stay zero.

        By default this is iterative proportional fitting, which is also called RAS.

        Parameters
        ----------
        rows, columns : Series, dict or list, optional
            Totals in a Series or dict are matched by label, and in a list by position.
        distance : {"raking", "linear", "ml", "chi2"}
            As in `rake`.
        **options
            As in `rake`: `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `bounding`,
            `solver`, `tol`, `max_iter`, `n_jobs` and `progress`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> table = pd.DataFrame([[1, 1], [1, 1]], ["north", "south"], ["own", "rent"])
        >>> table.calib.adjust_table(rows=[60, 40], columns=[70, 30]).round(1)
                own  rent
        north  42.0  18.0
        south  28.0  12.0
        """
        return adjust_table(self._frame, rows, columns, FitArguments(distance=distance, **options))

    def screen_table(self, *, rows: AxisTotals, columns: AxisTotals) -> Screening:
        """Whether the table's zeros let it be adjusted to these totals.

        Parameters
        ----------
        rows, columns : Series, dict or list
            As in `adjust_table`.

        Examples
        --------
        All 60 in the north own their home, so there cannot be only 50 owners.

        >>> import pandas as pd, pdcalib
        >>> table = pd.DataFrame([[1, 0], [1, 1]], ["north", "south"], ["own", "rent"])
        >>> table.calib.screen_table(rows=[60, 40], columns=[70, 30]).feasible
        True
        >>> table.calib.screen_table(rows=[60, 40], columns=[50, 50]).feasible
        False
        """
        return screen_table(self._frame, rows, columns)

    def crosstab(
        self,
        index: Columns,
        columns: Columns | None = None,
        *,
        weight: Weight | WeightDraws | None = None,
        values: Column | None = None,
        stat: TableStat = "total",
        where: Filter | None = None,
        household: Columns | None = None,
        margins: bool = False,
        margins_name: Hashable = "All",
        normalize: Normalize = False,
        round_to: float | None = None,
        rng: Seed = None,
        skipna: bool = False,
        as_missing: AsMissing = None,
        dropna: bool = False,
        se: bool = False,
        census: bool = False,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
    ) -> pd.DataFrame:
        """A weighted table, shaped like `pd.crosstab`. Missing values form a class of their own.

        Parameters
        ----------
        index, columns : column or list of columns
            The classes down the side, and those across the top.
        weight : column, Calibration or WeightDraws, optional
            With draws, each figure is its mean over them.
        values : column, optional
            What to total or average. By default, rows are counted.
        stat : {"total", "mean", "median"}
            What each cell holds. A mean or median needs `values`.
        household : column or list of columns, optional
            Count each household once.
        where : column of True and False, or a function that gives one, optional
            Count only these rows, as in `estimate`.
        margins, margins_name, normalize
            As in `pd.crosstab`.
        round_to : number, optional
            Round to multiples of this, as `round_table` does. 0.01 gives whole percentages.
        rng : seed or Generator, optional
            Makes the rounding unbiased, where otherwise it is the closest.
        skipna : bool
            Leave out rows whose `values` are missing, which otherwise are an error. Without
            `values`, leave out rows whose class is missing.
        as_missing : list of labels, or dict of them by column, optional
            Answers to read as missing, such as `["Refused", 99]`.
        dropna : bool
            Leave out rows whose class is missing, with or without `values`.
        se : bool
            Return the standard error of each figure instead.
        census, replicates, design, strata, psu, single_psu
            For `se`, as in `estimate`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFM"), "vote": ["yes", "no", "no"], "w": [10, 20, 40]})
        >>> df.calib.crosstab("vote", "sex", weight="w", margins=True)
        sex      F     M   All
        vote
        no    20.0  40.0  60.0
        yes   10.0   0.0  10.0
        All   30.0  40.0  70.0
        """
        return crosstab(self._frame, packed(CrosstabArguments, locals()))

    def crosstabs(
        self,
        tables: Sequence[TableColumns],
        *,
        weight: Weight | WeightDraws | None = None,
        values: Column | None = None,
        household: Columns | None = None,
        margins: bool = False,
        margins_name: Hashable = "All",
        round_to: float | None = None,
        skipna: bool = False,
        as_missing: AsMissing = None,
        dropna: bool = False,
    ) -> list[pd.DataFrame]:
        """Several tables of totals, rounded together so that a total is the same in all of them.

        Parameters
        ----------
        tables : list
            For each table, `(index, columns)` or just its index. Either may be a list of columns.
        round_to : number, optional
            Round to multiples of this. Keeping margins close counts for more than keeping cells
            close, whereas `crosstab` counts only cells, so the two may round one table differently.
        weight, values, household, margins, margins_name, skipna, as_missing, dropna
            As in `crosstab`.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> tables = df.calib.crosstabs(
        ...     [("tenure", "sex"), ("tenure", "race")], round_to=5, margins=True
        ... )
        >>> tables[0]["All"].equals(tables[1]["All"])
        True
        """
        return crosstabs(self._frame, tables, packed(TableArguments, locals()))

    def labelled(
        self, labels: ValueLabels, *, not_asked: AsMissing = None, amounts: Columns | None = None
    ) -> pd.DataFrame:
        """A copy in which columns of codes are ordered categoricals of their labels.

        The order is that of the codes, and a code without a label keeps its number.

        Parameters
        ----------
        labels : pyreadstat's metadata, or {column: {code: label}}
            Read the file with `user_missing=True`, so that "Don't know" stays an answer.
        not_asked : list of codes or labels, or dict of them by column, optional
            These become missing. A code of a list stays wherever it may be a real answer, such as
            an age or a point of a scale, and then a warning asks for a dict.
        amounts : column or list of columns, optional
            These stay numbers, although some values have a label, such as "80 or older". Codes
            that the file declares missing become missing in them.

        Examples
        --------
        >>> import pandas as pd
        >>> import pdcalib
        >>> raw = pd.DataFrame({"trust": [1, 2, 3, 9, -1]})
        >>> labels = {"trust": {1: "None", 3: "Full", 9: "Don't know"}}
        >>> raw.calib.labelled(labels, not_asked=[-1]).trust.tolist()
        ['None', 2, 'Full', "Don't know", nan]
        """
        return apply_labels(self._frame, labels, not_asked, amounts)

    def tabulate(
        self,
        index: Entries = None,
        columns: Entries = None,
        *,
        weight: Weight | WeightDraws | None = None,
        stat: EstimateStat = "share",
        values: Column | None = None,
        denominator: Column | None = None,
        q: float | None = None,
        line_by: Columns | None = None,
        normalize: ShareOf = "columns",
        where: Filter | None = None,
        household: Columns | None = None,
        margins: bool = False,
        skipna: bool = False,
        as_missing: AsMissing = None,
        observed: bool = True,
        labels: Headings = None,
        round_to: float | None = None,
        suppress: Suppression = None,
        low_base: int | None = None,
        show: Shown | Sequence[Shown] = ("estimate", "moe"),
        decimals: int | None = None,
        unit: float = 1,
        letters: bool | Correction = False,
        against: Against = "each",
        test: bool = False,
        level: float = 0.95,
        interval: IntervalName | None = None,
        census: bool = False,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        language: LanguageChoice = "en",
        decimal: str | None = None,
        thousands: str | None = None,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
    ) -> PublicationTable:
        """A table to publish: several variables by a banner, with bases and margins of error.

        Parameters
        ----------
        index, columns : list of columns, optional
            The variables stacked down the side, and those set across the top after a column for
            all. A tuple of columns nests them. `Question`, `Grid`, `Numeric` and `AnyOf` may stand
            in place of a column.
        stat : str or function
            Any statistic of `estimate`. Without `values`, shares and totals count the rows.
        values : column, optional
            The numbers that the statistic is of. A mean of True and False is a percentage.
        denominator, q, line_by
            As in `estimate`, with one number as `q`.
        normalize : {"columns", "index", "all"}
            What a share is of: its column, its row, or everyone. With "index", the bases stand at
            the right, and `letters` compare rows.
        margins : bool
            Begin with a row for all.
        skipna : bool
            Missing answers leave their variable's base, and rows with missing `values` leave the
            table. Otherwise the first get a row or column of their own, and the second raise.
        as_missing : list of labels, or dict of them by column, optional
            Answers to read as missing, such as `["Refused", 99]`.
        observed : bool
            If False, categories that nobody chose keep their row or column. `Question` and `Grid`
            have this option for themselves.
        labels : pyreadstat's metadata, or {column: heading}, optional
            What to print in place of the columns' names, which the frames of figures keep. With
            the metadata, codes are printed as their labels, answers can be named by either, and
            codes that the file declares missing are left out of amounts.
        round_to : number, optional
            Round to multiples of this, so that every block still adds up and a total has one value
            throughout. 0.01 gives whole percentages.
        suppress : Suppress or "nchs", optional
            Withhold unreliable figures. "nchs" is the standard of Parker et al. (2017) for shares.
        low_base : int, optional
            Mark the figures whose base has fewer rows, or households, than this.
        show : list of {"estimate", "moe", "se", "ci", "cv", "count", "n", "effective_base"}
            What is printed in each cell. "count" is the weighted count, and the last is a line of
            Kish's effective bases.
        decimals : int, optional
            How many are printed, of a percentage for shares. The figures stay as they are.
        unit : number
            Print amounts and weighted counts, with their errors, in this unit, such as 1000.
        letters : bool, or {"holm", "bonferroni", "none"}
            Mark the columns of the same variable that a cell is significantly above, at 1 - `level`
            with this correction for the number of pairs. True is "holm".
        against : {"each", "rest", "previous"}
            With `letters`, what a cell is tested against: each column of the same variable, the
            rest of the sample, or the column to its left. The last two are marked by arrows.
        test : bool
            Test each block: classes for independence, means for equality, and medians by ranks.
        title, notes : str or, for notes, list of str, optional
            Printed above the table, and below it.
        language : {"en", "fr", "de", "es"}, or dict
            The language of the fixed phrases. A dict gives your own wording for English ones.
        decimal, thousands : str, optional
            The marks in numbers; by default those of the language.
        weight, where, household, level, interval
            As in `estimate`.
        census, replicates, design, strata, psu, single_psu
            How the sample was drawn, as in `estimate`.

        Examples
        --------
        >>> import pdcalib
        >>> town = pdcalib.datasets.town()
        >>> print(town.persons.calib.tabulate("tenure", "sex", psu="hh"))
        Column percentages, with 95% margins of error in percentage points
                                     sex
                         All         F           M
        tenure
          own            62.1% ±1.7  61.6% ±1.9  62.6% ±1.9
          rent           37.9% ±1.7  38.4% ±1.9  37.4% ±1.9
        Weighted base    8,838       4,485       4,353
        Unweighted base  8,838       4,485       4,353
        """
        from pdcalib.tabulation.tabulate.build import tabulate

        return tabulate(self._frame, packed(TabulateArguments, locals()))

    def describe(
        self,
        variables: Entries,
        *,
        by: Columns | None = None,
        weight: Weight | WeightDraws | None = None,
        where: Filter | None = None,
        household: Columns | None = None,
        as_missing: AsMissing = None,
        labels: Headings = None,
        test: bool | None = None,
        decimals: int | None = None,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        language: LanguageChoice = "en",
        decimal: str | None = None,
        thousands: str | None = None,
        census: bool = False,
        replicates: Replicates | None = None,
        design: SampleDesign | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        single_psu: SinglePsu = "raise",
    ) -> PublicationTable:
        """A journal's Table 1: the characteristics of the sample, by group and with p-values.

        Counts are unweighted, and all other figures are weighted. Missing answers are counted, and
        are left out of the rest.

        Parameters
        ----------
        variables : list of columns
            Classes get "n (%)" and amounts "mean (SD)". Fewer than ten distinct whole numbers are
            taken as classes. `Question` makes classes of any column, `Numeric` makes amounts, and
            `Numeric(stats="median")` gives "median (Q1, Q3)".
        by : column or list of columns, optional
            The groups, which get a column each after the one for all.
        test : bool, optional
            Whether to add p-values. By default there are some if there are groups, unless the
            weights are draws or those of a census.
        decimals : int, optional
            How many are printed, of percentages and amounts alike.
        weight, where, household, as_missing, labels, title, notes, language, decimal, thousands
            As in `tabulate`.
        census, replicates, design, strata, psu, single_psu
            How the sample was drawn, as in `estimate`.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> df.calib.describe(["age", "tenure"], by="sex").to_frame().iloc[:, 0].tolist()
        ['39.6 (21.5)', '', '5,488 (62.1%)', '3,350 (37.9%)']
        """
        from pdcalib.tabulation.describe import describe

        keywords = locals() | {"index": variables, "columns": None, "test": False}
        arguments = packed(TabulateArguments, keywords, {"skipna": True, "is_description": True})
        return describe(self._frame, arguments, by, test)

    def round_table(
        self,
        base: float = 1,
        *,
        margins: bool = False,
        margins_name: Hashable = "All",
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Round to multiples of `base` so that the table still adds up (Cox 1987).

        Every cell, margin and subtotal of a nested index goes to one of its two neighbouring
        multiples, and exact multiples stay. The result is the closest such table, or with `rng`
        an unbiased one.

        Parameters
        ----------
        base : number
            Figures become multiples of this.
        margins, margins_name
            Whether to append the margins, and under which label.
        rng : seed or Generator, optional
            With it, the rounding is random and unbiased. Otherwise it is the closest.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> table = pd.DataFrame([[3, 4, 3], [2, 1, 7]])
        >>> table.calib.round_table(5, margins=True)
             0  1   2  All
        0    5  5   0   10
        1    0  0  10   10
        All  5  5  10   20
        """
        return round_table(self._frame, base, margins, margins_name, rng)
