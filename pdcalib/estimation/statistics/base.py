"""What every statistic gives: its value, its influence, and its value under replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide
from pdcalib.estimation.intervals import Estimates, IntervalRule
from pdcalib.estimation.statistics.sums import Domains, Sum
from pdcalib.estimation.variance_estimators import VarianceEstimator
from pdcalib.variance.taylor.linearisation import Influence, Linearisation


class Statistic(ABC):
    """Some figures, `size` in all, that are functions of the weights."""

    size: int

    @abstractmethod
    def under(self, weights: Floats) -> Floats:
        """The figures under weights (rows,), or (figures, replicates) under (rows, replicates)."""

    @abstractmethod
    def influences(self, weights: Floats) -> Iterator[Influence]:
        """The influence functions of the figures, in batches that fit in memory."""

    @property
    def is_smooth(self) -> bool | None:
        """Whether it is free of quantiles. None if nothing is known of it but its values."""
        return True

    @property
    def sums(self) -> Sequence[Sum]:
        """The total that it is, or the two that it is the ratio of. Other statistics have none."""
        return ()

    def jumps(self, weights: Floats) -> Bools:
        """Whether ties make each figure jump from sample to sample."""
        return np.zeros(self.size, bool)

    def doubts(self, weights: Floats) -> Ints:
        """The flags of the caveats that each figure has under any estimator of its variance."""
        return np.zeros(self.size, np.intp)

    def linearised(
        self, linearisation: Linearisation, weights: Floats
    ) -> tuple[Floats, Iterable[Influence]]:
        """Each figure's variance by linearisation, and the influences behind it."""
        influences = list(self.influences(weights))
        return np.concatenate([*map(linearisation.variance, influences)]), influences


class DomainStatistic(Statistic):
    """A statistic of which each figure is about the rows of one domain."""

    @property
    @abstractmethod
    def domains(self) -> Domains: ...

    @abstractmethod
    def simple_variance(self, weights: Floats, finite: bool) -> Floats:
        """The variances in a simple random sample, drawn without replacement if `finite`."""

    @abstractmethod
    def under_sparse(self, runs: Iterable[Sparse], shares: Sparse) -> Floats:
        """The figures (sets, figures) under many sets of weights, each run being `run @ shares`."""

    @property
    def is_proportion(self) -> bool:
        """Whether it is the share of rows that have some property, as a mean of 0 and 1 is."""
        return False

    def rows_counted(self, weights: Floats) -> Ints:
        """How many rows with a weight each figure counts."""
        return self.domains.sums(1.0 * (weights != 0)).astype(np.intp)

    def tied(self, estimates: Floats, weights: Floats) -> Bools:
        """Whether each estimate is itself a value that many rows share."""
        return np.zeros(self.size, bool)

    def meaningless(self, weights: Floats) -> Bools:
        """Whether too many of each domain's values are 0 or negative for its figure to hold."""
        return np.zeros(self.size, bool)

    def with_intervals(
        self, estimator: VarianceEstimator, figures: Estimates, rule: IntervalRule
    ) -> Estimates:
        """The `figures`, with their standard errors and intervals filled in."""
        return rule.applied(estimator.with_errors(self, figures))

    def smoothed(self, estimator: VarianceEstimator, figures: Estimates) -> Statistic:
        """The statistic near its `figures`, in a form that the estimator can give covariances."""
        return self

    def design_effects(self, estimator: VarianceEstimator, figures: Estimates) -> Floats:
        """Each variance over that of a simple random sample of equal size (Kish 1965)."""
        simple = self.simple_variance(estimator.weights, estimator.knows_population)
        return divide(figures.se**2, np.where(simple > 0, simple, 0.0))


@dataclass(frozen=True)
class Contrast(Statistic):
    """Sums of the figures of a statistic, by `coefficients` (figures, contrasts)."""

    of: Statistic
    coefficients: sparse.csc_array

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.coefficients.shape[1])

    @property
    def is_smooth(self) -> bool | None:
        return self.of.is_smooth

    def under(self, weights: Floats) -> Floats:
        return np.asarray(self.coefficients.T @ self.of.under(weights))

    def influences(self, weights: Floats) -> Iterator[Influence]:
        for of_figures in self.of.influences(weights):
            yield from of_figures.summed(self.coefficients)

    def jumps(self, weights: Floats) -> Bools:
        if not (jumping := self.of.jumps(weights)).any():
            return super().jumps(weights)
        return np.asarray(abs(self.coefficients).T @ jumping > 0)

    def doubts(self, weights: Floats) -> Ints:
        of_figures, flags = self.of.doubts(weights), super().doubts(weights)
        for flag in np.unique(of_figures[of_figures != 0]):
            flags[abs(self.coefficients).T @ (of_figures == flag) > 0] |= flag
        return flags

    def linearised(
        self, linearisation: Linearisation, weights: Floats
    ) -> tuple[Floats, Iterable[Influence]]:
        (of_figures,) = self.of.influences(weights)
        variance = linearisation.variance_of_sums(of_figures, self.coefficients)
        return variance, of_figures.summed(self.coefficients)


@dataclass(frozen=True)
class Stacked(Statistic):
    """The figures of several statistics, one after another."""

    parts: list[Statistic]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(part.size for part in self.parts)

    @property
    def is_smooth(self) -> bool | None:
        kinds = [part.is_smooth for part in self.parts]
        return None if None in kinds else all(kinds)

    def under(self, weights: Floats) -> Floats:
        return np.concatenate([part.under(weights) for part in self.parts])

    def influences(self, weights: Floats) -> Iterator[Influence]:
        yield Influence.side_by_side(
            each for part in self.parts for each in part.influences(weights)
        )

    def jumps(self, weights: Floats) -> Bools:
        return np.concatenate([part.jumps(weights) for part in self.parts])

    def doubts(self, weights: Floats) -> Ints:
        return np.concatenate([part.doubts(weights) for part in self.parts])
