"""The weighted sample, from which every estimate, table and public file starts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import pandas as pd

from pdcalib.arrays import Bools, Floats, constant, pick
from pdcalib.columns import rules
from pdcalib.columns.filters import passing
from pdcalib.columns.labels.answers import Coding
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, WholeFile
from pdcalib.columns.units import Units, with_true_zeros
from pdcalib.errors import InputError, check_unused
from pdcalib.estimation.domains import Records
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.estimation.variance_selection import select_variance_estimator
from pdcalib.results.calibration import Calibration, fitted_sample, has_design, inverse_factors
from pdcalib.results.weight_draws import WeightDraws, weights_on_rows
from pdcalib.variance.sample_arguments import SampleArguments

Weight: TypeAlias = Column | Calibration


@dataclass(frozen=True)
class WeightedSample:
    """A frame with its weights and units, and the rule for the variance of its estimates.

    As with any `Reader`, what it holds may be faulty until `reader.check` has passed.

    Attributes
    ----------
    weight_sets : (rows,) for each draw of `WeightDraws`, or else one set
    fits : the fit behind each set, or None
    """

    reader: Reader
    units: Units
    arguments: SampleArguments
    weight_sets: list[Floats]
    fits: list[Calibration | None]

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        arguments: SampleArguments,
        *,
        weight_tests: rules.Tests = rules.AMOUNT,
        blank_domains: bool = False,
        codings: Mapping[Hashable, Coding] | None = None,
        whole: WholeFile | None = None,
    ) -> WeightedSample:
        """The sample. With `blank_domains`, a list in `as_missing=` applies to `by=` too."""
        reader = Reader(frame, whole)
        reader.take_as_missing(arguments.as_missing, domains=blank_domains, codings=codings)
        units = Units.read(reader, arguments.household)
        if arguments.census:
            unused = {"replicates": arguments.replicates, **arguments.design_options}
            check_unused("with census=True", **unused)
        weight = arguments.effective_weight(reader)
        sources: Sequence[Weight | None] = [weight]
        if isinstance(weight, WeightDraws):
            reason = "with WeightDraws; pass them to draw_weights"
            check_unused(reason, replicates=arguments.replicates)
            sources = weight.fits or weights_on_rows(weight, reader)
        weight_sets = [_read_weights(reader, source, weight_tests) for source in sources]
        fits = [source if isinstance(source, Calibration) else None for source in sources]
        sample = cls(reader, units, arguments, weight_sets, fits)
        if arguments.where is not None:
            sample.narrow(passing(reader, units, arguments.where))
        return sample

    def narrow(self, inside: Bools) -> None:
        """Make these rows a domain, outside which only the design is read."""
        self.reader.check()
        if not any(weights[inside].any() for weights in self.weight_sets):
            raise InputError("where= holds for no row that has a weight.")
        self.reader.narrow(inside)

    @property
    def weights(self) -> Floats:
        """The weights (rows,), for a call that cannot combine draws."""
        self._refuse_draws()
        return self.weight_sets[0]

    @property
    def fit(self) -> Calibration | None:
        self._refuse_draws()
        return self.fits[0]

    def base_weights(self, base: Column | None, *, of_design: bool = False) -> Floats:
        """The weights before adjustment, (rows,): `base`, else those of the fit, else 1.

        Those of a fit make up for the rows that its steps dropped, unless they are `of_design`.
        """
        reader = self.reader
        if base is None and (fit := self.fit) is not None:
            fitted = fitted_sample(fit)
            return pick(fitted.base if of_design else fitted.unadjusted, fitted.locate(reader))
        return Units(reader.frame.index).base_weights(reader, base, "base")

    @property
    def says_how_drawn(self) -> bool:
        """Whether the call or its fit names a design, replicates or a census."""
        arguments = self.arguments
        if arguments.census or arguments.names_a_design or arguments.replicates is not None:
            return True
        return (fit := self.fit) is not None and has_design(fit)

    @cached_property
    def estimators(self) -> list[VarianceEstimator]:
        """The variance estimator of each set of weights."""
        return [
            select_variance_estimator(self.reader, self.units, weights, fit, self.arguments)
            for weights, fit in zip(self.weight_sets, self.fits, strict=True)
        ]

    @property
    def estimator(self) -> VarianceEstimator:
        self._refuse_draws()
        return self.estimators[0]

    @cached_property
    def records(self) -> Records:
        return self.new_records()

    def new_records(self) -> Records:
        """The rows that count. A household counts once, so it must have one weight."""
        for weights in self.weight_sets:
            self.units.collapse(self.reader, weights, "weight")
        return Records(self.reader, self.units, self.arguments.skipna)

    def _refuse_draws(self) -> None:
        if isinstance(self.arguments.weight, WeightDraws):
            raise InputError(
                "Only estimates and tables combine WeightDraws. Pass one column of its `.weights`."
            )


def _read_weights(reader: Reader, weight: Weight | None, tests: rules.Tests) -> Floats:
    """Each row's weight, which is 1 by default."""
    if isinstance(weight, Calibration):
        fitted = fitted_sample(weight)
        fitted.check_no_donors("weight=")
        if (dropped := fitted.dropped) is not None:
            reader.excuse(dropped[fitted.locate(reader)])
        weight = pd.Series(fitted.weights[fitted.locate(reader)], reader.frame.index, copy=False)
        return reader.numbers(weight, "weight", tests)
    if weight is not None:
        with reader.faults.collecting():
            return with_true_zeros(reader.numbers(weight, "weight", tests))
    return constant(1, reader.length)


def inverse_factor(frame: pd.DataFrame, weight: Weight, base: Column | None) -> pd.Series:
    sample = WeightedSample.read(frame, SampleArguments(weight=weight))
    weights, bases = sample.weights, sample.base_weights(base)
    sample.reader.check()
    return pd.Series(inverse_factors(bases, weights, "row"), frame.index, name="inverse_factor")
