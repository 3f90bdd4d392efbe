"""Importing this module gives Dask DataFrames `.calib`."""

from pdcalib.errors import missing_extra

try:
    from dask.dataframe.extensions import register_dataframe_accessor
except ImportError as error:
    raise missing_extra("pdcalib.distributed", "Dask", "dask") from error

from pdcalib.distributed.accessor import DaskCalibAccessor
from pdcalib.distributed.calibration import DaskCalibration

register_dataframe_accessor("calib")(DaskCalibAccessor)

__all__ = ["DaskCalibAccessor", "DaskCalibration"]
