"""Drawing public-use samples."""

from __future__ import annotations

import pandas as pd

from pdcalib.accessor.base import FrameMethods, packed
from pdcalib.arrays import Seed
from pdcalib.columns.source import Column, Columns
from pdcalib.public_use.sample import SampleArguments, SampleMethod, SampleSize, sample
from pdcalib.results.weight_argument import Weight, inverse_factor


class SampleMethods(FrameMethods):
    def sample(
        self,
        n: SampleSize | None = None,
        *,
        frac: float | None = None,
        weight: Weight | None = None,
        base: Column | None = None,
        household: Columns | None = None,
        strata: Columns | None = None,
        sort_by: Columns | None = None,
        method: SampleMethod = "systematic",
        balance_on: Columns | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Draw whole households with probability proportional to their weight.

        Parameters
        ----------
        n : int, dict or Series, optional
            Households from each stratum: one number for all, or one each.
        frac : float, optional
            In place of `n`, the share of the weighted total of households.
        weight : column or Calibration, optional
        base : column, optional
            The weights before adjustment: by default those of the Calibration, else 1.
        household, strata : column or list of columns, optional
        sort_by : column or list of columns, optional
            The order of a systematic draw; by default, that of the ids.
        method : {"systematic", "pivotal", "poisson"}
        balance_on : column or list of columns, optional
            Draw by the cube method, so that the sample reproduces the weighted totals of these
            numeric columns and classes, the first ones most closely.
        rng : seed or Generator, optional

        Returns
        -------
        DataFrame
            The drawn rows, with `inclusion_probability`, `sample_weight` (weight / probability)
            and `inverse_factor` (base / weight).
        """
        return sample(self._frame, packed(SampleArguments, locals()))

    def inverse_factor(self, weight: Weight, *, base: Column | None = None) -> pd.Series:
        """Base weight over weight, which undoes the adjustment. Weight 0 gives NaN, and warns."""
        return inverse_factor(self._frame, weight, base)
