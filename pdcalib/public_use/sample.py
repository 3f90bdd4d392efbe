"""Public-use samples: whole households, with probability proportional to weight."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import (
    Bools,
    Floats,
    Ints,
    Seed,
    Sparse,
    divide,
    indicator,
    is_sorted,
    order_by,
    pick,
    scale_rows,
)
from pdcalib.columns import rules
from pdcalib.columns.codes import Key, inverse, labelled
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns, WholeFile, with_columns
from pdcalib.columns.units import Units
from pdcalib.errors import InputError, check_count, check_unused, number, some, warn
from pdcalib.estimation.weighted_sample import Weight, WeightedSample
from pdcalib.rounding import selection
from pdcalib.rounding.cube import cube
from pdcalib.variance.sample_arguments import SampleArguments

SampleMethod = Literal["systematic", "pivotal", "poisson"]
SampleSize: TypeAlias = int | Mapping[Any, int] | pd.Series

ADDED_COLUMNS = ("inclusion_probability", "sample_weight", "inverse_factor")
_MAX_BALANCED = 300


@dataclass(frozen=True, kw_only=True)
class DrawArguments:
    """The arguments of `sample`. Its `strata` are those of the draw, not of the frame's design."""

    n: SampleSize | None
    frac: float | None
    weight: Weight | None
    base: Column | None
    household: Columns | None
    strata: Columns | None
    sort_by: Columns | None
    method: SampleMethod
    balance_on: Columns | None
    rng: Seed

    def __post_init__(self) -> None:
        if (self.n is None) == (self.frac is None) and not self.is_whole:
            raise InputError("Give either n= or frac=.")
        if self.frac is not None and not (is_number(self.frac) and 0 < self.frac <= 1):
            raise InputError(f"frac={self.frac!r} must be above 0 and at most 1.")
        if self.method != "systematic":
            reason = f'with method="{self.method}"'
            check_unused(reason, sort_by=self.sort_by, balance_on=self.balance_on)
        if self.balance_on is not None:
            check_unused("with balance_on=, which draws by the cube method", sort_by=self.sort_by)

    @property
    def is_whole(self) -> bool:
        """Whether every unit with a weight is taken, which `sample` does not offer."""
        return False

    @property
    def source_arguments(self) -> SampleArguments:
        """The arguments that describe the frame which is drawn from."""
        return SampleArguments(weight=self.weight, household=self.household)

    def read_source(self, frame: pd.DataFrame, whole: WholeFile | None = None) -> WeightedSample:
        arguments = self.source_arguments
        return WeightedSample.read(frame, arguments, weight_tests=rules.COUNT, whole=whole)


@dataclass(frozen=True)
class Drawn:
    """The units of a frame that were drawn.

    Attributes
    ----------
    weights : (units,), of the whole frame
    bases : (rows,), of the whole frame
    units, chances, stratum : (drawn units,), in an order that does not depend on that of the rows
    expected : (strata,), how many units each gives on average
    """

    weights: Floats
    bases: Floats
    units: Ints
    chances: Floats
    stratum: Ints
    expected: Floats

    def rows(self, units: Units) -> tuple[Ints, Ints]:
        """The rows that were drawn, and where the unit of each stands among those drawn."""
        place = np.full(units.size, -1, np.int32)
        place[self.units] = np.arange(len(self.units))
        rows = np.flatnonzero(units.to_rows(place >= 0))
        return rows, place[units.of_row[rows]]


def sample(
    frame: pd.DataFrame, arguments: DrawArguments, whole: WholeFile | None = None
) -> pd.DataFrame:
    check_no_clashes(frame)
    source = arguments.read_source(frame, whole)
    drawn = draw(source, arguments, np.random.default_rng(arguments.rng))
    _warn_if_empty(source, arguments, drawn, is_whole=whole is None)
    rows, place = drawn.rows(source.units)
    chance, weights = drawn.chances[place], drawn.weights[drawn.units[place]]
    added = chance, weights / chance, drawn.bases[rows] / weights
    return with_columns(frame.take(rows), dict(zip(ADDED_COLUMNS, added, strict=True)))


def _warn_if_empty(
    source: WeightedSample, arguments: DrawArguments, drawn: Drawn, *, is_whole: bool
) -> None:
    """Warn of strata that should give units and gave none, or else of an empty draw."""
    noun, strata = source.units.noun, source.reader.grouping(arguments.strata, "strata")
    counts = np.bincount(drawn.stratum, minlength=len(drawn.expected))
    empty = np.flatnonzero((counts == 0) & (drawn.expected > 0))
    if len(empty):
        where = "the frame"
        if strata.columns:
            labels = some(map(quoted, strata.index()[strata.order[empty]]), len(empty))
            where = f"{len(empty):,} of the strata ({labels})"
        advice = 'A fixed size needs another method=, such as "systematic".'
        if drawn.expected[empty].min() < 1:
            advice = "frac= is a share of the sum of the weights. Raise it, or give a number as n=."
        warn(
            f"No {noun} was drawn from {where}, where {number(drawn.expected[empty].sum(), 3)} "
            f"would be on average. {advice}"
        )
    elif is_whole and not len(drawn.units):
        reason = "n= asks for none" if arguments.frac is None else "every weight is 0"
        warn(f"No {noun} was drawn, since {reason}.")


def draw(source: WeightedSample, arguments: DrawArguments, generator: np.random.Generator) -> Drawn:
    reader, units = source.reader, source.units
    weights = units.collapse(reader, source.weights, "weight")
    bases = source.base_weights(arguments.base)
    if arguments.base is not None:
        units.collapse(reader, bases, "base")
    strata = reader.key(arguments.strata, "strata")
    sorting = reader.key(arguments.sort_by, "sort_by", missing_ok=True)
    stratum = units.groups(reader, arguments.strata, "strata")
    order = units.canonical_order(reader.frame)
    place = units.groups(reader, arguments.sort_by, "sort_by")
    for key, codes in ((sorting, place), (strata, stratum)):
        if key.columns:
            order = order[order_by(inverse(key.order)[codes[order]])]
    balance = None
    if arguments.balance_on is not None:
        balance = _balancing_columns(reader, units, arguments.balance_on)
    reader.check()
    sizes = weights if is_sorted(order) else pick(weights, order)
    stratum = inverse(strata.order)[stratum[order]] if strata.columns else stratum
    expected = _expected_counts(arguments.n, arguments.frac, sizes, stratum, strata, units.noun)
    if arguments.is_whole:
        picked = np.flatnonzero(sizes > 0)
        return Drawn(weights, bases, order[picked], np.ones(len(picked)), stratum[picked], expected)
    chances = selection.inclusion_probabilities(sizes, stratum, expected)
    if balance is None:
        drawn: Bools = getattr(selection, arguments.method)(chances, stratum, generator)
    else:
        expanded = scale_rows(balance[order], divide(sizes, chances, 0.0))
        ones = sparse.csr_array(np.ones((len(order), 1)))
        drawn = cube(chances, sparse.hstack([ones, expanded], format="csr"), stratum, generator)
    picked = np.flatnonzero(drawn)
    return Drawn(weights, bases, order[picked], chances[picked], stratum[picked], expected)


def check_no_clashes(frame: pd.DataFrame) -> None:
    if clashes := [name for name in ADDED_COLUMNS if name in frame.columns]:
        raise InputError(
            f"The sample adds {', '.join(map(repr, clashes))}, which the frame already has. "
            "Rename or drop it."
        )


def check_sizes_listed(sizes: pd.Series, strata: pd.Index) -> None:
    if len(sizes) != len(strata) or not sizes.index.is_unique or not sizes.index.isin(strata).all():
        raise InputError(
            f"n= must list each stratum once: {some(map(quoted, strata), len(strata))}."
        )
    for count in sizes:
        check_count("n", count, 0)


def _expected_counts(
    n: SampleSize | None, frac: float | None, sizes: Floats, stratum: Ints, strata: Key, noun: str
) -> Floats:
    """The expected number of units from each stratum."""
    labels = strata.index()[strata.order] if strata.columns else pd.Index(["the frame"])
    ends = selection.stratum_ends(stratum, strata.size)
    drawable = selection.run_sums(sizes > 0, ends).astype(int)
    if n is None and frac is None:
        return np.asarray(drawable, float)
    if frac is not None:
        wanted = frac * selection.run_sums(sizes, ends)
    elif isinstance(n, Mapping | pd.Series):
        counts = labelled(n)
        check_sizes_listed(counts, labels)
        wanted = counts.reindex(labels).to_numpy(float)
    else:
        check_count("n", n)
        wanted = np.full(strata.size, n, float)
    short = np.flatnonzero(wanted > drawable * (1 + 1e-12))
    if len(short):
        where = (f"stratum {quoted(labels[s])}" if strata.columns else "the frame" for s in short)
        cases = (
            f"{number(wanted[s])} from {place}, which has {drawable[s]:,}"
            for s, place in zip(short, where, strict=True)
        )
        raise InputError(
            f"{'n=' if frac is None else 'frac='} asks for more {noun}s than have a "
            f"positive weight: {some(cases, len(short), sep='; ')}."
        )
    return wanted


def _balancing_columns(reader: Reader, units: Units, balance_on: Columns) -> Sparse:
    """The amounts to balance, (units, totals). A household trait counts for persons too."""
    adder, blocks = indicator(units.of_row, units.size).T, []
    for spec in reader.listed(balance_on):
        if is_numeric(reader.series(spec, "balance_on")):
            values: Any = reader.numbers(spec, "balance_on", rules.AMOUNT)
            rows = sparse.csr_array(values[:, None])
        else:
            key = reader.key(spec, "balance_on", missing_ok=True)
            values, rows = key.codes, indicator(inverse(key.order)[key.codes], key.size)
        grouped = units.households is not None
        if grouped and not rules.varies_within(values, units.of_row, units.first).any():
            blocks.append(rows[units.first])
        blocks.append(adder @ rows)
    if not 0 < sum(block.shape[1] for block in blocks) <= _MAX_BALANCED:
        raise InputError(
            f"balance_on= must give between 1 and {_MAX_BALANCED} totals. Is a column an id?"
        )
    return sparse.hstack(blocks, format="csr")
