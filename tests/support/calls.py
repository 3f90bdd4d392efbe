"""The one list of public calls, which drives every test in tests/contracts/.

for call in CALLS:
    call.run(survey())              # with its sound arguments
    call.run(survey(), weight=-1)   # with one of them replaced
"""

import inspect
import io
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import pdcalib as pc
from pdcalib.distributed import DaskCalibAccessor
from pdcalib.distributed.allocation import DaskAllocation


def survey():
    """192 persons in 96 households, 48 PSUs and 4 strata; `w` is the households' base weight."""
    rng = np.random.default_rng(0)
    hh = np.arange(96)
    homes = pd.DataFrame({"hh": hh, "stratum": hh // 24, "psu": hh // 2, "population": 120})
    homes["state"] = "all"
    homes["area"] = np.where(hh < 48, "east", "west")
    homes["tenure"] = rng.choice(["own", "rent"], 96)
    homes["responded"] = rng.random(96) < 0.8
    homes["w"] = rng.uniform(8, 12, 96).round(2)
    df = homes.loc[np.repeat(hh, rng.permutation(hh % 3 + 1))].reset_index(drop=True)
    df["head"] = ~df["hh"].duplicated()
    df["sex"] = rng.choice(["F", "M"], 192)
    df["age"] = rng.integers(18, 90, 192)
    df["income"] = rng.normal(50, 10, 192).round(2)
    df["trust"], df["pride"] = rng.integers(1, 4, (2, 192))
    df["tea"], df["cocoa"] = rng.integers(0, 2, (2, 192))
    return df


SEX = {"sex": {"F": 1000, "M": 950}}
BY_AREA = pd.DataFrame({"area": ["east", "east", "west", "west"], "sex": list("FMFM")})
BY_AREA["total"] = [500, 480, 510, 460]
ZONES = pd.DataFrame({"area": ["east", "west"]}, pd.Index(["a", "b"], name="zone"))
BY_ZONE = pd.DataFrame({"own": [12, 9], "rent": [8, 11]}, ZONES.index).rename_axis(columns="tenure")
LABELS = {"trust": {1: "Low", 2: "Some", 3: "High"}}
FIT = {"totals": SEX, "weight": "w"}
AREA_FIT = {"totals": BY_AREA, "by": "area", "weight": "w"}
ALLOCATE = {"totals": BY_ZONE, "zones": ZONES, "match": "area", "household": "hh", "weight": "w"}
IMPUTE = {"type": "tenure", "block": "stratum", "responded": "responded"}
SIDES = {"rows": {"F": 60, "M": 40}, "columns": {"own": 70, "rent": 30}}
TABLE = {"index": "sex", "columns": "tenure", "weight": "w"}


@dataclass(frozen=True)
class Call:
    """A public call, and a quick way to make it.

    Attributes
    ----------
    name : its qualified name below `pdcalib`; a constructor has that of its class
    function : the function or class whose signature lists its arguments
    arguments : gives sound keyword arguments for a frame like `survey()`
    use : makes the call from such a frame and keyword arguments, and uses what it returns
    path, suffix : the argument that names a file to write, which is never among `arguments`
    """

    name: str
    function: Callable
    arguments: Callable[[pd.DataFrame], dict]
    use: Callable[[pd.DataFrame, dict], object]
    path: str | None = None
    suffix: str | None = None

    def run(self, df, /, **replaced):
        """The result on `df`. A call that has a `path` needs it here."""
        with dask.config.set(scheduler="synchronous"):
            return self.use(df, self.arguments(df) | replaced)

    @property
    def parameters(self):
        """The names of its public arguments, with those behind `**options`."""
        names = []
        for p in inspect.signature(self.function).parameters.values():
            if p.kind is p.VAR_KEYWORD:
                hint = eval(p.annotation, inspect.unwrap(self.function).__globals__)
                names += typing.get_args(hint)[0].__annotations__
            elif p.kind is not p.VAR_POSITIONAL and p.name != "self" and p.name[0] != "_":
                names.append(p.name)
        return names

    def __str__(self):
        return self.name


def _for_any_frame(arguments):
    return arguments if callable(arguments) else lambda df: dict(arguments)


def _as_it_is(result, df):
    return result


def method(cls, owner, name, arguments=(), then=_as_it_is, suffix=None):
    """A method of the `cls` that `owner(df)` makes; `then(result, df)` finishes the work."""

    def use(df, keywords):
        return then(getattr(owner(df), name)(**keywords), df)

    function, path = getattr(cls, name), "path" if suffix else None
    return Call(f"{cls.__name__}.{name}", function, _for_any_frame(arguments), use, path, suffix)


def function(name, arguments, then=_as_it_is):
    """A function or constructor; `then(result, df)` uses what it made."""
    made = reduce(getattr, name.split("."), pc)
    return Call(name, made, _for_any_frame(arguments), lambda df, k: then(made(**k), df))


def on_frame(name, arguments, then=_as_it_is, frame=lambda df: df):
    return method(pc.CalibAccessor, lambda df: frame(df).calib, name, arguments, then)


def on_dask(name, arguments, then=lambda lazy, df: lazy.compute()):
    return method(DaskCalibAccessor, _dask, name, arguments, then)


def _dask(df):
    return dd.from_pandas(df, npartitions=2, sort=False).calib


def _counts(df):
    return df.pivot_table("w", "sex", "tenure", "sum", observed=True)


def _addresses(df):
    """A row per household. Half the nonrespondents were followed up."""
    homes = df[df["head"].astype(bool)]
    resolved = homes["responded"].astype(bool) | (homes["hh"] % 2 == 0)
    return homes.assign(tenure=homes["tenure"].where(resolved))


def _fit(df):
    return df.calib.fit(**FIT)


def _saved(fit):
    fit.save(buffer := io.BytesIO())
    return buffer


def _release(df):
    return df.calib.public_use(**_SAMPLE | {"keep": ["sex"], "strata": "stratum", "replicates": 8})


def _allocation(df):
    return df.calib.allocate(**ALLOCATE)


def _dask_allocation(df):
    return _dask(df).allocate(**ALLOCATE)


def _table(df):
    return df.calib.tabulate(**TABLE)


def _book(df):
    return pc.Book([_table(df)])


def _imputation(df):
    return _addresses(df).calib.impute_nonrespondents(**IMPUTE)


def _varied_weights(df):
    return pd.DataFrame(
        {f"w{k}": df["w"] * np.where(df["psu"] % 4 == k, 1.3, 0.9) for k in range(4)}
    )


def _replicates(df):
    return pc.Replicates(_varied_weights(df))


def _mean(df, **sample):
    return df.calib.estimate("income", stat="mean", **{"weight": "w"} | sample)


def _as_margin(margin, df):
    return _mean(df, weight=df.calib.fit(margin, weight="w"))


def _as_step(step, df):
    return _mean(df, weight=df.calib.fit(**FIT, steps=[step]))


def _after_nonresponse(step, df):
    return _mean(df, weight=df.calib.fit(**FIT, steps=[pc.Nonresponse("responded"), step]))


def _as_remedy(remedy, df):
    return df.calib.fit(**AREA_FIT, on_infeasible=remedy)


def _as_question(question, df):
    return df.calib.tabulate(question, "sex", weight="w")


def _as_replicates(replicates, df):
    return _mean(df, replicates=replicates, interval="t")


def _computed(result, df):
    return dask.compute(result)[0]


def _lazy_areas(result, df):
    return _computed(result.areas, df)


def _closed(figure, df):
    from matplotlib import pyplot

    pyplot.close(figure)
    return figure


def _town(df):
    return pc.datasets.town(tracts=1, blocks_per_tract=2, block_size=20)


def _of_town(name, column):
    """A method of `Town`, whose columns go by position."""
    totals = getattr(pc.datasets.Town, name)
    return Call(f"Town.{name}", totals, lambda df: {}, lambda df, k: totals(_town(df), column, **k))


def _truth(df):
    return {"estimates": [_counts(df) + 1, _counts(df) - 2], "truth": _counts(df)}


_OFFICE = pd.DataFrame({"gender": ["F", "M"], "persons": [1000, 950]})
_UNDERCOUNT = {"within": 40, "whole": 60, "household": "hh", "weight": "w"}
_UNCERTAIN = pc.Totals(SEX, se=20)
_BY_SEX = {"values": "income", "stat": "mean", "by": "sex", "weight": "w"}
_GLM = {"formula": "income ~ age + tenure", "weight": "w"}
_DRAW = {"draws": 3, "rng": 0}
_SAMPLE = {"frac": 0.04, "weight": "w", "household": "hh", "strata": "area", "rng": 0}
_FILES = {"to_html": ".html", "to_excel": ".xlsx", "to_docx": ".docx"}

CALLS = [
    *[on_frame(name, FIT) for name in ["rake", "fit", "diagnose", "validate", "balance"]],
    on_frame("schema", FIT, lambda schema, df: schema.validate(df)),
    on_frame("allocate", ALLOCATE),
    on_frame("adjust_nonresponse", {"responded": "responded", "cells": "area", "weight": "w"}),
    on_frame("adjust_undercount", _UNDERCOUNT),
    on_frame("draw_undercount", _UNDERCOUNT | _DRAW | {"within": pc.Totals(40, se=4)}),
    on_frame("draw_weights", FIT | _DRAW | {"totals": _UNCERTAIN}),
    on_frame("principal_person", FIT | {"household": "hh", "principal": "head"}),
    on_frame("impute_nonrespondents", IMPUTE, frame=_addresses),
    on_frame("estimate", _BY_SEX),
    on_frame("compare", _BY_SEX),
    on_frame("covariance", _BY_SEX),
    on_frame("contrast", _BY_SEX | {"function": {"F": 1, "M": -1}}),
    on_frame("glm", _GLM),
    on_frame("independence", TABLE),
    on_frame("replicates", {"method": "jkn", "weight": "w", "strata": "stratum", "psu": "psu"}),
    on_frame("crosstab", TABLE),
    on_frame("crosstabs", {"tables": [("sex", "tenure"), ("sex", "area")], "weight": "w"}),
    on_frame("tabulate", TABLE),
    on_frame("describe", {"variables": ["income", "tenure"], "by": "sex", "weight": "w"}),
    on_frame("labelled", {"labels": LABELS}),
    on_frame("adjust_table", SIDES, frame=_counts),
    on_frame("screen_table", SIDES, frame=_counts),
    on_frame("round_table", {"base": 5, "rng": 0}, frame=_counts),
    on_frame("totals", {"classes": ["sex", "tenure"], "weight": "w"}),
    on_frame("template", {"classes": ["sex", "tenure"], "weight": "w"}),
    on_frame("read_totals", {"file": _OFFICE, "classes": {"sex": "gender"}, "values": "persons"}),
    on_frame("composition", {"household": "hh", "classes": "sex"}),
    on_frame("inverse_factor", {"weight": "w"}),
    on_frame("sample", _SAMPLE),
    on_frame("public_use", _SAMPLE | {"keep": ["sex"], "strata": "stratum", "replicates": 8}),
    on_dask("rake", AREA_FIT),
    on_dask("assign_weights", AREA_FIT),
    on_dask("fit", AREA_FIT, lambda fit, df: fit.weights.compute()),
    on_dask("diagnose", AREA_FIT, _lazy_areas),
    on_dask("allocate", ALLOCATE, _lazy_areas),
    on_dask("crosstab", TABLE, _computed),
    on_dask("sample", _SAMPLE),
    function("Totals", {"x": SEX}, _as_margin),
    function("Means", {"x": 53, "of": "age"}, _as_margin),
    function("Shares", {"x": {"sex": {"F": 0.52, "M": 0.48}}}, _as_margin),
    function("Factors", {"x": {"sex": {"F": 1.02, "M": 1.05}}}, _as_margin),
    function("Agree", {"survey": "area", "on": "sex"}, _as_margin),
    function("Eligibility", {"resolved": "responded", "cells": "area"}, _as_step),
    function("Nonresponse", {"responded": "responded", "cells": "area"}, _as_step),
    function("Subsample", {"selected": "responded", "strata": "area"}, _as_step),
    function("Trim", {"upper": 11.5}, _as_step),
    function("Calibrate", {"totals": {"tenure": {"own": 1000, "rent": 950}}}, _after_nonresponse),
    function("Borrow", {"within": "state"}, _as_remedy),
    function("Pool", {"within": "state"}, _as_remedy),
    function("Collapse", {"classes": {"sex": ["F", "M"]}}, _as_remedy),
    function("Relax", {"misses": "relative"}, _as_remedy),
    function("Question", {"column": "trust"}, _as_question),
    function("Grid", {"items": ["trust", "pride"]}, _as_question),
    function("Numeric", {"column": "income"}, _as_question),
    function("AnyOf", {"options": ["tea", "cocoa"], "yes": 1}, _as_question),
    function("Suppress", {"min_n": 5}, lambda rule, df: df.calib.tabulate(**TABLE, suppress=rule)),
    function(
        "SampleDesign",
        {"strata": "stratum", "psu": "psu", "population": "population"},
        lambda design, df: _mean(df, design=design),
    ),
    function("Replicates", lambda df: {"frame": _varied_weights(df)}, _as_replicates),
    function(
        "WeightDraws",
        lambda df: {"frame": _varied_weights(df)},
        lambda draws, df: _mean(df, weight=draws),
    ),
    function("Book", lambda df: {"tables": [_table(df)]}, lambda book, df: book.to_html()),
    function("imputation_errors", _truth),
    function(
        "microdata_schema",
        {"household": "hh", "weight": "w", "classes": ["sex"]},
        lambda schema, df: schema.validate(df),
    ),
    function("totals_schema", {"classes": ["area", "sex"]}, lambda s, df: s.validate(BY_AREA)),
    function("datasets.town", {"tracts": 1, "blocks_per_tract": 2, "block_size": 20}),
    function("datasets.district", {"blocks": 10, "areas": 2}),
    function("datasets.poll", {"size": 50}),
    function("datasets.fielded", lambda df: {"town": _town(df), "households": 10}),
    _of_town("person_totals", "sex"),
    _of_town("household_totals", "tenure"),
    method(pc.Calibration, _fit, "integer_weights", {"rng": 0}),
    method(pc.Calibration, _fit, "summary"),
    method(pc.Calibration, _fit, "plot", then=_closed),
    method(pc.Calibration, _fit, "to_html", suffix=".html"),
    method(pc.Calibration, _fit, "save", suffix=".pdcalib"),
    method(pc.Calibration, _fit, "export", {"keep": ["sex"]}, suffix=".csv"),
    method(pc.Calibration, _fit, "setup", {"program": "r"}),
    function("load", lambda df: {"path": _saved(_fit(df))}, lambda fit, df: _mean(df, weight=fit)),
    method(pc.PublicUseFile, _release, "export", suffix=".csv"),
    method(pc.PublicUseFile, _release, "setup", {"program": "r"}),
    method(pc.Allocation, _allocation, "estimate", {"values": "income", "stat": "mean"}),
    method(pc.Allocation, _allocation, "synthesize", {"rng": 0}),
    method(pc.Allocation, _allocation, "summary"),
    method(pc.Allocation, _allocation, "plot", then=_closed),
    method(pc.Allocation, _allocation, "to_html", suffix=".html"),
    method(DaskAllocation, _dask_allocation, "synthesize", {"rng": 0}, _computed),
    method(pc.Model, lambda df: df.calib.glm(**_GLM), "table"),
    method(pc.Balance, lambda df: df.calib.balance(**FIT), "plot", then=_closed),
    method(pc.Imputation, _imputation, "draw", {"rng": 0}),
    method(pc.Replicates, _replicates, "apply", {"step": lambda w: w * 1.0}, _as_replicates),
    *[method(pc.PublicationTable, _table, name, suffix=end) for name, end in _FILES.items()],
    method(pc.PublicationTable, _table, "to_markdown", suffix=".md"),
    method(pc.PublicationTable, _table, "to_latex", suffix=".tex"),
    method(pc.PublicationTable, _table, "to_frame"),
    method(pc.PublicationTable, _table, "plot", then=_closed),
    *[method(pc.Book, _book, name, suffix=end) for name, end in _FILES.items()],
]
