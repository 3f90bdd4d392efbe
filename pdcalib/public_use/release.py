"""From a frame to a public-use file."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints
from pdcalib.columns.codes import inverse
from pdcalib.columns.identity import RowIdentity
from pdcalib.design.stages import Clusters
from pdcalib.exports.writers import read_labels
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.coarsening import Coarsener, KeptFigures
from pdcalib.public_use.codebook import Codebook
from pdcalib.public_use.disclosure.geography import Geography
from pdcalib.public_use.disclosure.risk import RiskReport
from pdcalib.public_use.disclosure.top_coding import TailCode, code_tails
from pdcalib.public_use.extract import Extract, numbered, refuse_clashes
from pdcalib.public_use.file import PublicUseFile
from pdcalib.public_use.matching import MatchedTotals
from pdcalib.public_use.replication.factors import (
    FileReplicates,
    has_own_replicates,
    new_replicates,
    own_replicates,
)
from pdcalib.public_use.replication.patterns import RHO
from pdcalib.public_use.replication.precision import Precision
from pdcalib.public_use.replication.source_design import SourceDesign
from pdcalib.public_use.replication.target_errors import TargetMoves
from pdcalib.public_use.tallies import KeptColumns
from pdcalib.public_use.weights import FileWeights, weight_sets
from pdcalib.variance.replication.replicates import (
    Center,
    Provenance,
    ReplicateMethod,
    Replicates,
    first_replicate_maker,
    with_provenance,
)


def public_use(frame: pd.DataFrame, arguments: PublicUseArguments) -> PublicUseFile:
    return _Release(Extract.read(frame, arguments)).file()


class _Release:
    """A public file in the making, with its codebook and its report of risk."""

    def __init__(self, extract: Extract) -> None:
        self.extract, self.arguments = extract, extract.arguments
        self.source = SourceDesign.read(extract.sample)
        self.geography = geography = Geography.read(extract, self.source)
        self.totals = MatchedTotals.read(extract)
        figures = KeptFigures.of(extract.of_file, extract.unit)
        self.coarsener = Coarsener(
            geography.hidden,
            self.arguments.min_count,
            geography.kept,
            figures,
            self.arguments.frac is None,
        )
        self.report = RiskReport(self.coarsener, extract.unit)
        kept = extract.of_file.columns
        known = [*extract.sample.reader.frame.columns, *kept]
        headings, codings = read_labels(self.arguments.labels, known)
        self.codebook = Codebook({name: codings[name] for name in kept if name in codings})
        self.has_labels = any(name in headings or name in codings for name in kept)
        for name in (name for name in kept if name in headings):
            self.codebook.say(name, headings[name])

    @property
    def _keeps_weights(self) -> bool:
        """Whether nothing calls for coarsening. A draw by `frac` always has it, for old seeds."""
        arguments = self.arguments
        shares_none = arguments.min_count == 1 and arguments.frac is None
        return not self.geography.hidden and (arguments.is_whole or shares_none)

    def file(self) -> PublicUseFile:
        extract, codebook, unit = self.extract, self.codebook, self.extract.unit
        keeps_replicates = self._keeps_weights and has_own_replicates(extract)
        published = self._weights(are_calibrated=keeps_replicates or bool(self.totals.size))
        shown, tail_codes = self._answers(published.weights)
        codebook.say(
            extract.id_name, f"A number for each {extract.sample.units.noun}, given at random."
        )
        columns = {extract.id_name: inverse(extract.order)[unit] + 1, **shown.columns}
        columns |= {"weight": published.weights[unit], "inverse_factor": published.inverse[unit]}
        data, rule, replicates = pd.DataFrame(columns), None, None
        if self.arguments.replicate_count:
            replicates = self._replicates(published.weights, shown, tail_codes, keeps_replicates)
        codebook.replicates(replicates, extract.sample.units.noun)
        if replicates is not None:
            self._tell_of_errors(replicates)
        if extract.weight_sets:
            data = pd.concat([data, self._weight_sets(published.weights, shown)], axis=1)
        if replicates is not None:
            data, rule = _with_replicates(data, replicates, unit)
        return PublicUseFile(
            data,
            rule,
            codebook.frame(data, shown),
            self.report.frame(),
            _notes=tuple(codebook.notes),
            _labels=self.arguments.labels if self.has_labels else None,
        )

    def _weights(self, *, are_calibrated: bool) -> FileWeights:
        extract, coarsener = self.extract, self.coarsener
        published = FileWeights.of(self.totals, None if self._keeps_weights else coarsener)
        self.codebook.weights(published, self.totals, are_calibrated=are_calibrated)
        for column, cost in published.report_to(self.report, extract).items():
            self.codebook.say(column, cost)
        if self.geography.hides_only_the_design and self.arguments.hidden is None:
            frame, first = extract.sample.reader.frame, extract.rows[extract.first]
            others = frame.loc[
                :, ~frame.columns.isin([*extract.of_file.columns, *self._weight_names()])
            ]
            weights = (
                published.weights
                if published.before_matching is None
                else published.before_matching
            )
            self.report.unnamed_areas(others.take(first), weights, published.inverse)
        return published

    def _weight_names(self) -> list[Hashable]:
        """The frame's columns of weights and of replicates, which are no areas."""
        sample, drawn = self.extract.sample, self.extract.drawn
        frame, weights = sample.reader.frame, (sample.weights, drawn.bases)
        names = [
            name
            for name, column in frame.items()
            if column.dtype.kind in "iu" and not column.hasnans
            if any(np.array_equal(column.to_numpy(), of_rows) for of_rows in weights)
        ]
        return [*names, *self.extract.replicate_names]

    def _answers(self, weights: Floats) -> tuple[KeptColumns, list[TailCode]]:
        """The kept columns as they are published, and the codes that made them so."""
        extract, report = self.extract, self.report
        tail_codes = code_tails(extract.of_file, self.arguments, extract.unit, weights)
        shown = extract.of_file.with_amounts({code.name: code.values for code in tail_codes})
        for code in tail_codes:
            self.codebook.tail_code(code)
        report.tail_codes(shown, tail_codes)
        report.classes(shown)
        report.order(extract.order)
        report.telling_columns(shown)
        return shown, tail_codes

    def _replicates(
        self, weights: Floats, shown: KeptColumns, tail_codes: list[TailCode], are_kept: bool
    ) -> FileReplicates:
        extract, geography = self.extract, self.geography
        domain = geography.domains(extract.drawn)[extract.drawn.units]
        moves = TargetMoves.none() if are_kept else TargetMoves.of(self.totals, weights)
        precision = Precision(self.totals, moves, weights, domain, shown)
        if are_kept:
            return own_replicates(extract, geography.psu, precision)
        return new_replicates(precision, geography, self.source, tail_codes)

    def _tell_of_errors(self, replicates: FileReplicates) -> None:
        sample = self.extract.sample
        refuse_clashes(self.extract.of_file.columns, replicates.columns.names)
        self.report.linkage("replicates", replicates.clue, self.geography.unhidden)
        if replicates.patterns is not None and replicates.patterns.group.min() < 0:
            self.report.linkage("replicates, with their mirror images", replicates.patterns.row)
        for column, sentence in replicates.differences.items():
            self.codebook.say(column, sentence, note=True)
        if sample.says_how_drawn:
            self.codebook.caveats(sample.estimator.caveats)

    def _weight_sets(self, weights: Floats, shown: KeptColumns) -> pd.DataFrame:
        sets = weight_sets(weights, self.totals, None if self._keeps_weights else shown)
        names, unit = numbered("weight", sets.shape[1]), self.extract.unit
        self.codebook.weight_sets(names)
        self.report.weight_sets((sets[:, 0] / weights)[unit])
        return pd.DataFrame(sets[unit], columns=names)


def _with_replicates(
    data: pd.DataFrame, replicates: FileReplicates, unit: Ints
) -> tuple[pd.DataFrame, Replicates]:
    """The file with its replicate columns, and their `Replicates`."""
    replicate_columns, inputs = replicates.columns, [data.columns[0], "weight"]
    columns = pd.DataFrame(
        replicate_columns.weights, data.index, replicate_columns.names, copy=False
    )
    identity = RowIdentity(
        data[inputs].copy(), data["weight"].to_numpy(copy=True), inputs, inputs[:1]
    )
    if replicates.patterns is None:
        scale, clusters = (
            replicate_columns.scale
            if np.ptp(replicate_columns.scale)
            else replicate_columns.scale[0],
            None,
        )
        method, center = (
            cast(ReplicateMethod, replicate_columns.method),
            cast(Center, replicate_columns.center),
        )
        rule = Replicates(columns, method, scale=scale, center=center, df=replicate_columns.df)
    else:
        rule = Replicates(columns, "fay", rho=RHO, df=replicate_columns.df)
        clusters = Clusters(replicates.clue[unit], np.zeros_like(unit))
    first = first_replicate_maker(replicate_columns.weights)
    provenance = Provenance(identity, [*replicate_columns.names], first, clusters, stated=True)
    return pd.concat([data, columns], axis=1), with_provenance(rule, provenance, columns)
