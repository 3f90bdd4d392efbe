"""The statistics of `estimate` that a table takes beyond shares, totals, means and medians."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.errors import InputError
from pdcalib.estimation.statistics.base import DomainStatistic
from pdcalib.estimation.statistics.distribution import PovertyRate
from pdcalib.estimation.statistics.functional import FUNCTIONALS
from pdcalib.estimation.statistics.quantile import Quantile
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.user_function import StatFunction, UserFunction
from pdcalib.tabulation.grid import Members

_QUARTILES = {"q1": 0.25, "q3": 0.75}


@dataclass(frozen=True, kw_only=True)
class StatOptions:
    """What some statistics need besides their values.

    Attributes
    ----------
    incomes, line : for a poverty rate, the values of all rows, and each one's group with a line
    function, frame : the user's statistic, and the rows that it reads
    """

    denominator: Floats | None = None
    q: float = 0.5
    incomes: Floats | None = None
    line: Ints | None = None
    function: StatFunction | None = None
    frame: pd.DataFrame | None = None

    def statistic(
        self, stat: str, cells: Members, values: Floats | None, weights: Floats
    ) -> DomainStatistic:
        """The statistic of these cells, which do not overlap."""
        if stat == "function":
            assert self.function is not None
            function = UserFunction.read(
                self.function, self.frame, cells.codes, cells.size, weights
            )
            if function.labels is not None:
                raise InputError("In a table, the function in stat= must return one number.")
            return function
        assert values is not None
        if stat == "ratio":
            return Ratio(cells.total(values), cells.total(self.denominator))
        if stat == "poverty_rate":
            assert self.incomes is not None
            return PovertyRate(cells.codes, cells.size, self.incomes, self.line)
        if stat in FUNCTIONALS:
            return FUNCTIONALS[stat].of(cells.codes, cells.size, values, weights)
        return Quantile(cells.codes, cells.size, values, _QUARTILES.get(stat, self.q))
