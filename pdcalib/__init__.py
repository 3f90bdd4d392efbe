"""Survey and census weighting for pandas. Importing it gives every DataFrame `.calib`.

The rest is loaded on first use, so that importing it costs next to nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

__version__ = "0.2.0"

__all__ = [
    "Agree",
    "Allocation",
    "AnyOf",
    "Borrow",
    "CalibAccessor",
    "CalibError",
    "CalibWarning",
    "Calibration",
    "Collapse",
    "ConvergenceError",
    "Diagnosis",
    "Factors",
    "Imputation",
    "InfeasibleError",
    "InputError",
    "Means",
    "Pool",
    "PublicationTable",
    "Relax",
    "Replicates",
    "SampleDesign",
    "Screening",
    "Shares",
    "Summary",
    "Suppress",
    "Totals",
    "WeightDraws",
    "datasets",
    "imputation_errors",
    "microdata_schema",
    "totals_schema",
]

if TYPE_CHECKING:
    from pdcalib.exports import *
else:

    def __getattr__(name: str) -> Any:
        if not name.startswith("_"):
            exports = import_module("pdcalib.exports")
            globals().update({own: getattr(exports, own) for own in __all__})
        if name not in globals():
            raise AttributeError(f"module 'pdcalib' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


class _Calib:
    """What pandas' `register_dataframe_accessor` would add, without needing the class yet."""

    def __get__(self, frame: pd.DataFrame | None, owner: type) -> Any:
        accessor = import_module("pdcalib.accessor").CalibAccessor
        return accessor if frame is None else accessor(frame)


pd.DataFrame.calib = _Calib()
