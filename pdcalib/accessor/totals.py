"""Preparing totals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.columns.blanks import AsMissing
from pdcalib.columns.source import Column, Columns
from pdcalib.design.sample_design import SampleDesign
from pdcalib.estimation.balance import Balance, balance
from pdcalib.estimation.reference_totals import reference_totals
from pdcalib.estimation.weighted_sample import Weight
from pdcalib.margins.kinds import Margin, Margins, Missing
from pdcalib.totals_files.arguments import FileArguments, Relabelling
from pdcalib.totals_files.formats.sources import File
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.variance.sample_arguments import SampleArguments
from pdcalib.weighting.composition import composition, template


@checked("df.calib", values=forms.ANYTHING)
class TotalsMethods(FrameMethods):
    def composition(
        self, *, household: Columns, classes: Columns, sparse: bool = False
    ) -> pd.DataFrame:
        """Households × classes: how many members each household has in each class that occurs.

        Parameters
        ----------
        household, classes : column or list of columns
            The ids of the households, and the classes whose members are counted.
        sparse : bool
            Return sparse columns, which saves memory where there are many classes.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"hh": [1, 1, 2, 3, 3], "sex": list("FMFFF")})
        >>> df.calib.composition(household="hh", classes="sex")
        sex  F  M
        hh
        1    1  1
        2    1  0
        3    2  0
        """
        return composition(self._frame, household, classes, sparse)

    def template(
        self,
        classes: Columns | None = None,
        *,
        by: Columns | None = None,
        weight: Column | None = None,
        household: Columns | None = None,
    ) -> pd.DataFrame:
        """A frame of totals to fill in: a row per area and class, and the current count as `total`.

        Parameters
        ----------
        classes, by : column or list of columns, optional
            The classes and the areas to list.
        weight : column, optional
            Makes the counts weighted.
        household : column or list of columns, optional
            Count households, for use as `household_totals`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> df.calib.template("sex")
          sex  total
        0   F    3.0
        1   M    1.0
        """
        return template(self._frame, classes, by, weight, household)

    def read_totals(
        self,
        file: File,
        *,
        classes: Mapping[Any, Hashable] | None = None,
        values: Hashable = None,
        where: Mapping[Any, Any] | None = None,
        labels: Mapping[Any, Relabelling] | None = None,
        bands: Hashable | Sequence[Hashable] = None,
        drop_others: bool | None = None,
        scale: float = 1,
        flags: bool = False,
        sheet_name: str | int | Sequence[str | int] | None = None,
        columns: Hashable | Sequence[Hashable] = None,
        shares: bool | None = None,
        amounts: bool | None = None,
        missing: Missing = "raise",
        replace: Mapping[Any, Any] | None = None,
        decimal: str | None = None,
        thousands: str | None = None,
        encoding: str | None = None,
        sep: str | None = None,
    ) -> list[Margin]:
        """Read margins from a CSV or TSV file, a workbook or a DataFrame.

        With `classes`, you say where things are. Without, tables are found by this frame's names
        and labels. A warning says what was left out, and an error names the option to add.

        Parameters
        ----------
        file : path, buffer or DataFrame
            A text file, a workbook, or a table that is already in pandas.
        classes : dict, optional
            For each variable of the frame, where its labels stand: under a heading, or in
            `"column B"`, `"row 8"` or `"sheet"`.
        values : str or number, optional
            The heading of the totals, or `"column B"`. A merged heading takes all its columns.
        where : dict, optional
            The value to keep under a heading, or in a column, a row or the sheets. Those of a list
            are summed.
        labels : dict, optional
            For a variable, a dict from the file's labels to the frame's, or a regular expression
            whose one group picks out the label. Classes that a dict gives one label are summed.
        bands : column or list of columns, optional
            Sum the file's classes into this variable's ranges, which they must tile exactly.
        drop_others : bool, optional
            Leave out the classes that the frame lacks, or if False keep them. By default they are
            an error with `classes` or `bands`, and are otherwise kept.
        scale : number
            What to multiply the numbers by, such as 1000.
        flags : bool
            Read `"47394223 p"` as its number.
        sheet_name : str, int or list, optional
            By default every sheet is read.
        columns : column or list of columns, optional
            The variable whose classes head the columns of a two-way table.
        shares : bool, optional
            Whether the numbers are shares. By default, percent signs, the heading or the sum say.
        amounts : bool, optional
            Whether numbers that are headed by a numeric column of the frame total that column.
        missing : {"raise", "keep", "free"}
            As in `Shares`. Counts of a variable with missing answers then become shares.
        replace : dict, optional
            Cells to read as something else, such as `{"-": 0, "Gender": "sex"}`.
        decimal, thousands, encoding, sep : str, optional
            As in `pd.read_csv`. By default they are worked out.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"age_group": ["18-19", "20+"]})
        >>> office = pd.DataFrame({"age": ["Y18", "Y19", "Y_GE20"], "persons": [11, 12, 700]})
        >>> (ages,) = df.calib.read_totals(office, classes={"age_group": "age"}, bands="age_group")
        >>> ages.x.to_dict()
        {'18-19': 23.0, '20+': 700.0}
        """
        from pdcalib.totals_files.reading import read_totals

        return read_totals(self._frame, file, packed(FileArguments, locals()))

    def totals(
        self,
        classes: Column | Sequence[Columns] | None = None,
        *,
        means: Columns | None = None,
        weight: Weight | None = None,
        household: Columns | None = None,
        by: Columns | None = None,
        design: SampleDesign | None = None,
        replicates: Replicates | None = None,
        census: bool = False,
        as_missing: AsMissing = None,
    ) -> list[Margin]:
        """This frame's weighted margins, to weight another sample to.

        Parameters
        ----------
        classes : list, optional
            A margin for each column, and a crossed one for each list of columns. Missing values
            are a class. By default there is only the overall count.
        means : column or list of columns, optional
            Numeric columns whose means become margins.
        weight : column or Calibration, optional
            The weights. By default every row has weight 1.
        household : column or list of columns, optional
            Count each household once, for use as `household_totals`.
        by : column or list of columns, optional
            Give every margin within these areas.
        design, replicates, census
            How this frame was sampled, as in `estimate`. A fit meets the margins exactly, and
            adds their sampling error to its own. With `weight` but none of these, its estimates
            warn that this error is left out.
        as_missing : list of labels, or dict of them by column, optional
            Answers to count in the missing class, such as `["Refused", 99]`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> census = pd.DataFrame({"sex": ["F"] * 60 + ["M"] * 50})
        >>> poll = pd.DataFrame({"sex": list("FFM")})
        >>> poll.calib.rake(census.calib.totals("sex")).round(1).tolist()
        [30.0, 30.0, 50.0]
        """
        return reference_totals(self._frame, packed(SampleArguments, locals()), classes, means, by)

    def balance(
        self,
        totals: Margins = None,
        *,
        weight: Weight | None = None,
        base: Column | None = None,
        household: Columns | None = None,
        household_totals: Margins = None,
        by: Columns | None = None,
        as_missing: AsMissing = None,
    ) -> Balance:
        """The sample beside any margins, fitted or not, before and after weighting.

        Only rows with a final weight count, and within each margin only those who answered.

        Parameters
        ----------
        weight : column or Calibration, optional
            The final weights.
        base : column, optional
            By default the base weights of the Calibration, or else 1.
        totals, household, household_totals, by, as_missing
            As in `rake`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> sexes = {"sex": {"F": 50, "M": 50}}
        >>> fit = df.calib.fit(pdcalib.Shares(sexes))
        >>> df.calib.balance([sexes, pdcalib.Means({"age": 48})], weight=fit)
                        target  unweighted   base  weighted  smd_before  smd_after
        margin   level
        sex      F         0.5        0.75   0.75       0.5       0.500      0.000
                 M         0.5        0.25   0.25       0.5      -0.500      0.000
        mean age all      48.0       45.00  45.00      50.0      -0.268      0.179
        """
        arguments = packed(SampleArguments, locals())
        return balance(self._frame, arguments, totals, household_totals, by, base)
