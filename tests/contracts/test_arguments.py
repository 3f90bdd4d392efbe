"""Every call works, or raises a pdcalib error that names the argument, for any value."""

import inspect
import io
import pickle
import random
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pandera.errors
import pytest
from calls import ALLOCATE, AREA_FIT, CALLS, FIT, survey

import pdcalib
from pdcalib import Book, InputError, Nonresponse, Question

WRONG = {
    "None": lambda: None,
    "True": lambda: True,
    "0": lambda: 0,
    "-1": lambda: -1,
    "2.5": lambda: 2.5,
    "400": lambda: 400,
    "nan": lambda: np.nan,
    "inf": lambda: np.inf,
    "NA": lambda: pd.NA,
    "empty text": lambda: "",
    "text": lambda: "False",
    "empty list": list,
    "nested list": lambda: [[]],
    "list": lambda: ["x", None],
    "pair": lambda: (1, 2),
    "set": lambda: {"x"},
    "empty dict": dict,
    "dict": lambda: {"x": [1]},
    "array": lambda: np.array([1.0, 2.0]),
    "Series": lambda: pd.Series(["a", "b"]),
    "frame": lambda: pd.DataFrame({"x": [1, 2]}),
    "function": lambda: len,
    "object": object,
}
# Paths are the business of the contract Files.
TRIALS = [
    (call, argument, wrong)
    for call in CALLS
    for argument in call.parameters
    if argument != call.path
    for wrong in WRONG
]
QUICK_TRIALS = 250
SURVEY = survey()
# Errors may call these arguments by other words: those for what they hold, or for the place in
# the call that takes the object.
ALSO_CALLED = {
    "Totals.x": "totals",
    "Means.x": "totals|Means",
    "Shares.x": "totals|Shares",
    "Factors.x": "totals",
    "Totals.of": "totals for",
    "Means.of": "totals for",
    "Factors.of": "totals for",
    "Collapse.classes": "Collapse",
    "Trim.upper": "Trim",
    "Question.column": "index",
    "Numeric.column": "index",
    "Grid.items": "index|Grid",
    "AnyOf.options": "index|AnyOf",
    "AnyOf.nets": "net",
    "labelled.labels": "label|code",
    "read_totals.file": "a path",
    "draw_weights.totals": "margins",
    "draw_undercount.within": "margins",
    "independence.index": "each way",
    "independence.columns": "each way",
    "adjust_table.rows": "'sex'",
    "screen_table.rows": "'sex'",
    "adjust_table.columns": "'tenure'",
    "screen_table.columns": "'tenure'",
}


def names(error, call, argument):
    other = ALSO_CALLED.get(f"{call.name.rpartition('.')[2]}.{argument}", argument)
    other = "primary sampling units" if argument == "psu" else other
    return re.search(rf"(?<!\w)({argument}|{other})(?!\w)", str(error), re.IGNORECASE)


def fault(call, argument, wrong, folder):
    """What is amiss when `argument` gets this wrong value, or None."""
    replaced = {argument: WRONG[wrong]()}
    if call.path:
        replaced[call.path] = folder / f"file{call.suffix}"
    try:
        with warnings.catch_warnings(action="ignore", category=pdcalib.CalibWarning):
            result = call.run(SURVEY, **replaced)
            if isinstance(result, pdcalib.PublicationTable):
                result.to_html()
    except pdcalib.InputError as error:
        if not names(error, call, argument):
            return f"{call} {argument} [{wrong}] is not named: {error}"
    except (pdcalib.CalibError, pandera.errors.SchemaError):
        # The latter is an exported schema's verdict on the frame.
        pass
    except OSError as error:
        # A file that is not there is the system's to report.
        return None if argument == "file" else f"{call} {argument} [{wrong}] {error!r}"
    except Exception as error:
        return f"{call} {argument} [{wrong}] {type(error).__name__}: {error}"
    return None


def test_some_wrong_values(tmp_path):
    trials = random.Random(0).sample(TRIALS, QUICK_TRIALS)
    faults = [told for trial in trials if (told := fault(*trial, tmp_path))]
    assert not faults, "\n".join(faults)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS, ids=str)
def test_every_wrong_value(call, tmp_path):
    trials = [trial for trial in TRIALS if trial[0] is call]
    faults = [told for trial in trials if (told := fault(*trial, tmp_path))]
    assert not faults, "\n".join(faults)


def bare(call):
    """The call without a frame or result behind it, which a faulty argument never gets to."""
    is_method = next(iter(inspect.signature(call.function).parameters), None) == "self"
    return lambda *values, **keywords: call.function(*[None] * is_method, *values, **keywords)


def as_written(call):
    name = call.name.replace("DaskCalibAccessor", "ddf.calib").replace("CalibAccessor", "df.calib")
    return name.removeprefix("datasets.")


@pytest.mark.parametrize("call", CALLS, ids=str)
def test_a_mistyped_keyword_names_the_call_and_the_nearest(call):
    for name in [*call.parameters, None]:
        typed = f"{name}{name[-1]}" if name else "zzz"
        if typed in call.parameters:
            continue
        with pytest.raises(InputError) as caught:
            bare(call)(**{typed: None})
        assert isinstance(caught.value, TypeError)
        assert str(caught.value).startswith(f"{as_written(call)} has no option {typed}=.")
        assert name is None or f"Did you mean {name}=?" in str(caught.value)


def test_every_flag_refuses_what_is_neither_true_nor_false():
    flags = [
        (call, name)
        for call in CALLS
        for name, parameter in inspect.signature(call.function).parameters.items()
        if str(parameter.annotation).startswith("bool")
    ]
    assert len(flags) > 50
    for call, name in flags:
        sound = call.arguments(SURVEY) | ({call.path: io.BytesIO()} if call.path else {})
        for wrong in ["False", "no", 2, np.nan, SURVEY["head"]]:
            with pytest.raises(InputError, match=f"^{name}=.*True or False"):
                bare(call)(**sound | {name: wrong})


@pytest.mark.parametrize(
    ("flag", "rows"), [(np.True_, 3), (1, 3), (1.0, 3), (np.False_, 2), (0, 2), (None, 2)]
)
def test_other_ways_to_write_a_flag(flag, rows):
    assert len(SURVEY.calib.crosstab("sex", margins=flag)) == rows


@pytest.mark.parametrize("normalize", [True, np.True_, False, np.False_, 0, np.int64(0), 1])
def test_normalize_tells_flags_from_axes(normalize):
    plain = normalize.item() if isinstance(normalize, np.generic) else normalize
    plain = plain if isinstance(plain, bool) else ["index", "columns"][plain]
    expected = pd.crosstab(SURVEY["sex"], SURVEY["tenure"], normalize=plain)
    assert np.allclose(SURVEY.calib.crosstab("sex", "tenure", normalize=normalize), expected)


def test_a_flag_whose_none_could_mean_either_refuses_it():
    with pytest.raises(InputError, match=r"weighted=None must be True or False. The weights go"):
        Nonresponse("responded", weighted=None)


def test_numbers_and_dates_serve_as_text():
    notes = pd.Series(["First", pd.Period("2024Q3")])
    table = SURVEY.calib.tabulate(Question("trust", name=1999), title=2024, notes=notes)
    page = Book([table], title=None, notes=(note for note in [1815])).to_html()
    assert all(word in page for word in ["1999", "2024", "First", "2024Q3", "1815", "Tables"])
    assert "None" not in page


@pytest.mark.parametrize(
    "seed", [7, np.int8(7), [7], np.array([7]), np.random.SeedSequence(7), np.random.PCG64(7)]
)
def test_whatever_seeds_numpy_is_a_seed(seed):
    assert pdcalib.datasets.poll(size=20, rng=seed).equals(pdcalib.datasets.poll(size=20, rng=7))


def test_the_most_decimals():
    assert "0" * 40 in str(SURVEY.calib.tabulate("sex", decimals=100))
    with pytest.raises(InputError, match="decimals=101 must be a whole number from 0 to 100"):
        SURVEY.calib.tabulate("sex", decimals=101)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda c: c.tabulate("sex", "area", "w"),
            r"tabulate takes 2 arguments by position \(index",
        ),
        (lambda c: c.tabulate("sex", index="area"), "tabulate got index= twice"),
        (lambda c: c.public_use(5), "public_use needs keep="),
    ],
)
def test_other_misfits_name_the_call(call, message):
    with pytest.raises(TypeError, match=f"^df.calib.{message}") as caught:
        call(SURVEY.calib)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), InputError)


@pytest.mark.parametrize(
    "option",
    [
        {"steps": [Nonresponse("responded")]},
        {"design": pdcalib.SampleDesign(psu="psu")},
        {"replicates": "jk1"},
    ],
)
def test_an_option_of_the_pandas_fit_says_so(option):
    lazy = dd.from_pandas(SURVEY, npartitions=2).calib
    with pytest.raises(InputError, match=r"cannot be used on Dask.*df.calib.fit on a pandas frame"):
        lazy.fit(**AREA_FIT, **option)
    for call, sound in [(SURVEY.calib.allocate, ALLOCATE), (SURVEY.calib.schema, FIT)]:
        with pytest.raises(InputError, match=r"an option of df.calib.fit on a pandas frame"):
            call(**sound, **option)
    fit = SURVEY.calib.fit(**FIT, **option)
    assert fit.weights.groupby(SURVEY["sex"]).sum().tolist() == pytest.approx([1000, 950])


def test_an_option_that_is_turned_off_may_be_shared_between_calls():
    spread = SURVEY.calib.allocate(**ALLOCATE, by=None, covariance=None)
    assert spread.weights.equals(SURVEY.calib.allocate(**ALLOCATE).weights)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tabulate", "design replicates strata psu single_psu"),
        ("compare", "weight household design replicates strata psu q level skipna"),
        ("validate", "weight household by household_totals"),
        ("schema", "weight household by household_totals"),
        ("draw_weights", "weight household by household_totals"),
        ("draw_undercount", "weight household by within whole"),
        ("allocate", "weight household household_totals"),
    ],
)
def test_tab_completes_the_main_options(method, options):
    assert set(options.split()) <= set(inspect.signature(getattr(SURVEY.calib, method)).parameters)


def test_a_warning_points_to_the_line_of_the_call():
    with pytest.warns(pdcalib.CalibWarning, match="negative") as caught:
        SURVEY.calib.rake([100, pdcalib.Means({"age": 19})], distance="linear")
    assert caught[0].filename == __file__


def test_a_checked_object_and_method_can_be_pickled():
    assert pickle.loads(pickle.dumps(Question("trust", sort=1))).sort is True
    assert pickle.loads(pickle.dumps(SURVEY.calib.rake))(192).sum() == pytest.approx(192)


def test_each_entry_of_a_list_is_checked():
    with pytest.raises(InputError, match=r"stats=\['se'\] is not one of 'mean', 'median', 'total'"):
        pdcalib.Numeric("age", stats=["se"])


def test_false_and_none_may_leave_an_option_out():
    assert SURVEY.calib.crosstab("sex", design=False).equals(SURVEY.calib.crosstab("sex"))
    step = pdcalib.Calibrate(1000, distance=None, solver=None, bounding=None, on_infeasible=None)
    assert SURVEY.calib.rake(steps=[step]).sum() == pytest.approx(1000)
