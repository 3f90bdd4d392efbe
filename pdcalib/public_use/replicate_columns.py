"""The replicate weights of a public file: how far they go, and their columns."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide, sum_by
from pdcalib.columns.identity import RowIdentity
from pdcalib.columns.spelling import quoted
from pdcalib.columns.units import Units
from pdcalib.design.stages import Clusters
from pdcalib.errors import warn
from pdcalib.public_use.masked_replicates import RHO
from pdcalib.public_use.sample import Drawn
from pdcalib.public_use.source import SourceDesign
from pdcalib.public_use.top_coding import TopCode
from pdcalib.variance.replication.replicates import (
    Provenance,
    Replicates,
    first_of_these,
    with_provenance,
)

# Beyond this, a replicate weight could fall below 0.
_FURTHEST = 1.8


def reach_of(source: SourceDesign, drawn: Drawn, top_codes: dict[Hashable, TopCode]) -> Floats:
    """Top-coded households move further, for the spread of their amounts that is now hidden.

    A finite population correction is the same for all, since it would tell the strata apart.
    """
    reach = np.ones(len(drawn.units))
    for name, own in top_codes.items():
        reach = np.maximum(reach, own.coded * min(own.hidden_spread, _FURTHEST))
        if own.hidden_spread > _FURTHEST:
            warn(
                f"A few amounts of {quoted(name)} are so large that top-coding hides much of its "
                "variance, so standard errors of its mean and total are too small."
            )
    if source.inclusion is not None:
        reach *= np.sqrt(np.max(1 - drawn.chances * source.inclusion[drawn.units]))
    return reach


def total_errors(
    source: SourceDesign, drawn: Drawn, units: Units, domain: Ints, *, poisson: bool
) -> Floats:
    """By domain: the relative error of the sum of the weights, adjusted or not."""
    size, own = int(domain.max()) + 1, domain[drawn.units]
    bases = units.of(drawn.bases) * (drawn.weights != 0)
    found = []
    for before in (drawn.weights, bases):
        parts = before[drawn.units] / drawn.chances
        # A stratum's count is fixed but for its fraction. Its mean part is then no error.
        count, fraction = (
            np.bincount(drawn.stratum)[drawn.stratum],
            (drawn.expected % 1)[drawn.stratum],
        )
        mean = sum_by(drawn.stratum, parts, len(drawn.expected))[drawn.stratum] / count
        fixed = (1 - drawn.chances) * (parts - mean) ** 2 + mean**2 * fraction * (
            1 - fraction
        ) / count
        squares = (1 - drawn.chances) * parts**2 if poisson else fixed
        of_draw = divide(sum_by(own, squares, size), sum_by(own, parts, size) ** 2, 0.0)
        found.append(of_draw + source.relative_variances(before, domain, size))
    return np.asarray(np.sqrt(np.max(found, axis=0)))


def with_replicates(
    data: pd.DataFrame, factors: Floats, kind: Ints, row: Ints, dof: int
) -> tuple[pd.DataFrame, Replicates]:
    """`kind` and `row` are by row of the file."""
    names: list[object] = [f"rep{number}" for number in range(1, factors.shape[1] + 1)]
    weights = data["weight"].to_numpy()
    values = np.ascontiguousarray(factors.T).take(kind, axis=1)
    values *= weights
    columns = pd.DataFrame(values.T, data.index, names, copy=False)
    inputs = [data.columns[0], "weight"]
    identity = RowIdentity(data[inputs].copy(), weights.copy(), inputs, inputs[:1])
    clusters = Clusters(row, np.zeros_like(row))
    provenance = Provenance(identity, names, first_of_these(values.T), clusters, stated=True)
    rule = Replicates(columns, "fay", rho=RHO, df=dof)
    return pd.concat([data, columns], axis=1), with_provenance(rule, provenance, columns)
