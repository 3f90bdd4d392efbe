"""What every step of the weighting must tell the variance."""

from __future__ import annotations

from abc import ABC, abstractmethod

from pdcalib.variance.caveats import Caveat
from pdcalib.variance.taylor.derivative import Derivative


class Adjustment(ABC):
    """A step from weights to weights. A fit is a list of them, which linearisation walks back."""

    @abstractmethod
    def derivative(self, *, replicated: bool) -> Derivative:
        """At the weights that it gave. If `replicated`, target errors omit what replicates show."""

    def kinks(self, *, local: bool) -> dict[Caveat, Derivative]:
        """Choices that may fall otherwise in another sample, which no derivative can see.

        The `target_errors` of each say how far such a choice would move the totals. A variance
        is `local` if it looks only close to the sample, as the jackknife and Fay's method do.
        """
        return {}
