"""The remedies that users name in `on_infeasible`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked_constructor
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError


def _check_max_factor(value: float | None) -> None:
    if value is not None and not (is_number(value) and value > 0):
        raise InputError(f"max_factor={value!r} must be a positive number.")


@checked_constructor(min_count=forms.optional(forms.NUMBER))
@dataclass(frozen=True, eq=False)
class Collapse:
    """Merge neighbouring classes in an area, the weakest first, until its totals hold.

    Parameters
    ----------
    classes : dict
        For each column, its labels in order. Nested lists make a hierarchy, in which siblings
        merge before cousins. Labels that are not listed are never merged.
    min_count : int, optional
        Also merge any class with fewer rows than this, even where the totals can be met.
    max_factor : float, optional
        Also go on merging while some factor in the area exceeds this.

    Examples
    --------
    The sample has nobody who is old. The remedy's warning is silenced here.

    >>> import warnings
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"age": ["young", "middle"]})
    >>> totals = {"age": {"young": 30, "middle": 50, "old": 20}}
    >>> collapse = pdcalib.Collapse({"age": ["young", "middle", "old"]})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     weights = df.calib.rake(totals, on_infeasible=collapse)
    >>> weights.round(1).tolist()
    [30.0, 70.0]
    """

    classes: Mapping[Hashable, Any]
    _: KW_ONLY
    min_count: int | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.classes, Mapping) or not self.classes:
            raise InputError("Collapse needs a dict from each column to its labels, in order.")
        if self.min_count is not None and not (is_number(self.min_count) and self.min_count > 0):
            raise InputError(f"min_count={self.min_count!r} must be a positive number.")
        _check_max_factor(self.max_factor)


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Pool:
    """Fit all areas of a region together, if any of them fails.

    Parameters
    ----------
    within : column or list of columns
        The region of each area, such as its tract.
    keep : int, optional
        Totals that cross at most this many columns still hold in each area: 0 keeps the counts,
        1 the main effects too. By default all totals hold for the region only.

    Examples
    --------
    Block 2 has no man, so the totals hold for the tract. The warning is silenced here.

    >>> import warnings
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"tract": 1, "block": [1, 1, 2], "sex": list("FMF")})
    >>> totals = pd.DataFrame({"block": [1, 1, 2, 2], "sex": list("FMFM"), "total": [3, 2, 3, 1]})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     weights = df.calib.rake(totals, by="block", on_infeasible=pdcalib.Pool("tract"))
    >>> weights.round(1).tolist()
    [3.0, 3.0, 3.0]
    """

    within: Columns
    _: KW_ONLY
    keep: int | None = None


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Borrow:
    """Add copies of households from nearby areas. See `Calibration.roster`.

    Parameters
    ----------
    within : column or list of columns, optional
        Donors come from the same region, such as the tract; by default from any area. Areas
        count as near when their labels sort close together.
    max_factor : float, optional
        Also borrow where some factor exceeds this, until none need do so.

    Examples
    --------
    Block 2 has no man, and borrows one. The warning is silenced here.

    >>> import warnings
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"tract": 1, "block": [1, 1, 2], "sex": list("FMF")})
    >>> totals = pd.DataFrame({"block": [1, 1, 2, 2], "sex": list("FMFM"), "total": [3, 2, 3, 1]})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = df.calib.fit(totals, by="block", on_infeasible=pdcalib.Borrow("tract"))
    >>> fit.roster.round(1)
       tract  block sex  weight  borrowed  unit
    0      1      1   F     3.0     False     0
    1      1      1   M     2.0     False     1
    2      1      2   F     3.0     False     2
    3      1      2   M     1.0      True     3
    """

    within: Columns | None = None
    _: KW_ONLY
    max_factor: float | None = None

    def __post_init__(self) -> None:
        _check_max_factor(self.max_factor)


MissMeasure = Literal["absolute", "relative", "squared"]


@checked_constructor()
@dataclass(frozen=True)
class Relax:
    """Keep the overall counts, and let the other margins of each `priority` give way together.

    Parameters
    ----------
    misses : {"relative", "absolute", "squared"}
        What is made least: the sum of |miss| / target, of |miss|, or of (miss / target)². The
        first two tend to miss a few totals by more, and the last many by less.

    Examples
    --------
    The sexes sum to 90, and the count of 100 is kept. The remedy's warning is silenced here.

    >>> import warnings
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FM")})
    >>> totals = [100, {"sex": {"F": 60, "M": 30}}]
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = df.calib.fit(totals, on_infeasible=pdcalib.Relax("squared"))
    >>> fit.controls.round(1)
      margin level  target  before  after   status
    0   rows   all   100.0     2.0  100.0      met
    1    sex     F    60.0     1.0   68.0  relaxed
    2    sex     M    30.0     1.0   32.0  relaxed
    """

    misses: MissMeasure = "relative"


RemedyName = Literal["raise", "skip", "rescale", "drop", "relax"]
Remedy: TypeAlias = RemedyName | Collapse | Pool | Borrow | Relax
OnInfeasible: TypeAlias = Remedy | Sequence[Remedy]


def acts_on_merit(remedy: Remedy) -> bool:
    """Whether the remedy may also act on areas that can meet their totals."""
    return bool(getattr(remedy, "max_factor", None) or getattr(remedy, "min_count", None))


@dataclass(frozen=True)
class Policy:
    """The repairs to try, and whether areas that still fail are skipped or raise."""

    repairs: tuple[Remedy, ...] = ()
    skip: bool = False

    @property
    def borrows(self) -> bool:
        return any(isinstance(repair, Borrow) for repair in self.repairs)

    @property
    def keeps_controls(self) -> bool:
        """Whether the repairs only move targets."""
        return all(isinstance(r, Relax) or r in ("rescale", "relax") for r in self.repairs)

    @property
    def only_relaxes(self) -> bool:
        return [isinstance(r, Relax) or r == "relax" for r in self.repairs] == [True]

    @property
    def least_squares(self) -> bool:
        return any(isinstance(r, Relax) and r.misses == "squared" for r in self.repairs)

    @property
    def acts_on_merit(self) -> bool:
        return any(map(acts_on_merit, self.repairs))

    @property
    def needs_areas(self) -> bool:
        return any(isinstance(repair, Pool | Borrow) for repair in self.repairs)


def read_policy(choice: OnInfeasible) -> Policy:
    remedies: list[Any] = list(choice) if isinstance(choice, list | tuple) else [choice]
    pooled = False
    for position, remedy in enumerate(remedies):
        later = [other for other in remedies[position + 1 :] if other not in ("raise", "skip")]
        if (remedy in ("raise", "skip") and remedies[position + 1 :]) or (
            (remedy in ("drop", "relax") or isinstance(remedy, Relax)) and later
        ):
            raise InputError(f"In on_infeasible, nothing after {remedy!r} would ever be tried.")
        if remedy == "rescale" and pooled:
            raise InputError("In on_infeasible, 'rescale' must come before Pool.")
        pooled |= isinstance(remedy, Pool)
    repairs = tuple(remedy for remedy in remedies if remedy not in ("raise", "skip"))
    return Policy(repairs, "skip" in remedies)
