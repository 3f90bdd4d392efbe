"""From the model to each block's probabilities, with a given prior or an estimated one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pdcalib.arrays import Floats, Ints, indicator
from pdcalib.imputation.model import FittedModel, Places, ResponseCounts, Terms, fit_model

# The prior on parameters that many blocks inform only has to keep them finite. Zanutto and
# Zaslavsky ask for a large variance, and this figure is a judgement.
_WEAK = 100.0
# With few followed-up addresses, the estimate stays near 1: the spread of its logarithm. It is a
# judgement. examples/studies/followup.py checks the estimates that it gives, and tries no other.
_SPREAD = 1.5
_BLOCKS_SEARCHED = 500


@dataclass(frozen=True)
class Prediction:
    """The (blocks, types) probabilities, the prior variance used, and the Newton steps taken."""

    probabilities: Floats
    variance: float
    steps: int


def predict(
    observed: Floats, places: Places, unresolved: Ints, terms: Terms, variance: float | None
) -> Prediction:
    """The chance of each type among each block's nonrespondents.

    A prior `variance` of None is estimated from the data.
    """
    counts = ResponseCounts(observed, places, observed[:, 0].sum(axis=0) == 0, variance or _WEAK)
    if variance is None and terms.by_cluster_response is not None:
        without_clusters = replace(terms, by_cluster_response=None)
        chances = predict(observed, places, 0 * unresolved, without_clusters, None).probabilities
        spread = _cluster_variance(counts, chances, terms.by_cluster_response.toarray())
        counts = replace(counts, cluster_variance=spread)
    if variance is not None or terms.by_block is None or counts.silent.all():
        variance = variance or _WEAK
        fitted = fit_model(counts, terms, (variance, variance))
        return Prediction(scipy.special.softmax(fitted.predictor, axis=1), variance, fitted.steps)
    responds = ~counts.silent
    responding = replace(counts, observed=observed[:, :, responds], silent=counts.silent[responds])
    responding_terms = terms.of_types(responds)
    variance = _estimated_variance(responding, replace(responding_terms, by_cluster_response=None))
    fitted = _from_respondents(responding, responding_terms, variance)
    chances = np.zeros(observed[:, 0].shape)
    if counts.silent.any():
        # A block's respondents say nothing of these types, so the block does not enter.
        pooled = fit_model(counts, replace(terms, by_block=None), (_WEAK, _WEAK))
        chances = scipy.special.softmax(pooled.predictor, axis=1) * counts.silent
    rest = 1 - chances.sum(axis=1, keepdims=True)
    chances[:, responds] = rest * scipy.special.softmax(fitted.predictor, axis=1)
    # A block in which only some nonrespondents were followed up learns from those as well.
    if (partly := observed[:, 1].any(axis=1) & (unresolved > 0)).any():
        together = fit_model(counts, terms, (variance, _WEAK))
        chances[partly] = scipy.special.softmax(together.predictor[partly], axis=1)
    return Prediction(chances, variance, fitted.steps)


def _from_respondents(counts: ResponseCounts, terms: Terms, variance: float) -> FittedModel:
    """A fit in two stages: each block from its respondents alone, then how nonrespondents differ.

    Respondents are all there is in a block that was not followed up. Fitted at once, the terms for
    response would suit blocks whose make-up is known better, and be biased for the others.
    """
    respondents = replace(counts, observed=counts.observed * np.array([1, 0])[:, None])
    block_terms = replace(terms, by_response=None, by_cluster_response=None)
    blocks = fit_model(respondents, block_terms, (variance, _WEAK))
    rest = fit_model(counts, replace(terms, by_block=None), (variance, _WEAK), blocks.of_block)
    return replace(rest, steps=blocks.steps + rest.steps)


def _cluster_variance(counts: ResponseCounts, chances: Floats, features: Floats) -> float:
    """The variance of the cluster effects, by moments, from `chances` of a model without them.

    With effects of variance v, residuals whose multinomial covariance is V have V + v V².
    """
    seen, cluster = counts.observed[:, 1], counts.places.cluster
    sizes, means = seen.sum(axis=1), chances @ features
    squares = np.einsum("bt,tf,tg->bfg", chances, features, features)
    spread = sizes[:, None, None] * (squares - means[:, :, None] * means[:, None, :])
    adding = indicator(cluster, int(cluster.max()) + 1).T
    residuals = adding @ (seen @ features - sizes[:, None] * means)
    covariances = adding @ spread.reshape(len(seen), -1)
    excess = (residuals**2).sum() - np.einsum("bff->", spread)
    return float(np.clip(excess / ((covariances**2).sum() or 1.0), 1e-4, _WEAK))


def _estimated_variance(counts: ResponseCounts, terms: Terms) -> float:
    """The prior variance under which respondents best predict the followed-up nonrespondents."""
    blocks = np.flatnonzero(counts.observed.sum(axis=2).min(axis=1) > 0)
    if not len(blocks):
        return 1.0
    blocks = blocks[:: -(-len(blocks) // _BLOCKS_SEARCHED)]
    places = Places(counts.places.area[blocks], counts.places.cluster[blocks])
    sample = replace(counts, observed=counts.observed[blocks], places=places)

    def loss(log_variance: float) -> float:
        predictor = _from_respondents(sample, terms, np.exp(log_variance)).predictor
        likelihood = (sample.observed[:, 1] * scipy.special.log_softmax(predictor, axis=1)).sum()
        return float((log_variance / _SPREAD) ** 2 / 2 - likelihood)

    best = scipy.optimize.minimize_scalar(
        loss, bounds=(-7, 4), method="bounded", options={"xatol": 0.3}
    )
    return float(f"{np.exp(best.x):.2g}")
