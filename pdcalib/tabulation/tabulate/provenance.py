"""What a table remembers of its weights and its sample, for the methods of a `Book`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Floats, divide
from pdcalib.estimation.variance_estimators import ReplicateVariance, VarianceEstimator
from pdcalib.results.calibration import Calibration, account_of
from pdcalib.results.reporting import Account
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import ALL, Axis
from pdcalib.tabulation.tabulate.cells import Tabulation
from pdcalib.variance.sample_arguments import SampleArguments

_REPLICATES = {
    "sdr": "successive difference",
    "brr": "balanced half-sample",
    "fay": "Fay",
    "jk1": "jackknife",
    "jk2": "paired jackknife",
    "jkn": "stratified jackknife",
    "bootstrap": "bootstrap",
}


@dataclass(frozen=True, kw_only=True)
class TableOrigin:
    """What a table remembers of its weights and its sample.

    Attributes
    ----------
    account : of the fit, if there is one
    weighted : whether the cases have weights that are not all 1
    errors : how the margins of error were found
    confidential : whether exact counts would undo the table's rounding
    columns, cases, effective : for each group that shares are of; the last is Kish's size
    """

    account: Account | None
    weighted: bool
    errors: str
    census: bool
    clustered: bool
    confidential: bool
    noun: str
    level: float
    columns: list[tuple[str, ...]]
    cases: Floats
    effective: Floats

    @classmethod
    def of(cls, table: Tabulation, arguments: TabulateArguments) -> TableOrigin:
        if arguments.normalize == "index":
            rows = [variable for variable in table.side.variables if not variable.is_everyone]
            table = replace(table, banner=Axis([table.banner.variables[0], *rows]))
        bases, estimators = table.column_sizes(), table.variance_estimators
        return replace(
            cls.of_everyone(estimators, table.weights, arguments, table.noun, arguments.level),
            weighted=bool((table.weights[table.counted] != 1).any()),
            confidential=arguments.census and arguments.round_to is not None,
            columns=table.banner.printed(),
            cases=bases["unweighted"][0],
            effective=bases["effective"][0],
        )

    @classmethod
    def of_everyone(
        cls,
        estimators: list[VarianceEstimator],
        weights: Floats,
        arguments: SampleArguments,
        noun: str,
        level: float,
    ) -> TableOrigin:
        """The origin of a table with one column, for the rows that have these weights."""
        fit, clustered = arguments.weight, _is_clustered(estimators[0], weights)
        return cls(
            account=account_of(fit) if isinstance(fit, Calibration) else None,
            weighted=bool(((weights != 1) & (weights != 0)).any()),
            errors=_describe_errors(estimators, arguments, clustered),
            census=arguments.census,
            clustered=clustered,
            confidential=False,
            noun=noun,
            level=level,
            columns=[(ALL,)],
            cases=np.array([np.count_nonzero(weights)], float),
            effective=divide(np.array([weights.sum() ** 2]), np.array(weights @ weights), 0.0),
        )


def _is_clustered(estimator: VarianceEstimator, weights: Floats) -> bool:
    if (clusters := estimator.clusters) is None:
        return False
    return not clusters.of(np.flatnonzero(weights)).has_single_rows


def _describe_errors(
    estimators: list[VarianceEstimator], arguments: SampleArguments, clustered: bool
) -> str:
    estimator, draws, weight = estimators[0], len(estimators), arguments.weight
    if estimator.clusters is None and draws == 1:
        return "The figures are from a census, and have no sampling error."
    fitted = bool(getattr(weight, "fits", ()))
    if isinstance(weight, Calibration):
        fitted = not account_of(weight).is_given
    if arguments.census:
        sentence = "The figures are from a census. Their margins of error are those of its weights."
    elif isinstance(estimator, ReplicateVariance):
        matrix = estimator.matrix
        kind = _REPLICATES[matrix.replicates.method]
        sentence = f"The tables' margins of error come from {len(matrix.names):,} {kind} replicates"
        sentence += ", each of which was weighted in the same steps." if fitted else "."
    else:
        how = "allows for the steps of the weighting" if fitted else "takes the weights as given"
        sentence = f"The tables' margins of error come from Taylor linearisation, which {how}. "
        sentence += _describe_design(estimator, clustered)
    return sentence + f" They combine {draws} draws of the weights by Rubin's rules." * (draws > 1)


def _describe_design(estimator: VarianceEstimator, clustered: bool) -> str:
    """A sentence on the design. It has no counts, as the table may be of a part of the sample."""
    assert estimator.clusters is not None
    drawn = "in clusters" if clustered else "one by one"
    count = np.count_nonzero(np.bincount(estimator.clusters.stratum + 1)[1:])
    strata = " within strata" if count > 1 else ""
    finite = ", from a finite population" * estimator.finite
    return f"It assumes that the cases were drawn at random, {drawn}{strata}{finite}."
