"""The subtitle and the notes of a table."""

from __future__ import annotations

from collections.abc import Sequence, Set

from pdcalib.columns.filters import Filter
from pdcalib.tabulation.language.language import Language, capitalised
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.cells import Tabulation

_SHARES = {
    "columns": "Column percentages",
    "index": "Row percentages",
    "all": "Overall percentages",
}
_STATS = {
    "total": "Totals",
    "mean": "Mean",
    "median": "Median",
    "ratio": "Ratio",
    "quantile": "{share} quantile",
    "variance": "Variance",
    "sd": "Standard deviation",
    "gini": "Gini coefficient",
    "poverty_rate": "At-risk-of-poverty rate",
    "quintile_ratio": "Quintile share ratio",
}


def subtitle(table: Tabulation, arguments: TabulateArguments, shown: Set[str]) -> str:
    """The line that says what the figures are, and what stands beside them."""
    language, unit = table.language, arguments.unit
    say, level = language.say, language.percent(table.rule.level)
    in_percent = table.in_percent and not table.side.is_summary.all()
    figures = language.in_unit(_say_figures(table, arguments), 1 if in_percent else unit)
    phrases = {
        "moe": say("{level} margins of error" + " in percentage points" * in_percent, level=level),
        "se": say("standard errors (se)"),
        "ci": say("{level} intervals", level=level),
        "cv": say("coefficients of variation (cv)"),
        "count": language.in_unit(say("weighted counts (N)"), unit if in_percent else 1),
        "n": say("the number of cases (n)"),
    }
    beside = language.listed([phrase for name, phrase in phrases.items() if name in shown])
    return say("{figures}, with {details}", figures=figures, details=beside) if beside else figures


def _say_figures(table: Tabulation, arguments: TabulateArguments) -> str:
    say, of_households = table.language.say, table.noun == "household"
    phrase = _SHARES[arguments.normalize] if table.stat == "share" else _STATS.get(table.stat)
    figures = say(phrase or "Estimates", share=table.language.percent(table.options.q))
    if table.side.is_summary.all() or table.stat == "function":
        figures = say("Estimates")
    elif table.stat == "mean" and table.in_percent:
        figures = say("Percentage with {subject}", subject=table.subject)
    elif table.subject is not None:
        figures = say("{figures} of {subject}", figures=figures, subject=table.subject)
    else:
        figures = say("Weighted counts") if table.stat == "total" else figures
        return say("{figures} of households", figures=figures) if of_households else figures
    return say("{figures} over households", figures=figures) if of_households else figures


def notes_on_questions(table: Tabulation) -> list[str]:
    notes, colon = [], table.language.colon
    headings: dict[str, dict[str, None]] = {}
    for variable in (*table.side.variables, *table.banner.variables):
        if variable.note:
            headings.setdefault(variable.note, {})[variable.headings[0]] = None
    for note, names in headings.items():
        heading = table.language.semicolons(names)
        is_sentence = heading.endswith((*"?.…",))
        notes.append(f"{heading} {capitalised(note)}" if is_sentence else colon(heading, note))
    for variable in table.banner.variables:
        if variable.base_text:
            notes.append(colon(variable.base_heading, variable.base_text) + ".")
    return list(dict.fromkeys(notes))


def domain_name(where: Filter | None) -> str | None:
    """The column that `where=` names; "" for any other filter, and None if there is none."""
    return where if where is None or isinstance(where, str) else ""


def say_domain(name: str | None, noun: str, language: Language) -> list[str]:
    """The note, if any, that tells readers of the domain with this name."""
    phrase = "Only a part of the {cases} is counted."
    phrase = "Only {cases} for which {condition} holds are counted." if name else phrase
    return (
        [] if name is None else [language.say(phrase, cases=language.plural(noun), condition=name)]
    )


def paragraphs(notes: str | Sequence[str] | None) -> list[str]:
    return [notes] if isinstance(notes, str) else list(map(str, notes or []))
