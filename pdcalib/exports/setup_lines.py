"""The lines that declare the design of an exported file in R, Stata, SAS or pdcalib.

All kinds of replicates are declared in one general form, a sum of squares with a scale for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from textwrap import wrap
from typing import Literal

import numpy as np

from pdcalib.arrays import Floats
from pdcalib.exports.survey import REPLICATE, WEIGHT, ExportedSurvey, ReplicateColumns, StageColumns

Program = Literal["r", "stata", "sas", "python"]

_WIDTH = 88
_POISSON = (
    "They take the size of a Poisson sample for fixed, so the errors of totals are too small."
)
_AS_REPLACED = "They take the PSUs as drawn with replacement, so errors may be too large."
_ON_ESTIMATE = (
    "They take deviations from the estimate, not the replicates' mean, which adds a little."
)
_STATA_SINGLE = {"certainty": "certainty", "average": "scaled", "adjust": "centered"}


def setup_lines(survey: ExportedSurvey, program: Program) -> str:
    """The lines as one text, which starts with the notes as comments."""
    write, start, end = _PROGRAMS[program]
    notes = list(survey.notes)
    lines = list(write(survey, notes))
    comments = [f"{start} {line}{end}" for line in wrap(" ".join(notes), _WIDTH - 6)]
    return "\n".join([*comments, *lines]) + "\n"


def _number(value: float) -> str:
    return f"{value:.12g}"


def _runs(scale: Floats) -> list[tuple[str, int]]:
    return [(value, len(list(run))) for value, run in groupby(map(_number, scale))]


def _wrapped(text: str, indent: str, ending: str = "") -> str:
    lines = wrap(
        text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return f"{ending}\n".join(lines)


def _is_negative(survey: ExportedSurvey) -> bool:
    replicates = survey.replicates
    return bool(survey.weights.min() < 0 or (replicates and replicates.weights.min() < 0))


def _single_psu(stages: list[StageColumns]) -> str | None:
    return next((stage.single_psu for stage in stages if stage.single_psu != "raise"), None)


def _formula(names: Iterable[str]) -> str:
    return "~" + " + ".join(names)


def _r(survey: ExportedSurvey, notes: list[str]) -> Iterator[str]:
    yield '# Read a CSV file with na.strings = "", or its blank text counts as a class.'
    yield "library(survey)"
    if (replicates := survey.replicates) is None:
        yield from _r_design(survey, notes)
        return
    runs = ", ".join(f"rep({v}, {n})" if n > 1 else v for v, n in _runs(replicates.scale))
    yield "design <- svrepdesign("
    rows = f"data[data${WEIGHT} != 0, ]" if survey.has_idle_rows else "data"
    yield f'  data = {rows}, weights = ~{WEIGHT}, repweights = "{REPLICATE}",'
    mse = str(replicates.center == "estimate").upper()
    yield f'  type = "other", combined.weights = TRUE, mse = {mse}, scale = 1,'
    yield _wrapped(f"  rscales = c({runs})", "    ")
    yield ")"
    yield f"design$degf <- {_number(replicates.df)}"


def _r_design(survey: ExportedSurvey, notes: list[str]) -> Iterator[str]:
    stages = survey.stages
    if any(stage.poisson for stage in stages):
        notes.append(_POISSON)
    if rule := _single_psu(stages):
        yield f'options(survey.lonely.psu = "{rule}")'
    last = stages[-1].psu
    yield (
        f"drawn <- data[!is.na(data${last}), ]" if survey.design[last].hasnans else "drawn <- data"
    )
    ids, is_unequal = [stage.psu for stage in stages], not all(s.is_simple for s in stages)
    if is_unequal:
        # R pairs probabilities in the order of the rows with PSUs in the order of their ids.
        ids, nested = [f".psu{number}" for number in range(1, len(stages) + 1)], list[str]()
        for name, stage in zip(ids, stages, strict=True):
            nested += [f"drawn${stage.strata}", f"drawn${stage.psu}"]
            yield _wrapped(f'key <- paste({", ".join(nested)}, sep = "\\r")', "  ")
            yield f'drawn${name} <- sprintf("%09d", match(key, unique(key)))'
    options = f"data = drawn, weights = ~{WEIGHT}" + ", nest = TRUE" * (not is_unequal)
    if stages[0].probability is not None:
        # R refuses fractions that are all 1, as they might be counts.
        is_census = all(s.probability and survey.design[s.probability].min() == 1 for s in stages)
        chances = [stage.probability or "0" for stage in stages]
        frame = ", ".join(c if c == "0" else f"drawn${c}" + " - 1e-12" * is_census for c in chances)
        options += f", fpc = data.frame({frame})" + ', pps = "brewer"' * is_unequal
    psus, strata = _formula(ids), _formula(s.strata for s in stages)
    yield from ("design <- svydesign(", f"  ids = {psus}, strata = {strata},")
    yield _wrapped(f"  {options}", "  ")
    yield ")"
    if survey.has_idle_rows:
        yield f"design <- subset(design, {WEIGHT} != 0)"


def _stata(survey: ExportedSurvey, notes: list[str]) -> Iterator[str]:
    weight = f"[{'i' if _is_negative(survey) else 'p'}weight={WEIGHT}]"
    if (replicates := survey.replicates) is not None:
        notes += [_ON_ESTIMATE] * (replicates.center == "mean")
        scales = list(map(_number, replicates.scale))
        options = f"multiplier({scales[0]})"
        if len(distinct := list(dict.fromkeys(scales))) > 1:
            # Stata's multiplier belongs to a stratum of replicates.
            strata = " ".join(str(distinct.index(scale) + 1) for scale in scales)
            options = f"multiplier({' '.join(scales)}) stratum({strata})"
        rule = f"vce(jackknife) mse dof({_whole(replicates)})"
        command = f"svyset {weight}, jkrweight(rep1-rep{len(scales)}, {options}) {rule}"
    else:
        stages, parts = survey.stages, list[str]()
        for stage in stages:
            finite = f" fpc({stage.probability})" if stage.probability and stage.is_simple else ""
            parts.append(f"{stage.psu}{f' {weight}' * (not parts)}, strata({stage.strata}){finite}")
            if stage.probability and not finite:
                notes.append(_POISSON if stage.poisson else _AS_REPLACED)
                break
        single = _STATA_SINGLE[_single_psu(stages) or "certainty"]
        command = f"svyset {' || '.join(parts)} singleunit({single})"
    yield _wrapped(command, "    ", " ///")


def _whole(replicates: ReplicateColumns) -> int:
    return max(round(replicates.df), 1)


def _sas(survey: ExportedSurvey, notes: list[str]) -> Iterator[str]:
    notes.append("Add a VAR statement. The other survey procedures take the same statements.")
    if (replicates := survey.replicates) is not None:
        notes += [_ON_ESTIMATE] * (replicates.center == "mean")
        scales = list(map(_number, replicates.scale))
        coefficients = scales[0] if len(set(scales)) == 1 else f"({' '.join(scales)})"
        options = (
            f"df={_whole(replicates)}{' negative' * _is_negative(survey)} jkcoefs={coefficients}"
        )
        yield "proc surveymeans data=data varmethod=jackknife;"
        yield _wrapped(f"  repweights rep1-rep{len(scales)} / {options};", "    ")
    else:
        first, rate = survey.stages[0], ""
        if first.probability and first.is_simple and len(survey.stages) == 1:
            kept = f"keep={first.strata} {first.probability} rename=({first.probability}=_RATE_)"
            yield f"proc sort data=data({kept}) out=rates nodupkey;"
            yield from (f"  by {first.strata};", "run;")
            rate = " rate=rates"
        elif first.probability:
            notes.append(_POISSON if first.poisson else _AS_REPLACED)
        if _single_psu(survey.stages) not in (None, "certainty"):
            notes.append("A stratum with one PSU adds no variance here.")
        yield f"proc surveymeans data=data nomcar{rate};"
        yield from (f"  strata {first.strata};", f"  cluster {first.psu};")
    yield from (f"  weight {WEIGHT};", "run;")


def _python(survey: ExportedSurvey, notes: list[str]) -> Iterator[str]:
    yield from ("import pdcalib", "")
    if (replicates := survey.replicates) is not None:
        notes.append('For intervals with their degrees of freedom, pass interval="t" to estimates.')
        runs = _runs(replicates.scale)
        scale = " + ".join(f"[{value}] * {count}" for value, count in runs)
        if len(runs) == 1 or len(runs) > np.sqrt(len(replicates.scale)):
            scale = (
                runs[0][0] if len(runs) == 1 else f"[{', '.join(map(_number, replicates.scale))}]"
            )
        center = ', center="mean"' * (replicates.center == "mean")
        yield "replicates = pdcalib.Replicates("
        rule = f'"{replicates.method}", df={_number(replicates.df)}{center}'
        yield f'    data.filter(regex="{REPLICATE}"), {rule},'
        yield from (_wrapped(f"    scale={scale},", "    "), ")")
        yield f'fit = data.calib.fit(weight="{WEIGHT}", replicates=replicates)'
        return
    for position, stage in enumerate(reversed(survey.stages)):
        options = [f'strata="{stage.strata}"', f'psu="{stage.psu}"']
        options += [f'probability="{stage.probability}"'] * bool(stage.probability)
        options += ["poisson=True"] * stage.poisson + ["within=design"] * bool(position)
        options += [f'single_psu="{stage.single_psu}"'] * (stage.single_psu != "raise")
        yield _wrapped(f"design = pdcalib.SampleDesign({', '.join(options)})", "    ")
    if survey.design[last := survey.stages[-1].psu].hasnans:
        yield f'data = data.dropna(subset="{last}")'
    yield f'fit = data.calib.fit(weight="{WEIGHT}", design=design)'


# Each program's writer, which may add to the notes, and what starts and ends a line of comment.
_PROGRAMS: dict[str, tuple[Callable[[ExportedSurvey, list[str]], Iterator[str]], str, str]] = {
    "r": (_r, "#", ""),
    "stata": (_stata, "*", ""),
    "sas": (_sas, "/*", " */"),
    "python": (_python, "#", ""),
}
