"""Taylor linearisation: Var(θ) ≈ Var(Σ w z), for the influence function z (Deville 1999)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pdcalib.arrays import (
    ENTRIES_AT_ONCE,
    Floats,
    Ints,
    Sparse,
    are_equal,
    connected_components,
    entry_rows,
    first_of,
    indicator,
    scale_rows,
    squared_entries,
    sum_by,
)
from pdcalib.design.stages import Draw, Stage
from pdcalib.errors import InputError
from pdcalib.variance.taylor.derivative import (
    Derivative,
    EquationTerm,
    TargetErrors,
    reference_errors,
    side_by_side,
)
from pdcalib.variance.taylor.leverage import kept_shares
from pdcalib.variance.taylor.many_domains import Expansion, in_batches

# Up to this many totals and denominators, their products with each other are cheap.
_FEW_SHARED = 2000
# Up to this many, the covariances of the figures cost little more than their variances.
_FEW_FIGURES, _FEW_SUMS = 400, 10_000
# A difference of squares that is smaller than this share of them has lost too many digits.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Influence:
    """Linearised variables z = `direct - shared @ loadings`, which would be dense if written out.

    Attributes
    ----------
    direct : (rows, figures)
    shared : (rows, denominators)
    loadings : (denominators, figures)
    """

    direct: Sparse
    shared: Sparse
    loadings: Sparse

    @classmethod
    def of(cls, direct: Sparse) -> Influence:
        rows, figures = direct.shape
        return cls(direct, sparse.csr_array((rows, 0)), sparse.csr_array((0, figures)))

    @classmethod
    def side_by_side(cls, influences: Iterable[Influence]) -> Influence:
        """The influence of the figures of all these, one after another."""
        if len(each := list(influences)) == 1:
            return each[0]
        direct, shared = ([getattr(one, name) for one in each] for name in ("direct", "shared"))
        loadings = sparse.csr_array(sparse.block_diag([one.loadings for one in each]))
        return cls(side_by_side(direct), side_by_side(shared), loadings)

    def combined(self, weights: Sparse) -> Influence:
        """The influence of sums of these figures, by `weights` (figures, sums)."""
        return Influence(self.direct @ weights, self.shared, self.loadings @ weights)

    def summed(self, sums: sparse.csc_array) -> Iterator[Influence]:
        """The influences that `combined` would give, in batches that fit in memory."""
        entries = np.bincount(self.direct.indices, minlength=self.direct.shape[1])
        for run in in_batches((sums != 0).T @ entries):
            yield self.combined(sums[:, run].tocsr())


@dataclass
class Linearisation:
    """The variance of influences under a design and a fit. Its units are the fit's, or the rows.

    After a fit that was built upon another, they are the pieces that the units of both consist of.

    Attributes
    ----------
    weights, first_row : (units,)
    unit_of_row : (rows of the frame,), or None if they are the units
    derivatives : of the fit's adjustments, in the order in which they were made
    inclusion : each unit's chance of being drawn, if the population is finite
    draws : if given, the only ones whose error counts
    """

    stages: list[Stage]
    weights: Floats
    first_row: Ints | None = None
    unit_of_row: Ints | None = None
    derivatives: list[Derivative] = field(default_factory=list)
    inclusion: Floats | None = None
    draws: list[Draw] | None = None
    _last_expansion: tuple[Sparse, Expansion] | None = field(default=None, init=False)

    def _design_draws(self, stages: list[Stage]) -> list[Draw]:
        first = slice(None) if self.first_row is None else self.first_row
        return [Draw(stage, stage.psu_of_row[first]) for stage in stages if stage.fpc.any()]

    @cached_property
    def phases(self) -> list[Draw]:
        """The error of phases, such as nonresponse, that the finite population correction took.

        Each unit that a phase kept adds π (1 - p) e², where π is its chance of reaching the phase,
        p that of being kept, and e what it adds to the estimate if kept (Shao and Steel 1999).
        """
        draws, inclusion = [], self.inclusion
        for position, derivative in enumerate(self.derivatives):
            if inclusion is not None and derivative.retention is not None:
                if (lacking := inclusion * (1 - derivative.retention)).any():
                    draws.append(self.phase_draw(position, lacking))
                inclusion = inclusion * derivative.retention
        return draws

    def phase_draw(self, position: int, fpc: Floats) -> Draw:
        """The draw in which each unit of this phase adds `fpc` times its square, given by piece."""
        unit = self.derivatives[position].unit
        unit = np.arange(len(fpc)) if unit is None else unit
        by_unit = fpc[first_of(unit + 1, unit.max() + 2)[1:]]
        return Draw(Stage.of_independent_units(by_unit), unit, position)

    @property
    def retention(self) -> Floats | None:
        """Each unit's chance of being kept through all the phases, if there are any."""
        chances = [step.retention for step in self.derivatives if step.retention is not None]
        return np.prod(chances, axis=0) if chances else None

    @cached_property
    def _draws(self) -> list[Draw]:
        if self.draws is not None:
            return self.draws
        return [*self._design_draws(self.stages), *self.phases]

    @cached_property
    def reference(self) -> TargetErrors | None:
        """The errors from reference surveys, on the equations of the last adjustment first."""
        return reference_errors(self.derivatives[::-1])

    @cached_property
    def _placing(self) -> Sparse | None:
        rows, count = self.unit_of_row, len(self.weights)
        return None if rows is None else indicator(rows, count).T.tocsr()

    def _on_units(self, influence: Influence) -> Influence:
        if (placing := self._placing) is None:
            return influence
        return Influence(placing @ influence.direct, placing @ influence.shared, influence.loadings)

    def kept_shares(self, stages: list[Stage]) -> Floats | None:
        """The share of variance that the adjustments leave in residuals, by row of the frame."""
        draws = [*self._design_draws(stages), *self.phases]
        shares = [
            kept
            for position, derivative in enumerate(self.derivatives)
            if (kept := kept_shares(derivative, position, self.weights, draws)) is not None
        ]
        if not shares:
            return None
        kept = np.prod(shares, axis=0)
        return np.asarray(kept if self.unit_of_row is None else kept[self.unit_of_row])

    def with_fixed_targets(self) -> Linearisation:
        return replace(self, derivatives=[step.with_fixed_targets() for step in self.derivatives])

    def variance(self, influence: Influence) -> Floats:
        shared, influence = influence.shared, self._on_units(influence)
        cost, count = self._cost(influence), influence.direct.shape[1]
        variance, left = np.zeros(count), np.arange(count)
        if expansion := self._expansion(shared, influence, cost):
            if count > _FEW_FIGURES:
                variance, size = expansion.variance(influence.direct, influence.loadings)
            else:
                covariance, size = expansion.covariance(influence.direct, influence.loadings)
                variance = covariance.diagonal().copy()
            left = np.flatnonzero(variance < _CANCELLED * size)
        for run in in_batches(cost[left]):
            chosen = influence
            if len(run) < count:
                chosen = influence.combined(indicator(left[run], count).T.tocsr())
            sources = self._sources(chosen)
            variance[left[run]] = sum(source.variance(moves) for source, moves in sources)
        return variance

    def covariance(self, influence: Influence, most: int) -> Floats:
        """The covariances (figures, figures), for which `most` residuals may be written out."""
        placed = self._on_units(influence)
        count = placed.direct.shape[1]
        is_plain = not self.derivatives and not placed.shared.shape[1]
        cost = np.zeros(count) if is_plain else self._cost(placed)
        if expansion := self._expansion(influence.shared, placed, cost):
            covariance, size = expansion.covariance(placed.direct, placed.loadings)
            if (covariance.diagonal() >= _CANCELLED * size).all() or cost.sum() > most:
                return covariance.copy()
        if cost.sum() > max(most, placed.direct.nnz):
            raise InputError(
                f"The covariance of {count:,} figures of so large a calibrated survey would not "
                "fit in memory. Fit it with replicates=, or ask for fewer figures."
            )
        covariance = np.zeros((count, count))
        for source, moves in self._sources(placed):
            if isinstance(source, Stage):
                covariance += source.covariance(moves)
            else:
                covariance += source.through(moves).covariance
        return covariance

    def moves(self, influence: Influence) -> Iterator[tuple[Ints, Stage | TargetErrors, Sparse]]:
        """Some of the figures at a time, with each source of error and how it moves them."""
        placed = self._on_units(influence)
        for run in in_batches(self._cost(placed)):
            chosen = placed.combined(indicator(run, placed.direct.shape[1]).T.tocsr())
            yield from ((run, source, moves) for source, moves in self._sources(chosen))

    def variance_of_sums(self, figures: Influence, sums: sparse.csc_array) -> Floats:
        """The variances of `sums` (figures, sums). For a few figures, covariances give them."""
        placed, count = self._on_units(figures), sums.shape[1]
        variance, left = np.zeros(count), np.arange(count)
        few = sums.shape[0] <= _FEW_FIGURES and count <= _FEW_SUMS
        if few and (expansion := self._expansion(figures.shared, placed, self._cost(placed))):
            covariance, size = expansion.covariance(placed.direct, placed.loadings)
            by_sum = sums.T
            moved = (by_sum @ covariance)[entry_rows(by_sum), by_sum.indices]
            variance = sum_by(entry_rows(by_sum), by_sum.data * moved, count)
            left = np.flatnonzero(variance < _CANCELLED * (squared_entries(by_sum) @ size))
        if len(left):
            variance[left] = np.concatenate([*map(self.variance, figures.summed(sums[:, left]))])
        return variance

    def _expansion(self, shared: Sparse, placed: Influence, cost: Floats) -> Expansion | None:
        """The expansion for these denominators, or None if writing out the residuals is quicker."""
        width = shared.shape[1] + sum(derivative.hessian.size for derivative in self.derivatives)
        entries = placed.direct.nnz + len(self.weights)
        if not _worth_expanding(cost.sum(), entries, placed.direct.shape[1], width):
            return None
        # The blocks of a table, and many tables, share their denominators.
        if (last := self._last_expansion) is None or not are_equal(last[0], shared):
            parts = self._draws, self.weights, self.derivatives, self.reference, placed.shared
            self._last_expansion = last = shared, Expansion(*parts)
        return last[1]

    @cached_property
    def _reach(self) -> tuple[Ints, Ints]:
        """The units that any adjustments link, as a code for each; and each set's entries."""
        reach = self.derivatives[0].unit_component
        for derivative in self.derivatives[1:]:
            count, other = int(reach.max()) + 1, derivative.unit_component
            reach = connected_components(reach, count + other, count + int(other.max()) + 1)[reach]
        sizes = np.bincount(reach)
        equations = sum(derivative.hessian.size for derivative in self.derivatives)
        return reach, sizes + equations // len(sizes)

    def errors(self, influence: Influence) -> TargetErrors:
        """The whole covariance of these figures. Its sources are the same for any figures."""
        errors = TargetErrors.none(influence.direct.shape[1])
        for source, moves in self._sources(self._on_units(influence)):
            of_source = TargetErrors(*source.as_squares()) if isinstance(source, Stage) else source
            errors += of_source.through(moves)
        return errors

    def entries(self, influence: Influence) -> float:
        """About how many numbers `errors` would hold."""
        return float(self._cost(self._on_units(influence)).sum())

    def _cost(self, influence: Influence) -> Floats:
        """The number of entries that each figure's residuals would have, if written out."""

        def residual_entries(values: Sparse) -> Floats:
            if not self.derivatives:
                return 1.0 * np.bincount(values.indices, minlength=values.shape[1])
            reach, sizes = self._reach
            if len(sizes) == 1:
                return np.full(values.shape[1], sizes[0], float)
            touched = abs(values).T.tocsr() @ indicator(reach, len(sizes))
            return np.asarray((touched > 0) @ sizes, float)

        through_shared = (influence.loadings != 0).T @ residual_entries(influence.shared)
        return np.asarray(residual_entries(influence.direct) + through_shared)

    def _sources(self, influence: Influence) -> Iterator[tuple[Stage | TargetErrors, Sparse]]:
        """Each source of error and how it moves the figures, by walking the adjustments back."""
        values = influence.direct
        if influence.shared.shape[1]:
            values = values - influence.shared @ influence.loadings
        parts = scale_rows(values, self.weights)
        # Terms by the adjustment whose weights they are a multiple of; -1 is the design.
        waiting: dict[int, list[tuple[EquationTerm, Sparse]]] = defaultdict(list)
        backwards = []
        for position in range(len(self.derivatives) - 1, -2, -1):
            due = waiting.pop(position, [])
            if position >= 0:
                derivative = self.derivatives[position]
                for term, moves in due:
                    values = values - term.by_weight @ moves
                coefficients = derivative.coefficients(values)
                yield derivative.target_errors, coefficients
                backwards.append(coefficients)
                values = scale_rows(values, derivative.slope) if position else values
                for term in derivative.terms:
                    moves = term.rows @ coefficients
                    if term.lag:
                        waiting[max(position - term.lag, -1)].append((term, moves))
                    else:
                        due.append((term, moves))
                        values = values - term.by_weight @ moves if position else values
            for term, moves in due if self._draws else ():
                parts = parts - term.by_copy @ moves
            for draw in self._draws:
                if draw.position == position:
                    yield draw.stage, draw.totals(parts)
        if self.reference is not None:
            yield self.reference, sparse.vstack(backwards, format="csr")


def _worth_expanding(written_out: float, entries: int, figures: int, shared: int) -> bool:
    expanded = 2 * entries + figures * shared + shared**3 / 100
    return shared <= _FEW_SHARED and written_out > max(expanded, ENTRIES_AT_ONCE / 20)
