"""The result of `glm`."""

from __future__ import annotations

import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.arrays import Floats
from pdcalib.columns.labels.value_labels import Headings, read_headings
from pdcalib.errors import InputError
from pdcalib.regression.table import FittedRegression, model_table
from pdcalib.tabulation.language.language import Language, LanguageChoice
from pdcalib.tabulation.tabulate.result import PublicationTable


@checked()
class Model:
    """The result of `df.calib.glm`. It prints as its table.

    Attributes
    ----------
    coefficients : DataFrame
        A row per coefficient, with `estimate`, `se`, `ci_low`, `ci_high` and `p`.
    covariance : DataFrame
        That of the coefficients.
    terms : DataFrame
        Wald's F test of each whole term: `statistic`, `df`, `df_denominator` and `p`.
    n : int
        The rows, or households, that were fitted.

    Examples
    --------
    >>> import pdcalib
    >>> model = pdcalib.datasets.town().persons.calib.glm("age ~ race", psu="hh")
    >>> model.terms[["df", "df_denominator"]]
           df  df_denominator
    term
    race  2.0          3977.0
    """

    def __init__(self, fitted: FittedRegression, covariance: Floats) -> None:
        self._fitted, figures, names = fitted, fitted.figures, pd.Index(fitted.names)
        columns = {"estimate": figures.estimate, "se": figures.se}
        columns |= {"ci_low": figures.low, "ci_high": figures.high, "p": fitted.p}
        self.coefficients = pd.DataFrame(columns, names.rename("coefficient"), copy=True)
        self.covariance = pd.DataFrame(covariance, names.rename("coefficient"), names)
        self.terms = fitted.tests.copy()
        self.n = int(figures.rows[0])

    def table(
        self,
        *,
        exp: bool = False,
        labels: Headings = None,
        decimals: int | None = None,
        title: str | None = None,
        language: LanguageChoice = "en",
        decimal: str | None = None,
        thousands: str | None = None,
    ) -> PublicationTable:
        """The coefficients as a table to publish, with their intervals and tests.

        Parameters
        ----------
        exp : bool
            Show odds ratios or rate ratios, which are the coefficients' exponentials.
        labels : dict, or pyreadstat's metadata, optional
            The text to print for a column or a term.
        decimals : int, optional
            By default each line has about three digits.
        title, language, decimal, thousands
            As in `tabulate`.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.town().persons
        >>> model = df.calib.glm("I(tenure == 'own') ~ sex", family="binomial", psu="hh")
        >>> model.table(exp=True).estimates.round(2)
        variable               Odds ratio
        level                         All
        variable  level
        Intercept Intercept          1.60
        sex       M                  1.04
        """
        if exp and self._fitted.family.ratio is None:
            raise InputError('exp=True gives odds or rate ratios, which family="gaussian" lacks.')
        wording = Language.read(language, decimal, thousands)
        return model_table(self._fitted, exp, read_headings(labels), decimals, title, wording)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def _repr_latex_(self) -> str:
        return self.table()._repr_latex_()
