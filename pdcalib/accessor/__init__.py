"""The `.calib` methods of a pandas DataFrame, by topic: signatures and documentation."""

from pandas.api.extensions import register_dataframe_accessor

from pdcalib.accessor.adjustments import AdjustmentMethods
from pdcalib.accessor.calibration import CalibrationMethods
from pdcalib.accessor.estimates import EstimateMethods
from pdcalib.accessor.models import ModelMethods
from pdcalib.accessor.samples import SampleMethods
from pdcalib.accessor.tables import TableMethods
from pdcalib.accessor.totals import TotalsMethods
from pdcalib.accessor.validation import ValidationMethods


class CalibAccessor(
    CalibrationMethods,
    ValidationMethods,
    TotalsMethods,
    AdjustmentMethods,
    TableMethods,
    SampleMethods,
    EstimateMethods,
    ModelMethods,
):
    """`df.calib`, under a name that type checkers know: `CalibAccessor(df)`.

    Wherever a column is named, an aligned Series works too, and for keys a list of columns.
    No method changes the frame.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFM")})
    >>> pdcalib.CalibAccessor(df).rake({"sex": {"F": 50, "M": 40}}).round(1).tolist()
    [25.0, 25.0, 40.0]
    """


register_dataframe_accessor("calib")(CalibAccessor)
