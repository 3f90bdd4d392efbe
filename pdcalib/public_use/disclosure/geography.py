"""Which divisions of the frame a public file shows, which it hides, and what gives those away."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdcalib.arrays import Bools, Floats, Ints, any_by, first_of
from pdcalib.columns.codes import compress, group, inverse
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError
from pdcalib.public_use.extract import Extract
from pdcalib.public_use.replication.source_design import SourceDesign
from pdcalib.public_use.sample import Drawn
from pdcalib.results.calibration import fitted_sample

# Judgements. Households that share a clue may share a hidden area this many times as often as any
# two do; less would cost accuracy. Grouping aims a little lower, to leave a margin.
MOST_LINKAGE = 2.0
LINKAGE_AIM = 0.9 * MOST_LINKAGE
# A judgement: a kept stratum with fewer PSUs in the file cannot show its own variance.
_FEWEST_PSUS = 5
_STRATA, _PSUS = "the survey's strata", "the survey's PSUs"
# Judgements. A clue is reported only if so many pairs of households share it and an area, which
# must be so many standard deviations more than by chance.
_FEWEST_PAIRS, _DEVIATIONS = 10, 4


def _count_equal_pairs(codes: Ints) -> float:
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)


def has_enough_ties(clue: Ints) -> bool:
    """Whether so many households share a value that a linkage means something."""
    return _count_equal_pairs(clue) >= _FEWEST_PAIRS


def crossed(*codes: Ints) -> Ints:
    return group(codes, [int(column.max()) + 1 for column in codes], len(codes[0]))[0]


def same_division(first: Ints, second: Ints) -> bool:
    counts = {int(compress(codes)[0].max()) for codes in (first, second, crossed(first, second))}
    return len(counts) == 1


class AreaLink(NamedTuple):
    """A clue's linkage. It `gives_away` the area if it is over halfway from chance to certainty."""

    linkage: float
    gives_away: bool


@dataclass(frozen=True)
class HiddenAreas:
    """One division of the file's households. The `codes` run from 0 without a gap.

    It `is_named` if the user put it in `hidden=`.
    """

    name: str
    codes: Ints
    is_named: bool = False

    @property
    def _chance_of_sharing(self) -> float:
        count = len(self.codes)
        return _count_equal_pairs(self.codes) / max(count * (count - 1) / 2, 1)

    def linkage(self, clue: Ints) -> float:
        """How many times as often as random pairs, those with the same clue share an area."""
        alike = _count_equal_pairs(clue) * self._chance_of_sharing
        return _count_equal_pairs(crossed(clue, self.codes)) / alike if alike else np.nan

    def link(self, clue: Ints, unit: Ints | None = None) -> AreaLink | None:
        """How the clue points to the areas; None if little, or if that may be chance.

        A household may have several values of the clue, and then `unit` has each one's household.
        """
        pairs, chance = _count_equal_pairs(clue), self._chance_of_sharing
        sharing = _count_equal_pairs(
            crossed(clue, self.codes if unit is None else self.codes[unit])
        )
        if sharing < max(_FEWEST_PAIRS, pairs * chance + _DEVIATIONS * np.sqrt(pairs * chance)):
            return None
        link = AreaLink(sharing / pairs / chance, sharing / pairs > (1 + chance) / 2)
        return link if link.linkage > MOST_LINKAGE or link.gives_away else None

    def linkage_of_neighbours(self, order: Ints) -> float:
        codes, chance = self.codes[order], self._chance_of_sharing
        return float(np.mean(codes[1:] == codes[:-1]) / chance) if chance else np.nan

    @property
    def shares(self) -> Floats:
        return np.bincount(self.codes) / len(self.codes)

    def shares_within(self, kept: Ints) -> Floats:
        """Each area's share of the `kept` area that its households lie in, on average."""
        both = crossed(kept, self.codes)
        shares = np.bincount(both)[both] / np.bincount(kept)[kept]
        return np.asarray(np.bincount(self.codes, shares) / np.bincount(self.codes))

    def exceed(self, limits: Floats, clue: Ints) -> Bools:
        """For each value of the clue, whether an area has a share of it above that area's limit."""
        both, sizes = crossed(clue, self.codes), np.bincount(clue)
        counts = np.bincount(both)
        first = first_of(both, len(counts))
        return any_by(
            clue[first], counts > limits[self.codes[first]] * sizes[clue[first]], len(sizes)
        )


def worst_linkage(hidden: list[HiddenAreas], clue: Ints) -> float:
    return float(np.nanmax([0.0, *(areas.linkage(clue) for areas in hidden)]))


@dataclass(frozen=True)
class Geography:
    """The areas that a file hides, and those that it shows.

    Attributes
    ----------
    kept : (drawn units,), the strata and areas that the file shows
    strata : (units of the frame,), the draw's strata as far as the file shows them
    psu : (drawn units,), of the frame's design; without one, each unit is a PSU
    unhidden : PSUs that only a whole survey's own replicates tell of, which are reported on
    """

    hidden: list[HiddenAreas]
    kept: Ints
    strata: Ints
    psu: Ints
    unhidden: list[HiddenAreas]

    @classmethod
    def read(cls, extract: Extract, source: SourceDesign) -> Geography:
        sample, arguments, drawn, columns = (
            extract.sample,
            extract.arguments,
            extract.drawn,
            extract.of_file,
        )
        reader, units = sample.reader, sample.units
        keep = {name: columns.coded(name).codes[extract.first] for name in columns.columns}

        def codes(columns: Columns, role: str) -> Ints:
            key = reader.key(columns, role, missing_ok=True)
            return inverse(key.order)[units.groups(reader, columns, role)]

        def names_of(columns: Columns | None, role: str) -> list[Hashable]:
            return [reader.series(column, role).name for column in reader.listed(columns)]

        if both := [name for name in names_of(arguments.hidden, "hidden") if name in keep]:
            raise InputError(f"{quoted(both[0])} is in both keep= and hidden=.")
        divisions = [(names_of(arguments.strata, "strata"), drawn.stratum)]
        for column in reader.listed(arguments.hidden):
            divisions.append((names_of([column], "strata"), codes([column], "strata")[drawn.units]))
        named = [area for _, area in divisions[1:]]
        if (fit := sample.fit) is not None:
            fitted = fitted_sample(fit)
            place = fitted.units.of_row[fitted.locate(reader)[units.first[drawn.units]]]
            divisions += [(names, area[place]) for names, area in fitted.divisions]
        listed = reader.listed(arguments.strata)
        strata = codes([c for c in listed if reader.series(c, "strata").name in keep], "strata")
        reader.check()
        psu: Ints = np.arange(len(drawn.units))
        unhidden = []
        if source.clusters is not None:
            cluster = source.clusters.psu[drawn.units]
            psu = compress(np.where(cluster < 0, -1 - psu, cluster))[0]
            if not source.is_inferred:
                divisions.append(([_STRATA], source.clusters.stratum[drawn.units]))
            if not (source.is_inferred and arguments.is_whole):
                divisions.append(([_PSUS], psu))
            elif psu.max() < len(psu) - 1:
                unhidden.append(HiddenAreas(_PSUS, psu))
        kept, hidden = [strata[drawn.units]], list[HiddenAreas]()
        for names, area in divisions:
            if not 0 < (areas := compress(area)[0]).max() < len(areas) - 1:
                continue
            is_named = any(same_division(areas, other) for other in named)
            if not is_named and _is_shown(areas, names, keep, crossed(*kept)):
                kept.append(areas)
            elif not any(same_division(areas, known.codes) for known in hidden):
                hidden.append(HiddenAreas(" × ".join(map(text, names)), areas, is_named))
        return cls(hidden, crossed(*kept), strata, psu, unhidden)

    @property
    def hides_only_the_design(self) -> bool:
        return all(areas.name in (_STRATA, _PSUS) for areas in self.hidden)

    def domains(self, drawn: Drawn) -> Ints:
        """Each frame unit's kept stratum, or 0 for all if any has too few PSUs in the file."""
        stratum = self.strata[drawn.units]
        pairs = np.unique(crossed(stratum, self.psu), return_index=True)[1]
        psus = np.bincount(stratum[pairs], minlength=self.strata.max() + 1)
        return self.strata if psus.min() >= _FEWEST_PSUS else np.zeros_like(self.strata)


def _is_shown(areas: Ints, names: list[Hashable], keep: dict[Hashable, Ints], kept: Ints) -> bool:
    """Whether kept columns give the areas. Values decide, as one may be renamed or recoded."""
    together = [crossed(*(keep[name] for name in names))] if set(names) <= set(keep) else []
    # The labels of PSUs may repeat between the strata that are `kept`.
    nested = (
        [crossed(kept, codes) for codes in keep.values()] if names == [_PSUS] and kept.any() else []
    )
    return any(same_division(areas, codes) for codes in (*together, *keep.values(), *nested))
