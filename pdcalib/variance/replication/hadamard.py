"""Hadamard matrices by Paley's (1933) first construction, doubled by Sylvester's."""

from __future__ import annotations

from math import isqrt

import numpy as np
from scipy import linalg

from pdcalib.arrays import Ints


def _paley_order(order: int) -> int | None:
    """1, or one more than a prime of the form 4k + 3, which a power of 2 multiplies to `order`."""
    prime = order - 1
    if order == 1 or (order % 4 == 0 and all(prime % k for k in range(3, isqrt(prime) + 1))):
        return order
    return None if order % 2 else _paley_order(order // 2)


def has_hadamard(order: int) -> bool:
    return order % 4 == 0 and _paley_order(order) is not None


def hadamard(order: int) -> Ints:
    """Its first row is all ones, so that every other row sums to 0."""
    size = _paley_order(order)
    assert size is not None
    core = np.ones((size, size), np.int8)
    if size > 1:
        residue = np.full(size - 1, -1, np.int8)
        residue[np.arange(1, size - 1) ** 2 % (size - 1)] = 1
        core[1:, 1:] = linalg.circulant(residue)
    return np.kron(linalg.hadamard(order // size, np.int8), core)
