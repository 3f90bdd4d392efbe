"""Reading what is listed for one axis of a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.source import Column
from pdcalib.errors import InputError
from pdcalib.tabulation.questions import multiple_response, single_response
from pdcalib.tabulation.questions.kinds import AnyOf, AnyQuestion, Grid, Numeric, Question
from pdcalib.tabulation.questions.questionnaire import Questionnaire
from pdcalib.tabulation.tabulate.axes import ALL, Axis, Classes, Variable

Entry: TypeAlias = Column | AnyQuestion | tuple[Column, ...]
Entries: TypeAlias = Entry | Sequence[Entry] | None


def listed_entries(entries: Entries) -> list[Entry]:
    listed = list(entries) if isinstance(entries, list | pd.Index) else [entries]
    return [entry for entry in listed if entry is not None]


def read_axis(form: Questionnaire, entries: Entries, *, everyone: bool) -> Axis:
    """The entries' variables, after a line for all rows if `everyone` or if there are none."""
    listed = listed_entries(entries)
    reader, variables, names = form.records.reader, [], Counter[str]()
    if everyone or not listed:
        rows = Classes(np.zeros(reader.length, np.intp), 1)
        variables.append(Variable(ALL, (ALL,), [(ALL,)], [rows], is_everyone=True))
        names[ALL] += 1
    for entry in listed:
        with reader.faults.collecting():
            of_entry = _read_entry(form, entry)
            variables += of_entry
            named = of_entry if isinstance(entry, Grid) else of_entry[:1]
            names.update(variable.name for variable in named)
            if isinstance(entry, AnyQuestion):
                _check_distinct_labels(of_entry[0])
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"{form.role}= has more than one variable called {quoted(twice[0])}. "
            "Rename one of them."
        )
    return Axis([replace(variable, language=form.language) for variable in variables])


def _read_entry(form: Questionnaire, entry: Entry) -> list[Variable]:
    scored = isinstance(entry, Question) and entry.scores is not None
    if form.role == "columns" and (scored or isinstance(entry, Grid | Numeric)):
        raise InputError("Grid, Numeric and scores= go down the side, in index=, not in columns=.")
    if isinstance(entry, AnyOf):
        return multiple_response.read_any_of(form, entry)
    if isinstance(entry, Grid):
        return single_response.read_grid(form, entry)
    if isinstance(entry, Question):
        return [single_response.read_question(form, entry)]
    if isinstance(entry, Numeric):
        return [single_response.read_numeric(form, entry)]
    columns = form.records.reader.listed(entry)
    if isinstance(entry, list) or not columns or any(isinstance(c, AnyQuestion) for c in columns):
        raise InputError(
            f'{form.role}= takes a list of columns. A tuple nests them, as in ("sex", "age"). '
            "Question, Grid, Numeric and AnyOf cannot be nested."
        )
    return [single_response.read_classes(form, columns)]


def _check_distinct_labels(variable: Variable) -> None:
    if twice := [label for label, count in Counter(variable.labels).items() if count > 1]:
        raise InputError(
            f"{quoted(variable.name)} has more than one row called {quoted(twice[0][0])}."
        )
