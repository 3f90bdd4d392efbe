"""Margins from reference microdata, ready to weight another sample to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import blake2b

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats
from pdcalib.columns import rules
from pdcalib.columns.identity import FramePair, RowIdentity, is_rearranged
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError
from pdcalib.estimation.domains import Records
from pdcalib.estimation.statistics.ratio import Ratio
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.estimation.variance_estimators import ReplicateVariance, VarianceEstimator
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.margins.kinds import Margin, Means, Totals
from pdcalib.margins.reference_surveys import CountedUnits, Estimated, SamplingErrors, Survey
from pdcalib.margins.survey_identity import Fingerprint
from pdcalib.results.calibration import fitted_sample, stamp_of
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.replicates import known_provenance
from pdcalib.variance.sample_arguments import SampleArguments

# Among this many rows of a file of persons, some share a household even if it is shuffled.
_ROWS_SEARCHED = (100, 20_000)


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
    reader.excuse(_weightless(sample))
    areas, counted = reader.listed(by), _counted_units(sample)
    reader.key(areas, "by")

    def margin(columns: list[Column], mean_of: Column = None) -> Margin:
        key, group = records.classes(columns, "classes")
        if len(set(key.names)) < len(key.names):
            raise InputError(f"A margin names a column twice, or one that is in by=: {key.names}.")
        domain = records.counted(group)
        # A total of 0 for a class that only weightless rows have would zero another sample's rows.
        held = np.bincount(domain + np.intp(1), minlength=key.size + 1)[1:] > 0
        if not held.all():
            domain = np.append(np.cumsum(held) - 1, -1)[domain]
        statistic = Ratio(count := Sum(domain, int(held.sum())))
        if mean_of is not None:
            statistic = Ratio(Sum(domain, count.size, _amounts(records, mean_of)), count)
        reader.check()
        index = key.index()[key.order[held]] if columns else None
        name = "total" if mean_of is None else None
        values = pd.Series(statistic.under(weights), index, name=name)
        estimated = Estimated(values.index, errors_of(statistic), counted)
        targets = values if columns else float(values.item())
        if mean_of is None:
            return Totals(targets, _estimated=estimated)
        return Means(targets, of=reader.series(mean_of, "means").name, _estimated=estimated)

    listed = [classes] if isinstance(classes, tuple) else reader.listed(classes)
    counts = [margin([*areas, *reader.listed(entry)]) for entry in listed or [None]]
    margins = [*counts, *(margin(areas, column) for column in reader.listed(means))]
    reader.warn_of_unused_answers()
    return margins


def _weightless(sample: WeightedSample) -> Bools:
    """The rows that have no weight, in the sample or in any replicate."""
    weightless = sample.weights == 0
    if weightless.any() and sample.says_how_drawn:
        estimator = sample.estimator
        if isinstance(estimator, ReplicateVariance):
            weightless &= estimator.matrix.means[1] == 0
    return np.asarray(weightless)


def _counted_units(sample: WeightedSample) -> CountedUnits:
    if (households := sample.units.households) is not None:
        return CountedUnits(tuple(households.names))
    head = sample.reader.frame.iloc[: _ROWS_SEARCHED[-1]]
    levels = map(head.index.get_level_values, range(head.index.nlevels))
    columns = [*head.items(), *zip(head.index.names, levels, strict=True)]
    return CountedUnits((), frozenset(name for name, column in columns if _repeats(column.array)))


def _repeats(values: pd.api.extensions.ExtensionArray) -> bool:
    """Whether a value occurs twice, which the first few mostly settle. Collections do not count."""
    with suppress(TypeError, NotImplementedError):
        return any(values[:rows].dropna().duplicated().any() for rows in _ROWS_SEARCHED)
    return False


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
    survey = None if estimator.caveats else _survey(sample)

    def known(statistic: Ratio) -> SamplingErrors | None:
        if survey is not None and not len(survey.signs):
            return None
        loadings = estimator.errors(statistic).loadings.tocsc()
        return SamplingErrors(statistic.under(estimator.weights), loadings, survey)

    return known


def _survey(sample: WeightedSample) -> Survey:
    estimator, frame, weights, fit = (
        sample.estimator,
        sample.reader.frame,
        sample.weights,
        sample.fit,
    )
    matrix = estimator.matrix if isinstance(estimator, ReplicateVariance) else None
    (sources, signs), key, columns = _sources(estimator, frame.index), "", None
    if (whole := _whole_survey(sample, matrix)) is not None and fit is not None:
        has_its_design = not (sample.arguments.names_a_design or sample.arguments.census)
        key = str(stamp_of(fit).key) * has_its_design
    if matrix is not None and not matrix.knows_clusters:
        sources, columns = repr((matrix.names, len(signs))), (matrix.names, matrix.means[1])
    elif whole is not None:
        frame, weights = whole.frame, whole.weights
    (dof,), _ = estimator.dof_and_rows(Domains(np.zeros(len(estimator.weights), np.intp), 1))
    fingerprint = Fingerprint.of(frame, weights, columns)
    return Survey(fingerprint, key, sources, columns is not None, signs, max(float(dof), 1.0))


def _whole_survey(sample: WeightedSample, matrix: ReplicateMatrix | None) -> RowIdentity | None:
    """The frame that a fit or replicates were made for, if this one surely has rows of it."""
    provenance = known_provenance(matrix.replicates) if matrix else None
    identity = provenance.identity if provenance else None
    identity = identity if sample.fit is None else fitted_sample(sample.fit).identity
    if identity is None:
        return None
    # Rows that weigh alike may stand in for each other in an estimate, but not across two.
    rows, frames = (
        identity.locate(sample.reader, "weight"),
        FramePair(sample.reader.frame, identity.frame),
    )
    changed = [name for name in frames.common if not frames.same(name, rows)]
    return None if is_rearranged(frames, changed, []) else identity


def _sources(estimator: VarianceEstimator, labels: pd.Index) -> tuple[str, Floats]:
    """A digest of how the sources of error move a pseudo-random total, and their signs."""
    scrambled = pd.util.hash_pandas_object(labels).to_numpy() % 1009 - 504.0
    errors = estimator.errors(Ratio(Sum(np.zeros(len(scrambled), np.intp), 1, scrambled)))
    moves = errors.loadings.toarray()
    rough = np.round(1e4 * moves / (np.abs(moves).max(initial=0) or 1)).astype(np.int64)
    return blake2b(rough.tobytes()).hexdigest(), errors.signs
