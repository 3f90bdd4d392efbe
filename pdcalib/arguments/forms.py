"""The forms that an argument may take, and which of them an annotation stands for.

A column, a margin, a dict or a file has no form here: it can only be judged by its reader.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from math import inf
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np
import pandas as pd
from numpy.random.bit_generator import ISeedSequence

from pdcalib.errors import InputError

REFUSED: Any = object()
_LONGEST_SHOWN = 40
# How errors describe these classes.
_EXAMPLES = {
    "Replicates": 'Replicates, such as Replicates(df[columns], method="sdr")',
    "SampleDesign": 'a SampleDesign, such as SampleDesign(psu="school")',
    "Suppress": "Suppress(min_n=, max_cv=, min_base=)",
}
_LARGEST = np.finfo(float).max.item()


@dataclass(frozen=True)
class Form:
    """What an argument may be.

    Attributes
    ----------
    wanted : what follows "must be" in an error
    read : gives the value as the code expects it, or `REFUSED`
    hint : a sentence that ends the error
    """

    wanted: str
    read: Callable[[Any], Any]
    hint: str = ""

    def refusal(self, name: str, value: object) -> InputError:
        is_choice = self.wanted.startswith("one of") and isinstance(value, str | list)
        written = repr(value) if isinstance(value, str | list | tuple) or _is_scalar(value) else ""
        if isinstance(value, str) and (names := self.wanted.partition(", or one of ")[2]):
            problem = f"{name}={value!r} is not one of {names}."
        elif self.wanted.startswith(tuple(_EXAMPLES.values())):
            problem = f"{name}= takes {self.wanted}, not this {type(value).__name__}."
        elif written and len(written) <= _LONGEST_SHOWN and "\n" not in written:
            problem = f"{name}={written} {'is not' if is_choice else 'must be'} {self.wanted}."
        else:
            problem = f"{name}= must be {self.wanted}, not this {type(value).__name__}."
        return InputError(f"{problem} {self.hint}".rstrip())

    def with_hint(self, hint: str) -> Form:
        return replace(self, hint=hint)


def _is_scalar(value: object) -> bool:
    return bool(pd.api.types.is_scalar(value))


def _bare(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _read_number(value: Any) -> Any:
    value = _bare(value)
    if isinstance(value, Decimal | Fraction):
        value = float(value)
    is_number = isinstance(value, float | int | Real) and not isinstance(value, bool)
    overflows = isinstance(value, int) and abs(value) > _LARGEST
    return value if is_number and value == value and not overflows else REFUSED


def _read_flag(value: Any) -> Any:
    value = _bare(value)
    is_flag = value is None or (isinstance(value, int | np.bool_ | Real) and value in (0, 1))
    return bool(value) if is_flag else REFUSED


def _read_text(value: Any) -> Any:
    """Text as it is, and a number, date or the like as it prints."""
    if isinstance(value, str):
        return value
    is_blank = _is_scalar(value) and pd.isna(value)
    prints = isinstance(value, Real | tuple) or any(
        "__str__" in vars(k) for k in type(value).__mro__[:-1]
    )
    is_label = pd.api.types.is_hashable(value) and not callable(value)
    return str(value) if prints and is_label and not is_blank else REFUSED


def _read_seed(value: Any) -> Any:
    """Whatever `numpy.random.default_rng` takes."""
    sources = np.random.Generator, np.random.BitGenerator, np.random.RandomState, ISeedSequence
    if value is None or isinstance(value, sources):
        return value
    value = _bare(value)
    words = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    return (
        value if all(isinstance(word, Integral) and int(word) >= 0 for word in words) else REFUSED
    )


def _read_label(value: Any) -> Any:
    return value if pd.api.types.is_hashable(value) and value is not pd.NA else REFUSED


ANYTHING = Form("anything", lambda value: value)
FLAG = Form("True or False", _read_flag)
STRICT_FLAG = Form(FLAG.wanted, lambda value: REFUSED if value is None else _read_flag(value))
NUMBER = Form("a number", _read_number)
TEXT = Form("text", _read_text)
SEED = Form("a seed: a whole number, 0 or more, or a numpy Generator", _read_seed)
LABEL = Form("one label", _read_label)
NOTHING = Form("", lambda value: None if value is None else REFUSED)


def count(least: int = 1, most: float = inf) -> Form:
    """The form of a whole number in this range. 80.0 is read as 80."""

    def read(value: Any) -> Any:
        value = _read_number(value)
        fits = value is not REFUSED and least <= value <= most and value != inf and value % 1 == 0
        return int(value) if fits else REFUSED

    limits = f", {least} or more" if most == inf else f" from {least} to {most:,}"
    return Form(f"a whole number{limits}", read)


def choice(*choices: object) -> Form:
    """The form of one of these names or numbers. True is not the number 1."""

    def read(value: Any) -> Any:
        value = value if isinstance(value, str) else _read_number(value)
        return choices[choices.index(value)] if value in choices else REFUSED

    return Form("one of " * (len(choices) > 1) + ", ".join(map(repr, choices)), read)


def instance(kind: type) -> Form:
    wanted = _EXAMPLES.get(kind.__name__, f"a {kind.__name__}")
    return Form(wanted, lambda value: value if isinstance(value, kind) else REFUSED)


def list_of(entry: Form) -> Form:
    """The form of a list, or of any array, set or generator, which is read as a list."""

    def read(value: Any) -> Any:
        is_keyed = isinstance(value, Mapping | pd.DataFrame) and len(value) > 0
        if is_keyed or not pd.api.types.is_list_like(value):
            return REFUSED
        entries = [entry.read(element) for element in value]
        if any(element is REFUSED for element in entries):
            return REFUSED
        return tuple(entries) if isinstance(value, tuple) else entries

    return Form(f"a list, each entry {entry.wanted}", read)


def either(*forms: Form) -> Form:
    """The form of a value that has any of these. The first that fits reads it."""
    readers = [form.read for form in forms]

    def read(value: Any) -> Any:
        for reader in readers:
            if (accepted := reader(value)) is not REFUSED:
                return accepted
        return REFUSED

    wanted = [form.wanted for form in forms if form.wanted]
    wanted.sort(key=lambda phrase: phrase not in _EXAMPLES.values())
    alone = ", or ".join(phrase for phrase in wanted if not phrase.startswith("a list"))
    listed = bool(alone) and any(phrase.startswith("a list") for phrase in wanted)
    return Form(f"{alone}, or a list of such" if listed else alone or wanted[0], read)


def optional(form: Form) -> Form:
    return either(NOTHING, form)


FRAME = instance(pd.DataFrame)
NUMBERS = either(NUMBER, list_of(NUMBER))
LABELS = either(list_of(LABEL), LABEL)
# Where text is optional, False leaves it out, as in `name=wanted and "Trust"`.
_NO_TEXT = Form("", lambda value: None if value is False else REFUSED)
# pd.NA cannot even be compared with the names of columns.
COLUMN = Form("a column", lambda value: REFUSED if value is pd.NA else value)
_PLAIN: dict[object, Form] = {NoneType: NOTHING, bool: FLAG, float: NUMBER, str: TEXT}


def form_of(annotation: Any, whole_number: Form) -> Form:
    """The form that an annotation stands for, in which `int` is `whole_number`."""
    members = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    if np.random.Generator in members:
        return SEED
    if set(members) <= {Hashable, NoneType}:
        return LABEL
    literals = [name for m in members if get_origin(m) is Literal for name in get_args(m)]
    others = [member for member in members if get_origin(member) is not Literal]
    # None is looked for before a flag, which would read it as False; text last, as it takes most.
    others.sort(key=lambda member: (member is not NoneType, member is str))
    forms = [_form_of_member(member, whole_number) for member in others]
    if ANYTHING in forms:
        return COLUMN if {Hashable, pd.Series} <= set(members) else ANYTHING
    if NOTHING in forms and TEXT in forms:
        forms.insert(0, _NO_TEXT)
    forms = [choice(*literals), *forms] if literals else forms
    return forms[0] if len(forms) == 1 else either(*forms)


def _form_of_member(member: Any, whole_number: Form) -> Form:
    origin = get_origin(member)
    if origin in (Sequence, Iterable):
        entry = form_of(get_args(member)[0], whole_number)
        return ANYTHING if entry in (ANYTHING, COLUMN) else list_of(entry)
    if member is int:
        return whole_number
    # A protocol, such as that of a file's labels, is met by objects of any class.
    is_ours = isinstance(member, type) and member.__module__.startswith("pdcalib.")
    if is_ours and not getattr(member, "_is_protocol", False):
        return instance(member)
    return _PLAIN.get(member, ANYTHING)
