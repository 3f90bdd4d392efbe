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
    "jkn": "stratified jackknife",
    "bootstrap": "bootstrap",
}


@dataclass(frozen=True, kw_only=True)
class TableOrigin:
    """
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
    def of(cls, table: Tabulation, given: TabulateArguments) -> TableOrigin:
        if given.normalize == "index":
            rows = [own for own in table.side.variables if not own.is_everyone]
            table = replace(table, banner=Axis([table.banner.variables[0], *rows]))
        fit, bases = given.weight, table.column_sizes()
        return cls(
            account=account_of(fit) if isinstance(fit, Calibration) else None,
            weighted=bool((table.weights[table.counted] != 1).any()),
            errors=_say_errors(table, given),
            census=given.census,
            clustered=_is_clustered(table),
            confidential=given.census and given.round_to is not None,
            noun=table.noun,
            level=given.level,
            columns=table.banner.printed(),
            cases=bases["unweighted"][0],
            effective=bases["effective"][0],
        )


def _is_clustered(table: Tabulation) -> bool:
    if (clusters := table.variance_estimators[0].clusters) is None:
        return False
    return bool(np.bincount(clusters.psu[table.weights != 0] + 1)[1:].max(initial=0) > 1)


def _say_errors(table: Tabulation, given: TabulateArguments) -> str:
    if not table.has_errors:
        return "The figures are from a census, and have no sampling error."
    estimator, draws = table.variance_estimators[0], len(table.variance_estimators)
    fitted = isinstance(given.weight, Calibration) or bool(getattr(given.weight, "fits", ()))
    if given.census:
        said = "The figures are from a census. Their margins of error are those of its weights."
    elif isinstance(estimator, ReplicateVariance):
        matrix = estimator.matrix
        kind = _REPLICATES[matrix.replicates.method]
        said = f"The tables' margins of error come from {len(matrix.names):,} {kind} replicates"
        said += ", each of which was weighted in the same steps." if fitted else "."
    else:
        weighting = (
            "allows for the steps of the weighting" if fitted else "takes the weights as given"
        )
        said = (
            f"The tables' margins of error come from Taylor linearisation, which {weighting}. "
            + _say_design(table)
        )
    return said + f" They combine {draws} draws of the weights by Rubin's rules." * (draws > 1)


def _say_design(table: Tabulation) -> str:
    """No counts are given, as the table may be of a part of the sample."""
    estimator = table.variance_estimators[0]
    assert estimator.clusters is not None
    drawn = "in clusters" if _is_clustered(table) else "one by one"
    strata = " within strata" * bool(
        np.count_nonzero(np.bincount(estimator.clusters.stratum + 1)[1:]) > 1
    )
    finite = ", from a finite population" * estimator.finite
    return f"It assumes that the cases were drawn at random, {drawn}{strata}{finite}."
