"""The totals of the frame that a public file reproduces, and the calibration to them.

They are totals of kept columns alone. So the factor that a household gets follows from what the
file shows of it anyway, and says nothing of where it lives.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Floats, Ints, Sparse, sum_by
from pdcalib.columns.codes import Key
from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError, plural, some, warn
from pdcalib.parallel import Workers
from pdcalib.public_use.extract import Extract
from pdcalib.public_use.tallies import Tally, as_amounts, households_in
from pdcalib.results.calibration import fitted_sample
from pdcalib.solver.problem import Problem, Verdict
from pdcalib.solver.regression import regress
from pdcalib.solver.solve import Method, solve

# Judgements. With fewer households for each total, a draw's errors are hard to estimate. A whole
# survey matches the totals of its other kept columns while it has twice that, up to the most.
_HOUSEHOLDS_PER_TOTAL, _MOST_UNASKED = 5, 500


def regression(matrix: Sparse, weights: Floats, moments: Floats) -> Floats:
    """The coefficients B (totals, columns) with X' diag(weights) X B = `moments`."""
    if not moments.any():
        return np.zeros(moments.shape)
    problem = Problem.single(matrix, weights, matrix.T @ weights)
    return np.asarray(regress(problem, sparse.csr_array(moments)).toarray())


@dataclass(frozen=True)
class MatchedTally:
    """A tally, with the `classes` of the frame's cells. The totals at `places` are matched."""

    tally: Tally
    classes: Key
    places: Ints


@dataclass(frozen=True)
class MatchedTotals:
    """The matched totals, and what each drawn unit adds to them, as `matrix` (units, totals).

    `cells` cross all their classes, so that one pass over the frame gives every count.
    """

    extract: Extract
    tallies: list[MatchedTally]
    matrix: Sparse
    cells: Key

    @classmethod
    def read(cls, extract: Extract) -> MatchedTotals:
        if (asked := _asked(extract)) is None:
            return cls(extract, [], sparse.csr_array((extract.size, 0)), Key([], 0))
        asked = [*extract.with_households(Tally()), *asked]
        listed, frame = dict.fromkeys([*asked, *_unasked(extract)]), extract.of_frame
        cells = frame.key(tuple(dict.fromkeys(name for tally in listed for name in tally.classes)))
        cell = cells.codes[extract.rows]
        of_cells = {
            c.name: replace(c, codes=c.codes[cells.first], starts=None) for c in cells.columns
        }
        room = min(extract.size // (2 * _HOUSEHOLDS_PER_TOTAL), _MOST_UNASKED)
        tallies, blocks = [], []
        for tally in listed:
            classes = Key([of_cells[name] for name in tally.classes], cells.size)
            block = (
                extract.adding
                @ extract.of_file.sum(tally, classes.codes[cell], classes.size).matrix
            )
            fewest = 1 if tally in asked else extract.arguments.min_count
            places = np.flatnonzero(households_in(block) >= fewest)
            if tally in asked:
                _require_every_class(extract, tally, classes.size, places)
            elif (room := room - len(places)) < 0:
                break
            if len(places):
                tallies.append(MatchedTally(tally, classes, places))
                blocks.append(block[:, places])
        return cls(extract, tallies, sparse.hstack(blocks, format="csr").sorted_indices(), cells)

    @property
    def size(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def names(self) -> list[str]:
        """The margins in words, but for the plain counts."""
        return list(dict.fromkeys(str(part.tally) for part in self.tallies if part.tally.names))

    def of_frame(self, weights: Floats) -> Floats:
        """The totals under these weights of the frame's units."""
        units, cells, frame = self.extract.sample.units, self.cells, self.extract.of_frame

        @cache
        def by_cell(of: Hashable, households: bool) -> Floats:
            on_rows = units.of if households else np.asarray
            terms = weights if households else units.to_rows(weights)
            if of is not None:
                terms = terms * on_rows(as_amounts(frame.columns[of]))
            return sum_by(on_rows(cells.codes), terms, cells.size)

        def totals(part: MatchedTally) -> Floats:
            sums = by_cell(part.tally.of, part.tally.households)
            return sum_by(part.classes.codes, sums, part.classes.size)[part.places]

        return np.concatenate([*map(totals, self.tallies)])

    @cached_property
    def targets(self) -> Floats:
        return self.of_frame(self.extract.drawn.weights)

    def raked(self, weights: Floats, targets: Floats) -> Floats | None:
        """The weights of the drawn units, raked to the targets; None if they cannot all be met."""
        method = Method(workers=Workers(progress=False))
        solution = solve(Problem.single(self.matrix, weights, targets), method)
        is_solved = solution.verdict[0] == Verdict.SOLVED and not solution.zeroed.any()
        return weights * solution.factors if is_solved else None

    def matched(self, weights: Floats) -> Floats:
        """The weights of the drawn units, raked to the frame's totals."""
        if (raked := self.raked(weights, self.targets)) is None:
            raise InputError(
                f"match= asks for {plural(self.size, 'total')}, which the {self._drawn} of this "
                f"draw cannot all meet with positive weights. {_ADVICE}"
            )
        return raked

    def warn_if_crowded(self) -> None:
        if self.extract.size < _HOUSEHOLDS_PER_TOTAL * self.size:
            warn(
                f"match= asks {self._drawn} to meet {plural(self.size, 'total')}, so the weights "
                f"are uneven and the standard errors unreliable. {_ADVICE}"
            )

    @property
    def _drawn(self) -> str:
        return plural(self.extract.size, self.extract.sample.units.noun)


_ADVICE = "Draw more, or list fewer or coarser margins in match=."


def _is_true(match: object) -> bool:
    return isinstance(match, bool | np.bool_) and bool(match)


def _asked(extract: Extract) -> list[Tally] | None:
    """The tallies that `match=` stands for; None if the file is not matched."""
    match = extract.arguments.effective_match
    if _is_true(match):
        return _kept_margins(extract)
    if match is None or isinstance(match, bool | np.bool_):
        return None
    match = sorted(match, key=str) if isinstance(match, set) else match
    entries = [match] if isinstance(match, tuple) else extract.sample.reader.listed(match)
    tallies = (_tally_of(entry, extract) for entry in entries)
    listed = [both for tally in tallies for both in extract.with_households(tally)]
    return listed + (_kept_margins(extract) if extract.arguments.is_whole else [])


def _unasked(extract: Extract) -> list[Tally]:
    """The tallies that a whole survey matches too: each column, then each amount by each class."""
    arguments = extract.arguments
    if not arguments.is_whole:
        return []
    tallies = [t for t in extract.of_file.one_way() if t.names[0] not in arguments.tail_coded]
    amounts = [tally.of for tally in tallies if not tally.classes]
    tallies += [replace(t, of=amount) for amount in amounts for t in tallies if t.classes]
    return [both for tally in tallies for both in extract.with_households(tally)]


def _tally_of(entry: Columns, extract: Extract) -> Tally:
    reader, coded = extract.sample.reader, extract.arguments.tail_coded
    names = []
    for spec in reader.listed(entry):
        name = spec.name if isinstance(spec, pd.Series) else spec
        if not pd.api.types.is_hashable(name) or name not in extract.of_frame.columns:
            raise InputError(
                f"match= names {quoted(name)}, which is not in keep=. Weights that were matched to "
                "a column would give it away."
            )
        if name in coded:
            raise InputError(
                f"match= names {quoted(name)}, whose true amounts {coded[name]}= hides. Match "
                "classes of it, kept in a column of their own."
            )
        names.append(name)
    is_alone = len(names) == 1 and not isinstance(entry, tuple | list)
    if is_alone and extract.of_file.holds_amounts(names[0]):
        return Tally(of=names[0])
    return Tally(tuple(dict.fromkeys(names)))


def _kept_margins(extract: Extract) -> list[Tally]:
    """The margins of the fit, each summed over the columns and areas that are not kept."""
    fit, arguments, tallies = extract.sample.fit, extract.arguments, []
    kept = {*extract.of_frame.columns} - {*arguments.tail_coded}
    for margin in fitted_sample(fit).margins if fit is not None else ():
        names: list[Hashable] = [*margin.regions.names, *margin.variables]
        counts = Tally(tuple(name for name in names if name in kept))
        for tally in [counts, *[replace(counts, of=margin.of)] * (margin.of in kept)]:
            if tally.names:
                both = extract.with_households(tally)
                tallies.append(both[-1] if margin.households else both[0])
    if not tallies and not arguments.is_whole:
        lacking = "weight= is no fit" if fit is None else "no column of its margins is in keep="
        raise InputError(
            f"match=True takes the margins of the fit, but {lacking}. List the kept columns whose "
            'totals the file should reproduce, as in match=[("sex", "age"), "tenure"].'
        )
    return tallies


def _require_every_class(extract: Extract, tally: Tally, size: int, places: Ints) -> None:
    """Refuse a tally that has a total which no drawn unit adds to."""
    if len(places) == size:
        return
    total = extract.of_frame.sum(tally)
    lacking = total.under(extract.sample.units.to_rows(extract.drawn.weights)) != 0
    lacking[places] = False
    if count := int(lacking.sum()):
        key = extract.of_frame.key(tally.classes)
        cases = (key.describe(group) or f"any {tally}" for group in np.flatnonzero(lacking))
        raise InputError(
            f"match= cannot reproduce the totals of {tally}, since the draw has nobody with "
            f"{some(cases, count, sep='; ')}. {_ADVICE}"
        )
