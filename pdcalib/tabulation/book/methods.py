"""The page on methods, from what each table remembers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import groupby, product
from math import isnan, nan, sqrt
from statistics import NormalDist

import numpy as np

from pdcalib.errors import plural
from pdcalib.results.reporting import Account, Target
from pdcalib.tabulation.language.language import ENGLISH
from pdcalib.tabulation.language.numbers import NumberFormat
from pdcalib.tabulation.render.model import Cell, Line, Printout, Section
from pdcalib.tabulation.tabulate.axes import ALL, MISSING
from pdcalib.tabulation.tabulate.formats import number_format
from pdcalib.tabulation.tabulate.layout import headings_between
from pdcalib.tabulation.tabulate.provenance import TableOrigin

# Tables by their number in the book.
_Numbered = dict[int, TableOrigin]
# A column of a banner: its headings, its cases and its effective size.
_Group = tuple[tuple[str, ...], float, float]
_WHOLE, _RATIO, _PERCENT = NumberFormat(), NumberFormat(2), NumberFormat(1, percent=True)


def methods_sections(sources: Iterable[TableOrigin]) -> list[Section]:
    """The sections of the page on methods, one for each set of weights."""
    groups = _grouped(dict(enumerate(sources, 1)), _weighting_key)
    return [
        Section(
            f"Weighting of {_table_numbers(tables)}" if groups[1:] else "Weighting",
            [*_weighting_contents(tables), *_error_contents(tables)],
        )
        for tables in groups
    ]


def _grouped(tables: _Numbered, key: Callable[[TableOrigin], Hashable]) -> list[_Numbered]:
    groups: dict[Hashable, _Numbered] = {}
    for number, source in tables.items():
        groups.setdefault(key(source), {})[number] = source
    return list(groups.values())


def _weighting_key(source: TableOrigin) -> Hashable:
    return source.weighted if source.account is None else source.account.key


def _sample_key(source: TableOrigin) -> Hashable:
    size = source.cases[0], f"{source.effective[0]:.9g}"
    return source.noun, source.level, source.errors, size


def _table_numbers(tables: _Numbered) -> str:
    """The tables' numbers as a phrase, such as "tables 1 to 3, 5"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(tables), lambda at: at[1] - at[0])]
    spans = [f"{run[0]} to {run[-1]}" if run[2:] else ", ".join(map(str, run)) for run in runs]
    return f"table{'s' * (len(tables) > 1)} {', '.join(spans)}"


def _weighting_contents(tables: _Numbered) -> Iterator[str | Printout]:
    """The paragraphs and tables that tell how these tables were weighted."""
    first = next(iter(tables.values()))
    if (account := first.account) is None:
        beforehand = "The tables use weights that were made beforehand."
        yield beforehand if first.weighted else "The tables are not weighted."
        return
    if any(source.confidential for source in tables.values()):
        yield "The census was weighted. No counts are given here, as they would undo the rounding."
        return
    yield from account.story
    yield _steps_table(account)
    for name, targets in account.targets.items():
        after = "the final weights" if name == account.last else "those that it gave"
        subtitle = f"Under the weights before the {name}, and under {after}"
        yield _targets_table(f"Targets of the {name}", subtitle, targets)


def _amount_format(values: list[float]) -> NumberFormat:
    return number_format(np.array(values), np.zeros(0), ENGLISH)


def _steps_table(account: Account) -> Printout:
    formats = _WHOLE, _amount_format(account.steps.sum_weights.tolist()), _RATIO, _RATIO, _RATIO
    lines = [
        Line("figures", step.capitalize(), 0, list(map(Cell, figures, formats)))
        for step, *figures in account.steps.itertuples(index=False)
    ]
    columns = [f"{account.noun.title()}s".replace("Rows", "Cases"), "Sum of weights"]
    columns += ["Design effect", "Lowest factor", "Highest factor"]
    note = (
        "The design effect is Kish's: n times the sum of the squared weights, over the square of "
        "their sum. A factor is what a step multiplied a weight by."
    )
    return Printout("Steps", "The weights after each step", [(c,) for c in columns], lines, [note])


def _targets_table(title: str, subtitle: str, targets: list[Target]) -> Printout:
    lines, above = list[Line](), tuple[str, ...]()
    for _, run in groupby(targets, lambda target: target.headings[0]):
        of_margin = list(run)
        totals = [number for target in of_margin for number in target.numbers[2:]]
        amounts = _amount_format([total for total in totals if not isnan(total)])
        for target in of_margin:
            lines += headings_between(above, above := target.headings)
            cells = [Cell(share, _PERCENT) for share in target.shares]
            cells += [Cell(number, amounts) for number in target.numbers]
            label = ALL if target.level == "all" else target.level.replace("<missing>", MISSING)
            status = f" ({target.status})" * (target.status != "met")
            lines.append(Line("figures", label + status, len(above), cells))
    columns = product(["Share", "Total or mean"], ["Before", "Weighted", "Target"])
    return Printout(title, subtitle, [*columns], lines, [])


def _error_contents(tables: _Numbered) -> Iterator[str | Printout]:
    """A table of margins of error for each sample, or a sentence for a census.

    The samples differ if tables are of parts of the sample, or count its households.
    """
    groups = _grouped(tables, _sample_key)
    for group in groups:
        first, which = next(iter(group.values())), _table_numbers(group)
        if first.census:
            yield f"{which.capitalize()}: {first.errors}" if groups[1:] else first.errors
        else:
            title = f"Margins of error of {which}" if groups[1:] else "Margins of error"
            yield _margins_table(title, group)


def _banner_groups(tables: _Numbered) -> Iterator[_Group]:
    """The columns of the tables' banners, each once.

    A heading that tables define in several ways is given with their numbers.
    """
    by_heading: dict[str, dict[tuple[_Group, ...], _Numbered]] = {}
    for number, source in tables.items():
        groups = zip(source.columns, source.cases, source.effective.round(6), strict=True)
        for heading, run in groupby(groups, lambda group: group[0][0]):
            by_heading.setdefault(heading, {}).setdefault(tuple(run), {})[number] = source
    for heading, versions in by_heading.items():
        for version, its_tables in versions.items():
            name = f"{heading}, in {_table_numbers(its_tables)}" if len(versions) > 1 else heading
            yield from (((name, *path[1:]), cases, size) for path, cases, size in version)


def _margins_table(title: str, tables: _Numbered) -> Printout:
    """Each banner column's cases, effective size, design effect and margin of error at 50%."""
    first = next(iter(tables.values()))
    critical = NormalDist().inv_cdf(0.5 + first.level / 2)
    lines, above = list[Line](), tuple[str, ...]()
    for path, cases, size in _banner_groups(tables):
        lines += headings_between(above, above := path[:-1])
        effect, margin = (cases / size, critical * sqrt(0.25 / size)) if size else (nan, nan)
        figures = cases, size, effect, 100 * margin
        cells = list(map(Cell, figures, (_WHOLE, _WHOLE, _RATIO, NumberFormat(1))))
        lines.append(Line("figures", path[-1], len(above), cells))
    columns = [f"{first.noun.title()}s", "Effective size", "Design effect", "Margin of error"]
    subtitle = (
        f"For a share of 50% of {plural(int(first.cases[0]), first.noun)}, or of one group, in "
        f"percentage points at the {100 * first.level:g}% level"
    )
    notes = [
        "These margins are a guide. They allow for unequal weights, by Kish's design effect, and "
        "for nothing else: clusters usually widen a margin, and strata and targets narrow it. A "
        "question that only some were asked has a wider one.",
        first.errors + " No margin of error covers bias, as from coverage or from wording.",
    ]
    if first.clustered:
        notes.insert(0, "The sample is clustered, so rely on the tables' margins and not on these.")
    return Printout(title, subtitle, [(heading,) for heading in columns], lines, notes)
