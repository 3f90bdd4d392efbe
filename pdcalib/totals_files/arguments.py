"""The arguments of `read_totals`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from math import inf
from typing import Any, TypeAlias

from pdcalib.columns.labels.spelling import quoted
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, check_choice, check_unused
from pdcalib.margins.kinds import Missing
from pdcalib.totals_files.formats.workbooks import SheetNames
from pdcalib.totals_files.refusals import Choice

Relabelling: TypeAlias = Mapping[Any, Any] | str | re.Pattern[str]


@dataclass(frozen=True, kw_only=True)
class FileArguments:
    classes: Mapping[Any, Hashable] | None
    values: Hashable
    where: Mapping[Any, Any] | None
    labels: Mapping[Any, Relabelling] | None
    bands: Hashable | Sequence[Hashable]
    drop_others: bool | None
    scale: float
    flags: bool
    sheet_name: SheetNames
    columns: Hashable | Sequence[Hashable]
    shares: bool | None
    amounts: bool | None
    missing: Missing
    replace: Mapping[Any, Any] | None
    decimal: str | None
    thousands: str | None
    encoding: str | None
    sep: str | None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            check_choice("thousands", self.thousands, (",", ".", " ", "'"))
            if self.thousands == self.decimal:
                raise InputError("decimal= and thousands= cannot be the same.")
        if not (is_number(self.scale) and 0 < self.scale < inf):
            raise InputError(f"scale={self.scale!r} must be a positive number, such as 1000.")
        for name, example in _EXAMPLES.items():
            if (option := getattr(self, name)) is not None and not isinstance(option, Mapping):
                raise InputError(f"{name}= takes a dict, such as {example}.")
        if not isinstance(self.values, Hashable):
            raise InputError(
                'values= takes one heading. To sum several, list them in where={"row 1": [...]}.'
            )
        if self.classes is not None:
            check_unused("with classes=", columns=self.columns)
            if not self.classes:
                raise InputError(f"classes= needs a variable, as in {_EXAMPLES['classes']}.")
        for rule in (self.replace, *(self.labels or {}).values()):
            meanings = rule.values() if isinstance(rule, Mapping) else ()
            if not all(isinstance(meaning, Hashable) for meaning in meanings):
                raise InputError("labels= and replace= take one meaning for each cell, not a list.")
        for name, rule in (self.labels or {}).items():
            if not isinstance(rule, Mapping) and _count_groups(rule) != 1:
                raise InputError(
                    f"labels= for {quoted(name)} takes a dict, or a regular expression with one "
                    f'group, such as r"- (.*)". {rule!r} is neither.'
                )

    @property
    def point(self) -> str | None:
        """The decimal point, "." or ",", if `decimal=` or `thousands=` settles it."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def given(self, choices: Iterable[tuple[Choice, Any]]) -> FileArguments:
        """A copy with each choice set to its value. It is not checked, as a choice may be open."""
        changed = copy(self)
        for (option, _, key), value in choices:
            before = getattr(changed, option)
            if option == "bands" and before is not None:
                value = [*(before if isinstance(before, list) else [before]), value]
            elif key is not None:
                entry = (before or {}).get(key)
                if isinstance(entry, Mapping) and isinstance(value, Mapping):
                    value = {**entry, **value}
                value = {**(before or {}), key: value}
            object.__setattr__(changed, option, value)
        return changed

    def as_written(self) -> list[str]:
        """The options that are not at their defaults, as they would be typed."""
        usual = {"scale": 1, "flags": False, "missing": "raise"}
        return [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None and value != usual.get(name)
        ]

    def check_names(self, reader: Reader) -> None:
        """Raise if an option names a variable that the frame lacks."""
        named = {"classes": self.classes, "labels": self.labels, "bands": reader.listed(self.bands)}
        for option, names in named.items():
            for name in names or ():
                if not reader.has(name):
                    turned = " Its keys are the frame's columns." * (option != "bands")
                    raise InputError(f"{reader.unknown(name, f'{option}=')}{turned}")


_EXAMPLES = {
    "classes": '{"sex": "Gender", "age_group": "row 4"}',
    "where": '{"Year": 2023}',
    "replace": '{"-": 0}',
    "labels": '{"sex": {1: "M", 2: "F"}}',
}


def _count_groups(pattern: object) -> int:
    try:
        return re.compile(pattern).groups if isinstance(pattern, str | re.Pattern) else 0
    except re.error:
        return 0
