"""An exported survey as CSV, Parquet, Stata or SPSS, with the labels that each format can hold."""

from __future__ import annotations

import io
import json
import os
import re
import tempfile
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from pdcalib.columns.labels.answers import Coding
from pdcalib.columns.labels.spelling import printed, quoted
from pdcalib.columns.labels.value_labels import Metadata, read_codings
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Columns
from pdcalib.errors import InputError, missing_extra, some, warn
from pdcalib.exports.coded_columns import FileColumn, as_text, coded, without_absent
from pdcalib.exports.survey import ExportedSurvey
from pdcalib.files import BinaryFile, write_file

FileFormat = Literal["csv", "parquet", "dta", "sav"]
FileLabels: TypeAlias = Metadata | Mapping[Any, str | Mapping[Any, Any] | None] | None

_PROGRAMS = {"dta": "Stata", "sav": "SPSS"}
_NAMES = {
    "dta": re.compile(
        r"(?!(byte|int|long|float|double|if|in|using|with|strL|str\d+|_[nN]|_b|_all|_pi|_rc|_cons)$)"
        r"[^\W\d]\w{0,31}"
    ),
    "sav": re.compile(
        r"(?!(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$)([^\W\d_]|@)[\w.@#$]{0,63}(?<!\.)"
    ),
}
# The bytes that the label of a column, and that of a code, may take.
_LABEL_BYTES = {"dta": (80, 32_000), "sav": (255, 120)}
# The format of Stata 14, which all later releases read.
_STATA_VERSION = 14


def export(
    survey: ExportedSurvey,
    frame: pd.DataFrame,
    path: BinaryFile,
    keep: Columns | None,
    labels: FileLabels,
    file_format: FileFormat | None,
) -> None:
    """Write the kept columns of the frame, and then those of the survey."""
    file_format = file_format or _format_of(path)
    table, kept = survey.table(frame, keep)
    headings, codings = read_labels(labels, [*frame.columns, *kept], strict=not survey.is_public)
    new_names = {name: name for name in table} | dict(zip(kept, table.columns, strict=False))
    headings = {
        new_names[name]: text
        for name, text in headings.items()
        if name in kept or name in survey.design
    }
    codings = {
        new_names[name]: c for name, c in codings.items() if name in kept or name in survey.design
    }
    if survey.is_public:
        codings = {name: without_absent(table[name], coding) for name, coding in codings.items()}
    if file_format == "csv":
        content = _csv(table)
    elif file_format == "parquet":
        content = _parquet(table, headings, codings)
    else:
        content = _statistical(table, headings, codings, file_format)
    write_file(path, content)


def _format_of(path: BinaryFile) -> Any:
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    if not isinstance(name, str | os.PathLike):
        return "csv"
    if (suffix := Path(os.fsdecode(name)).suffix.lower()[1:]) not in get_args(FileFormat):
        raise InputError(
            f"path={os.fsdecode(name)!r} must end in .csv, .parquet, .dta or .sav, unless format= "
            "names one of those. SAS reads the files of Stata and of SPSS."
        )
    return suffix


def read_labels(
    labels: FileLabels, columns: list[Hashable], *, strict: bool = True
) -> tuple[dict[Hashable, str], dict[Hashable, Coding]]:
    """The label of each column, and those of its codes. If `strict`, a dict names only columns."""
    if labels is None:
        return {}, {}
    if hasattr(labels, "column_names_to_labels"):
        texts, codings = dict(labels.column_names_to_labels), read_codings(labels)
    elif isinstance(labels, Mapping) and all(
        isinstance(v, str | Mapping | None) for v in labels.values()
    ):
        texts = {name: text for name, text in labels.items() if isinstance(text, str)}
        codings = {name: Coding(c) for name, c in labels.items() if isinstance(c, Mapping)}
    else:
        raise InputError(
            "labels= takes pyreadstat's metadata, or a dict from each column to its label or to "
            "{code: label}."
        )
    named = [*texts, *codings]
    lacking = [name for name in named if name not in columns]
    # The labels of a whole file also serve a frame with fewer columns.
    if lacking and ((strict and isinstance(labels, Mapping)) or len(lacking) == len(named)):
        raise InputError(
            f"labels=: the frame has no column {some(map(quoted, lacking), len(lacking))}."
        )
    return {name: text for name, text in texts.items() if text}, codings


def _csv(table: pd.DataFrame) -> bytes:
    # R takes "True" for text, and would then count the blanks beside it as a class.
    table = table.copy(deep=False)
    for name, column in table.items():
        values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
        if pd.api.types.infer_dtype(values) == "boolean":
            table[name] = as_text(column, None).map({"True": "TRUE", "False": "FALSE"})
    return str(table.to_csv(index=False, lineterminator="\n")).encode()


def _parquet(table: pd.DataFrame, headings: dict[Any, str], codings: dict[Any, Coding]) -> bytes:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError as error:
        raise missing_extra("export to Parquet", "pyarrow", "io") from error
    fields, arrays = [], []
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            # Parquet keeps the order of categories only if they are text.
            categories = as_text(pd.Series(column.cat.categories))
            if column.cat.categories.dtype.kind in "biuf":
                column = column.astype(object)
            else:
                column = (
                    column.cat.rename_categories(categories.tolist())
                    if categories.is_unique
                    else as_text(column, None)
                )
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            array = None
        if array is None or isinstance(array.type, pa.BaseExtensionType):
            array = pa.array(as_text(column, None), pa.string())
        about = {"label": headings[name]} if name in headings else {}
        if labels := codings.get(name, Coding()).labels:
            about["value_labels"] = json.dumps({printed(c): printed(v) for c, v in labels.items()})
        fields.append(pa.field(name, array.type, metadata=about or None))
        arrays.append(array)
    pq.write_table(pa.table(arrays, schema=pa.schema(fields)), buffer := io.BytesIO())
    return buffer.getvalue()


def _statistical(
    table: pd.DataFrame, headings: dict[Any, str], codings: dict[Any, Coding], file_format: str
) -> bytes:
    program = _PROGRAMS[file_format]
    try:
        import pyreadstat
    except ImportError as error:
        raise missing_extra(f"export to {program}", "pyreadstat", "io") from error
    _check_names(table.columns, file_format)
    columns = {name: coded(column, codings.get(name, Coding())) for name, column in table.items()}
    convert = _for_stata if file_format == "dta" else _for_spss
    columns, options = convert(columns, codings)
    of_column, of_code = _LABEL_BYTES[file_format]
    options["column_labels"] = {name: _cut(text, of_column) for name, text in headings.items()}
    options["variable_value_labels"] = {
        name: {code: _cut(label, of_code) for code, label in column.labels.items()}
        for name, column in columns.items()
        if column.labels
    }
    data = pd.DataFrame({name: column.values for name, column in columns.items()}, copy=False)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"export.{file_format}")
        try:
            getattr(pyreadstat, f"write_{file_format}")(data, str(file), **options)
        except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
            raise InputError(
                f"{program} cannot hold this frame: {error}. Leave that out of keep=."
            ) from None
        return file.read_bytes()


def _check_names(names: pd.Index, file_format: str) -> None:
    repeated = names.str.lower().duplicated() & (file_format == "sav")
    if wrong := [
        n
        for n, again in zip(names, repeated, strict=True)
        if again or not _NAMES[file_format].fullmatch(n)
    ]:
        raise InputError(
            f"{_PROGRAMS[file_format]} does not take {some(map(quoted, wrong), len(wrong))} as the "
            "name of a column. Use a letter and then letters, digits and _, in a short name that "
            "is no keyword and differs from all others by more than case. To rename without a new "
            'fit, put a Series in keep=, as in fit.frame["my column"].rename("my_column").'
        )


def _cut(label: str, most: int) -> str:
    return label.encode()[:most].decode(errors="ignore")


def _holds_text(column: FileColumn) -> bool:
    return not column.letters and column.values.dtype == object


def _for_stata(
    columns: dict[str, FileColumn], codings: dict[Any, Coding]
) -> tuple[dict[str, FileColumn], dict[str, Any]]:
    """The columns with the labels that Stata can hold, and the options of its writer."""
    unlabelled, declared = [], []
    for name, column in columns.items():
        whole = {
            int(c): v
            for c, v in column.labels.items()
            if is_number(c) and c % 1 == 0 and abs(c) < 2**31
        }
        labels = (
            {}
            if _holds_text(column)
            else whole | {c: v for c, v in column.labels.items() if c in column.letters}
        )
        lost = [code for code in column.labels if code not in labels]
        unlabelled += [name] * bool(column.values.isin(lost).any())
        if (coding := codings.get(name)) and coding.missing:
            codes = (code for code in column.values.dropna().unique() if code not in column.letters)
            declared += [name] * any(map(coding.declares_missing, codes))
        columns[name] = FileColumn(column.values, labels, column.letters)
    if unlabelled:
        named = some(map(quoted, unlabelled), len(unlabelled))
        warn(f"Stata labels only whole numbers, so the codes of {named} have lost their labels.")
    if declared:
        named = some(map(quoted, declared), len(declared))
        warn(
            f"Codes that the file declares missing stay in {named}, where Stata will count them. "
            "Make them blank first, or export to SPSS."
        )
    letters = {name: column.letters for name, column in columns.items() if column.letters}
    return columns, {"version": _STATA_VERSION, "missing_user_values": letters}


def _for_spss(
    columns: dict[str, FileColumn], codings: dict[Any, Coding]
) -> tuple[dict[str, FileColumn], dict[str, Any]]:
    """The columns with Stata's missing values blank, and the options of the writer."""
    missing = {}
    for name, column in columns.items():
        values, is_text = column.values, _holds_text(column)
        if column.letters:
            values = values.mask(values.isin(column.letters)).astype(float)
        labels = {
            code: label for code, label in column.labels.items() if isinstance(code, str) == is_text
        }
        ranges = [
            r for r in codings.get(name, Coding()).missing if isinstance(r[0], str) == is_text
        ]
        if ranges:
            missing[name] = [
                low if low == high else {"lo": low, "hi": high} for low, high in ranges
            ]
        columns[name] = FileColumn(values, labels)
    return columns, {"missing_ranges": missing}
