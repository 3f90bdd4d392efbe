"""Exceptions, warnings and the wording that they share."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral
from typing import Any

import pandas as pd

CASES_SHOWN = 5
FAILURE_COLUMNS = ["column", "check", "failure_case", "index"]

# Set on a remote worker, whose own warnings the user would never see.
warning_sink: ContextVar[Callable[[str], None] | None] = ContextVar("warning_sink", default=None)


class CalibError(Exception):
    """The root of every error that pdcalib raises.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> try:
    ...     df.calib.rake(100, weight="base")
    ... except pdcalib.CalibError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(CalibError, ValueError):
    """The data, the totals or the options cannot be used as given.

    Attributes
    ----------
    failure_cases : DataFrame
        A row per faulty value, as pandera lists them: `column`, `check`, `failure_case` and
        `index`. Faults that lie in no value, such as a wrong option, add no row.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> try:
    ...     pd.DataFrame({"w": [1, -2]}).calib.rake(100, weight="w")
    ... except pdcalib.InputError as error:
    ...     print(error.failure_cases)
      column        check failure_case index
    0      w  is negative           -2     1
    """

    def __init__(self, *args: object, failure_cases: pd.DataFrame | None = None) -> None:
        super().__init__(*args)
        self.failure_cases: pd.DataFrame = (
            pd.DataFrame(columns=FAILURE_COLUMNS) if failure_cases is None else failure_cases
        )


class CallError(InputError, TypeError):
    """The arguments do not fit the call's signature, as with a mistyped keyword."""


def failure_cases(values: pd.Series, check: str) -> pd.DataFrame:
    """The rows of `InputError.failure_cases` for values of one column that fail one check."""
    columns = [values.name] * len(values)
    parts = columns, check, values.to_numpy(object), values.index.to_numpy(object)
    return pd.DataFrame(dict(zip(FAILURE_COLUMNS, parts, strict=True)), dtype=object)


class InfeasibleError(CalibError):
    """No allowed weights meet the totals.

    Attributes
    ----------
    diagnosis : Diagnosis
        The status of every area, and the totals that conflict.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> try:
    ...     df.calib.rake({"sex": {"F": 60, "M": 50}}, bounds=(10, 30))
    ... except pdcalib.InfeasibleError as error:
    ...     print(error.diagnosis.conflicts["level"].tolist())
    ['M']
    """

    def __init__(self, message: str, diagnosis: Any) -> None:
        super().__init__(message)
        self.diagnosis = diagnosis

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.diagnosis)


class ConvergenceError(CalibError):
    """The solver stopped short of weights that it could verify.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> try:
    ...     df.calib.rake([100, pdcalib.Means({"age": 35})], max_iter=1)
    ... except pdcalib.ConvergenceError as error:
    ...     print(type(error).__name__)
    ConvergenceError
    """


class CalibWarning(UserWarning):
    """The root of every warning that pdcalib gives.

    Examples
    --------
    In a production run, you can have every warning stop the program.

    >>> import warnings
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFM"), "age": [30, 40, 50, 60]})
    >>> try:
    ...     with warnings.catch_warnings(action="error", category=pdcalib.CalibWarning):
    ...         df.calib.rake([100, pdcalib.Means({"age": 31})], distance="linear")
    ... except pdcalib.CalibWarning as warning:
    ...     print("negative" in str(warning))
    True
    """


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    if (sink := warning_sink.get()) is not None:
        sink(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, CalibWarning, stacklevel=depth)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings, for work that has given them once already."""
    token = warning_sink.set(lambda message: None)
    try:
        yield
    finally:
        warning_sink.reset(token)


def some(cases: Iterable[object], count: int, limit: int = CASES_SHOWN, sep: str = ", ") -> str:
    """The first few of `count` cases, and how many more there are."""
    shown = sep.join(str(case) for case in islice(cases, limit))
    return shown if count <= limit else f"{shown} and {count - limit:,} more"


def plural(count: int, noun: str) -> str:
    """The count with its noun, such as "1 zone" or "1,200 zones"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def number(value: float, digits: int = 7) -> str:
    """A number as people write it: thousands marked, no trailing zeros."""
    if not 1e6 <= abs(value) < 1e15:
        return f"{value + 0.0:,.{digits}g}"
    # A large number is written without an exponent.
    decimals = max(digits - len(str(int(abs(value)))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def contrast(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits to tell them apart."""
    digits = next((d for d in range(7, 17) if number(first, d) != number(second, d)), 7)
    return number(first, digits), number(second, digits)


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is not one of {', '.join(map(repr, choices))}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option}={value!r} must be a whole number, {least} or more.")


def check_unused(reason: str, **options: object) -> None:
    """Raise if any of these options, which would have no effect, is neither None nor False."""
    passed = [name for name, value in options.items() if value is not None and value is not False]
    if passed:
        raise InputError(f"{' and '.join(f'{name}=' for name in passed)} cannot be used {reason}.")


def missing_extra(feature: str, package: str, extra: str) -> ImportError:
    return ImportError(
        f"{feature} needs {package}. Install pdcalib with the extra {extra!r}: "
        f'pip install ".[{extra}]" in its source folder.'
    )
