"""From a frame to a public-use file."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints, first_of, order_by
from pdcalib.columns import rules
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.reader import Reader
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, plural, warn
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.coarsening import Coarsener, KeptFigures, holds_amounts
from pdcalib.public_use.codebook import codebook
from pdcalib.public_use.disclosure.geography import Geography, crossed
from pdcalib.public_use.disclosure.risk import RiskReport
from pdcalib.public_use.disclosure.top_coding import code_tails
from pdcalib.public_use.replication.factors import (
    Patterns,
    factor_reach,
    weight_sum_cvs,
    with_replicates,
)
from pdcalib.public_use.replication.source_design import SourceDesign
from pdcalib.public_use.sample import Drawn, draw
from pdcalib.public_use.weights import FileWeights, with_bases
from pdcalib.report.display import Card
from pdcalib.results.calibration import fitted_sample
from pdcalib.variance.replication.replicates import Replicates


@dataclass(frozen=True, repr=False, eq=False)
class PublicUseFile:
    """The result of `df.calib.public_use`. Publish `data` and `codebook`, but not `risk`.

    Attributes
    ----------
    data : DataFrame
        New ids in random order, the kept columns, `weight`, `inverse_factor` and the replicates.
    replicates : Replicates or None
        For estimates on `data`.
    codebook : DataFrame
        A row per column: its `type`, `values`, the count of `missing` ones, and a `description`.
    risk : DataFrame
        A row per `finding`, with its `column`, a `detail` and a `figure`.

    Examples
    --------
    >>> import pdcalib
    >>> df = pdcalib.datasets.town().persons
    >>> release = df.calib.public_use(frac=0.1, household="hh", keep=["sex"], replicates=4, rng=0)
    >>> list(release.data.columns)
    ['hh', 'sex', 'weight', 'inverse_factor', 'rep1', 'rep2', 'rep3', 'rep4']
    """

    data: pd.DataFrame
    replicates: Replicates | None
    codebook: pd.DataFrame
    risk: pd.DataFrame

    def _card(self) -> Card:
        findings = dict(list(self.risk.groupby("finding")))
        ids = self.data.iloc[:, 0]
        facts = {"Columns": f"{self.data.shape[1]:,}", "Ids": f"{ids.nunique():,}"}
        facts["Small classes"] = f"{len(findings.get('small class', ())):,}"
        if "linkage" in findings and findings["linkage"].figure.notna().any():
            worst = findings["linkage"].loc[findings["linkage"].figure.idxmax()]
            facts["Worst linkage"] = f"{worst.figure:.1f}, of {worst.detail} by {worst.column}"
        return Card(f"Public-use file of {plural(len(ids), 'row')}", facts, [])

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


def _shuffled_rows(drawn: Drawn, units: Units, order: Ints) -> tuple[Ints, Ints]:
    """`drawn.rows`, with the drawn units in this order."""
    rows, unit = drawn.rows(units)
    moved = order_by(np.argsort(order)[unit])
    return rows[moved], unit[moved]


def public_use(frame: pd.DataFrame, arguments: PublicUseArguments) -> PublicUseFile:
    sample, generator = arguments.read_source(frame), np.random.default_rng(arguments.rng)
    reader, units = sample.reader, sample.units
    names = [f"rep{number}" for number in range(1, int(arguments.replicates or 0) + 1)]
    id_name = reader.series(units.ids[-1], "household").name if units.ids else "id"
    kept = _kept_columns(reader, arguments, [id_name, "weight", "inverse_factor", *names], units)
    source = SourceDesign.read(sample)
    drawn = _checked_draw(sample, arguments, generator)
    rng = _secret_generator(generator, drawn, units)
    order = rng.permutation(len(drawn.units))
    rows, unit = _shuffled_rows(drawn, units, order)
    columns = {name: _taken(column, rows) for name, column in kept.items()}
    data = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
    coded = {name: encode_column(column) for name, column in data.items()}
    first = first_of(unit, len(drawn.units))
    shown = {name: column.codes[first] for name, column in coded.items()}
    geography = Geography.read(sample, arguments, source, drawn, shown)
    figures = KeptFigures.of(data, coded, unit)
    coarsener = Coarsener(geography.hidden, arguments.min_count, geography.kept, figures)
    report = RiskReport(coarsener, unit)
    published = FileWeights.coarsened(drawn, units, coarsener)
    costs, weights, inverse = (
        published.costs(coarsener, arguments),
        published.weights,
        published.inverse,
    )
    published.report_to(report)
    if not geography.hidden and arguments.hidden is None:
        others = frame.loc[:, ~frame.columns.isin(list(kept))]
        report.unnamed_areas(others.take(units.first[drawn.units]), weights, inverse)
    tail_codes = code_tails(data, arguments, unit, weights)
    for code in tail_codes:
        data[code.name] = code.values
        coded[code.name] = encode_column(data[code.name])
    report.tail_codes(data, tail_codes)
    report.classes([coded[name] for name in coded if not holds_amounts(data[name], coded[name])])
    report.order(order)
    report.telling_columns(data, coded)
    data.insert(0, id_name, np.argsort(order)[unit] + 1)
    data["weight"], data["inverse_factor"] = weights[unit], inverse[unit]
    replicates, dof = None, 0
    if names:
        patterns = Patterns.deal(geography, len(names), rng)
        domain, dof = geography.domains(drawn), patterns.dof
        errors = weight_sum_cvs(source, drawn, units, domain, poisson=arguments.method == "poisson")
        reach = factor_reach(source, drawn, tail_codes)
        factors, kind = patterns.factors(len(names), weights, domain[drawn.units], reach, errors)
        report.linkage("replicates", crossed(patterns.row, patterns.sign + 1))
        row = patterns.row[unit]
        data, replicates = with_replicates(data, names, factors, kind[unit], row, dof)
    described = codebook(data, coded, tail_codes, units.noun, (names, dof), costs)
    return PublicUseFile(data, replicates, described, report.frame())


def _checked_draw(
    sample: WeightedSample, arguments: PublicUseArguments, rng: np.random.Generator
) -> Drawn:
    drawn, fit, units = draw(sample, arguments, rng), sample.fit, sample.units
    if len(drawn.units) < 2:
        raise InputError(f"The draw has {plural(len(drawn.units), units.noun)}. Ask for more.")
    if fit is not None and fitted_sample(fit).origin.units.ids and not units.ids:
        warn("The fit weights households, but without household= the file draws single rows.")
    return with_bases(drawn, sample, arguments)


def _taken(column: pd.Series, rows: Ints) -> pd.Series:
    """These rows, without the old index and `attrs`, or any category that none of them has."""
    taken = pd.Series(column.array.take(rows))
    is_categorical = isinstance(taken.dtype, pd.CategoricalDtype)
    return taken.cat.remove_unused_categories() if is_categorical else taken


def _kept_columns(
    reader: Reader, arguments: PublicUseArguments, added: list[Hashable], units: Units
) -> dict[Hashable, pd.Series]:
    """The columns of `keep=` by name, without the old id even if it is listed."""
    specs = {reader.as_given(spec, "keep").name: spec for spec in reader.listed(arguments.keep)}
    if units.ids:
        specs.pop(added[0], None)
    kept = {name: reader.as_given(spec, "keep") for name, spec in specs.items()}
    if clashes := [name for name in added if name in kept]:
        raise InputError(
            f"keep= lists {quoted(clashes[0])}, which is the name of a column that the file gets. "
            "Rename it, or leave it out."
        )
    for name, option in arguments.tail_coded.items():
        if name not in kept:
            raise InputError(f"{option}= names {quoted(name)}, which is not in keep=.")
        reader.numbers(specs[name], option, (rules.FINITE,))
    return kept


def _secret_generator(
    generator: np.random.Generator, drawn: Drawn, units: Units
) -> np.random.Generator:
    """A generator that depends on who was drawn too, since a seed such as 0 is easy to guess."""
    ids = pd.util.hash_pandas_object(units.index()[drawn.units]).to_numpy()
    digest = blake2b(ids.tobytes() + drawn.chances.round(9).tobytes(), digest_size=16).digest()
    return np.random.default_rng([int.from_bytes(digest), int(generator.integers(2**63))])
