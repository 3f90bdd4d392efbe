"""From a formula and a frame to the outcome and the model matrix."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import MAX_DENSE_CELLS, Bools, Floats, Ints
from pdcalib.columns.codes import encode_column
from pdcalib.columns.labels.spelling import printed, quoted
from pdcalib.columns.numerals import MAX_CLASS_CODES, is_numeric
from pdcalib.columns.reader import Reader
from pdcalib.errors import InputError, missing_extra, number, some
from pdcalib.estimation.domains import holds_classes
from pdcalib.estimation.weighted_sample import WeightedSample

INTERCEPT = "Intercept"
_ROLE, _OFFSET = "formula", "offset("
_MOST_COEFFICIENTS = 1000
# A name in backticks, in Q(), or bare and neither called nor an attribute. Other text is skipped.
_WORDS = re.compile(
    r"""`([^`]+)`|\bQ\((['"])(.*?)\2\)|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))"""
)
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_EXAMPLE = '"ill ~ age + C(race)"'


@dataclass(frozen=True)
class Term:
    """A term of the formula, and the `places` of its coefficients.

    Attributes
    ----------
    factors, columns : what it is the product of, and the columns of the frame that those read
    reference : the class that the others are compared with, if it has one
    """

    name: str
    places: Ints
    factors: list[str]
    columns: list[str]
    reference: str | None


@dataclass(frozen=True)
class ModelMatrix:
    """The `rows` of the frame that are fitted, with their outcome, offset and predictors."""

    rows: Ints
    outcome_name: str
    outcome: Floats
    offset: Floats
    predictors: Floats
    names: list[str]
    terms: list[Term]

    @classmethod
    def read(cls, text: str, family: str, sample: WeightedSample) -> ModelMatrix:
        formula, reader = _parsed(text), sample.reader
        names = _column_names(formula, reader)
        rows = _complete_rows(sample, names)
        data = pd.DataFrame(
            {name: _plain(reader, name, rows) for name in names}, range(len(rows)), copy=False
        )
        _check_size(formula, data)
        left, right = _complete_matrices(formula, data, partial(_say_rows, reader, rows))
        outcome_name, labels = str(formula.lhs), list(right.model_spec.column_names)
        if left.shape[1] != 1 or left.model_spec.factor_contrasts:
            raise _outcome_error(outcome_name, data)
        outcome, matrix = np.asarray(left, float)[:, 0], np.asarray(right, float)
        with np.errstate(all="ignore"):
            suspects = () if np.isfinite(matrix.sum()) else zip(labels, matrix.T, strict=True)
        for name, values in ((outcome_name, outcome), *suspects):
            if not (is_finite := np.isfinite(values)).all():
                raise _undefined_error(name, _say_rows(reader, rows, ~is_finite))
        _check_outcome(outcome, outcome_name, family)
        is_offset = np.array([label.startswith(_OFFSET) for label in labels], bool)
        if is_offset.all():
            raise InputError("formula= leaves no coefficient to estimate.")
        offset, terms = matrix[:, is_offset].sum(axis=1), _terms(right.model_spec, is_offset, data)
        predictors = matrix[:, ~is_offset] if is_offset.any() else matrix
        kept = [label for label in labels if not label.startswith(_OFFSET)]
        return cls(rows, outcome_name, outcome, offset, predictors, kept, terms)


def _parsed(text: str) -> Any:
    try:
        from formulaic import Formula, SimpleFormula
    except ImportError as error:
        raise missing_extra("glm", "formulaic", "models") from error
    try:
        formula: Any = Formula(text)
    except Exception as error:
        raise InputError(f"formula={text!r} cannot be read: {_first_line(error)}") from None
    sides = (getattr(formula, side, None) for side in ("lhs", "rhs"))
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"formula={text!r} needs an outcome, ~ and predictors, as in {_EXAMPLE}.")
    for factor in (factor for term in (*formula.lhs, *formula.rhs) for factor in term.factors):
        if factor.eval_method.value == "python" and "^" in _QUOTED.sub("", factor.expr):
            raise InputError(f"formula=: in {factor.expr}, ^ is no power. Write ** for that.")
    return formula


def _first_line(error: Exception) -> str:
    if "`.` operator" in str(error):
        return "list the predictors in place of the dot."
    return str(error).partition("\n")[0]


def _columns_in(factor: Any, has: Callable[[str], bool]) -> list[str]:
    """The columns that a factor reads. formulaic's own list lacks those in `bs()` and its like."""
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    words = (marked or in_call or bare for marked, _, in_call, bare in _WORDS.findall(factor.expr))
    return [word for word in words if word and has(word)]


def _column_names(formula: Any, reader: Reader) -> list[str]:
    factors = [factor for term in (*formula.lhs, *formula.rhs) for factor in term.factors]
    names = [name for factor in factors for name in _columns_in(factor, reader.has)]
    for name in (name for name in names if not reader.has(name)):
        raise reader.unknown(name, "formula=")
    return list(dict.fromkeys(names))


def _complete_rows(sample: WeightedSample, names: list[str]) -> Ints:
    """The rows that count and have a weight. Blanks are a fault, unless they are skipped."""
    reader, records = sample.reader, sample.records
    counted = records.counted(np.zeros(reader.length, np.intp)) == 0
    counted &= np.any([weights != 0 for weights in sample.weight_sets], axis=0)
    complete = counted.copy()
    for name in names:
        if sample.units.ids:
            records.classes([name], _ROLE)
        column = reader.series(name, _ROLE)
        blank = column.isna().to_numpy(bool) & counted
        complete &= ~blank
        if not records.skipna:
            hint = "Fill them, or pass skipna=True to leave those rows out."
            say = f"formula=: {quoted(name)} is missing in {{}}. {hint}"
            reader.forbid(blank, column, "is missing", partial(say.replace, "{}"))
    reader.check()
    reader.warn_of_unused_answers()
    if not complete.any():
        raise InputError("formula=: no row with a weight has all of its columns.")
    return np.flatnonzero(complete)


def _plain(reader: Reader, name: str, rows: Ints) -> Any:
    """These rows of a column, as numbers or as the categories that occur."""
    column = reader.series(name, _ROLE)
    column = column if len(rows) == len(column) else column.take(rows)
    if pd.api.types.infer_dtype(column) == "boolean" and column.dtype != "category":
        return column.to_numpy(np.int64)
    if is_numeric(column):
        # Powers of integers would overflow unsaid.
        return column.to_numpy(float)
    if column.dtype.kind in "mM":
        raise InputError(f"formula=: {quoted(name)} holds times. Make numbers or classes of them.")
    coded = encode_column(column).in_order()
    if coded.size > MAX_CLASS_CODES and not holds_classes(column):
        return reader.amounts(name, _ROLE)[rows]
    present, codes = np.unique(coded.codes, return_inverse=True)
    labels = pd.Index(coded.objects[present], dtype=object)
    return pd.Categorical.from_codes(codes, labels, getattr(column.dtype, "ordered", False))


def _check_size(formula: Any, data: pd.DataFrame) -> None:
    """Refuse a model of too many classes, before its matrix is made."""

    def classes(factor: Any) -> int:
        if factor.expr in data:
            return len(getattr(data[factor.expr].dtype, "categories", [0]))
        if not factor.expr.startswith("C("):
            return 1
        return int(
            _evaluated(_parsed(f"1 ~ 0 + {factor.expr}"), data, output="sparse").rhs.shape[1]
        )

    sizes = {str(term): prod(map(classes, term.factors)) for term in (*formula.lhs, *formula.rhs)}
    most = min(_MOST_COEFFICIENTS, MAX_DENSE_CELLS // len(data))
    if sum(sizes.values()) > most:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"formula= has about {sum(sizes.values()):,} coefficients, and the most for "
            f"{len(data):,} rows is {most:,}. {largest} has {sizes[largest]:,} classes. Is it an "
            "id or an amount?"
        )


def _classes(values: Any, *contrasts: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's `C`, with whole numbers as integers, and no class left out of `levels`."""
    from formulaic.transforms import C

    values = pd.Series(values)
    if len(distinct := values.dropna().unique()) > _MOST_COEFFICIENTS:
        raise InputError(
            f"formula=: C({values.name or '...'}) has {len(distinct):,} classes, and the most is "
            f"{_MOST_COEFFICIENTS:,}. Is it an id or an amount?"
        )
    if levels is not None and (absent := [printed(x) for x in distinct if x not in levels]):
        raise InputError(f"formula=: levels= of C() lacks {some(absent, len(absent))}.")
    if values.dtype.kind == "f" and (values % 1 == 0).all() and values.abs().max() < 2**53:
        values = values.astype(np.int64)
    return C(values, *contrasts, levels=levels, **options)


def _evaluated(formula: Any, data: pd.DataFrame, *, output: str = "numpy", **options: Any) -> Any:
    context = {"offset": np.asarray, "C": _classes}
    try:
        with np.errstate(all="ignore"):
            return formula.get_model_matrix(data, context=context, output=output, **options)
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"formula= cannot be worked out: {_first_line(error)}") from error


def _complete_matrices(
    formula: Any, data: pd.DataFrame, say_rows: Callable[[Bools], str]
) -> tuple[Any, Any]:
    """The two sides' matrices. A blank that a term makes is a fault, since it has no class."""
    matrices = _evaluated(formula, data)
    if len(matrices.rhs) == len(data):
        return matrices.lhs, matrices.rhs
    for factor in (factor for term in (*formula.lhs, *formula.rhs) for factor in term.factors):
        if factor.eval_method.value == "python":
            kept = _evaluated(_parsed(f"1 ~ {{{factor.expr}}}"), data, output="pandas").rhs.index
            if len(kept) < len(data):
                raise _undefined_error(factor.expr, say_rows(~data.index.isin(kept)))
    raise InputError("formula= has a term that is blank in some rows.")


def _undefined_error(name: str, rows: str) -> InputError:
    return InputError(
        f"formula=: {name} is infinite or undefined in {rows}. Leave those out with where=, or "
        "change the term."
    )


def _outcome_error(name: str, data: pd.DataFrame) -> InputError:
    if name not in data:
        return InputError(f"formula= needs one outcome that is a number, and not {name}.")
    classes = list(data[name].cat.categories)
    return InputError(
        f"formula=: the outcome {name} holds classes ({some(map(quoted, classes), len(classes))}). "
        f"Name the one that counts, as in I({name} == {quoted(classes[-1])}) ~ ..."
    )


def _check_outcome(outcome: Floats, name: str, family: str) -> None:
    low, high = outcome.min(), outcome.max()
    if family == "binomial" and (low < 0 or high > 1):
        raise InputError(
            f'family="binomial" needs an outcome from 0 to 1, but {name} goes from {number(low)} '
            f"to {number(high)}. Name the value that counts, as in "
            f"I({name} == {number(high)}) ~ ..."
        )
    if family == "poisson" and low < 0:
        raise InputError(f'family="poisson" needs counts, but {name} is as low as {number(low)}.')
    if low == high:
        raise InputError(
            f"formula=: {name} is {number(low)} in every row, so nothing is explained."
        )


def _say_rows(reader: Reader, rows: Ints, marked: Bools) -> str:
    return reader.rows(np.bincount(rows[marked], minlength=reader.length) > 0)


def _terms(spec: Any, is_offset: Bools, data: pd.DataFrame) -> list[Term]:
    place, terms = np.cumsum(~is_offset) - 1, []
    for term, positions in spec.term_indices.items():
        columns = sorted({name for f in term.factors for name in _columns_in(f, data.__contains__)})
        if not positions:
            raise InputError(
                f"formula=: {term} has only one class in these rows, or repeats another term. "
                "Leave it out."
            )
        if not is_offset[positions].any():
            labels = [spec.column_names[position] for position in positions]
            name = INTERCEPT if str(term) == "1" else str(term)
            factors, reference = [f.expr for f in term.factors], _reference(spec, term, labels)
            terms.append(Term(name, place[positions], factors, columns, reference))
    return terms


def _reference(spec: Any, term: Any, labels: list[str]) -> str | None:
    """The one class of a single factor that has no coefficient, if the others are treatments."""
    if len(term.factors) != 1 or (state := spec.factor_contrasts.get(term.factors[0])) is None:
        return None
    absent = [level for level in state.levels if f"{term}[T.{level}]" not in labels]
    return printed(absent[0]) if len(absent) == 1 else None
