"""The kinds of margin that users write."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from pdcalib.arguments.calls import checked_constructor
from pdcalib.margins.reference_surveys import Estimated

PlainMargin: TypeAlias = float | Mapping[Any, Any] | pd.Series | pd.DataFrame
Missing = Literal["raise", "keep", "free"]
Amounts: TypeAlias = Hashable | pd.Series | Sequence[Hashable] | Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Margin:
    """The options that every kind of margin takes."""

    _: KW_ONLY
    name: str | None = None
    priority: float | None = None
    se: PlainMargin | None = None
    partial: bool = False
    within: float | None = None
    # Set by `df.calib.totals`.
    _estimated: Estimated | None = field(default=None, repr=False)


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Totals(Margin):
    """Counts, or totals of a numeric column, overall or by class.

    Parameters
    ----------
    x : number, dict, Series or DataFrame
        The totals, in any plain form.
    of : column, list of columns or dict, optional
        The numeric column that is totalled. By default rows are counted. For a wide table with
        several totals in each row, list its columns, or map each to what it totals. `se` may then
        be a table of the same shape.
    name : str, optional
        What results and errors call this margin.
    priority : number, optional
        Remedies keep higher priorities longer. The default ranks as 0, and among equals
        household totals come first, then the order given.
    se : number, or the same form as `x`, optional
        Standard errors, in the units of `x`. They make the totals soft; 0 keeps one exact.
    partial : bool
        Leave classes that are not listed free. Otherwise they are an error.
    within : float, optional
        Any value within this share of the target will do: 0.02 for 2%.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> weights = df.calib.rake([100, pdcalib.Totals(4000, of="age")])
    >>> round(float(weights.sum())), round(float(weights @ df["age"]))
    (100, 4000)
    """

    x: PlainMargin
    _: KW_ONLY
    of: Amounts = None


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Means(Margin):
    """Means of the numeric column `of`, overall or by class, within each area.

    Parameters
    ----------
    x, of, name, priority, se, partial, within
        As in `Totals`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> df.calib.rake([100, pdcalib.Means(40, of="age")], distance="linear").round(1).tolist()
    [40.0, 30.0, 20.0, 10.0]
    """

    x: PlainMargin
    _: KW_ONLY
    of: Amounts = None


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Shares(Margin):
    """Proportions or percentages by class, within each area.

    They must sum to 1 or 100 within 2.5%, and are then scaled to do so exactly. The overall
    level comes from a count among the other margins, else from the base weights. Shares of the
    `by` columns alone are of the whole file.
    `x` may also be margins from `df.calib.totals`, whose counts become shares with their errors.

    Parameters
    ----------
    x, name, priority, se, partial, within
        As in `Totals`.
    missing : {"raise", "keep", "free"}
        With "keep" or "free", the shares are of those who answered. Rows whose class is missing
        keep their share of the weight, or get what the other margins give them.
    normalize : bool
        Divide the values by their sum, whatever it is, as for counts of another population.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> df.calib.rake(pdcalib.Shares({"sex": {"F": 60, "M": 40}})).round(2).tolist()
    [0.8, 0.8, 0.8, 1.6]
    """

    x: PlainMargin | Margin | list[Margin]
    _: KW_ONLY
    missing: Missing = "raise"
    normalize: bool = False


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Factors(Margin):
    """Targets given as multiples of the base-weighted count, within each area.

    An undercount of 5% is a factor of 1.05.

    Parameters
    ----------
    x, of, name, priority, se, partial, within
        As in `Totals`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> df.calib.rake(pdcalib.Factors({"sex": {"F": 1.02, "M": 1.05}})).round(2).tolist()
    [1.02, 1.02, 1.02, 1.05]
    """

    x: PlainMargin
    _: KW_ONLY
    of: Amounts = None


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Agree(Margin):
    """Surveys stacked in one frame give equal totals (Zieschang 1990, section 3.4).

    Parameters
    ----------
    survey : column
        Says which survey each row belongs to.
    on : column or list of columns
        The surveys agree on the count of every class of each column; a tuple of columns is
        their cross-classification. A numeric column is totalled instead, unless it holds at
        most 20 distinct whole numbers, which are taken for class codes. Up to 100 bring a warning.
    of : column or list of columns, optional
        Numeric columns to total, whatever values they hold.
    name, priority, partial, se
        As in `Totals`, with one number as `se`. `within` is refused, as there is no target.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"survey": list("AAABBB"), "sex": list("FFMFMM")})
    >>> df["w"] = df.calib.rake(pdcalib.Agree("survey", on="sex"), distance="linear")
    >>> df.calib.crosstab("sex", "survey", weight="w").round(2)
    survey     A     B
    sex
    F       1.33  1.33
    M       1.33  1.33
    """

    survey: Hashable | pd.Series
    _: KW_ONLY
    on: Hashable | Sequence[Hashable] = None
    of: Hashable | Sequence[Hashable] = None


Margins: TypeAlias = PlainMargin | Margin | Sequence[PlainMargin | Margin] | None
