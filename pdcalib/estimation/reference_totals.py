"""Margins from reference microdata, ready to weight another sample to."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2b

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Floats
from pdcalib.columns import rules
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Sum
from pdcalib.estimation.variance_estimators import ReplicateVariance, VarianceEstimator
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.margins.kinds import Margin, Means, Totals
from pdcalib.margins.reference_surveys import Estimated, SamplingErrors, Survey
from pdcalib.variance.sample_arguments import SampleArguments


def reference_totals(
    frame: pd.DataFrame,
    arguments: SampleArguments,
    classes: Column | Sequence[Columns] | None,
    means: Columns | None,
    by: Columns | None,
) -> list[Margin]:
    sample = WeightedSample.read(frame, arguments)
    errors_of = _error_function(sample)
    reader, records, weights = sample.reader, sample.records, sample.weights
    areas = reader.listed(by)
    reader.key(areas, "by")

    def margin(columns: list[Column], mean_of: Column = None) -> Margin:
        key, group = records.classes(columns, "classes")
        if len(set(key.names)) < len(key.names):
            raise InputError(f"A margin names a column twice, or one that is in by=: {key.names}.")
        statistic = Ratio(count := Sum(records.counted(group), key.size))
        if mean_of is not None:
            statistic = Ratio(Sum(count.domain, key.size, _amounts(records, mean_of)), count)
        reader.check()
        index = key.index()[key.order] if columns else None
        name = "total" if mean_of is None else None
        values = pd.Series(statistic.under(weights), index, name=name)
        errors = errors_of(statistic)
        estimated = None if errors is None else Estimated(values.index, errors)
        targets = values if columns else float(values.item())
        if mean_of is None:
            return Totals(targets, _estimated=estimated)
        return Means(targets, of=reader.series(mean_of, "means").name, _estimated=estimated)

    listed = [classes] if isinstance(classes, tuple) else reader.listed(classes)
    counts = [margin([*areas, *reader.listed(entry)]) for entry in listed or [None]]
    margins = [*counts, *(margin(areas, column) for column in reader.listed(means))]
    reader.warn_of_unused_answers()
    return margins


def _amounts(records: Records, column: Column) -> Floats:
    reader = records.reader
    values = reader.amounts(column, "means")
    reader.numbers(column, "means", rules.AMOUNT)
    records.units.require_constant_numbers(reader, column, "means", reader.subject(column, "means"))
    return values


def _error_function(sample: WeightedSample) -> Callable[[Ratio], SamplingErrors | None]:
    """A function that gives a statistic's sampling errors. A frame without weights has none."""
    if not sample.says_how_drawn:

        def unknown(statistic: Ratio) -> SamplingErrors | None:
            nothing = sparse.csc_array((0, statistic.size))
            errors = SamplingErrors(statistic.under(sample.weights), nothing, None)
            return None if sample.arguments.weight is None else errors

        return unknown
    estimator, records = sample.estimator, sample.records
    records.reader.check()
    survey = None if estimator.caveats else _survey(estimator, records.reader.frame.index)

    def known(statistic: Ratio) -> SamplingErrors | None:
        if survey is not None and not len(survey.signs):
            return None
        loadings = estimator.errors(statistic).loadings.tocsc()
        return SamplingErrors(statistic.under(estimator.weights), loadings, survey)

    return known


def _survey(estimator: VarianceEstimator, labels: pd.Index) -> Survey:
    """The survey, with a fingerprint of its design: how its errors move a pseudo-random total.

    The replicate columns of a file are known by their names, in its persons and its households.
    """
    scrambled = pd.util.hash_pandas_object(labels).to_numpy() % 1009 - 504.0
    errors = estimator.errors(Ratio(Sum(np.zeros(len(scrambled), np.intp), 1, scrambled)))
    moves = errors.loadings.toarray()
    rough = np.round(1e4 * moves / (np.abs(moves).max(initial=0) or 1)).astype(np.int64)
    sources: Hashable = blake2b(rough.tobytes()).digest()
    if isinstance(estimator, ReplicateVariance) and estimator.matrix.made_from is None:
        sources = tuple(estimator.matrix.names)
    return Survey(np.unique(estimator.weights[estimator.weights != 0]), sources, errors.signs)
