"""What the frame's own sample design means for a file that is drawn from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, divide, indicator, sum_by
from pdcalib.design.stages import Clusters
from pdcalib.estimation.variance_estimators import ReplicateVariance
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.variance.replication.matrix import ReplicateMatrix


@dataclass(frozen=True)
class SourceDesign:
    """How the frame's units were drawn: in `clusters`, or else one by one.

    `inclusion` is set for a census: each unit's chance of being in the frame with a weight.
    """

    clusters: Clusters | None
    inclusion: Floats | None

    @classmethod
    def read(cls, sample: WeightedSample) -> SourceDesign:
        if not sample.says_how_drawn:
            return cls(None, None)
        estimator, units = sample.estimator, sample.units
        if sample.arguments.census:
            chances = estimator.inclusion if estimator.finite else 1.0
            return cls(None, units.of(np.broadcast_to(chances, sample.reader.length)))
        clusters = estimator.clusters
        if isinstance(estimator, ReplicateVariance) and not estimator.matrix.knows_clusters:
            clusters = _left_out_together(estimator.matrix, estimator.weights)
        assert clusters is not None
        return cls(clusters.of(units.first), None)

    def relative_variances(self, weights: Floats, domain: Ints, size: int) -> Floats:
        """The relative variance of each domain's sum of weights, by the design alone."""
        sums, live = sum_by(domain, weights, size), np.count_nonzero(weights)
        if self.inclusion is not None:
            variance = sum_by(domain, weights**2 * (1 - self.inclusion), size)
        elif self.clusters is None:
            variance = sum_by(domain, weights**2, size) - sums**2 / live
        elif self.clusters.psu.max() < 0:
            variance = np.zeros(size)
        else:
            stage = self.clusters.as_stage()
            by_psu = indicator(stage.psu_of_row, stage.n_psus).T.tocsr()
            variance = stage.variance(by_psu @ indicator(domain, size, weights))
        return divide(np.maximum(variance, 0), sums**2, 0.0)


def _left_out_together(matrix: ReplicateMatrix, weights: Floats) -> Clusters:
    """PSUs as the rows whose weights drop in the same replicates, however each was calibrated."""
    live = weights != 0
    lowest = np.min(
        [(block[live] / weights[live, None]).min(axis=1) for _, block in matrix.blocks()], axis=0
    )
    halfway, pattern = (1 + np.median(lowest)) / 2, np.zeros(len(weights))
    marks = np.random.default_rng(0).integers(1, 2**36, len(matrix.names))
    for columns, block in matrix.blocks():
        pattern += (block < halfway * weights[:, None]) @ marks[columns]
    psu = np.where(live & (pattern > 0), pd.factorize(pattern)[0], -1)
    return Clusters(psu, np.minimum(psu, 0))
