"""Checking the input of a fit without solving it."""

from __future__ import annotations

from typing import Unpack

import pandas as pd
from pandera.pandas import DataFrameSchema

from pdcalib.accessor.base import FrameMethods, packed, refer_to_fit
from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked
from pdcalib.columns.source import Column, Columns
from pdcalib.fitting.options import FitArguments, FitKeywords
from pdcalib.fitting.steps.chain import Steps
from pdcalib.margins.kinds import Margins
from pdcalib.weighting import calibrate


@checked("df.calib", refer_to_fit, steps=forms.ANYTHING)
class ValidationMethods(FrameMethods):
    def validate(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        steps: Steps = None,
        **options: Unpack[FitKeywords],
    ) -> pd.DataFrame:
        """Check the frame, totals and options as `rake` would, and solve nothing.

        Whether the totals can be met is a question for `diagnose`.
        Any `steps` are carried out, since each decides which rows the next must read.

        Parameters
        ----------
        totals, household, household_totals, weight, by, steps
            As in `rake`.
        **options
            As in `rake`: `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `covariance`, `bounding`, `solver`, `tol`, `max_iter`,
            `n_jobs`, `progress`, `schema` and `as_missing`.

        Returns
        -------
        DataFrame
            The frame itself, so that calls chain.

        Raises
        ------
        InputError
            Listing every fault; its `failure_cases` has a row per faulty value.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> df.calib.validate({"sex": {"F": 60, "M": 50}}) is df
        True
        """
        calibrate.validate(self._frame, packed(FitArguments, locals(), options), steps)
        return self._frame

    def schema(
        self,
        totals: Margins = None,
        *,
        household: Columns | None = None,
        household_totals: Margins = None,
        weight: Column | None = None,
        by: Columns | None = None,
        **options: Unpack[FitKeywords],
    ) -> DataFrameSchema:
        """The pandera schema that `rake`, with these arguments, applies to the frame.

        It can validate other frames too. Faults in the totals or options raise here, and so does
        a column that the frame lacks; faulty values in the frame are left for the schema to find.

        Parameters
        ----------
        totals, household, household_totals, weight, by
            As in `rake`.
        **options
            As in `rake`: `distance`, `bounds`, `weight_bounds`, `trim`, `on_infeasible`, `vacant`,
            `scale`, `person_weighted`, `covariance`, `bounding`, `solver`, `tol`, `max_iter`,
            `n_jobs`, `progress`, `schema` and `as_missing`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
        >>> schema = df.calib.schema({"sex": {"F": 60, "M": 50}})
        >>> schema.validate(df.head(2))
          sex  age
        0   F   30
        1   F   40
        """
        return calibrate.schema(self._frame, packed(FitArguments, locals(), options))
