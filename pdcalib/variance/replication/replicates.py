"""Replicate weights, and their variance Σ scale (θ_r - θ)² (Wolter 2007)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.identity import RowIdentity, looks_renumbered
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.numeric_frames import read_cells
from pdcalib.columns.source import Source
from pdcalib.design.stages import Clusters
from pdcalib.errors import CalibError, InputError, check_unused, plural, warn
from pdcalib.variance.caveats import NO_CAVEAT, Caveat, nonresponse_caveat, say_parts

ReplicateMethod = Literal["sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap"]
JACKKNIVES = ("jk1", "jk2", "jkn")
Center = Literal["estimate", "mean"]
CELLS_AT_ONCE = 25_000_000


class _Unnamed(str):
    """The default method, as distinct from the same one named by the user."""


_DEFAULT_METHOD = cast(ReplicateMethod, _Unnamed("sdr"))


@checked_constructor(scale=forms.optional(forms.NUMBERS))
class Replicates:
    """Columns of replicate weights, and the rule that turns them into a variance.

    The variance is the sum over replicates of `scale` times the squared deviation.

    Parameters
    ----------
    frame : DataFrame, (rows, replicates)
        Full weights, not multipliers, on the index of the data. They may be 0 or negative.
    method : {"sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap"}
        With R replicates, `scale` is 4/R, 1/R, 1/(R (1 - rho)²), (R - 1)/R, 1, not known, and
        1/(R - 1). "jk2" is the paired jackknife, with one replicate for each pair of PSUs.
    rho : float, optional
        Fay's coefficient: the half-samples have factors rho and 2 - rho.
    scale : float or (replicates,), optional
        Replaces the method's own. "jkn" needs it: (n - 1)/n for a stratum of n PSUs.
    center : {"estimate", "mean"}
        Take deviations from the full-sample estimate, or from the mean of the replicates.
    df : float, optional
        The degrees of freedom, as the file's documentation gives them. By default R - 1, for "jk2"
        R, and for "jkn" the sum of `scale`. Columns that only repeat the weight do not count.

    Examples
    --------
    The two half-samples give totals of 20 and 60, around the estimate of 40.

    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"y": [1, 3], "w": [10, 10], "rep1": [20, 0], "rep2": [0, 20]})
    >>> halves = pdcalib.Replicates(df[["rep1", "rep2"]], "brr")
    >>> df.calib.estimate("y", weight="w", replicates=halves, interval="t")[["estimate", "se"]]
         estimate    se
    all      40.0  20.0
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        method: ReplicateMethod = _DEFAULT_METHOD,
        *,
        rho: float | None = None,
        scale: float | Sequence[float] | Floats | None = None,
        center: Center = "estimate",
        df: float | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] < 2:
            raise InputError("Replicates needs a frame with two or more columns of weights.")
        if method != "fay" or scale is not None:
            check_unused("with scale=" if method == "fay" else f'with method="{method}"', rho=rho)
        self._frame: pd.DataFrame | None = frame
        self._provenance: Provenance | None = None
        self._checks: Any = None
        self._is_assumed = isinstance(method, _Unnamed) and scale is None
        self.method: str = str(method)
        self.rho, self.center = rho, center
        count = frame.shape[1]
        scales = np.asarray(usual_scale(method, count, rho) if scale is None else scale, float)
        if scales.shape not in ((), (count,)) or not (np.isfinite(scales) & (scales >= 0)).all():
            raise InputError(f"scale= must be one non-negative number, or {count} of them.")
        self.scale: float | Floats = scales if scales.ndim else float(scales)
        if df is not None and df <= 0:
            raise InputError(f"df={df!r} must be a positive number.")
        self.df = df

    @property
    def weights(self) -> pd.DataFrame:
        """A column per replicate. It warns if they are a fit's, and lack a part of its error."""
        if (provenance := known_provenance(self)) and (lacking := provenance.fit_caveats):
            warn(
                f"These columns leave out {say_parts(lacking)}, which their fit adds. Standard "
                "errors from them alone are too small. Keep the fit with `fit.save`, or write "
                "columns that carry the whole error with `fit.export`."
            )
        return weights_of(self)

    @weights.setter
    def weights(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def apply(self, step: Callable[[pd.Series], pd.Series]) -> Replicates:
        """Take every replicate through one step of the weighting, so that its error counts.

        Parameters
        ----------
        step : function
            From a Series of weights to the adjusted ones, on the same index labels. Rows that it
            leaves out get weight 0. Call it on the full-sample weights too, for `weight=`.

        Examples
        --------
        >>> import pandas as pd, pdcalib
        >>> halves = pdcalib.Replicates(pd.DataFrame({"rep1": [3, 1], "rep2": [1, 4]}), "brr")
        >>> halves.apply(lambda weight: 100 * weight / weight.sum()).weights
           rep1  rep2
        0  75.0  20.0
        1  25.0  80.0
        """
        before, provenance = weights_of(self), known_provenance(self)
        if not callable(step):
            raise InputError(
                "apply takes a function as step=, from a Series of weights to another."
            )
        after = np.empty(before.shape, order="F")
        for position, (name, column) in enumerate(before.items()):
            after[:, position] = run_step(step, column, f"Replicate {quoted(name)}")
        if not np.ptp(after, axis=1).any():
            raise InputError(
                "The step gives every replicate the same weights, so all standard errors would be "
                "0. Does it use the weights that it is given, as in weight=weight?"
            )
        if provenance is not None:
            full = pd.Series(provenance.identity.weights, before.index, name="weight")
            weights = run_step(step, full, "The full sample")
            identity = replace(provenance.identity, weights=weights, inputs=None)
            make, caveats = first_replicate_maker(after), provenance.caveats
            if provenance.inclusion is not None:
                caveats |= nonresponse_caveat(provenance.inclusion, weights)
            provenance = replace(provenance, identity=identity, make=make, caveats=caveats)
        frame = pd.DataFrame(after, before.index, before.columns, copy=False)
        return with_provenance(self, provenance, frame)

    def __getstate__(self) -> dict[str, Any]:
        """All but what the checks of its cells have shown, which a copy finds out for itself."""
        return vars(self) | {"_checks": None}

    def __repr__(self) -> str:
        rows, count = shape_of(self)
        return f"Replicates: {count} ({self.method}) for {plural(rows, 'row')}"


@dataclass(frozen=True, eq=False)
class Provenance:
    """What is known of replicates that were made here.

    `make` gives (rows, replicates) for a slice of them. It need serve only the first, if the
    weights are written out anyway. `clusters` are on the rows of `identity`, and `stated` says that
    they come from a `SampleDesign`. `inclusion` is by row too, if they were shrunk for a finite
    population. `caveats` hold for every estimate with them, and `fit_caveats` unless the estimate
    has their fit at hand. `seed` is as reports give it.
    """

    identity: RowIdentity
    names: list[object]
    make: Callable[[slice], Floats]
    clusters: Clusters | None
    stated: bool
    inclusion: Floats | None = None
    caveats: Caveat = NO_CAVEAT
    fit_caveats: Caveat = NO_CAVEAT
    seed: str = ""

    def written_out(self) -> pd.DataFrame:
        index = self.identity.frame.index
        slices = column_slices(len(self.names), CELLS_AT_ONCE // len(index))
        if len(slices) == 1:
            return pd.DataFrame(
                np.asfortranarray(self.make(slices[0])), index, self.names, copy=False
            )
        weights = np.empty((len(index), len(self.names)), order="F")
        for columns in slices:
            weights[:, columns] = self.make(columns)
        return pd.DataFrame(weights, index, self.names, copy=False)


def first_replicate_maker(weights: Floats) -> Callable[[slice], Floats]:
    """A `Provenance.make` that gives only the first of these replicates."""
    return partial(_columns_of, weights[:, :1].copy())


def _columns_of(matrix: Floats, columns: slice) -> Floats:
    return matrix[:, columns]


def known_provenance(replicates: Replicates) -> Provenance | None:
    """The provenance; None if there is none, or if the weights have been replaced since."""
    provenance, frame = provenance_and_frame(replicates)
    if provenance is None or frame is None:
        return provenance
    first = slice(0, 1)
    is_float = frame.dtypes.iloc[0] == np.float64
    same = frame.index.equals(provenance.identity.frame.index)
    same = same and np.array_equal(frame.iloc[:, first], provenance.make(first), equal_nan=is_float)
    return provenance if same else None


def stated_weights(replicates: Replicates | None, source: Source) -> pd.Series | None:
    """The full-sample weights of replicates that come from a `SampleDesign`."""
    provenance = known_provenance(replicates) if isinstance(replicates, Replicates) else None
    if provenance is None or not provenance.stated:
        return None
    weights = provenance.identity.weights[provenance.identity.locate(source, "replicates")]
    return pd.Series(weights, source.frame.index, name="weight")


def column_slices(count: int, width: int) -> list[slice]:
    width = max(width, 1)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def with_provenance(
    like: Replicates, provenance: Provenance | None, frame: pd.DataFrame | None = None
) -> Replicates:
    """Other weights under the same rule for the variance."""
    changed = copy(like)
    changed._provenance, changed._frame = provenance, frame
    return changed


def weights_of(replicates: Replicates) -> pd.DataFrame:
    """A column per replicate. Those from `df.calib.replicates` are written out on first use."""
    if replicates._frame is None:
        assert replicates._provenance is not None
        replicates._frame = replicates._provenance.written_out()
    return replicates._frame


def provenance_and_frame(replicates: Replicates) -> tuple[Provenance | None, pd.DataFrame | None]:
    """The provenance if there is one, and the weights if they are written out."""
    return replicates._provenance, replicates._frame


def is_method_assumed(replicates: Replicates) -> bool:
    """Whether they were wrapped with neither a method nor a scale."""
    return replicates._is_assumed


def seed_of(replicates: Replicates | None) -> str:
    """The seed that they were made with, as reports give it; empty if there was none."""
    provenance = replicates and replicates._provenance
    return provenance.seed if provenance else ""


def shape_of(replicates: Replicates) -> tuple[int, int]:
    provenance, frame = provenance_and_frame(replicates)
    if frame is None and provenance is not None:
        return len(provenance.identity.frame), len(provenance.names)
    return len(weights_of(replicates)), weights_of(replicates).shape[1]


def usual_scale(method: str, count: int, rho: float | None) -> float:
    if method == "jkn":
        raise InputError(
            'method="jkn" needs scale=: (n - 1)/n for each replicate\'s stratum of n PSUs.'
        )
    if method == "fay":
        if rho is None or not is_number(rho) or not 0 <= rho < 1:
            raise InputError(f'method="fay" needs rho= between 0 and 1, such as 0.5, not {rho!r}.')
        return 1 / (count * (1 - rho) ** 2)
    scales = {"sdr": 4 / count, "brr": 1 / count, "jk1": 1 - 1 / count, "jk2": 1.0}
    return 1 / (count - 1) if method == "bootstrap" else scales[method]


def run_step(step: Callable[[pd.Series], pd.Series], weights: pd.Series, subject: str) -> Floats:
    """What the step makes of `weights`, in their order, with 0 for the rows that it leaves out."""
    token = rules.in_replicate.set(True)
    try:
        returned = step(weights.copy())
    except CalibError as error:
        error.args = (f"{subject}: {error}", *error.args[1:])
        raise
    except Exception as error:
        error.add_note(f"{subject} was being adjusted.")
        raise
    finally:
        rules.in_replicate.reset(token)
    if not isinstance(returned, pd.Series):
        hint = " Return its `.weights`." if hasattr(returned, "household_weights") else ""
        raise InputError(f"The step must return a Series, not a {type(returned).__name__}.{hint}")
    hint = " For a weight of 0, use fillna(0)."
    cells = returned.to_frame(weights.name)
    values = read_cells(cells, rules.AMOUNT, f"{subject}: the result", hint)
    if returned.index.equals(weights.index):
        return values[:, 0]
    unique = weights.index.is_unique and returned.index.is_unique
    rows = weights.index.get_indexer(returned.index) if unique else np.array([-1])
    if rows.min() < 0 or looks_renumbered(returned.index, len(weights)):
        raise InputError(
            "The step must keep the index labels of the weights that it is given. Was the frame "
            "renumbered, as by merge or reset_index? If the step only leaves out the last rows, "
            "give them weight 0."
        )
    adjusted = np.zeros(len(weights))
    adjusted[rows] = values[:, 0]
    return adjusted
