"""Parts of an axis taken together, so that a small table is one statistic and not dozens."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, order_by, ranges
from pdcalib.estimation.statistics.estimators import Overlap, Sum
from pdcalib.tabulation.axes import Part, Summary

# Up to here a statistic's time goes on fixed costs. Beyond, on covariances that no cell needs.
_MOST_ENTRIES = 60_000


@dataclass(frozen=True)
class Members:
    """The class of each entry of the `overlap`."""

    codes: Ints
    size: int
    overlap: Overlap | None = None

    @classmethod
    def everyone(cls, inside: Bools) -> Members:
        return cls(np.where(inside, 0, -1), 1)

    @property
    def _compact(self) -> tuple[Ints, Overlap]:
        if self.overlap is not None:
            return self.codes, self.overlap
        inside = self.codes >= 0
        return self.codes[inside], Overlap(inside.astype(np.intp))

    @property
    def depth(self) -> float:
        """The entries of a row, on average."""
        return 1.0 if self.overlap is None else max(float(self.overlap.counts.mean()), 1.0)

    def within(self, inside: Bools) -> Members:
        return self if inside.all() else Members.everyone(inside).crossed(self)

    def crossed(self, inner: Members) -> Members:
        """Every class of these with every class of `inner`, which runs fastest."""
        size = self.size * inner.size
        if self.overlap is None and inner.overlap is None:
            outside = (self.codes < 0) | (inner.codes < 0)
            return Members(np.where(outside, -1, self.codes * inner.size + inner.codes), size)
        (outer_codes, outer), (inner_codes, other) = self._compact, inner._compact
        partners = other.counts[outer.rows]
        if not (outer.counts == 1).all():
            inner_codes = inner_codes[ranges(other.starts[outer.rows], partners)]
        codes = np.repeat(outer_codes.astype(np.intp) * inner.size, partners) + inner_codes
        return Members(codes, size, Overlap(outer.counts * other.counts))

    def total(self, values: Floats | None = None) -> Sum:
        return Sum(self.codes, self.size, values, self.overlap)


@dataclass(frozen=True)
class Stack:
    """Neighbouring parts. `span` is their place on the axis, and `answered` is as in `Variable`."""

    members: Members
    span: slice
    answered: Bools | None
    summary: Summary | None


def stacks(parts: Iterable[Part], *, depth: float, by_base: bool) -> Iterator[Stack]:
    """They will be crossed with classes of this `depth`; if it is endless, none are stacked.

    With `by_base`, the parts of a stack have one base, and otherwise the stack has none.
    """
    first, held, entries = None, list[tuple[Ints, Ints]](), 0.0
    for variable, part, span in parts:
        rows = np.flatnonzero(part.of_row >= 0)
        answered = variable.answered if by_base else None
        own = Stack(Members(part.of_row, part.size), span, answered, part.summary)
        entries += (added := depth * max(len(rows), 1))
        if first is not None and (entries > _MOST_ENTRIES or not _alike(first, own)):
            yield _stacked(first, held, span.start)
            first, held, entries = None, [], added
        first, end = first or own, span.stop
        held.append((rows, part.of_row[rows] + np.intp(span.start - first.span.start)))
    if first is not None:
        yield _stacked(first, held, end)


def _alike(first: Stack, other: Stack) -> bool:
    if first.summary is not None or other.summary is not None:
        return False
    if first.answered is None or other.answered is None:
        return first.answered is other.answered
    return np.array_equal(first.answered, other.answered)


def _stacked(first: Stack, held: list[tuple[Ints, Ints]], end: int) -> Stack:
    """`held` has the rows of each part, and their classes."""
    if len(held) == 1:
        return first
    rows, codes = map(np.concatenate, zip(*held, strict=True))
    overlap = Overlap(np.bincount(rows, minlength=len(first.members.codes)))
    members = Members(codes[order_by(rows)], end - first.span.start, overlap)
    return Stack(members, slice(first.span.start, end), first.answered, None)
