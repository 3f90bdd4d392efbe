"""Arguments as JSON. Whatever is no JSON value or list is an object whose `type` names it.

Only the types that are listed here are ever made, so a file cannot have other code run.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from pdcalib.columns.labels.spelling import quoted
from pdcalib.design.sample_design import SampleDesign
from pdcalib.errors import InputError
from pdcalib.fitting.remedies.choices import Borrow, Collapse, Pool, Relax
from pdcalib.fitting.steps.calibrating import Calibrate
from pdcalib.fitting.steps.nonresponse import Eligibility, Nonresponse
from pdcalib.fitting.steps.subsample import Subsample
from pdcalib.fitting.steps.trim import Trim
from pdcalib.margins.kinds import Agree, Factors, Means, Shares, Totals
from pdcalib.margins.reference_surveys import CountedUnits, Estimated, SamplingErrors, Survey
from pdcalib.margins.survey_identity import Fingerprint
from pdcalib.storage.archive import ArchiveReader, ArchiveWriter
from pdcalib.storage.columns import pack, unpack
from pdcalib.storage.scalars import NUMPY, SCALARS, UnstorableError

_PUBLIC = [Totals, Means, Shares, Factors, Agree, Collapse, Pool, Borrow, Relax, SampleDesign]
_STEPS = [Eligibility, Nonresponse, Subsample, Calibrate, Trim]
# What margins bring from a reference survey. To rename one, or a field of it, takes a migration.
_OF_SURVEYS = [Estimated, SamplingErrors, CountedUnits, Survey, Fingerprint]
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_PUBLIC, *_STEPS, *_OF_SURVEYS)}
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_SCALARS_BY_NAME = {scalar.name: scalar for scalar in (*SCALARS.values(), NUMPY)}
# Arrays of up to this many entries stand in the JSON, as a column may have one in every cell.
_INLINE = 256
_LABEL_BYTES = 8


@contextmanager
def storing(subject: str) -> Iterator[None]:
    """Turn a value that cannot be stored into an error that names where it is."""
    try:
        yield
    except (UnstorableError, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"The fit cannot be saved: {subject} holds {error}. A saved fit holds no code, so use "
            "numbers, text or another of pandas' own types there, and fit again."
        ) from None


class Encoder:
    """Gives the JSON of values, and puts their tables into the archive."""

    def __init__(self, archive: ArchiveWriter) -> None:
        self.archive = archive

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and isfinite(value)):
            return value
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, list):
            return list(map(self, value))
        if scalar := NUMPY if isinstance(value, np.generic) else SCALARS.get(kind):
            return {"type": scalar.name, "parts": self(scalar.parts(value))}
        if _CLASSES.get(kind.__name__) is kind:
            encoded_fields = {
                field.name: self(getattr(value, field.name)) for field in fields(value)
            }
            return {"type": kind.__name__, "fields": encoded_fields}
        for name, collection in _COLLECTIONS.items():
            if isinstance(value, collection):
                return {"type": name, "items": self(list(value))}
        if isinstance(value, Mapping):
            return {"type": "dict", "items": self([list(item) for item in value.items()])}
        if isinstance(value, range):
            self.archive.reserve(_LABEL_BYTES * len(value))
            return {"type": "range", "parts": [value.start, value.stop, value.step]}
        return self._table(value)

    def _table(self, value: Any) -> dict[str, Any]:
        if isinstance(value, pd.DataFrame):
            axes = {"index": self(value.index), "names": self(value.columns)}
            return {"type": "DataFrame", **axes, **self._columns(value.items())}
        if isinstance(value, pd.Series):
            about = {"index": self(value.index), "name": self(value.name)}
            return {"type": "Series", **about, **self._columns([(None, value)])}
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, np.ndarray):
            flat = np.asarray(value).ravel()
            flat = flat.astype(object) if flat.dtype.kind in "US" else flat
            if len(flat) > _INLINE or not len(flat):
                cells = self._columns([(None, pd.Series(flat, dtype=flat.dtype))])
            else:
                cells = {"items": self(list(flat)), "objects": flat.dtype == object}
            return {"type": "array", "shape": list(value.shape), **cells}
        if sparse.issparse(value):
            matrix = sparse.csc_array(value)
            self.archive.reserve(_LABEL_BYTES * sum(matrix.shape))
            parts = [matrix.data, matrix.indices, matrix.indptr]
            return {"type": "sparse", "shape": list(map(int, matrix.shape)), "parts": self(parts)}
        raise UnstorableError(f"a value of type {type(value).__name__}")

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            parts = [list(index.levels), list(index.codes), list(index.names)]
            return {"type": "MultiIndex", "parts": self(parts)}
        if isinstance(index, pd.RangeIndex):
            labels = range(index.start, index.stop, index.step)
            return {"type": "RangeIndex", "name": self(index.name), "labels": self(labels)}
        about = {"name": self(index.name), "regular": getattr(index, "freq", None) is not None}
        return {"type": "Index", **about, **self._columns([(None, index)])}

    def _columns(self, columns: Any) -> dict[str, Any]:
        arrays, descriptions = [], []
        for name, column in columns:
            if name is None:
                array, about = pack(column, self)
            else:
                with storing(f"the column {quoted(name)}"):
                    array, about = pack(column, self)
            arrays.append(array)
            descriptions.append(about)
        return {"table": self.archive.add(arrays) if arrays else None, "columns": descriptions}


class Decoder:
    """Makes the values that `Encoder` gave the JSON of. Damage raises any of Python's errors."""

    def __init__(self, archive: ArchiveReader) -> None:
        self.archive = archive

    def __call__(self, entry: Any) -> Any:
        if isinstance(entry, list):
            return list(map(self, entry))
        if not isinstance(entry, dict):
            return entry
        name = entry["type"]
        if name in _SCALARS_BY_NAME:
            return _SCALARS_BY_NAME[name].make(*self(entry["parts"]))
        if name in _CLASSES:
            return _CLASSES[name](**{key: self(value) for key, value in entry["fields"].items()})
        if name in _COLLECTIONS or name == "dict":
            return _COLLECTIONS.get(name, dict)(self(entry["items"]))
        if name == "range":
            self.archive.reserve(_LABEL_BYTES * len(labels := range(*entry["parts"])))
            return labels
        return self._table(name, entry)

    def _table(self, name: str, entry: dict[str, Any]) -> Any:
        match name:
            case "DataFrame":
                index, columns = self(entry["index"]), dict(enumerate(self._columns(entry)))
                frame = pd.DataFrame(columns or None, None if columns else range(len(index)))
                return frame.set_axis(index).set_axis(self(entry["names"]), axis=1)
            case "Series":
                series = self._columns(entry)[0].set_axis(self(entry["index"]))
                series.name = self(entry["name"])
                return series
            case "MultiIndex":
                levels, codes, names = self(entry["parts"])
                return pd.MultiIndex(levels, codes, names=names)
            case "RangeIndex":
                return pd.RangeIndex.from_range(self(entry["labels"]), self(entry["name"]))
            case "Index":
                return self._index(entry)
            case "array":
                return self._array(entry)
            case "sparse":
                self.archive.reserve(_LABEL_BYTES * sum(entry["shape"]))
                matrix = sparse.csc_array(tuple(self(entry["parts"])), shape=tuple(entry["shape"]))
                matrix.check_format()
                return matrix
        raise ValueError("a value is of an unknown type")

    def _index(self, entry: dict[str, Any]) -> pd.Index:
        labels = self._columns(entry)[0]
        index = pd.Index(labels, labels.dtype, tupleize_cols=False)
        if entry["regular"] and labels.dtype.kind in "Mm":
            index = type(index)(index, freq="infer")
        index.name = self(entry["name"])
        return index

    def _array(self, entry: dict[str, Any]) -> np.ndarray:
        if "items" not in entry:
            flat = self._columns(entry)[0].to_numpy(copy=True)
        else:
            items = self(entry["items"])
            flat = np.fromiter(items, object if entry["objects"] else items[0].dtype)
        return np.asarray(flat.reshape(entry["shape"]))

    def _columns(self, entry: dict[str, Any]) -> list[pd.Series]:
        arrays = self.archive.table(entry["table"]) if entry["columns"] else []
        return [unpack(*column, self) for column in zip(arrays, entry["columns"], strict=True)]
