"""Any column of pandas as one Arrow array and a description, from which it comes back the same.

Parquet alone would refuse mixed objects and intervals, and lose unused or numeric categories.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pdcalib.storage.scalars import UnstorableError, plain_dtype, time_zone, time_zone_name

Description = dict[str, Any]
_MASKED = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray


def _as_stored(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that Parquet holds these values in. It has none for some, which go as their bits."""
    is_foreign = dtype.kind in "Mm" or dtype == np.float16
    return np.dtype(f"int{8 * dtype.itemsize}") if is_foreign else dtype


def pack(column: pd.Series | pd.Index, write: Callable[[Any], Any]) -> tuple[pa.Array, Description]:
    """The column's array and its description. `write` gives the JSON of any value."""
    dtype, values = column.dtype, column.array
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        plain = np.asarray(column.to_numpy(), plain_dtype(dtype.name))
        return pa.array(plain.view(_as_stored(plain.dtype))), {"kind": "numpy", "dtype": dtype.name}
    if isinstance(values, _MASKED):
        filled = values.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0))
        return pa.array(filled, mask=values.isna()), {"kind": "nullable", "dtype": dtype.name}
    if isinstance(dtype, pd.CategoricalDtype):
        about = {"categories": write(dtype.categories), "ordered": bool(dtype.ordered)}
        return pa.array(values.codes), {"kind": "category", **about}
    if isinstance(dtype, pd.DatetimeTZDtype):
        about = {"unit": dtype.unit, "zone": time_zone_name(dtype.tz)}
        return pa.array(values.asi8), {"kind": "zoned", **about}
    if isinstance(dtype, pd.PeriodDtype):
        return pa.array(values.asi8), {"kind": "period", "freq": values.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        codes, distinct = values.factorize()
        about = {
            "left": write(distinct.left),
            "right": write(distinct.right),
            "closed": dtype.closed,
        }
        return pa.array(codes), {"kind": "interval", **about}
    if isinstance(dtype, pd.SparseDtype):
        array, dense = pack(pd.Series(values.to_dense(), dtype=dtype.subtype), write)
        return array, {"kind": "sparse", "dense": dense, "fill": write(dtype.fill_value)}
    if isinstance(dtype, pd.ArrowDtype):
        return _arrow_array(pa.array(values)), {"kind": "arrow"}
    if isinstance(dtype, pd.StringDtype):
        about = {"storage": dtype.storage, "blank": "NA" if dtype.na_value is pd.NA else "nan"}
        with suppress(UnicodeError):
            return pa.array(values, pa.large_string()), {"kind": "string", **about}
    elif not isinstance(dtype, np.dtype):
        raise UnstorableError(f"values of type {dtype}")
    return _pack_objects(column.to_numpy(object), write)


def _arrow_array(array: pa.Array) -> pa.Array:
    if isinstance(array.type, pa.BaseExtensionType):
        raise UnstorableError(f"values of type {array.type}")
    return array


def _pack_objects(objects: np.ndarray, write: Callable[[Any], Any]) -> tuple[pa.Array, Description]:
    """Text with one kind of blank as it is, and anything else as the JSON of each cell."""
    blank = np.asarray(pd.isna(objects))
    if len({*map(type, objects[blank])}) < 2 and {*map(type, objects[~blank])} <= {str}:
        about = {"kind": "text", "blank": write(objects[blank.argmax()]) if blank.any() else None}
        with suppress(UnicodeError):
            return pa.array(objects, pa.large_string(), mask=blank), about
    return pa.array([json.dumps(write(cell)) for cell in objects], pa.large_string()), {
        "kind": "json"
    }


def unpack(array: pa.ChunkedArray, about: Description, read: Callable[[Any], Any]) -> pd.Series:
    """The column that `pack` was given, on a range index. `read` undoes its `write`."""
    values = _values(array, about, read)
    # Arrow's memory is read-only.
    return pd.Series(values, dtype=values.dtype, copy=True)


def _values(array: pa.ChunkedArray, about: Description, read: Callable[[Any], Any]) -> Any:
    match about["kind"]:
        case "numpy":
            dtype = plain_dtype(about["dtype"])
            return array.to_numpy().astype(_as_stored(dtype), casting="equiv").view(dtype)
        case "nullable":
            plain_dtype(about["dtype"].lower().removesuffix("ean"))
            nullable = pd.api.types.pandas_dtype(about["dtype"])
            filled = array.fill_null(nullable.type(0).item()).to_numpy().copy()
            return nullable.construct_array_type()(filled, array.is_null().to_numpy().copy())
        case "category":
            categories = pd.CategoricalDtype(read(about["categories"]), about["ordered"])
            return pd.Categorical.from_codes(array.to_numpy(), dtype=categories)
        case "zoned":
            ticks = array.to_numpy().view(plain_dtype(f"datetime64[{about['unit']}]"))
            return pd.array(ticks).tz_localize("UTC").tz_convert(time_zone(about["zone"]))
        case "period":
            return pd.arrays.PeriodArray(array.to_numpy(), dtype=pd.PeriodDtype(about["freq"]))
        case "interval":
            ends = read(about["left"]), read(about["right"])
            distinct = pd.arrays.IntervalArray.from_arrays(*ends, about["closed"])
            return distinct.take(array.to_numpy(), allow_fill=True)
        case "sparse":
            dense = _values(array, about["dense"], read)
            return pd.arrays.SparseArray(
                dense, dtype=pd.SparseDtype(dense.dtype, read(about["fill"]))
            )
        case "arrow":
            return pd.arrays.ArrowExtensionArray(_arrow_array(array))
        case "string":
            return _strings(array, about)
        case "text":
            objects = array.to_numpy().astype(object)
            objects[array.is_null().to_numpy()] = read(about["blank"])
            return objects
        case "json":
            return np.fromiter((read(json.loads(cell)) for cell in array.to_pylist()), object)
    raise ValueError("a column is of an unknown kind")


def _strings(array: pa.ChunkedArray, about: Description) -> Any:
    storage = "python" if about["storage"] == "python" else "pyarrow"
    if about["blank"] == "NA":
        return pd.StringDtype(storage).__from_arrow__(array)
    try:
        return pd.StringDtype(storage, np.nan).__from_arrow__(array)
    except TypeError:
        # Before 2.3, pandas holds such text as objects.
        return np.where(array.is_null().to_numpy(), np.nan, array.to_numpy().astype(object))
