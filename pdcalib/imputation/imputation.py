"""Fitting the model to an address list, and the result."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pdcalib.arguments.calls import checked
from pdcalib.arrays import Floats, Seed
from pdcalib.columns.numerals import is_number
from pdcalib.columns.reader import Reader
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, number
from pdcalib.imputation import donors
from pdcalib.imputation.addresses import Addresses, read_addresses, type_features
from pdcalib.imputation.model import Places, Terms
from pdcalib.imputation.prediction import predict
from pdcalib.report.display import Card


@checked()
class Imputation:
    """The result of `df.calib.impute_nonrespondents`.

    Examples
    --------
    >>> import pdcalib
    >>> df = pdcalib.datasets.district(blocks=30, areas=2)
    >>> df["type"] = df["type"].where(df["mailed_back"] | (df["block"] % 3 == 0))
    >>> imputation = df.calib.impute_nonrespondents("type", block="block", responded="mailed_back")
    >>> imputation.probabilities.iloc[:2, :3].round(2)
    type   a own 1-2  a own 3-4  a own 5+
    block
    1           0.25       0.13      0.04
    2           0.25       0.13      0.04
    """

    def __init__(self, addresses: Addresses, probabilities: Floats, facts: dict[str, str]) -> None:
        self._addresses, self._probabilities, self._facts = addresses, probabilities, facts
        self._unresolved = addresses.unresolved()
        self._open = np.flatnonzero(self._unresolved)

    def _frame(self, values: Floats) -> pd.DataFrame:
        blocks = self._addresses.blocks[self._open]
        return pd.DataFrame(values[self._open], blocks, self._addresses.types)

    @property
    def _expected(self) -> Floats:
        return self._probabilities * self._unresolved[:, None]

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """Blocks × types: the chance of each type, for blocks with unresolved addresses."""
        return self._frame(self._probabilities)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Blocks × types: the expected counts, which sum to each block's unresolved addresses."""
        return self._frame(self._expected)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Blocks × types, for every block: resolved addresses plus the expected counts."""
        totals = self._addresses.observed().sum(axis=1) + self._expected
        return pd.DataFrame(totals, self._addresses.blocks, self._addresses.types)

    def draw(
        self,
        *,
        rng: Seed = None,
        persons: pd.DataFrame | None = None,
        address: Columns | None = None,
    ) -> pd.DataFrame:
        """Round the counts without bias, and fill each unresolved address from a donor.

        Every block and type, and every area and type, is within 1 of its expected count. The
        donor has the drawn type, and comes from the same block, else the same area, else the
        nearest area in label order.

        Parameters
        ----------
        rng : seed or Generator, optional
            The same seed gives the same result.
        persons : DataFrame, optional
            A row per person at the resolved addresses.
        address : column or list of columns
            With `persons`, the id of an address in both frames.

        Returns
        -------
        DataFrame
            The completed addresses or, with `persons`, the completed person roster. Both gain
            `imputed` and `donor`, which is the donor's index label or address id.

        Examples
        --------
        >>> import pdcalib
        >>> df = pdcalib.datasets.district(blocks=30, areas=2)
        >>> df["type"] = df["type"].where(df["mailed_back"] | (df["block"] % 3 == 0))
        >>> imputation = df.calib.impute_nonrespondents(
        ...     "type", block="block", responded="mailed_back"
        ... )
        >>> completed = imputation.draw(rng=0)
        >>> int(completed["imputed"].sum()), int(completed["type"].isna().sum())
        (160, 0)
        """
        if (persons is None) != (address is None):
            raise InputError("persons= and address= go together.")
        generator = np.random.default_rng(rng)
        donor = donors.draw_donors(self._addresses, self._expected[self._open], generator)
        if persons is None:
            return donors.completed_addresses(self._addresses, donor)
        return donors.completed_persons(self._addresses, donor, persons, address)

    def _card(self) -> Card:
        addresses = self._addresses
        title = f"Imputation of {self._unresolved.sum():,} of {len(addresses.type):,} addresses"
        facts = {
            "Blocks": f"{len(self._open):,} of {len(addresses.blocks):,} have unresolved addresses",
            "Types": f"{len(addresses.types):,}",
        }
        return Card(title, facts | self._facts, [])

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


@dataclass(frozen=True, kw_only=True)
class ImputationArguments:
    type: Column
    block: Columns
    responded: Column
    area: Columns | None
    cluster: Columns | None
    overall: Columns | None
    by_block: Columns | None
    by_response: Columns | None
    by_area_response: Columns | None
    by_cluster_response: Columns | None
    prior_variance: float | Literal["auto"]

    def __post_init__(self) -> None:
        variance = self.prior_variance
        if variance != "auto" and not (is_number(variance) and 0 < variance < np.inf):
            raise InputError(
                f'prior_variance={variance!r} must be a positive, finite number, or "auto".'
            )


def impute_nonrespondents(frame: pd.DataFrame, arguments: ImputationArguments) -> Imputation:
    reader = Reader(frame)
    interactions = {term.name: getattr(arguments, term.name) for term in fields(Terms)}
    if arguments.area is None and reader.listed(arguments.by_area_response):
        raise InputError("by_area_response= needs area=.")
    if bool(reader.listed(arguments.cluster)) != bool(reader.listed(arguments.by_cluster_response)):
        raise InputError("cluster= and by_cluster_response= go together.")
    for option, spec in interactions.items():
        for column in reader.listed(spec):
            reader.series(column, option)
    covariates = [column for spec in interactions.values() for column in reader.listed(spec)]
    where = arguments.block, arguments.area, arguments.cluster
    addresses = read_addresses(reader, arguments.type, *where, arguments.responded, covariates)
    features = [type_features(reader, addresses, spec, role) for role, spec in interactions.items()]
    reader.check()
    terms = Terms(*features).hierarchical()
    variance = None if arguments.prior_variance == "auto" else arguments.prior_variance
    places = Places(addresses.area_of_block, addresses.cluster_of_block)
    prediction = predict(addresses.observed(), places, addresses.unresolved(), terms, variance)
    facts = {}
    for role, spec in interactions.items():
        if names := [str(reader.series(column, role).name) for column in reader.listed(spec)]:
            facts[role.replace("_", " ").capitalize()] = " × ".join(names)
    estimated = " (estimated)" * (variance is None and terms.by_block is not None)
    prior = f"prior variance {number(prediction.variance)}{estimated}"
    facts["Fit"] = f"{prediction.steps} Newton steps, {prior}"
    return Imputation(addresses, prediction.probabilities, facts)
