"""Plain columns, and questions with one answer."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations, filterfalse
from math import prod

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints
from pdcalib.columns.labels.spelling import printed, quoted, text
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, warn
from pdcalib.tabulation.language.language import Language
from pdcalib.tabulation.questions.kinds import Grid, Numeric, Question
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.questions.scales import Scale
from pdcalib.tabulation.tabulate.axes import MAX_CELLS, MISSING, Classes, NumericSummary, Variable

_STAT_LABELS = {"sd": "Standard deviation", "q1": "First quartile", "q3": "Third quartile"}


def read_classes(form: Questionnaire, columns: list[Column]) -> Variable:
    """The variable of one column, or of several nested."""
    key, line = form.records.classes(columns, form.role)
    name, coded = " / ".join(map(text, key.names)), [column.in_order() for column in key.columns]
    is_ordered = all(column.ordered for column in key.columns)
    of_groups = key.label_codes if is_ordered else [c.codes[key.first[key.order]] for c in coded]
    codes = np.array(of_groups, np.intp)
    known = [column.size - (column.missing is not None) for column in coded]
    if not form.observed:
        if prod(known) > MAX_CELLS:
            raise InputError(
                f"With observed=False, {quoted(name)} has {prod(known):,} classes, and a table "
                f"has at most {MAX_CELLS:,} cells."
            )
        every = np.hstack([codes, np.indices(known).reshape(len(known), -1)])
        codes, moved = np.unique(every, axis=1, return_inverse=True)
        line = moved.ravel()[line]
    blank = codes == np.array(known)[:, None]
    shown = ~(blank.any(axis=0) & form.records.skipna)
    levels = [
        np.where(lacking, MISSING, column.objects[column_codes])[shown]
        for column, column_codes, lacking in zip(coded, codes, blank, strict=True)
    ]
    place = np.where(shown, np.cumsum(shown) - 1, -1)[line]
    skipped = form.bases_matter and not shown.all()
    return Variable(
        name,
        (" / ".join(map(form.heading, key.names)),),
        list(zip(*levels, strict=True)),
        [Classes(place, int(shown.sum()))],
        answered=None if shown.all() else place >= 0,
        base_text=form.base_text(None, blanks=skipped, excluded=form.excluded(columns)),
        captions=[answers.captions for answers in map(form.answers, columns, coded)],
    )


def read_question(form: Questionnaire, question: Question) -> Variable:
    column = form.name_of(question.column)
    name, scale = question.name or text(column), form.scale([question.column])
    asked = form.asked(question)
    order = _shown_answers(scale, asked, observed=question.observed)
    if question.sort:
        counted = asked & (scale.codes[0] >= 0)
        sizes = np.bincount(scale.codes[0][counted], form.weights[counted], len(scale.labels))
        order = order[np.argsort(-sizes[order], kind="stable")]
    (variable,) = _item_variables(form, question, [question.column], name, scale, order, asked)
    return replace(variable, headings=(question.name or form.heading(column),))


def read_grid(form: Questionnaire, grid: Grid) -> list[Variable]:
    items, columns = form.labelled(grid.items, form.role)
    if not columns:
        raise InputError("Grid needs one or more columns.")
    scale, asked = form.scale(columns), form.asked(grid)
    _warn_of_other_wording(form, columns)
    order = _shown_answers(scale, asked, observed=grid.observed)
    variables = _item_variables(
        form, grid, columns, grid.name or text(items[0]), scale, order, asked
    )
    over = [grid.name] if grid.name else []
    return [
        replace(variable, name=": ".join([*over, text(item)]), headings=(*over, form.heading(item)))
        for item, variable in zip(items, variables, strict=True)
    ]


def _warn_of_other_wording(form: Questionnaire, columns: list[Column]) -> None:
    """Warn if two items each lack an answer of the other's, so that their scales differ."""
    scales: dict[frozenset[Hashable], Hashable] = {}
    for column in columns:
        series = form.records.reader.series(column, form.role)
        if isinstance(series.dtype, pd.CategoricalDtype):
            scales.setdefault(frozenset(filterfalse(is_number, series.cat.categories)), series.name)
    for first, second in combinations(scales, 2):
        if first - second and second - first:
            extra, lacking = (
                quoted(min(answers, key=str)) for answers in (first - second, second - first)
            )
            warn(
                f"The items of a Grid have different scales: {quoted(scales[first])} has {extra}, "
                f"and {quoted(scales[second])} has {lacking}. These count as two answers in its "
                "rows, nets and scores. If they are one, give them the same label."
            )
            return


def read_numeric(form: Questionnaire, question: Numeric) -> Variable:
    stats = [question.stats] if isinstance(question.stats, str) else list(question.stats)
    if not stats:
        raise InputError('Numeric needs one or more stats=, such as "mean".')
    reader, column = form.records.reader, form.amounts(question.column, form.role)
    values, asked = reader.amounts(column, form.role), form.asked(question)
    subject = reader.subject(column, form.role)
    form.records.units.require_constant_numbers(reader, column, form.role, subject)
    answered, name = asked & ~np.isnan(values), form.name_of(column)
    blanks = bool((asked != answered).any())
    return Variable(
        question.name or text(name),
        (question.name or form.heading(name),),
        [(_STAT_LABELS.get(stat, stat.title()),) for stat in stats],
        [Classes.of_summary(stat, values, answered) for stat in stats],
        answered=None if answered.all() else answered,
        asked=None if question.where is None else asked,
        base_text=form.base_text(question, blanks=blanks, excluded=form.excluded([column])),
        summaries=len(stats),
    )


def _shown_answers(scale: Scale, asked: Bools, *, observed: bool) -> Ints:
    """The answers that get a line: those given, and unless `observed` every category."""
    shown = np.append(scale.declared & (not observed), False)
    for codes in scale.codes:
        shown[codes[asked]] = True
    return np.flatnonzero(shown[:-1])


def _item_variables(
    form: Questionnaire,
    question: Question | Grid,
    columns: list[Column],
    name: str,
    scale: Scale,
    order: Ints,
    asked: Bools,
) -> list[Variable]:
    """A variable per column: its classes in this `order`, the nets, those with signs, the mean."""
    nets = scale.nets(question.nets, name)
    signed = {net: nets.pop(net) for net, signs in list(nets.items()) if (signs < 0).any()}
    if signed and (form.role == "columns" or form.net_stat is None):
        raise InputError(
            f"The net {quoted(next(iter(signed)))} of {quoted(name)} has signs, so it goes in "
            "index= of a table of column percentages or counts, without values=."
        )
    scores = None if question.scores is None else scale.scores(question.scores, name)
    labels = [*(scale.labels[answer] for answer in order), *nets, *signed]
    # The last entry of this, and of all that `codes` looks up, is for blanks, whose code is -1.
    line = np.full(len(scale.labels) + 1, -1)
    line[order] = np.arange(len(order))
    variables = []
    for item, answers in enumerate(scale.codes):
        codes, captions = np.where(asked, answers, -1), scale.captions(item)
        parts = [Classes(line[codes], len(order))]
        parts += [
            Classes(np.append(net[item], 0).astype(int)[codes] - 1, 1) for net in nets.values()
        ]
        for signs in (net[item] for net in signed.values()):
            difference = NumericSummary(
                form.net_stat or "mean", np.append(signs, 0)[codes], signs[order]
            )
            parts.append(Classes(np.minimum(codes, 0), 1, difference))
        if scores is not None:
            scored = np.append(scores[item], np.nan)[codes]
            parts.append(Classes.of_summary("mean", scored, ~np.isnan(scored)))
        blanks = bool((asked & (answers < 0)).any())
        variables.append(
            Variable(
                name,
                (name,),
                [(label,) for label in [*labels, *["Mean"] * (scores is not None)]],
                parts,
                answered=None if (codes >= 0).all() else codes >= 0,
                asked=None if question.where is None else asked,
                base_text=form.base_text(
                    question, blanks=blanks, excluded=form.excluded([columns[item]])
                ),
                nets=range(len(order), len(labels)),
                summaries=len(signed) + (scores is not None),
                captions=[captions],
                note="" if scores is None else _explain_scores(scale, scores, form.language),
            )
        )
    return variables


def _explain_scores(scale: Scale, scores: Floats, language: Language) -> str:
    """The footnote that gives the score of each answer, in any of the columns."""
    captions = list(map(scale.captions, range(len(scores))))
    entries = (
        f"{captions[item].get(label, printed(label))} = {language.number(scores[item, place])}"
        for place, label in enumerate(scale.labels)
        for item in np.flatnonzero(~np.isnan(scores[:, place]))
    )
    listed = language.semicolons(dict.fromkeys(entries))
    note = language.say("the mean is of the scores {scores}.", scores=listed)
    if np.isnan(scores).all(axis=0).any():
        note += " " + language.say("Other answers are left out of it.")
    return note
