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

    `inclusion` is set for a census or another finite population: each unit's chance of being in
    the frame with a weight. The clusters are `is_inferred` if only replicates tell of them.
    """

    clusters: Clusters | None
    inclusion: Floats | None
    is_inferred: bool = False

    @classmethod
    def read(cls, sample: WeightedSample) -> SourceDesign:
        if not sample.says_how_drawn:
            return cls(None, None)
        estimator, units = sample.estimator, sample.units
        chances = np.broadcast_to(estimator.inclusion if estimator.finite else 1.0, len(units.rows))
        if sample.arguments.census:
            return cls(None, units.of(chances))
        if isinstance(estimator, ReplicateVariance) and not estimator.matrix.knows_clusters:
            return cls(
                _moved_together(estimator.matrix, estimator.weights).of(units.first), None, True
            )
        assert estimator.clusters is not None
        return cls(
            estimator.clusters.of(units.first), units.of(chances) if estimator.finite else None
        )

    def relative_variances(self, weights: Floats, domain: Ints, size: int) -> Floats:
        """The relative variance of each domain's sum of weights, by the design alone."""
        sums, live = sum_by(domain, weights, size), np.count_nonzero(weights)
        if self.clusters is None and self.inclusion is not None:
            variance = sum_by(domain, weights**2 * (1 - self.inclusion), size)
        elif self.clusters is None:
            variance = sum_by(domain, weights**2, size) - sums**2 / live
        elif self.clusters.psu.max() < 0:
            variance = np.zeros(size)
        else:
            stage = self.clusters.as_stage()
            by_psu = indicator(stage.psu_of_row, stage.n_psus).T.tocsr()
            variance = stage.variance(by_psu @ indicator(domain, size, weights))
            variance *= 1 if self.inclusion is None else np.max(1 - self.inclusion[weights != 0])
        return divide(np.maximum(variance, 0), sums**2, 0.0)


def _moved_together(matrix: ReplicateMatrix, weights: Floats) -> Clusters:
    """PSUs as the rows whose weights drop in the same replicates, however each was calibrated.

    Rows that never drop go by where they rise. Two PSUs make a stratum if one rises just where
    the other drops, and all the rest make another.
    """
    live = weights != 0
    lowest = np.min(
        [(block[live] / weights[live, None]).min(axis=1) for _, block in matrix.blocks()], axis=0
    )
    dropping = lowest[lowest < (1 + np.quantile(lowest, 0.25)) / 2]
    step = (1 - np.median(dropping)) / 2 if len(dropping) else np.inf
    marks = np.random.default_rng(0).integers(1, 2**36, len(matrix.names))
    drops, rises = np.zeros((2, len(weights)), np.int64)
    for columns, block in matrix.blocks():
        moves = divide(block, weights[:, None], 1.0) - 1
        drops += (moves < -step) @ marks[columns]
        rises += (moves > step) @ marks[columns]
    pattern = np.where(drops > 0, drops, -rises)
    if not pattern.any():
        return Clusters(np.full(len(weights), -1), np.full(len(weights), -1))
    patterns, psu = np.unique(pattern[pattern != 0], return_inverse=True)
    of_row = np.full(len(weights), -1)
    of_row[pattern != 0] = psu
    adding, rise = indicator(of_row, len(patterns)).T, np.zeros(len(patterns), np.int64)
    for columns, block in matrix.blocks():
        rise += (adding @ block > (1 + step) * (adding @ weights)[:, None]) @ marks[columns]
    drop = patterns.clip(0)
    mirrored = pd.MultiIndex.from_arrays([drop, rise]).isin(list(zip(rise, drop, strict=True)))
    pairs = np.column_stack([np.minimum(drop, rise), np.maximum(drop, rise)]) * mirrored[:, None]
    stratum = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    return Clusters(of_row, np.where(of_row < 0, -1, stratum[of_row]))
