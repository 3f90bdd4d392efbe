"""The rows and columns of a frame that a public file is made of."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, Sparse, first_of, indicator, order_by
from pdcalib.columns import rules
from pdcalib.columns.codes import inverse
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.units import Units, is_relative
from pdcalib.errors import InputError, plural, warn
from pdcalib.estimation.variance_estimators import ReplicateVariance
from pdcalib.estimation.weighted_sample import WeightedSample
from pdcalib.public_use.arguments import PublicUseArguments
from pdcalib.public_use.sample import Drawn, draw
from pdcalib.public_use.tallies import KeptColumns, Tally
from pdcalib.results.calibration import Calibration, fitted_sample

# A judgement: weights average 1 if their mean is within so many standard errors of it.
_DEVIATIONS = 3


@dataclass(frozen=True)
class Extract:
    """The units that were drawn, with their rows in the file's order.

    Attributes
    ----------
    sample : the frame; of `WeightDraws`, under the first set
    weight_sets : (units of the frame,) for each set of `WeightDraws`, or else none
    of_frame : the kept columns, on all rows
    order : the drawn units as the file has them
    rows, unit : (rows of the file,), the place of each in the frame, and that of its drawn unit
    rng : a generator that no reader can repeat
    """

    arguments: PublicUseArguments
    sample: WeightedSample
    weight_sets: list[Floats]
    of_frame: KeptColumns
    id_name: Hashable
    drawn: Drawn
    order: Ints
    rows: Ints
    unit: Ints
    rng: np.random.Generator

    @classmethod
    def read(cls, frame: pd.DataFrame, arguments: PublicUseArguments) -> Extract:
        arguments = _with_ids(arguments, frame)
        sample, generator = arguments.read_source(frame), np.random.default_rng(arguments.rng)
        reader, units, sets = sample.reader, sample.units, sample.weight_sets
        drawn_from, weight_sets = sample, []
        if len(sets) > 1:
            weight_sets = [units.collapse(reader, weights, "weight") for weights in sets]
            single = replace(sample.arguments, weight=sample.fits[0])
            sample = replace(sample, arguments=single, weight_sets=sets[:1], fits=sample.fits[:1])
            drawn_from = replace(sample, weight_sets=[np.mean(sets, axis=0)])
        id_name = reader.series(units.ids[-1], "household").name if units.ids else "id"
        kept = _kept_columns(sample, arguments, id_name, len(weight_sets))
        drawn = _checked_draw(drawn_from, arguments, generator)
        rng = _secret_generator(generator, drawn, units)
        order = rng.permutation(len(drawn.units))
        rows, unit = drawn.rows(units)
        moved = order_by(inverse(order)[unit])
        of_frame, placed = KeptColumns(kept, units.is_first), (order, rows[moved], unit[moved])
        return cls(arguments, sample, weight_sets, of_frame, id_name, drawn, *placed, rng)

    @property
    def size(self) -> int:
        return len(self.drawn.units)

    @property
    def replicate_names(self) -> list[Hashable]:
        """The names of the replicates that the frame's errors come from, if it has any."""
        sample = self.sample
        if sample.says_how_drawn and isinstance(estimator := sample.estimator, ReplicateVariance):
            return list(estimator.matrix.names)
        return []

    @cached_property
    def first(self) -> Ints:
        """The first row of each drawn unit in the file."""
        return first_of(self.unit, self.size)

    @cached_property
    def is_first(self) -> Bools:
        return self.of_frame.is_first[self.rows]

    @cached_property
    def adding(self) -> Sparse:
        """The matrix (drawn units, rows of the file) that sums over each unit's rows."""
        return indicator(self.unit, self.size).T.tocsr()

    @cached_property
    def of_file(self) -> KeptColumns:
        """The kept columns on the file's rows, before any amount is replaced."""
        columns = self.of_frame.columns.items()
        return KeptColumns({name: _taken(c, self.rows) for name, c in columns}, self.is_first)

    def with_households(self, tally: Tally) -> list[Tally]:
        """The tally of rows, and then that of households if their members agree in its columns."""
        codes = (self.of_file.coded(name).codes for name in tally.names)
        if self.is_first.all() or any(
            rules.varies_within(c, self.unit, self.first).any() for c in codes
        ):
            return [tally]
        return [tally, replace(tally, households=True)]


def _with_ids(arguments: PublicUseArguments, frame: pd.DataFrame) -> PublicUseArguments:
    """The arguments. A whole survey is released by the households of its fit, unless told."""
    fit = arguments.weight
    if arguments.is_whole and arguments.household is None and isinstance(fit, Calibration):
        ids = list(fitted_sample(fit).identity.ids)
        if ids and all(name in frame or name in frame.index.names for name in ids):
            return replace(arguments, household=ids)
    return arguments


def _kept_columns(
    sample: WeightedSample, arguments: PublicUseArguments, id_name: Hashable, sets: int
) -> dict[Hashable, pd.Series]:
    """The columns of `keep=` by name, without the old id even if it is listed."""
    reader = sample.reader
    specs = {reader.as_given(spec, "keep").name: spec for spec in reader.listed(arguments.keep)}
    if sample.units.ids:
        specs.pop(id_name, None)
    kept = {name: reader.as_given(spec, "keep") for name, spec in specs.items()}
    added = [id_name, "weight", "inverse_factor", *numbered("weight", sets)]
    refuse_clashes(kept, [*added, *numbered("rep", arguments.replicate_count)])
    for name, option in arguments.tail_coded.items():
        if name not in kept:
            raise InputError(f"{option}= names {quoted(name)}, which is not in keep=.")
        reader.numbers(specs[name], option, (rules.FINITE,))
    return kept


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(1, count + 1)]


def refuse_clashes(kept: Container[Hashable], added: Iterable[Hashable]) -> None:
    if clashes := [name for name in added if name in kept]:
        raise InputError(
            f"keep= lists {quoted(clashes[0])}, which is the name of a column that the file gets. "
            "Rename it, or leave it out."
        )


def _checked_draw(
    sample: WeightedSample, arguments: PublicUseArguments, rng: np.random.Generator
) -> Drawn:
    """The draw, with the weights that its inverse factors lead back to."""
    drawn, fit, units = draw(sample, arguments, rng), sample.fit, sample.units
    if len(drawn.units) < 2:
        raise InputError(f"The draw has {plural(len(drawn.units), units.noun)}. Ask for more.")
    is_of_households = fit is not None and fitted_sample(fit).origin.units.ids
    if is_of_households and not units.ids and not arguments.is_whole:
        warn("The fit weights households, but without household= the file draws single rows.")
    if arguments.base is None and fit is None and not _adjust_a_census(drawn, units, arguments):
        # A survey's weights adjust nothing, and one over them would only give them away.
        return replace(drawn, bases=units.to_rows(drawn.weights))
    if lost := int(np.count_nonzero((drawn.weights == 0) & (units.of(drawn.bases) != 0))):
        warn(
            f"The weight is 0 for {plural(lost, units.noun)} with a base weight, so the inverse "
            "factors lead to an unadjusted population without them."
        )
    return drawn


def _adjust_a_census(drawn: Drawn, units: Units, arguments: PublicUseArguments) -> bool:
    """Whether a plain column of weights started from 1.

    A poll's average 1. A census's average more, over its households or else over their members.
    """
    if not is_relative(drawn.weights) or arguments.design is not None:
        return False
    weights, by_row = (w[w != 0] for w in (drawn.weights, units.to_rows(drawn.weights)))
    noise = _DEVIATIONS * weights.std() / np.sqrt(len(weights))
    return arguments.census or bool(max(weights.mean(), by_row.mean()) > 1 + noise)


def _taken(column: pd.Series, rows: Ints) -> pd.Series:
    """These rows, without the old index and `attrs`, or any category that none of them has."""
    taken = pd.Series(column.array.take(rows), name=column.name)
    is_categorical = isinstance(taken.dtype, pd.CategoricalDtype)
    return taken.cat.remove_unused_categories() if is_categorical else taken


def _secret_generator(
    generator: np.random.Generator, drawn: Drawn, units: Units
) -> np.random.Generator:
    """A generator that depends on who was drawn too, since a seed such as 0 is easy to guess."""
    ids = pd.util.hash_pandas_object(units.index()[drawn.units]).to_numpy()
    digest = blake2b(ids.tobytes() + drawn.chances.round(9).tobytes(), digest_size=16).digest()
    return np.random.default_rng([int.from_bytes(digest), int(generator.integers(2**63))])
