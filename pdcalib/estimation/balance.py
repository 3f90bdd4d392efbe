"""How close a sample comes to any margins, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.arrays import Floats, divide, sum_by, sum_inside
from pdcalib.columns.areas import Areas
from pdcalib.columns.labels.spelling import text
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.columns.units import Units
from pdcalib.columns.validation import raise_together
from pdcalib.encoding.binding import BoundMargin, bind_all
from pdcalib.encoding.controls import Controls
from pdcalib.encoding.coverage import uncovered
from pdcalib.encoding.doubtful_totals import warn_if_other_units
from pdcalib.encoding.shares import sets_level
from pdcalib.errors import InputError
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.margins.kinds import Margins
from pdcalib.margins.stated import StatedMargin, read_margins
from pdcalib.report.display import verbatim
from pdcalib.report.plots import BalanceData, plot_fit
from pdcalib.variance.sample_arguments import SampleArguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_DRAWN = 60
_COLUMNS = ["target", "unweighted", "base", "weighted", "smd_before", "smd_after"]


@checked()
@dataclass(frozen=True, repr=False, eq=False)
class Balance:
    """The result of `df.calib.balance`.

    Attributes
    ----------
    table : DataFrame
        A row per total, indexed by any areas, `margin` and `level`. Counts are shown as shares,
        and sums as means: the `target`, and the sample `unweighted`, under its `base` weights and
        `weighted`. `smd_before` and `smd_after` are the last two less the target, in standard
        deviations.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "w": [1, 1, 1, 2]})
    >>> df.calib.balance({"sex": {"F": 50, "M": 50}}, weight="w").table["weighted"].tolist()
    [0.6, 0.4]
    """

    table: pd.DataFrame

    def plot(self) -> Figure:
        """A matplotlib figure of the standardised differences, before and after.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> df = pd.DataFrame({"sex": list("FFFM"), "w": [1, 1, 1, 2]})
        >>> figure = df.calib.balance({"sex": {"F": 50, "M": 50}}, weight="w").plot()
        """
        table = self.table
        labels = zip(*map(table.index.get_level_values, (-2, -1)), strict=True)
        names = [margin if level == "all" else f"{margin}: {level}" for margin, level in labels]
        row, distinct = pd.factorize(pd.Index(names))
        if len(distinct) > _ROWS_DRAWN:
            row, distinct = pd.factorize(table.index.get_level_values(-2))
        before, after = table["smd_before"].to_numpy(), table["smd_after"].to_numpy()
        return plot_fit(BalanceData(list(map(text, distinct)), row, before, after))

    def __repr__(self) -> str:
        return repr(self.table.round(3) + 0.0)

    def _repr_html_(self) -> str:
        return verbatim((self.table.round(3) + 0.0).to_html(max_rows=60))


def balance(
    frame: pd.DataFrame,
    arguments: SampleArguments,
    totals: Margins,
    household_totals: Margins,
    by: Columns | None,
    base_column: Column | None,
) -> Balance:
    sample = WeightedSample.read(frame, arguments)
    reader, units = sample.reader, sample.units
    final, base = sample.weights, sample.base_weights(base_column, of_design=True)
    reader.check()
    reader.excuse(final == 0)
    areas = Areas(reader, units, by)
    stated = read_margins(reader, household_totals, households=True)
    stated += read_margins(reader, totals, households=False)
    if any(margin.kind == "agree" for margin in stated):
        raise InputError("Agree has no target to compare with. Use df.calib.compare.")
    # Blanks are set aside below, for every kind of margin.
    stated = [replace(margin, missing="raise") for margin in stated]
    stated, margins = bind_all(stated, reader, areas, units.noun)
    reader.check()
    reader.warn_of_unused_answers()
    if not margins:
        raise InputError("Give totals, household_totals, or both.")
    warn_if_other_units(reader, units, stated, margins)
    comparison = _MarginComparison(reader, units, areas, margins, base, final)
    figures = [comparison.figures(*pair) for pair in zip(stated, margins, strict=True)]
    index = pd.MultiIndex.from_frame(Controls(margins, areas.each()).labels())
    table = pd.DataFrame(np.hstack(figures).T, index, _COLUMNS)
    # An overall count is all of itself.
    telling = [bool(margin.variables) or margin.of is not None for margin in margins]
    return Balance(table[np.repeat(telling, [margin.size for margin in margins])])


@dataclass(frozen=True)
class _MarginComparison:
    """A sample, with `base` and `final` weights by row, beside the margins that it should meet."""

    reader: Reader
    units: Units
    areas: Areas
    margins: list[BoundMargin]
    base: Floats
    final: Floats

    def figures(self, stated: StatedMargin, margin: BoundMargin) -> Floats:
        """The figures (columns of the table, totals), over rows with a weight and an answer."""
        reader = self.reader
        columns = [reader.coded(name, "totals") for name in margin.variables]
        control = margin.find([column.codes for column in columns], self.areas.of_row)
        member = self.units.is_first if margin.households else np.ones(reader.length, bool)
        is_count = margin.of is None
        values = np.ones(reader.length) if is_count else reader.floats(stated.amounts, "of")
        blank = np.isnan(values)
        for column in columns:
            blank |= (column.codes == column.missing) & (control < 0)
        counted, values = member & (self.final != 0) & ~blank, np.nan_to_num(values)
        if (lost := counted & (control < 0)).any() and not margin.partial:
            breaches = uncovered(reader, stated, margin, lost, room=True)
            raise_together([breach.error() for breach in breaches])
        region = margin.regions.of_area[self.areas.of_row]

        def in_class(terms: Floats) -> Floats:
            return sum_inside(control, terms, margin.size)

        def in_region(terms: Floats) -> Floats:
            return sum_by(region, terms, margin.regions.size)[margin.region]

        whole = in_class if margin.kind == "mean" else in_region

        def mean(terms: Floats, weights: Floats | float) -> Floats:
            return divide(in_class(terms * weights * counted), whole(1.0 * weights * counted))

        def variance_about(centre: Floats) -> Floats:
            """The variance under the base weights. Rows of other classes count as 0."""
            weights, rows = self.base * counted, 1.0 * counted
            inside = mean((values - np.append(centre, 0)[control]) ** 2, self.base)
            # Whether there are any is counted, as a large centre would magnify rounding error.
            others = (whole(rows) > in_class(rows)) * (
                1 - divide(in_class(weights), whole(weights))
            )
            return np.asarray(inside + others * centre**2)

        target = margin.values
        if margin.kind == "factor":
            target = target * in_class(values * self.base * member)
        if margin.kind in ("total", "factor"):
            if sets_level(margin) and margin.variables:
                population = sum_by(margin.region, target, margin.regions.size)[margin.region]
            else:
                population = self._population(margin, in_region(self.final * member))
            target = divide(target, population)
        unweighted, before, after = (mean(values, w) for w in (1.0, self.base, self.final))
        variance = target * (1 - target) if is_count else variance_about(before)
        spread = np.sqrt(np.maximum(variance, 0))
        differences = (divide(figure - target, spread) for figure in (before, after))
        return np.array([target, unweighted, before, after, *differences])

    def _population(self, margin: BoundMargin, weighted: Floats) -> Floats:
        """The population of each total's region: a count among the margins, or else `weighted`."""
        for other in self.margins:
            alike = other.counts == margin.counts and other.kind == "total" and sets_level(other)
            if alike and other.regions.names == margin.regions.names:
                return sum_by(other.region, other.values, other.regions.size)[margin.region]
        return weighted
