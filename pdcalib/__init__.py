"""Survey and census weighting for pandas. Importing it gives every DataFrame `.calib`."""

from pdcalib import datasets
from pdcalib.accessor import CalibAccessor
from pdcalib.allocation.allocation import Allocation
from pdcalib.columns.schemas import microdata_schema, totals_schema
from pdcalib.design.sample_design import SampleDesign
from pdcalib.diagnosis.diagnosis import Diagnosis
from pdcalib.errors import CalibError, CalibWarning, ConvergenceError, InfeasibleError, InputError
from pdcalib.estimation.balance import Balance
from pdcalib.fitting.remedies.choices import Borrow, Collapse, Pool, Relax
from pdcalib.fitting.steps.calibrating import Calibrate
from pdcalib.fitting.steps.nonresponse import Eligibility, Nonresponse
from pdcalib.fitting.steps.subsample import Subsample
from pdcalib.fitting.steps.trim import Trim
from pdcalib.imputation.imputation import Imputation
from pdcalib.imputation.measures import imputation_errors
from pdcalib.margins.kinds import Agree, Factors, Means, Shares, Totals
from pdcalib.public_use.file import PublicUseFile
from pdcalib.regression.model import Model
from pdcalib.report.summary import Summary
from pdcalib.results.calibration import Calibration
from pdcalib.results.weight_draws import WeightDraws
from pdcalib.tabulation.book.book import Book
from pdcalib.tabulation.questions.kinds import AnyOf, Grid, Numeric, Question
from pdcalib.tabulation.tabulate.result import PublicationTable
from pdcalib.tabulation.tabulate.suppression import Suppress
from pdcalib.variance.replication.replicates import Replicates
from pdcalib.version import VERSION
from pdcalib.weighting.loading import load
from pdcalib.weighting.tables import Screening

__version__ = VERSION

__all__ = [
    "Agree",
    "Allocation",
    "AnyOf",
    "Balance",
    "Book",
    "Borrow",
    "CalibAccessor",
    "CalibError",
    "CalibWarning",
    "Calibrate",
    "Calibration",
    "Collapse",
    "ConvergenceError",
    "Diagnosis",
    "Eligibility",
    "Factors",
    "Grid",
    "Imputation",
    "InfeasibleError",
    "InputError",
    "Means",
    "Model",
    "Nonresponse",
    "Numeric",
    "Pool",
    "PublicUseFile",
    "PublicationTable",
    "Question",
    "Relax",
    "Replicates",
    "SampleDesign",
    "Screening",
    "Shares",
    "Subsample",
    "Summary",
    "Suppress",
    "Totals",
    "Trim",
    "WeightDraws",
    "datasets",
    "imputation_errors",
    "load",
    "microdata_schema",
    "totals_schema",
]
