"""A weighted survey as it leaves pdcalib: the columns that it adds, and what they are for."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, Ints, first_of
from pdcalib.columns.codes import group
from pdcalib.columns.source import Columns, Source, set_aside
from pdcalib.design.sample_design import SampleDesign, stages_of
from pdcalib.design.stages import Sample, Stage
from pdcalib.errors import InputError

WEIGHT = "weight"
REPLICATE = r"^rep[0-9]+$"
# A name that R, Stata, SAS and SPSS all take as it is.
_PORTABLE_NAME = re.compile(r"[A-Za-z]\w{0,30}[A-Za-z0-9]", re.ASCII)


@dataclass(frozen=True)
class ReplicateColumns:
    """Replicate weights (rows, replicates), with a `scale` for each, as `Replicates` has them."""

    weights: Floats
    scale: Floats
    method: str
    center: str
    df: float

    @property
    def names(self) -> list[str]:
        return [f"rep{number}" for number in range(1, len(self.scale) + 1)]


@dataclass(frozen=True)
class StageColumns:
    """The names of the columns of one stage of a design.

    Attributes
    ----------
    probability : None if the stage was drawn with replacement
    is_simple : whether the PSUs of each stratum had one chance, and their number was fixed
    single_psu : what is done about strata with one PSU, or "raise" if there are none
    """

    strata: str
    psu: str
    probability: str | None
    is_simple: bool
    poisson: bool
    single_psu: str


@dataclass(frozen=True)
class ExportedSurvey:
    """Weights, with either replicates or the stages of a design.

    Attributes
    ----------
    design : the columns that the `stages` name
    notes : sentences that whoever uses the file must know
    is_public : whether the labels of codes that are in no row must be left out
    """

    weights: Floats
    notes: list[str]
    replicates: ReplicateColumns | None = None
    stages: list[StageColumns] = field(default_factory=list)
    design: dict[str, pd.Series] = field(default_factory=dict)
    is_public: bool = False

    @property
    def has_idle_rows(self) -> bool:
        """Whether some rows have weight 0, and none of those counts in a replicate."""
        idle = self.weights == 0
        return bool(idle.any() and not (self.replicates and self.replicates.weights[idle].any()))

    def table(
        self, frame: pd.DataFrame, keep: Columns | None
    ) -> tuple[pd.DataFrame, list[Hashable]]:
        """The file's columns, and the names that the kept ones had in the frame."""
        source = Source(frame)
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        specs = [*levels, *frame.columns] if keep is None else source.listed(keep)
        kept = {
            c.name: c.reset_index(drop=True) for c in (source.as_given(s, "keep") for s in specs)
        }
        if len({*map(str, kept)}) < len(kept):
            raise InputError("keep= has columns whose names are the same as text. Rename one.")
        data = pd.DataFrame(
            {str(name): c for name, c in kept.items()}, range(len(frame)), copy=False
        )
        design = {name: c for name, c in self.design.items() if not c.equals(kept.get(name))}
        taken = {WEIGHT, *map(str.lower, design)}
        clashes = [n for n in data if n.lower() in taken or re.match(REPLICATE, n.lower())]
        parts = [set_aside(data, clashes), pd.DataFrame({**design, WEIGHT: self.weights})]
        if (replicates := self.replicates) is not None:
            parts.append(pd.DataFrame(replicates.weights, columns=replicates.names, copy=False))
        return pd.concat(parts, axis=1), list(kept)


def design_columns(
    frame: pd.DataFrame, design: SampleDesign, sample: Sample, rows: Ints
) -> tuple[list[StageColumns], dict[str, pd.Series]]:
    """The stages, and their columns for a frame that holds these `rows` of the sample.

    A column of the frame serves where it says the same. Otherwise the PSUs and strata are
    numbered, as they are after certainty units were set apart and single PSUs merged.
    """
    stages, columns, single_psu = [], {}, "raise"
    for number, (stated, stage) in enumerate(zip(stages_of(design), sample.stages, strict=True), 1):
        psu, suffix = stage.psu_of_row[rows], "" if number == 1 else str(number)
        stratum = np.where(psu < 0, -1, stage.stratum_of_psu[psu])
        names = []
        for part, spec, codes in (("stratum", stated.strata, stratum), ("psu", stated.psu, psu)):
            if _says_the_same(frame, spec, codes, within=stratum * (part == "psu")):
                name, column = str(spec), frame[spec].reset_index(drop=True)
            else:
                name, column = f"design_{part}{suffix}", pd.Series(codes + 1).where(codes >= 0)
            names.append(name)
            columns[name] = column
        probability = f"design_probability{suffix}" if stage.probability.any() else None
        if probability is not None:
            columns[probability] = pd.Series(stage.probability[psu]).where(psu >= 0)
        single_psu = single_psu if stated.single_psu in ("raise", "merge") else stated.single_psu
        lonely = (stage.sizes[stage.stratum_of_psu] == 1) & (stage.probability < 1)
        rule = single_psu if lonely.any() else "raise"
        stages.append(
            StageColumns(names[0], names[1], probability, _is_simple(stage), stage.poisson, rule)
        )
        if probability is None:
            # The spread of PSUs that were drawn with replacement holds that of all later stages.
            break
    return stages, columns


def _says_the_same(frame: pd.DataFrame, spec: Columns | None, codes: Ints, within: Ints) -> bool:
    """Whether a column with a portable name marks out these groups `within` others."""
    if not isinstance(spec, str) or not _PORTABLE_NAME.fullmatch(spec) or codes.min() < 0:
        return False
    if (
        list(frame.columns).count(spec) != 1
        or spec.lower() == WEIGHT
        or re.match(REPLICATE, spec.lower())
    ):
        return False
    labels = pd.factorize(frame[spec])[0]
    groupings = [[within, labels], [codes], [within, labels, codes]]
    counts = (group(parts, [p.max() + 1 for p in parts], len(codes))[1] for parts in groupings)
    return bool(labels.min() >= 0) and len(set(counts)) == 1


def _is_simple(stage: Stage) -> bool:
    first = first_of(stage.stratum_of_psu, len(stage.sizes))[stage.stratum_of_psu]
    return not stage.poisson and np.array_equal(stage.probability, stage.probability[first])
