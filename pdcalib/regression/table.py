"""A model's coefficients as a publication table."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from math import isnan, nan

import numpy as np
import pandas as pd

from pdcalib.arrays import Floats, divide
from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import some, warn
from pdcalib.estimation.intervals import Estimates, p_values
from pdcalib.regression.families import Family
from pdcalib.regression.formula import INTERCEPT, Term
from pdcalib.tabulation.language.language import Language, capitalised
from pdcalib.tabulation.render.model import ABSENT, BLANK, Cell, Chart, Line, Printout
from pdcalib.tabulation.tabulate.axes import ALL, AxisLabels
from pdcalib.tabulation.tabulate.block_tests import p_cell, say_p
from pdcalib.tabulation.tabulate.findings import Figures, Findings
from pdcalib.tabulation.tabulate.provenance import TableOrigin
from pdcalib.tabulation.tabulate.result import PublicationTable
from pdcalib.tabulation.tabulate.suppression import CAUTION
from pdcalib.tabulation.tabulate.wording import say_domain
from pdcalib.variance.caveats import WORDING, Caveat

LONE_CLASSES = "The standard errors are too small for {names}, whose rows lie in one PSU."


@dataclass(frozen=True, kw_only=True)
class FittedRegression:
    """All that a model's table needs. `tests` are of whole terms, and `lone` classes in one PSU."""

    family: Family
    outcome: str
    names: list[str]
    terms: list[Term]
    figures: Estimates
    tests: pd.DataFrame
    lone: list[str]
    domain: str | None
    weighted_base: float
    origin: TableOrigin

    @property
    def p(self) -> Floats:
        return p_values(self.figures.scores, self.figures.reference)


def model_table(
    model: FittedRegression,
    exp: bool,
    headings: Mapping[Hashable, str],
    decimals: int | None,
    title: str | None,
    language: Language,
) -> PublicationTable:
    known = {model.outcome, *(name for term in model.terms for name in (term.name, *term.columns))}
    if headings and known.isdisjoint(headings):
        warn(f"labels= names {some(map(quoted, headings), len(headings))}, but the model has none.")
    figures, origin = _figures(model, exp), model.origin
    what = model.family.ratio if exp and model.family.ratio else "Coefficient"
    say, outcome = language.say, headings.get(model.outcome, model.outcome)
    interval = say("{level} interval", level=language.percent(origin.level))
    headings = {INTERCEPT: say(INTERCEPT), **headings}
    lines = [*_lines(model, figures, headings, decimals, exp, language)]
    cases = _padded(Cell(origin.cases[0], language.format()))
    lines.append(Line("base", capitalised(language.plural(origin.noun)), 0, cases))
    caveats = Caveat(int(np.bitwise_or.reduce(model.figures.caveats)))
    marks = [
        f"{CAUTION} {say(text)}" for text in dict.fromkeys(WORDING[c].footnote for c in caveats)
    ]
    subtitle = say(f"{model.family.model} regression of {{outcome}}", outcome=outcome)
    printout = Printout(
        title or "",
        subtitle,
        [(say(what),), (interval, say("From")), (interval, say("To")), ("p",)],
        lines,
        [*marks, *_notes(model, headings, language)],
        language=language,
        chart=Chart(
            subtitle, say_domain(model.domain, origin.noun, language), origin.level, 1.0 * exp
        ),
    )
    terms = [term for term in model.terms for _ in term.places]
    levels = [_level(term, name) for term, name in zip(terms, model.names, strict=True)]
    side = AxisLabels([term.name for term in terms], [*levels], [ALL])
    bases = {"weighted": np.full((1, 1), model.weighted_base), "unweighted": origin.cases[:, None]}
    findings = Findings(figures, bases, [""], marks, [], by_row=False)
    axes = side, AxisLabels([what], [ALL], [ALL])
    return PublicationTable(axes, findings, printout, origin, model.tests.copy())


def _figures(model: FittedRegression, exp: bool) -> Figures:
    """The columns of `PublicationTable.cells`. The error of a ratio is by the delta method."""
    measured, count = model.figures, len(model.names)
    estimate, low, high, se = measured.estimate, measured.low, measured.high, measured.se
    if exp:
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([estimate, low, high])
        se = se * estimate
    figures: Figures = {"estimate": estimate, "unrounded": estimate, "se": se}
    figures |= {"moe": (high - low) / 2, "ci_low": low, "ci_high": high}
    figures |= {"cv": divide(se, np.abs(estimate)), "n": measured.rows, "n_domain": measured.rows}
    figures |= {"df": measured.least_dof, "suppressed": np.zeros(count, bool)}
    figures["marks"] = np.where(measured.caveats != 0, CAUTION, "").astype(object)
    figures |= {"letters": np.full(count, "", object), "p": model.p}
    return {name: values[:, None] for name, values in figures.items()}


def _heading(term: Term, headings: Mapping[Hashable, str]) -> str:
    """What is printed for a term: its label, or else those of its factors, without any C()."""
    names = []
    for factor in term.factors:
        plain = (c for c in term.columns if re.match(rf"C\(`?{re.escape(c)}`?[,)]", factor))
        names.append(next(plain, factor[2:-1] if factor.startswith("C(") else factor))
    names = [term.name] if term.name == INTERCEPT else names
    return headings.get(term.name) or " × ".join(headings.get(name, name) for name in names)


def _level(term: Term, name: str) -> str:
    """A coefficient's classes, or else the name of its term."""
    pattern = ":".join(rf"{re.escape(factor)}(?:\[(?:T\.)?(.*)\])?" for factor in term.factors)
    classes = re.fullmatch(pattern, name, re.DOTALL)
    return " × ".join(filter(None, classes.groups() if classes else ())) or name


def _lines(
    model: FittedRegression,
    figures: Figures,
    headings: Mapping[Hashable, str],
    decimals: int | None,
    exp: bool,
    language: Language,
) -> Iterator[Line]:
    scale = language.say(model.family.ratio if exp and model.family.ratio else "Coefficient")
    for term in model.terms:
        heading, is_single = _heading(term, headings), model.names[term.places[0]] == term.name
        form = language.format(_decimals(figures, term, exp) if decimals is None else decimals)
        if not is_single:
            yield Line("heading", heading, 0, [])
        if term.reference is not None:
            label, neutral = language.say("{name} (reference)", name=term.reference), 1.0 * exp
            yield Line(
                "figures", label, 1, _padded(Cell(neutral, form, point=(neutral, nan, nan))), scale
            )
        for place in term.places:
            estimate, low, high, p, marks = (
                figures[name][place, 0] for name in ("estimate", "ci_low", "ci_high", "p", "marks")
            )
            point = None if term.name == INTERCEPT and model.terms[1:] else (estimate, low, high)
            cells = [
                Cell(estimate, form, marks=marks, point=point),
                Cell(low, form),
                Cell(high, form),
            ]
            label = heading if is_single else _level(term, model.names[place])
            yield Line("figures", label, 1 - is_single, [*cells, p_cell(p, language)], scale)


def _decimals(figures: Figures, term: Term, exp: bool) -> int:
    """Decimals that show two digits of the term's narrowest margin, and two at least of a ratio."""
    margins, sizes = (np.abs(figures[name][term.places, 0]) for name in ("moe", "estimate"))
    sizes = np.where(margins > 1e-6 * sizes, margins, sizes / 10)
    least = sizes[np.isfinite(sizes) & (sizes > 0)].min(initial=100)
    return int(np.clip(1 - np.floor(np.log10(least)), 2 * exp, 12))


def _padded(cell: Cell) -> list[Cell]:
    return [cell, BLANK, BLANK, BLANK]


def _notes(
    model: FittedRegression, headings: Mapping[Hashable, str], language: Language
) -> Iterator[str]:
    verdicts = [
        f"{_heading(term, headings)}, {say_p(language, model.tests['p'][term.name])}"
        for term in model.terms
        if len(term.places) > 1
    ]
    if verdicts:
        results = language.semicolons(verdicts)
        yield language.say("Wald's F test of each whole term: {results}.", results=results)
    if any(map(isnan, model.p)):
        yield f"{ABSENT} {language.say('The sample has too few degrees of freedom for this.')}"
    if model.lone:
        yield language.say(LONE_CLASSES, names=language.some(model.lone))
    yield from say_domain(model.domain, model.origin.noun, language)
