"""`checked`, which puts the arguments of a public call to its signature before it runs."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import cached_property, wraps
from typing import Any, TypeAlias, TypeVar, get_args, get_type_hints

from pdcalib.arguments import forms
from pdcalib.arguments.forms import REFUSED, Form
from pdcalib.errors import CallError, plural

Public = TypeVar("Public", bound=Callable[..., Any])
# From a method and a keyword that it lacks, a sentence on which call has it, or "".
Referral: TypeAlias = Callable[[str, str], str]

# The figures are floats, so further places hold nothing. Far beyond, powers of ten overflow.
MOST_DECIMALS = 100
# What `int` means for these arguments. For any other it is 1 or more.
_WHOLE_NUMBERS = {
    "classes": forms.count(2),
    "decimals": forms.count(0, MOST_DECIMALS),
    "draws": forms.count(2),
    "keep": forms.count(0),
    "n_jobs": forms.either(forms.count(), forms.choice(-1)),
    "sheet_name": forms.count(-sys.maxsize),
}
# Annotations that are not evaluated, as they name optional packages. The writer judges these.
_UNCHECKED = {"path": forms.ANYTHING}


def checked(
    owner: str | None = None, referral: Referral | None = None, /, **stated: Form
) -> Callable[[Public], Public]:
    """A decorator that checks the arguments of a function, or of a class and its public methods.

    Each argument must have the form that its annotation stands for, and is passed on as that form
    reads it. Nothing is worked out before the first call.

    Parameters
    ----------
    owner : what users write before a method's name, such as "df.calib"; by default its class
    referral : says where a keyword belongs that a method lacks
    stated : by argument, forms that the annotation cannot express
    """

    def decorate(public: Any) -> Any:
        if not isinstance(public, type):
            return _Call(public, public.__name__, stated).wrapper()
        for name, method in list(vars(public).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                call = _Call(method, f"{owner or public.__name__}.{name}", stated, public, referral)
                setattr(public, name, call.wrapper())
        return public

    return decorate


def checked_constructor(**stated: Form) -> Callable[[Public], Public]:
    """As `checked`, for a class that users also construct. It goes above `dataclass`."""

    def decorate(public: Any) -> Any:
        public.__init__ = _Call(public.__init__, public.__name__, stated, public).wrapper()
        return checked(**stated)(public)

    return decorate


class _Call:
    """A public function, or a method of the class `holder`, under the name that users write."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        stated: Mapping[str, Form],
        holder: type | None = None,
        referral: Referral | None = None,
    ) -> None:
        self._function, self._name, self._holder = function, name, holder
        self._referral = referral or (lambda method, keyword: "")
        self._forms = {**_UNCHECKED, **stated}

    def wrapper(self) -> Callable[..., Any]:
        function, read = self._function, self._read

        @wraps(function)
        def call(*positional: Any, **keywords: Any) -> Any:
            return function(*read(positional, keywords), **keywords)

        return call

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self._function).parameters.values())

    @cached_property
    def _by_position(self) -> list[str]:
        return [p.name for p in self._parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    @cached_property
    def _is_variadic(self) -> bool:
        return any(p.kind is p.VAR_POSITIONAL for p in self._parameters)

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        """By the name of each argument that is in the signature, its default."""
        named = (p for p in self._parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        return {p.name: p.default for p in named}

    @cached_property
    def _required(self) -> list[str]:
        empty = inspect.Parameter.empty
        return [name for name, default in self._defaults.items() if default is empty]

    @cached_property
    def _annotations(self) -> dict[str, Any]:
        """By each keyword, those behind `**options` too, its annotation or the text of it."""
        annotations = {p.name: p.annotation for p in self._parameters if p.name in self._defaults}
        annotations.pop("self", None)
        for parameter in self._parameters:
            if parameter.kind is parameter.VAR_KEYWORD:
                annotations |= get_type_hints(get_args(self._evaluated(parameter.annotation))[0])
        return annotations

    def _evaluated(self, annotation: Any) -> Any:
        module = sys.modules[(self._holder or self._function).__module__]
        return eval(annotation, vars(module)) if isinstance(annotation, str) else annotation

    def _read(self, positional: tuple[Any, ...], keywords: dict[str, Any]) -> list[Any]:
        """The positional arguments as their forms read them. The keywords are read in place."""
        names = self._by_position[: len(positional)]
        if not keywords.keys() <= self._annotations.keys():
            self._sift(keywords)
        if len(positional) > len(names) and not self._is_variadic:
            raise self._too_many()
        for name in names:
            if name in keywords:
                raise CallError(f"{self._name} got {name}= twice: by position and by name.")
        for name in self._required:
            if name not in keywords and name not in names:
                raise CallError(f"{self._name} needs {name}=.")
        values = list(positional)
        for position in range(self._holder is not None, len(names)):
            values[position] = self._value(names[position], values[position])
        for name, value in keywords.items():
            keywords[name] = self._value(name, value)
        return values

    def _value(self, name: str, value: Any) -> Any:
        default = self._defaults.get(name, REFUSED)
        if value is default:
            return value
        if (form := self._forms.get(name)) is None:
            whole_number = _WHOLE_NUMBERS.get(name) or forms.count()
            form = forms.form_of(self._evaluated(self._annotations[name]), whole_number)
            self._forms[name] = form
        if value is None and form is forms.TEXT and isinstance(default, str):
            return default
        if (accepted := form.read(value)) is REFUSED:
            # False leaves an option out, as in `design=clustered and design`.
            if value is False and default is None:
                return None
            raise form.refusal(name, value)
        return accepted

    def _sift(self, keywords: dict[str, Any]) -> None:
        """Raise for an unknown keyword, or drop it if it turns off the option of a kindred call."""
        has_options = any(p.kind is p.VAR_KEYWORD for p in self._parameters)
        for keyword in [keyword for keyword in keywords if keyword not in self._annotations]:
            value = keywords.pop(keyword)
            advice = self._referral(self._function.__name__, keyword)
            if not (advice and has_options and (value is None or value is False)):
                advice = advice or self._suggestion(keyword)
                raise CallError(f"{self._name} has no option {keyword}=. {advice}")

    def _suggestion(self, keyword: str) -> str:
        offered = [name for name in self._annotations if not name.startswith("_")]
        if nearest := get_close_matches(keyword.lower(), offered, 1):
            return f"Did you mean {nearest[0]}=?"
        return f"It takes {', '.join(f'{name}=' for name in offered) or 'no keywords'}."

    def _too_many(self) -> CallError:
        names = self._by_position[self._holder is not None :]
        return CallError(
            f"{self._name} takes {plural(len(names), 'argument')} by position"
            + (f" ({', '.join(names)})." if names else ".")
            + " Give any others by name." * (len(self._annotations) > len(names))
        )
