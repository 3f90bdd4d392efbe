"""The questions that `tabulate` takes in place of a plain column."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import pandas as pd

from pdcalib.arguments.calls import checked_constructor
from pdcalib.columns.filters import Filter
from pdcalib.columns.source import Column

Nets: TypeAlias = Mapping[Any, Mapping[Any, int] | Collection[Hashable] | Hashable]
NumericStat: TypeAlias = Literal["mean", "median", "total", "sd", "q1", "q3"]


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Question:
    """A question with one answer, for `tabulate`. Blanks leave its base, as not asked.

    Parameters
    ----------
    column : column
        The answers.
    name : str, optional
        The heading; by default the name of the column.
    nets : dict, optional
        For each further row, the answers that it adds up; or a dict of their signs, such as
        `{"For": 1, "Against": -1}`, for a difference.
    scores : dict, optional
        A number for each answer, which adds a row for the mean. Other answers leave the mean.
    where : column of True and False, or a function or `pd.col` that gives one, optional
        The filter. Rows that are False or blank leave the base.
    base : str, optional
        Says who is in the base.
    sort : bool
        Put the largest classes first.
    observed : bool
        Leave out the categories that nobody chose.

    Examples
    --------
    >>> import pandas as pd
    >>> from pdcalib import Question
    >>> df = pd.DataFrame({"rating": ["good", "fair", "poor", "poor", None]})
    >>> rating = Question("rating", nets={"Satisfied": ["good", "fair"]})
    >>> print(df.calib.tabulate(rating, census=True))
    Column percentages
                      All
    rating
      fair            25.0%
      good            25.0%
      poor            50.0%
      Net: Satisfied  50.0%
    Base: Those who answered
    Weighted base     4
    Unweighted base   4
    """

    column: Column
    _: KW_ONLY
    name: str | None = None
    nets: Nets | None = None
    scores: Mapping[Any, float] | None = None
    where: Filter | None = None
    base: str | None = None
    sort: bool = False
    observed: bool = False


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Grid:
    """Several items on one scale, for `tabulate`. Each has a base of its own.

    Parameters
    ----------
    items : list of columns, or dict from headings to columns
        The questions that share the scale.
    name : str, optional
        The heading over all items.
    nets, scores, where, base, observed
        As in `Question`, for every item.
    across : bool
        Print a line for each item, with the scale across the top. The grid then stands alone in
        `index`, and the frames of figures keep their usual shape.

    Examples
    --------
    >>> import pandas as pd
    >>> from pdcalib import Grid
    >>> df = pd.DataFrame({"courts": [1, 2, 2, 3], "press": [1, 1, None, None]})
    >>> trust = Grid(["courts", "press"], name="Trust", scores={1: 0, 2: 50, 3: 100})
    >>> df.calib.tabulate(trust, census=True).cells.query("level == 'Mean'").estimate.tolist()
    [50.0, 0.0]
    """

    items: Sequence[Column] | Mapping[Any, Column]
    _: KW_ONLY
    name: str | None = None
    nets: Nets | None = None
    scores: Mapping[Any, float] | None = None
    where: Filter | None = None
    base: str | None = None
    observed: bool = False
    across: bool = False


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Numeric:
    """A question whose answer is a number, for `tabulate`. Blanks leave its base.

    Parameters
    ----------
    column : column
        The numbers.
    stats : list of {"mean", "median", "total", "sd", "q1", "q3"}
        A row for each. The last three are the standard deviation and the quartiles.
    name, where, base
        As in `Question`.

    Examples
    --------
    >>> import pandas as pd
    >>> from pdcalib import Numeric
    >>> df = pd.DataFrame({"age": [20, 30, 70]})
    >>> print(df.calib.tabulate(Numeric("age", stats=["mean", "median"]), census=True))
    Estimates
                     All
    age
      Mean           40
      Median         30
    Weighted base    3
    Unweighted base  3
    """

    column: Column
    _: KW_ONLY
    stats: NumericStat | Sequence[NumericStat] = "mean"
    name: str | None = None
    where: Filter | None = None
    base: str | None = None


@checked_constructor()
@dataclass(frozen=True, eq=False)
class AnyOf:
    """A multiple-choice question, for `tabulate`. Its shares may sum to more than 1.

    Parameters
    ----------
    options : list of columns, dict, DataFrame, or one column
        Columns of True and False, a dict from labels to such columns, or one column of lists.
        A row has no answer if all its columns are blank, or its list is missing.
    name : str, optional
        The heading; by default the name of the column, or those of the columns.
    yes : label or list of labels, optional
        For columns of codes: what stands for True. Every other code is False.
    mentions : bool
        Each column holds one of the answers given, such as the first and second mention.
    own_bases : bool, optional
        What a blank beside other answers means. If True, the item was not asked, and the row
        leaves its base. If False, it was not chosen. By default it is False, with a warning if
        the column has False as well.
    nets : dict, optional
        For each further row, the options of which at least one must be chosen.
    where, base, sort
        As in `Question`.

    Examples
    --------
    >>> import pandas as pd
    >>> from pdcalib import AnyOf
    >>> df = pd.DataFrame({"tea": [1, 2, 2, 2], "cocoa": [1, 2, None, None]})
    >>> likes = AnyOf(["tea", "cocoa"], name="Likes", yes=1, own_bases=True)
    >>> df.calib.tabulate(likes, census=True).cells[["level", "estimate", "n_domain"]]
       level  estimate  n_domain
    0    tea      0.25         4
    1  cocoa      0.50         2
    """

    options: Sequence[Column] | Mapping[Any, Column] | pd.DataFrame | Column
    _: KW_ONLY
    name: str | None = None
    yes: Collection[Hashable] | Hashable | None = None
    mentions: bool = False
    own_bases: bool | None = None
    nets: Nets | None = None
    where: Filter | None = None
    base: str | None = None
    sort: bool = False


AnyQuestion: TypeAlias = Question | Grid | Numeric | AnyOf
