"""The language of a table: its phrases from the catalogue, and its notation."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from importlib.resources import files
from typing import Literal, TypeAlias

from pdcalib.columns.labels.spelling import closest
from pdcalib.errors import CASES_SHOWN, InputError, check_choice, number
from pdcalib.tabulation.language.numbers import Notation, NumberFormat

LanguageChoice: TypeAlias = Literal["en", "fr", "de", "es"] | Mapping[str, str]

LEAST_P = 0.001
_SPACE, _NARROW_SPACE = "\N{NO-BREAK SPACE}", "\N{NARROW NO-BREAK SPACE}"
_NOTATIONS = {
    "en": Notation(),
    "fr": Notation(",", _NARROW_SPACE, f"{_NARROW_SPACE}%"),
    "de": Notation(",", ".", f"{_SPACE}%"),
    "es": Notation(",", ".", f"{_SPACE}%"),
}
_DECIMALS = [".", ",", "\N{MIDDLE DOT}"]
_THOUSANDS = ["", ",", ".", " ", "'", "\u2019", _SPACE, _NARROW_SPACE, "\N{THIN SPACE}"]
_FIELD = re.compile(r"\{(\w+)\}")


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """Every English phrase, with its translations by the code of their language."""
    return tomllib.loads(files(__package__).joinpath("phrases.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Language:
    """A language of the catalogue, with any phrases that the user has `reworded`."""

    code: str = "en"
    notation: Notation = field(default_factory=Notation)
    reworded: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, choice: LanguageChoice, decimal: str | None, thousands: str | None) -> Language:
        reworded = dict(choice) if isinstance(choice, Mapping) else {"language": choice}
        code = reworded.pop("language", "en")
        check_choice("language", code, list(_NOTATIONS))
        for phrase, wording in reworded.items():
            _check_wording(phrase, wording)
        return cls(code, _notation(_NOTATIONS[code], decimal, thousands), reworded)

    def say(self, phrase: str, /, **fields: object) -> str:
        """The English `phrase` in this language, with its fields filled in."""
        wording = self.reworded.get(phrase, catalogue()[phrase].get(self.code, phrase))
        return _FIELD.sub(lambda name: str(fields[name[1]]), wording) if fields else wording

    def format(self, decimals: int = 0, *, percent: bool = False) -> NumberFormat:
        return NumberFormat(decimals, percent, self.notation)

    def number(self, value: float) -> str:
        """A number in a sentence."""
        return self.notation.written(number(value))

    def percent(self, share: float) -> str:
        return self.notation.written(f"{100 * share:.6g}") + self.notation.percent

    def p_value(self, p: float) -> str:
        """A p-value with three decimals, or <0.001."""
        return ("<" if p < LEAST_P else "") + self.format(3).text(max(p, LEAST_P))

    def plural(self, noun: str) -> str:
        """The word for cases or households."""
        return self.say(f"{noun}s")

    def colon(self, first: str, second: str) -> str:
        return self.say("{first}: {second}", first=first, second=second)

    def semicolons(self, clauses: Iterable[str]) -> str:
        return reduce(lambda a, b: self.say("{first}; {second}", first=a, second=b), clauses)

    def listed(self, words: Sequence[str]) -> str:
        """The words as "a, b and c"."""
        if len(words) < 2:
            return "".join(words)
        return self.say("{first} and {last}", first=", ".join(words[:-1]), last=words[-1])

    def some(self, words: Sequence[str], limit: int = CASES_SHOWN, sep: str = ", ") -> str:
        """The first few words, and how many more there are."""
        first, more = sep.join(words[:limit]), len(words) - limit
        if more <= 0:
            return first
        return self.say("{first} and {count} more", first=first, count=self.number(more))

    def in_unit(self, figures: str, unit: float) -> str:
        """The words for some figures, with their unit unless that is 1."""
        named = {
            1e3: "{figures} in thousands",
            1e6: "{figures} in millions",
            1e9: "{figures} in billions",
        }
        phrase = named.get(unit, "{figures} in units of {unit}")
        return figures if unit == 1 else self.say(phrase, figures=figures, unit=self.number(unit))


ENGLISH = Language()


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def _check_wording(phrase: str, wording: object) -> None:
    if phrase not in catalogue():
        hint = f" Did you mean {near}?" if (near := closest(phrase, catalogue(), 0.6)) else ""
        raise InputError(f"language= has {phrase!r}, which is no phrase of a table.{hint}")
    if not isinstance(wording, str) or {*_FIELD.findall(wording)} != {*_FIELD.findall(phrase)}:
        raise InputError(
            f"language= gives {wording!r} for {phrase!r}. It must be text with the same words in "
            "braces."
        )


def _notation(usual: Notation, decimal: str | None, thousands: str | None) -> Notation:
    """The notation with these marks. If one takes the usual mark of the other, they swap."""
    if decimal is None:
        decimal = usual.decimal if thousands != usual.decimal else ".,".replace(usual.decimal, "")
    if thousands is None:
        thousands = usual.thousands if decimal != usual.thousands else usual.decimal
    check_choice("decimal", decimal, _DECIMALS)
    check_choice("thousands", thousands, _THOUSANDS)
    if decimal == thousands:
        raise InputError(f"decimal= and thousands= cannot both be {decimal!r}.")
    return replace(usual, decimal=decimal, thousands=thousands)
