"""What displays, warnings, summaries and plots say of an allocation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pdcalib.allocation.fitting import FittedZones
from pdcalib.allocation.seed import Sources
from pdcalib.arrays import Floats, divide, sum_by
from pdcalib.diagnosis.statuses import AreaStatus, tally
from pdcalib.errors import number, plural
from pdcalib.report.display import Card, say_counts
from pdcalib.report.plots import AgreementData
from pdcalib.report.summary import Summary
from pdcalib.results.notices import say_repaired, say_skipped, say_soft_misses
from pdcalib.results.reporting import Stamp, extreme_units, id_columns, say_size
from pdcalib.results.weighting import kish_effect


def notices(fitted: FittedZones) -> list[str]:
    """The sentences to warn with. Weights of 0 are ordinary here, and get none."""
    controls, min_weight = fitted.spread.controls, np.fmin.reduce(fitted.weights, initial=0)
    sentences = [
        say_repaired(controls.areas, fitted.status, fitted.controls_table.status),
        *dict.fromkeys(fitted.remarks),
        say_skipped(controls.areas, fitted.status),
        "Some weights are negative. Pass bounds=(0, None), or use another distance."
        * bool(min_weight < 0),
        say_soft_misses(controls, fitted.far),
    ]
    return list(filter(None, sentences))


def card(fitted: FittedZones, sources: Sources, method: str) -> Card:
    facts = {
        "Method": method,
        "Zones": say_counts(tally(AreaStatus, fitted.status)),
        "Totals": say_counts(fitted.controls_table.tally()),
        "Weights": f"summing to {number(float(np.nansum(fitted.weights)))}",
    }
    zones = plural(len(fitted.status), "zone")
    return Card(f"Allocation of {say_size(sources.units)} to {zones}", facts, [])


def _over_all_zones(fitted: FittedZones, sources: Sources) -> tuple[Floats, Floats]:
    """The weights and the scaled base weights of the seed's units, summed over the zones."""
    spread, seed = fitted.spread, fitted.spread.seed
    by_type, starts = np.zeros(len(seed.base)), spread.cell_starts
    fitted_zones = np.flatnonzero((fitted.status != AreaStatus.SKIPPED) & (spread.scale > 0))
    for zone, region in zip(fitted_zones.tolist(), seed.region[fitted_zones].tolist(), strict=True):
        types = slice(*seed.type_starts[region : region + 2])
        by_type[types] += fitted.weights[starts[zone] : starts[zone + 1]]
    scale = sum_by(seed.region[fitted_zones], spread.scale[fitted_zones], len(seed.type_starts) - 1)
    shares = seed.shares(sources.units.size).T
    return shares @ by_type, shares @ (seed.base * scale.repeat(np.diff(seed.type_starts)))


def summarise(fitted: FittedZones, sources: Sources, method: str) -> Summary:
    weights, base = _over_all_zones(fitted, sources)
    units = extreme_units(factors := divide(weights, base))
    figures = {"base weight": base[units], "weight": weights[units], "factor": factors[units]}
    margins, totals = fitted.controls_table.overview()
    effect, headline = kish_effect(weights[base > 0]), card(fitted, sources, method)
    return Summary(
        card=replace(headline, facts=headline.facts | Stamp().facts()),
        design_effect=effect,
        base_design_effect=kish_effect(base[base > 0]),
        effective_sample_size=np.count_nonzero(base) / effect,
        margins=margins,
        totals=totals,
        extremes=pd.DataFrame(id_columns(sources.units.index()[units]) | figures),
        notes=[*notices(fitted), *sources.notes],
    )


def plot_data(fitted: FittedZones, sources: Sources) -> AgreementData:
    weights, base = _over_all_zones(fitted, sources)
    table = fitted.controls_table
    level, levels = pd.factorize(pd.Index([m.regions.scope for m in table.controls.margins]))
    kind = level[table.controls.margin_of[table.listed]]
    target, after = table.target[table.listed], table.after[table.listed]
    factors = weights[base > 0] / base[base > 0]
    return AgreementData(list(levels), kind, target, after, factors, f"seed {sources.units.noun}")
