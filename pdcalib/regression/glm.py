"""`glm`, from the frame to the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.blas import single_threaded_blas
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError, number, plural, some, warn
from pdcalib.estimation.intervals import (
    Estimates,
    IntervalRule,
    IntervalWarnings,
    check_level,
    combine_covariances,
    combine_draws,
)
from pdcalib.estimation.significance.independence import f_test
from pdcalib.estimation.statistics.sums import Domains
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.regression.coefficients import Coefficients
from pdcalib.regression.families import FAMILIES, FamilyName
from pdcalib.regression.formula import INTERCEPT, ModelMatrix, Term
from pdcalib.regression.likelihood import (
    CollinearError,
    Likelihood,
    PredictorBasis,
    SeparationError,
)
from pdcalib.regression.model import Model
from pdcalib.regression.table import LONE_CLASSES, FittedRegression
from pdcalib.tabulation.tabulate.provenance import TableOrigin
from pdcalib.tabulation.tabulate.wording import domain_name
from pdcalib.variance.sample_arguments import SampleArguments

# Correlations with an eigenvalue below this leave a test undefined.
_SINGULAR = 1e-10
_ROWS_GLANCED_AT = 2000


@dataclass(frozen=True, kw_only=True)
class GlmArguments(SampleArguments):
    formula: str
    family: FamilyName
    level: float
    interval: Literal["t", "normal"]

    def __post_init__(self) -> None:
        check_level(self.level)


def glm(frame: pd.DataFrame, arguments: GlmArguments) -> Model:
    sample = WeightedSample.read(frame, arguments)
    estimators, rule = sample.estimators, IntervalRule(arguments.interval, arguments.level)
    matrix = ModelMatrix.read(arguments.formula, arguments.family, sample)
    sets, covariances = zip(*_measured(matrix, arguments.family, estimators, rule), strict=True)
    figures = combine_draws(list(sets), rule)
    covariance = combine_covariances([draw.estimate for draw in sets], list(covariances))
    # Replicates that failed have been named.
    counted = replace(figures, left_out=np.zeros_like(figures.left_out))
    if not np.isnan(figures.se).all():
        counted = replace(counted, dof=np.maximum(figures.dof, 1))
    IntervalWarnings(lambda place: matrix.names[place]).about_errors(counted)
    noun = "household" if sample.units.ids else "case"
    weights = np.zeros(len(frame))
    weights[matrix.rows] = np.mean(sample.weight_sets, axis=0)[matrix.rows]
    return Model(
        FittedRegression(
            family=FAMILIES[arguments.family],
            outcome=matrix.outcome_name,
            names=matrix.names,
            terms=matrix.terms,
            figures=figures,
            tests=_term_tests(matrix, figures, covariance),
            lone=_lone_classes(matrix, estimators[0]),
            domain=domain_name(arguments.where),
            weighted_base=float(weights.sum()),
            origin=TableOrigin.of_everyone(estimators, weights, arguments, noun, arguments.level),
        ),
        covariance,
    )


@single_threaded_blas()
def _measured(
    matrix: ModelMatrix, family: str, estimators: list[VarianceEstimator], rule: IntervalRule
) -> list[tuple[Estimates, Floats]]:
    """The coefficients and their covariance, under each set of weights."""
    rows, count, sets, failed = matrix.rows, len(matrix.names), [], dict[object, None]()
    domain = np.full(len(estimators[0].weights), -1)
    domain[rows] = 0
    for estimator in estimators:
        weights = estimator.weights
        try:
            predictors = PredictorBasis.of(matrix.predictors, weights[rows])
            likelihood = Likelihood(FAMILIES[family], predictors, matrix.outcome, matrix.offset)
            statistic = Coefficients(likelihood, rows, weights)
            estimate = statistic.under(weights)
        except CollinearError as error:
            raise _collinear_error(error, matrix) from None
        except SeparationError as error:
            raise _separation_error(error, matrix, bool((weights[rows] < 0).any())) from None
        variance = estimator.variance(statistic, jointly=True)
        (dof,), (cases,) = estimator.dof_and_rows(Domains(domain, 1))
        assert variance.covariance is not None
        # With a row for each coefficient, no residual is left to show an error.
        known = 1.0 if dof > 0 and (cases > count or dof == np.inf) else np.nan
        figures = Estimates(
            estimate=estimate,
            se=known * np.sqrt(variance.value),
            dof=variance.dof(np.full(count, max(dof + 1 - count, 0))),
            rows=np.full(count, cases),
            left_out=variance.left_out,
            caveats=variance.caveats,
        )
        failed |= dict.fromkeys(variance.failed)
        sets.append((rule.applied(figures), known * variance.covariance))
    if dof > 0 and dof < count and rule.name == "t":
        warn(
            f"The sample has {number(dof)} degrees of freedom, too few for "
            f"{plural(count, 'coefficient')}, so their intervals and tests are NaN. Leave out "
            'terms, or pass interval="normal" for intervals that may be far too narrow.'
        )
    if failed:
        warn(
            f"The model cannot be fitted in {plural(len(failed), 'replicate')} "
            f"({some(map(quoted, failed), len(failed))}), where a class has no weight or only one "
            "outcome. They are left out, so the standard errors may be too small. Merge rare "
            "classes, or use Fay's replicates, which drop no row."
        )
    return sets


def _collinear_error(error: CollinearError, matrix: ModelMatrix) -> InputError:
    name, others = matrix.names[error.column], [matrix.names[place] for place in error.others]
    if len(matrix.rows) < len(matrix.names):
        return InputError(
            f"formula= has {len(matrix.names):,} coefficients, but only "
            f"{plural(len(matrix.rows), 'row')} can be fitted."
        )
    cause = f"follows exactly from {some(others, len(others))}"
    if others in ([], [INTERCEPT]):
        cause = "is the same in every row" if others else "is 0 in every row"
    return InputError(
        f"formula= has collinear columns: {name} {cause}, so it has no coefficient of its own. "
        "Leave out its term, or merge classes."
    )


def _separation_error(error: SeparationError, matrix: ModelMatrix, negative: bool) -> InputError:
    terms = [t.name for t in matrix.terms if np.isin(t.places, error.columns).any()]
    names = [matrix.names[place] for place in error.columns]
    names, terms = ([n for n in listed if n != INTERCEPT] or listed for listed in (names, terms))
    return InputError(
        f"formula= shows separation: {some(terms, len(terms))} predicts {matrix.outcome_name} "
        f"perfectly in {plural(error.rows, 'row')}, so there is no finite coefficient for "
        f"{some(names, len(names))}. Merge such classes, leave out the term, or leave out those "
        "rows with where=." + " Negative weights can cause this too." * negative
    )


def _lone_classes(matrix: ModelMatrix, estimator: VarianceEstimator) -> list[str]:
    """The classes that lie in one PSU, with a warning, as their residuals cannot show an error."""
    if (
        estimator.clusters is None
        or (psu := estimator.clusters.psu[matrix.rows]).min() == psu.max()
    ):
        return []
    # A glance at some rows settles it for most columns.
    glance = slice(None, None, len(psu) // _ROWS_GLANCED_AT + 1)
    lone = [
        name
        for term in matrix.terms
        if any(
            len(np.unique(psu[glance][r])) < 2 for r in _classes_of(term, matrix, glance).values()
        )
        for name, rows in _classes_of(term, matrix, slice(None)).items()
        if _is_one_psu(psu[rows])
    ]
    if lone:
        warn(f"{LONE_CLASSES.format(names=some(lone, len(lone)))} Merge such classes with others.")
    return lone


def _classes_of(term: Term, matrix: ModelMatrix, span: slice) -> dict[str, Bools]:
    """Which of these rows bear on each of the term's coefficients, and on its reference class."""
    marked = {matrix.names[place]: matrix.predictors[span, place] != 0 for place in term.places}
    if term.reference is not None:
        marked[f"{term.name}[{term.reference}]"] = ~np.any([*marked.values()], axis=0)
    return marked


def _is_one_psu(psu: Ints) -> bool:
    return bool(len(psu) and 0 <= psu.min() == psu.max())


def _term_tests(matrix: ModelMatrix, figures: Estimates, covariance: Floats) -> pd.DataFrame:
    """Wald's F for each term but the intercept."""
    tests, singular = {}, []
    for term in (term for term in matrix.terms if term.name != INTERCEPT):
        places, statistic = term.places, np.nan
        se, dof = figures.se[places], float(figures.reference[places].min())
        if (se > 0).all():
            correlation = covariance[np.ix_(places, places)] / np.outer(se, se)
            scores = figures.estimate[places] / se
            if np.linalg.eigvalsh(correlation)[0] > _SINGULAR:
                statistic = float(scores @ np.linalg.solve(correlation, scores)) / len(places)
            elif dof > 0:
                singular.append(term.name)
        tests[term.name] = f_test(statistic, len(places), dof if dof > 0 else np.nan)
    if singular:
        warn(
            f"The sample has too few degrees of freedom to test {some(singular, len(singular))} as "
            "a whole, so p is NaN. Merge classes."
        )
    columns = ["statistic", "df", "df_denominator", "p"]
    return pd.DataFrame([*tests.values()], pd.Index([*tests], name="term"), columns, float)
