"""How the matched totals vary over a public file's replicates: just as they err in the frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pdcalib.arrays import Floats, Ints, compact, dense, offsets, scale_rows, squared_entries
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.errors import InputError
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.public_use.matching import MatchedTally, MatchedTotals
from pdcalib.results.calibration import fitted_sample

_MOST_UNCERTAIN = 2000
# A variance below this share of that of a Poisson sample is rounding error.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class TargetMoves:
    """The covariance of the matched totals at `places`, in units of `sizes`, as root @ root.T."""

    places: Ints
    sizes: Floats
    root: Floats

    @classmethod
    def none(cls) -> TargetMoves:
        return cls(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, 0)))

    @classmethod
    def of(cls, totals: MatchedTotals, weights: Floats) -> TargetMoves:
        sample, tallies = totals.extract.sample, totals.tallies
        starts = offsets(np.array([len(part.places) for part in tallies], np.intp))
        is_exact = not tallies or (sample.arguments.census and sample.estimator.clusters is None)
        uncertain = [
            (part, start + np.arange(len(part.places)))
            for part, start, end in zip(tallies, starts, starts[1:], strict=False)
            if not (is_exact or _is_fixed(part, totals.targets[start:end].sum(), totals))
        ]
        if not uncertain:
            return cls.none()
        places = np.concatenate([positions for _, positions in uncertain])
        if len(places) > _MOST_UNCERTAIN:
            raise InputError(
                f"match= asks for {len(places):,} totals that have an error in the frame, and the "
                f"limit is {_MOST_UNCERTAIN:,}. List fewer or coarser margins in match=."
            )
        sums = (totals.extract.of_frame.sum(part.tally) for part, _ in uncertain)
        errors = [sample.estimator.errors(Ratio(total)) for total in sums]
        blocks = [
            e.loadings[:, part.places] for e, (part, _) in zip(errors, uncertain, strict=True)
        ]
        loadings = sparse.hstack(blocks, format="csr")
        covariance = dense(compact(loadings).T @ compact(scale_rows(loadings, errors[0].signs)))
        sizes = np.sqrt(squared_entries(totals.matrix).T @ weights**2)[places]
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        real = values > _NEGLIGIBLE
        return cls(places, sizes, vectors[:, real] * np.sqrt(values[real]))

    def near(self, moves: Floats, scale: float, rng: np.random.Generator) -> Floats:
        """The moves (totals, replicates) that have this covariance and are nearest to `moves`.

        Staying near keeps the covariance of the totals with all else. It is an orthogonal
        Procrustes problem.
        """
        wanted, root = np.zeros(moves.shape), self.root
        if not root.size:
            return wanted
        contrasts = linalg.helmert(moves.shape[1])
        deviations = np.sqrt(scale) * moves[self.places] / self.sizes[:, None] @ contrasts.T
        # Where the moves leave a choice, it must not fall on a few replicates.
        deviations += 1e-3 * rng.standard_normal(deviations.shape) / np.sqrt(deviations.shape[1])
        left, _, right = np.linalg.svd(root.T @ deviations, full_matrices=False)
        nearest = root @ left @ right
        # Too few replicates for all the totals give the right variance on average.
        nearest *= np.linalg.norm(root) / np.linalg.norm(nearest)
        wanted[self.places] = self.sizes[:, None] * nearest @ contrasts / np.sqrt(scale)
        return wanted

    def variance(self, slopes: Floats) -> Floats:
        """The variance of the sums of the totals that are the columns of `slopes`."""
        return np.asarray(((self.root.T @ (self.sizes[:, None] * slopes[self.places])) ** 2).sum(0))


def _is_fixed(part: MatchedTally, total: float, totals: MatchedTotals) -> bool:
    """Whether the frame's fit plainly fixed these totals, which spares working out their error."""
    extract, tally = totals.extract, part.tally
    if (fit := extract.sample.fit) is None or tally.of is not None:
        return False
    fitted = fitted_sample(fit)
    outcome, frame = fitted.weighting.steps[-1].outcome, fitted.frame
    if outcome is None or (outcome.total_status != TotalStatus.MET).any():
        return False
    kept = extract.of_frame.columns
    if not all(name in frame and kept[name].equals(frame[name]) for name in tally.classes):
        return False
    return any(
        margin.basis == "fixed"
        and margin.is_count
        and margin.is_exact
        and margin.sampling is None
        and margin.unanswered is None
        and not margin.partial
        and margin.households == tally.households
        and {*tally.classes} <= {*margin.variables, *margin.regions.names}
        # It differs if rows were filtered out, or vacant.
        and np.isclose(margin.values.sum(), total, rtol=1e-8, atol=0)
        for margin in outcome.encoded.controls.margins
    )
