"""Questions that allow several answers."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pdcalib.arrays import Bools, Floats, Ints, Sparse, divide
from pdcalib.columns import rules
from pdcalib.columns.codes import check_dense_size, encode_column
from pdcalib.columns.labels.answers import Coding, listed_answers
from pdcalib.columns.labels.spelling import plain, printed, quoted, text
from pdcalib.columns.source import Column
from pdcalib.errors import InputError, some, warn
from pdcalib.tabulation.questions.kinds import AnyOf
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.questions.scales import Scale
from pdcalib.tabulation.tabulate.axes import MISSING, Classes, Variable


@dataclass(frozen=True)
class _Choices:
    """The options of a question, and who chose them.

    Attributes
    ----------
    chosen : (options, rows)
    missing : (rows,), those with no answer at all
    blank : (options, rows), where each option has a column of its own
    coding : of the labels, where they are answers and not the names of columns
    """

    name: Hashable
    labels: list[Hashable]
    chosen: Sparse
    missing: Bools
    blank: Bools | None = None
    coding: Coding = field(default_factory=Coding)


@dataclass(frozen=True)
class _Lines:
    """A class for each set of `options`, made late so that a table can be refused before any is."""

    chosen: Sparse
    options: list[Ints]
    within: Bools
    missing: Bools | None = None

    def __iter__(self) -> Iterator[Classes]:
        for options in self.options:
            of_row = np.full(len(self.within), -1)
            of_row[self.chosen[options].indices] = 0
            yield Classes(np.where(self.within, of_row, -1), 1)
        if self.missing is not None:
            yield Classes(np.where(self.missing, 0, -1), 1)


def read_any_of(form: Questionnaire, question: AnyOf) -> list[Variable]:
    """One variable, or with `own_bases` one for each line."""
    headings, columns = form.labelled(question.options, "AnyOf")
    choices, asked = _read_choices(form, question, headings, columns), form.asked(question)
    name, own_bases = question.name or text(choices.name), bool(question.own_bases)
    _require_constant(form, choices, name)
    if form.bases_matter and question.own_bases is None and choices.blank is not None:
        _warn_of_blanks(choices, choices.blank, asked & ~choices.missing, name)
    order = np.arange(len(choices.labels))
    if question.sort:
        sizes = choices.chosen @ (form.weights * asked)
        if own_bases and choices.blank is not None:
            sizes = divide(sizes, ~choices.blank @ (form.weights * asked), 0)
        order = np.argsort(-sizes, kind="stable")
    scale = Scale.of_options(choices.name, choices.labels, choices.coding)
    nets = scale.nets(question.nets, name)
    if any((signs < 0).any() for signs in nets.values()):
        raise InputError(f"The nets of AnyOf({quoted(name)}) take lists of options, without signs.")
    labels = [*(choices.labels[option] for option in order), *nets]
    options = [*order[:, None], *map(np.flatnonzero, nets.values())]
    missing = asked & choices.missing
    listed = bool(missing.any()) and not form.records.skipna and not own_bases
    answered = asked if listed else asked & ~missing
    lines = _Lines(choices.chosen, options, asked, missing if listed else None)
    say, heading = form.language.say, form.heading(choices.name)
    if choices.name not in form.texts and (question.mentions or choices.blank is not None):
        heading = say("Any of {options}", options=", ".join(map(text, headings)))
    variable = Variable(
        name,
        (question.name or heading,),
        [(label,) for label in [*labels, *[MISSING] * listed]],
        lines,
        answered=None if answered.all() else answered,
        asked=None if question.where is None else asked,
        nets=range(len(order), len(labels)),
        captions=[scale.captions(0) if choices.blank is None else form.texts],
        note=say("more than one answer was possible."),
    )
    excluded = form.excluded(columns)
    if own_bases and choices.blank is not None:
        return list(_with_own_bases(form, variable, question, choices.blank, lines, excluded))
    blanks = bool((answered != asked).any())
    # Beside any other answer, these count as not chosen.
    only = excluded and [say("those with only {answers}", answers=form.language.some(excluded))]
    return [replace(variable, base_text=form.base_text(question, blanks=blanks, excluded=only))]


def _with_own_bases(
    form: Questionnaire,
    whole: Variable,
    question: AnyOf,
    blank: Bools,
    lines: _Lines,
    excluded: list[str],
) -> Iterator[Variable]:
    """A variable per line. A net is of those asked all its items: the others' No is not known."""
    for line, (label, items) in enumerate(zip(whole.labels, lines.options, strict=True)):
        answered = lines.within & ~blank[items].any(axis=0)
        blanks = bool((answered != lines.within).any())
        yield replace(
            whole,
            labels=[label],
            parts=_Lines(lines.chosen, [items], answered),
            answered=answered,
            base_text=form.base_text(
                question, blanks=blanks, excluded=excluded, several=len(items) > 1
            ),
            own_base=True,
            nets=range(line in whole.nets),
        )


def _read_choices(
    form: Questionnaire, question: AnyOf, labels: list[Hashable], columns: list[Column]
) -> _Choices:
    if not columns or len(set(labels)) < len(labels):
        raise InputError("AnyOf needs one or more columns, each with a name of its own.")
    name = f"Any of {', '.join(map(text, labels))}"
    if not (question.mentions or (columns[0] is question.options and question.yes is None)):
        values = _read_flags(form, columns, question.yes)
        blank = np.isnan(values)
        missing = np.asarray(blank.all(axis=0))
        return _Choices(name, labels, sparse.csr_array(values == 1), missing, blank)
    if question.own_bases or question.yes is not None:
        raise InputError(
            "yes= and own_bases= of AnyOf need a column for each option, not mentions or lists."
        )
    if question.mentions:
        return _read_mentions(form, columns, name)
    return _read_lists(form, columns[0])


def _read_flags(form: Questionnaire, columns: list[Column], yes: object) -> Floats:
    """1 for chosen, 0 for not chosen and NaN for blank, (options, rows)."""
    if yes is None:
        numbers = form.records.reader.numbers
        return np.array([numbers(column, "AnyOf", rules.FLAG_OR_BLANK) for column in columns])
    scale = form.scale(columns)
    if not (wanted := listed_answers(yes)):
        raise InputError("yes= of AnyOf has no answers.")
    meanings = np.nan_to_num(scale.values(wanted, "yes= of AnyOf"))
    pairs = zip(meanings, scale.codes, strict=True)
    return np.array([np.append(meaning, np.nan)[codes] for meaning, codes in pairs])


def _read_mentions(form: Questionnaire, columns: list[Column], name: str) -> _Choices:
    scale = form.scale(columns)
    codes = np.array(scale.codes)
    known = codes >= 0
    chosen = _choice_matrix(codes[known], np.nonzero(known)[1], scale.labels, codes.shape[1], name)
    shown = np.flatnonzero((np.diff(chosen.indptr) > 0) | (not form.observed))
    labels = [scale.labels[option] for option in shown]
    coding = Coding(dict(ChainMap(*(dict(answers.coding.labels) for answers in scale.columns))))
    _require_one_coding(scale, coding, name)
    return _Choices(name, labels, chosen[shown], np.asarray(~known.any(axis=0)), coding=coding)


def _require_one_coding(scale: Scale, coding: Coding, name: str) -> None:
    """Refuse mentions whose codes mean different things in different columns."""
    if all(answers.holds_labels for answers in scale.columns):
        return
    for answers in scale.columns:
        for code, label in answers.coding.labels.items():
            if code in answers.codes and plain(label) != plain(coding.labels[code]):
                raise InputError(
                    f"In AnyOf({quoted(name)}), the code {printed(code)} means {quoted(label)} in "
                    f"{quoted(answers.column)}, but {quoted(coding.labels[code])} elsewhere. "
                    "Tabulate the frame that labelled returns."
                )


def _read_lists(form: Questionnaire, spec: Column) -> _Choices:
    reader = form.records.reader
    column = reader.series(spec, "AnyOf")
    cells, missing = column.tolist(), column.isna().to_numpy()
    listed = np.array([isinstance(c, list | tuple | set | frozenset | np.ndarray) for c in cells])
    if (stray := ~listed & ~missing).any():
        raise InputError(
            f"AnyOf({quoted(column.name)}) holds no list in {reader.rows(stray)}. For text, use "
            'str.split first. Columns of True and False go in a list: AnyOf(["car", "bus"]).'
        )
    rows = np.flatnonzero(listed)
    # Splitting "a; b;" leaves a space before one answer, and an empty one after it.
    mentioned = [a.strip() or None if isinstance(a, str) else a for row in rows for a in cells[row]]
    answers = encode_column(pd.Series(mentioned, dtype=object)).in_order()
    labels = list(answers.labels[: answers.size - (answers.missing is not None)])
    known, rows = answers.codes < len(labels), np.repeat(rows, [len(cells[row]) for row in rows])
    chosen = _choice_matrix(answers.codes[known], rows[known], labels, len(cells), column.name)
    return _Choices(column.name, labels, chosen, missing, coding=form.coding_of_answers(spec))


def _choice_matrix(
    codes: Ints, rows: Ints, labels: list[Hashable], length: int, name: Hashable
) -> Sparse:
    check_dense_size(length, pd.RangeIndex(len(labels), name=name), "AnyOf")
    return sparse.csr_array((np.ones(len(rows), bool), (codes, rows)), (len(labels), length))


def _require_constant(form: Questionnaire, choices: _Choices, name: str) -> None:
    if (units := form.records.units).households is not None:
        head = units.first[units.of_row]
        differs = choices.missing != choices.missing[head]
        differs[(choices.chosen != choices.chosen[:, head]).tocsr().indices] = True
        if choices.blank is not None:
            differs |= (choices.blank != choices.blank[:, head]).any(axis=0)
        units.collapse(form.records.reader, differs, f"AnyOf({quoted(name)}): options")


def _warn_of_blanks(choices: _Choices, blank: Bools, answered: Bools, name: str) -> None:
    """Warn of options that have both blanks and False, which seldom mean the same."""
    says_no = (~blank & ~choices.chosen.toarray())[:, answered].any(axis=1)
    if len(mixed := np.flatnonzero(says_no & blank[:, answered].any(axis=1))):
        items = some((quoted(choices.labels[option]) for option in mixed), len(mixed))
        warn(
            f"AnyOf({quoted(name)}) counts the blanks of {items} as not chosen. If they were not "
            "asked, the shares are too low: pass own_bases=True. Otherwise pass own_bases=False."
        )
