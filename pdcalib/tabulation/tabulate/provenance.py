"""What a table remembers of its weights and its sample, for the methods of a `Book`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.estimation.variance_estimators import ReplicateVariance
from pdcalib.results.calibration import Calibration, account_of
from pdcalib.results.reporting import Account
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.axes import Axis
from pdcalib.tabulation.tabulate.cells import Tabulation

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
        fit, bases = arguments.weight, table.column_sizes()
        return cls(
            account=account_of(fit) if isinstance(fit, Calibration) else None,
            weighted=bool((table.weights[table.counted] != 1).any()),
            errors=_describe_errors(table, arguments),
            census=arguments.census,
            clustered=_is_clustered(table),
            confidential=arguments.census and arguments.round_to is not None,
            noun=table.noun,
            level=arguments.level,
            columns=table.banner.printed(),
            cases=bases["unweighted"][0],
            effective=bases["effective"][0],
        )


def _is_clustered(table: Tabulation) -> bool:
    if (clusters := table.variance_estimators[0].clusters) is None:
        return False
    return bool(np.bincount(clusters.psu[table.weights != 0] + 1)[1:].max(initial=0) > 1)


def _describe_errors(table: Tabulation, arguments: TabulateArguments) -> str:
    if not table.has_errors:
        return "The figures are from a census, and have no sampling error."
    estimator, draws = table.variance_estimators[0], len(table.variance_estimators)
    weight = arguments.weight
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
        sentence += _describe_design(table)
    return sentence + f" They combine {draws} draws of the weights by Rubin's rules." * (draws > 1)


def _describe_design(table: Tabulation) -> str:
    """A sentence on the design. It has no counts, as the table may be of a part of the sample."""
    estimator = table.variance_estimators[0]
    assert estimator.clusters is not None
    drawn = "in clusters" if _is_clustered(table) else "one by one"
    count = np.count_nonzero(np.bincount(estimator.clusters.stratum + 1)[1:])
    strata = " within strata" if count > 1 else ""
    finite = ", from a finite population" * estimator.finite
    return f"It assumes that the cases were drawn at random, {drawn}{strata}{finite}."
