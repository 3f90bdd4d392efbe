"""The loglinear model of Zanutto and Zaslavsky, fitted by the calibration solver.

Maximum likelihood makes the fitted margins of every term equal the observed ones, which is
raking a flat table to those margins. A normal prior on a term's parameters makes its margins
soft, with softness 1 / variance. The number of addresses of each block and response status stays
exact, which gives the paper's multinomial form.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, constant, indicator
from pdcalib.blas import single_threaded_blas
from pdcalib.errors import ConvergenceError
from pdcalib.solver.distances import RAKING
from pdcalib.solver.newton.iteration import newton
from pdcalib.solver.problem import Problem

_TOLERANCE = 1e-9
_MAX_STEPS = 200


@dataclass(frozen=True)
class Terms:
    """The (types, features) matrix of each term of the model, or None if it is left out.

    Without an `overall` term, every type has a main effect of its own.
    """

    overall: Sparse | None
    by_block: Sparse | None
    by_response: Sparse | None
    by_area_response: Sparse | None
    by_cluster_response: Sparse | None

    @property
    def _features(self) -> list[Sparse | None]:
        return [getattr(self, field.name) for field in fields(self)]

    def of_types(self, kept: Bools) -> Terms:
        return Terms(*(None if features is None else features[kept] for features in self._features))

    def hierarchical(self) -> Terms:
        """The terms, with the features of every interaction among the main effects too.

        The prior would otherwise bias them.
        """
        if self.overall is None:
            return self
        all_features = [features for features in self._features if features is not None]
        return replace(self, overall=sparse.hstack(all_features, format="csr"))


@dataclass(frozen=True)
class Places:
    """Each block's area, and its cluster."""

    area: Ints
    cluster: Ints


@dataclass(frozen=True)
class ResponseCounts:
    """The counts that the model is fitted to, and the prior variance of the clusters' parameters.

    `observed` is (blocks, 2, types), of respondents and then nonrespondents. `silent` marks the
    types that cannot respond, such as vacant: their cells among respondents are left out.
    """

    observed: Floats
    places: Places
    silent: Bools
    cluster_variance: float


@dataclass(frozen=True)
class FittedModel:
    """The nonrespondents' log odds, (blocks, types), and the part that is the block's own."""

    predictor: Floats
    of_block: Floats
    steps: int


def fit_model(
    data: ResponseCounts, terms: Terms, variances: tuple[float, float], offset: Floats | None = None
) -> FittedModel:
    """The log odds of the types among each block's nonrespondents, at the posterior mode.

    `variances` are of the prior on the blocks' parameters, and on the common ones. `offset` is a
    known part of the log odds, (blocks, types).
    """
    observed, places = data.observed, data.places
    n_blocks, _, n_types = observed.shape
    seen = observed.any(axis=(1, 2))
    seen_block = np.where(seen, np.cumsum(seen) - 1, -1)
    n_seen, n_areas = int(seen.sum()), int(places.area.max()) + 1
    # The parameters of a cluster and of its blocks are eliminated together.
    clusters = np.unique(places.cluster[seen]) if terms.by_cluster_response is not None else None
    piece = seen_block if clusters is None else pd.Index(clusters).get_indexer(places.cluster)
    n_pieces = n_seen if clusters is None else len(clusters)
    offset = np.zeros((n_blocks, n_types)) if offset is None else offset

    def design(block: Ints, status: Ints) -> list[Sparse]:
        """Each term's matrix, with a row per type in each cell. Local parameters come first."""
        cluster_cell = np.where(piece[block] < 0, -1, 2 * piece[block] + status)
        overall = sparse.eye_array(n_types) if terms.overall is None else terms.overall
        factors = [
            (seen_block[block], n_seen, terms.by_block),
            (cluster_cell, 2 * n_pieces, terms.by_cluster_response),
            (np.zeros_like(block), 1, overall),
            (status, 2, terms.by_response),
            (2 * places.area[block] + status, 2 * n_areas, terms.by_area_response),
        ]
        return [
            sparse.kron(indicator(codes, size), features, "csr")
            for codes, size, features in factors
            if features is not None
        ]

    block, status = np.nonzero(observed.any(axis=2))
    counts, cells = observed[block, status], len(block)
    sizes = indicator(np.repeat(np.arange(cells), n_types), cells)
    matrix = sparse.hstack([sizes, *design(block, status)], format="csr")
    per_block, per_cluster = (
        0 if features is None else features.shape[1]
        for features in (terms.by_block, terms.by_cluster_response)
    )
    of_blocks = np.concatenate([piece[block], np.repeat(piece[seen], per_block)])
    local = np.append(of_blocks, np.repeat(np.arange(n_pieces), 2 * per_cluster))
    position = np.arange(matrix.shape[1])
    impossible = (status == 0)[:, None] & data.silent
    start = scipy.special.softmax(np.where(impossible, -np.inf, offset[block]), axis=1)
    problem = Problem(
        matrix=matrix,
        base=(counts.sum(axis=1, keepdims=True) * start).ravel(),
        lower=constant(0, counts.size),
        upper=constant(np.inf, counts.size),
        scale=constant(1, counts.size),
        unit_area=np.repeat(piece[block], n_types),
        targets=matrix.T @ counts.ravel(),
        softness=np.select(
            [position < cells, position < len(of_blocks), position < len(local)],
            [0.0, 1 / variances[0], 1 / data.cluster_variance],
            1 / variances[1],
        ),
        control_area=np.pad(local, (0, len(position) - len(local))),
        shared=position >= len(local),
        n_areas=n_pieces,
    )
    problem = problem.with_units(np.flatnonzero(~impossible)) if impossible.any() else problem
    with single_threaded_blas():
        run = newton(problem, RAKING, _TOLERANCE, _MAX_STEPS, patient=True)
    if not run.converged.all():
        raise ConvergenceError(
            "The loglinear model did not converge. Try a smaller prior_variance=."
        )
    nonrespondents = design(np.arange(n_blocks), np.ones(n_blocks, np.intp))
    everywhere = sparse.hstack(nonrespondents, format="csr")
    predictor, of_block = (
        (everywhere @ multipliers[cells:]).reshape(n_blocks, n_types)
        for multipliers in (run.multipliers, run.multipliers * (position < len(of_blocks)))
    )
    return FittedModel(predictor + offset, of_block, int(run.iterations.max()))
