"""Functions of a call's figures, with errors by the delta method or from each replicate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, divide, indicator, offsets
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.errors import InputError, plural, some, warn
from pdcalib.estimation.estimands import EstimateArguments
from pdcalib.estimation.intervals import Estimates, IntervalWarnings, combine_draws, p_values
from pdcalib.estimation.joint import MAX_FIGURES, JointFigures
from pdcalib.estimation.statistics.base import Contrast, Statistic
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.variance.taylor.linearisation import Influence, Linearisation

FigureFunction: TypeAlias = Callable[[pd.Series], Any] | Mapping[Any, Any] | pd.Series

# Slopes are taken over this share of a figure's standard error, or else this share of its size.
_STEP, _LEAST_STEP = 1e-3, 1e-7
# A judgement. A function may leave its tangent by this share of its error, as a figure moves by its
# own. A ratio does so when its denominator has a coefficient of variation of about a quarter.
_MOST_BEND = 0.33
# A result that is smaller than this share of its terms, as is its error, is 0 but for rounding.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class _Function:
    """The user's function, from the `figures` at some places to a result for each of `labels`."""

    function: Callable[[pd.Series], Any]
    figures: JointFigures
    labels: pd.Index | None = None

    def results(self, values: Floats) -> pd.Series:
        estimates = pd.Series(values[self.figures.places], self.figures.index, name="estimate")
        try:
            with np.errstate(all="ignore"):
                answer = self.function(estimates)
        except KeyError as error:
            raise InputError(
                f"function= asks for {error}, {_say_labels(estimates.index)}"
            ) from error
        except Exception as error:
            error.add_note("function= was called with the estimates, as a Series by their labels.")
            raise
        answer = {"contrast": answer} if is_number(answer) else answer
        answer = pd.Series(answer) if isinstance(answer, Mapping) and answer else answer
        is_numeric = isinstance(answer, pd.Series) and pd.api.types.is_numeric_dtype(answer)
        if not (is_numeric and answer.index.is_unique and 0 < len(answer) <= MAX_FIGURES):
            raise InputError(
                "function= must return a number, or a Series or dict of numbers with distinct "
                f"labels, not this {type(answer).__name__}."
            )
        return answer

    def __call__(self, values: Floats) -> Floats:
        """The results, of which those that are not finite are NaN."""
        results = self.results(values)
        if self.labels is not None and not results.index.equals(self.labels):
            results = results.reindex(self.labels)
        numbers = results.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan)


def _say_labels(index: pd.Index) -> str:
    labels = some(map(quoted, index), len(index), 12)
    return f"which is no figure of these values= and by=. Those are {labels}."


def _as_function(formula: FigureFunction, index: pd.Index) -> Callable[[pd.Series], Any]:
    """The function, or the one that gives the sums which these coefficients stand for."""
    if callable(formula):
        return formula
    listed = dict(formula.items()) if isinstance(formula, Mapping | pd.Series) else {}
    is_nested = all(isinstance(entry, Mapping | pd.Series) for entry in listed.values())
    sums = (
        {name: dict(e.items()) for name, e in listed.items()} if is_nested else {"contrast": listed}
    )
    coefficients = [value for terms in sums.values() for value in terms.values()]
    if (
        not sums
        or not all(sums.values())
        or not all(is_number(c) and np.isfinite(c) for c in coefficients)
    ):
        raise InputError(
            "function= takes a function of the estimates, such as lambda e: e[2025] / e[2024], or "
            "a dict with a coefficient for each of some labels, such as {2025: 1, 2024: -1}."
        )
    place = {label: position for position, label in enumerate(index)}
    for label in (label for terms in sums.values() for label in terms if label not in place):
        raise InputError(f"function= names {quoted(label)}, {_say_labels(index)}")
    terms = {n: ([place[k] for k in s], np.array([*s.values()], float)) for n, s in sums.items()}
    return lambda e: {name: e.to_numpy()[places] @ by for name, (places, by) in terms.items()}


@dataclass(frozen=True)
class _Transformed(Statistic):
    """A function of the figures of a statistic, which is near its `tangent`."""

    function: _Function
    tangent: Contrast

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.tangent.size

    @property
    def is_smooth(self) -> bool | None:
        return self.tangent.is_smooth

    def under(self, weights: Floats) -> Floats:
        figures = self.tangent.of.under(weights)
        if weights.ndim == 1:
            return self.function(figures)
        return np.column_stack([*map(self.function, figures.T)])

    def influences(self, weights: Floats) -> Iterator[Influence]:
        return self.tangent.influences(weights)

    def linearised(
        self, linearisation: Linearisation, weights: Floats
    ) -> tuple[Floats, Iterable[Influence]]:
        return self.tangent.linearised(linearisation, weights)

    def jumps(self, weights: Floats) -> Bools:
        return self.tangent.jumps(weights)

    def doubts(self, weights: Floats) -> Ints:
        return self.tangent.doubts(weights)


def contrast(
    frame: pd.DataFrame, formula: FigureFunction, arguments: EstimateArguments
) -> pd.DataFrame:
    if arguments.interval in ("logit", "beta"):
        raise InputError('A contrast takes interval="t" or "normal".')
    joint = JointFigures.read(frame, arguments)
    function = _Function(_as_function(formula, joint.index), joint)
    estimates = np.concatenate(
        [each.under(joint.estimators[0].weights) for each in joint.statistics]
    )
    function = replace(function, labels=(labels := function.results(estimates).index))
    sets, bent = zip(
        *(_measured(function, estimator) for estimator in joint.estimators), strict=True
    )
    results = combine_draws(list(sets), joint.rule)
    warnings = IntervalWarnings(lambda position: quoted(labels[position]))
    warnings.about_errors(results)
    if arguments.interval is None and joint.rule.name == "normal":
        warnings.about_normal_intervals(results, shares=False)
    if len(named := labels[np.any(bent, axis=0)]):
        warn(
            f"The interval is unreliable for {plural(len(named), 'result')} "
            f"({some(map(quoted, named), len(named))}): the function is far from straight within "
            "the errors of its figures, as when it rounds or a denominator is uncertain. Round "
            "afterwards, or use a difference or larger domains."
        )
    columns = {"estimate": results.estimate, "se": results.se}
    columns |= {"ci_low": results.low, "ci_high": results.high}
    columns["cv"] = divide(results.se, np.abs(results.estimate))
    p = p_values(results.scores, results.reference)
    return pd.DataFrame({**columns, "n": results.rows, "p": p}, labels)


def _measured(function: _Function, estimator: VarianceEstimator) -> tuple[Estimates, Bools]:
    """The results under one set of weights, and whether each bends too much for its interval."""
    joint = function.figures
    figures, statistic = joint.measured(estimator)
    estimate = function(figures.estimate)
    slopes, bends = _slopes(function, figures, estimate)
    used = (slopes != 0) | (bends != 0)
    variance = estimator.variance(
        _Transformed(function, Contrast(statistic, sparse.csc_array(slopes)))
    )
    unknown = np.isnan(estimate) | (used & np.isnan(figures.se)[:, None]).any(axis=0)
    se = np.where(unknown, np.nan, np.sqrt(variance.value))
    # Figures that were calibrated to one value differ by the fit's tolerance, with no error.
    terms = np.abs(np.nan_to_num(figures.estimate)) @ np.abs(slopes)
    is_fixed = se < _ROUNDING * terms
    estimate = np.where(is_fixed & (np.abs(estimate) < _ROUNDING * terms), 0.0, estimate)
    results = Estimates(
        estimate=estimate,
        se=se,
        dof=variance.with_small_parts(np.where(used, figures.dof[:, None], np.inf).min(axis=0)),
        rows=_rows_used(joint, used, estimator.weights),
        left_out=variance.left_out,
        caveats=variance.caveats,
    )
    allowed = np.where(unknown, np.inf, _MOST_BEND * se + _ROUNDING * terms)
    if (is_bent := bends.max(axis=0) > allowed).any():
        # Figures that move together, as a ratio's two totals do, may never reach the bend.
        moves = _joint_moves(estimator, statistic, np.flatnonzero(used[:, is_bent].any(axis=1)))
        together = [_bend(function, figures.estimate, move, slopes) for move in moves]
        is_bent &= np.max(together, axis=0) > allowed
    return joint.rule.applied(results), is_bent


def _joint_moves(estimator: VarianceEstimator, statistic: Statistic, places: Ints) -> Floats:
    """How all figures move, (places, figures), as each of these moves by its standard error."""
    chosen = indicator(places, statistic.size)
    variance = estimator.variance(Contrast(statistic, sparse.csc_array(chosen.T)), jointly=True)
    assert variance.covariance is not None
    moves = divide(variance.covariance, np.sqrt(variance.value)[:, None], 0.0)
    return np.asarray(np.nan_to_num(moves) @ chosen)


def _bend(function: _Function, values: Floats, move: Floats, slopes: Floats) -> Floats:
    """How far each result leaves its tangent, as the figures move this far either way."""
    results, line = function(values), move @ slopes
    apart = [function(values + side * move) - results - side * line for side in (-1, 1)]
    return np.where(np.isnan(results), 0, np.nan_to_num(np.abs(apart).max(axis=0), nan=np.inf))


def _slopes(function: _Function, figures: Estimates, results: Floats) -> tuple[Floats, Floats]:
    """The slopes (figures, results), and how far each result leaves them at a figure's error."""
    values, errors = figures.estimate, np.nan_to_num(figures.se)
    slopes, bends = np.zeros((2, len(values), len(results)))
    for place in function.figures.places[~np.isnan(values[function.figures.places])]:
        error = errors[place]
        step = max(_STEP * error, _LEAST_STEP * abs(values[place])) or _LEAST_STEP
        unit = np.arange(len(values)) == place
        down, up = (function(values + unit * by) for by in (-step, step))
        slopes[place] = np.nan_to_num((up - down) / (2 * step))
        bends[place] = _bend(function, values, unit * error, slopes)
    return slopes, bends


def _rows_used(joint: JointFigures, used: Bools, weights: Floats) -> Ints:
    """How many rows with a weight lie in the domains of the figures that each result has `used`."""
    starts = offsets(np.array([statistic.size for statistic in joint.statistics]))
    reached = sparse.csr_array((np.count_nonzero(weights), used.shape[1]))
    for statistic, start in zip(joint.statistics, starts, strict=False):
        domains = statistic.domains
        of_figure = indicator(domains.by_figure(np.arange(domains.size)), domains.size)
        by_domain = of_figure.T @ sparse.csr_array(1.0 * used[start : start + statistic.size])
        reached += indicator(domains.of_row[weights != 0], domains.size) @ by_domain
    return np.bincount(reached.tocsr().indices, minlength=used.shape[1])
