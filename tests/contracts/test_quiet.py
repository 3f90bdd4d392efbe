"""Ordinary work brings no warning, but for those that are listed here as deserved."""

import warnings
from dataclasses import dataclass, field

import pandas as pd
import pytest
from calls import CALLS
from comparing import case, numbered_survey

import pdcalib as pc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("call", [case(call) for call in CALLS])
def test_sound_arguments_bring_no_warning(call, tmp_path):
    file = {call.path: tmp_path / f"file{call.suffix}"} if call.path else {}
    call.run(numbered_survey(), **file)


@dataclass
class Survey:
    """A real file, how it was sampled, an amount, and two columns of classes."""

    df: pd.DataFrame
    sample: dict
    amount: str
    side: str
    top: str
    options: dict = field(default_factory=dict)


def read(data, name, **options):
    return pd.read_csv(data / f"{name}.csv.gz", **options).copy()


def listed_totals(data, name):
    totals = read(data, f"jobs/{name}_totals").set_index("level")
    return {variable: rows["total"].to_dict() for variable, rows in totals.groupby("variable")}


def oregon(data):
    df = read(data, "acs_oregon/housing")
    sample = {"weight": "WGTP", "replicates": pc.Replicates(df.filter(regex=r"WGTP\d"))}
    return Survey(df, sample, "HINCP", "TEN", "HTYPE")


def oregon_raked(data):
    homes = read(data, "acs_oregon/housing", usecols=["SERIALNO", "TEN", "WGTP"])
    df = read(data, "acs_oregon/persons").merge(homes)
    df["age"] = pd.cut(df["AGEP"], [-1, 14, 29, 44, 64, 200])
    totals = df.groupby(["SEX", "age"], observed=True)["PWGTP"].sum()
    fit = df.calib.fit(totals, household="SERIALNO", weight="WGTP")
    return Survey(df, {"weight": fit}, "AGEP", "MAR", "SEX")


def washington(data):
    df = read(data, "acs_washington/housing").query("TEN > 0")
    sample = {"weight": "WGTP", "replicates": pc.Replicates(df.filter(regex=r"wgtp\d"))}
    return Survey(df.assign(large=df["NP"] > 2), sample, "HINCP", "TEN", "large")


def expenditure(data):
    df = read(data, "ce_2014q2/interview", na_values=".")
    halves = pc.Replicates(df.filter(like="WTREP").fillna(0), "brr")
    return Survey(df, {"weight": "FINLWT21", "replicates": halves}, "FINCBTXM", "REGION", "SEX_REF")


def school_clusters(data):
    design = pc.SampleDesign(psu="dnum", population="fpc")
    return Survey(
        read(data, "jobs/apiclus1"), {"weight": "pw", "design": design}, "api00", "stype", "awards"
    )


def school_strata(data):
    design = pc.SampleDesign(strata="stype", population="fpc")
    return Survey(read(data, "jobs/apistrat"), {"design": design}, "api00", "awards", "stype")


def nhanes(data):
    sample = {"weight": "WTMEC2YR", "design": pc.SampleDesign(strata="SDMVSTRA", psu="SDMVPSU")}
    df = read(data, "jobs/nhanes")
    return Survey(df, sample, "HI_CHOL", "race", "RIAGENDR", {"skipna": True})


def eusilc(data):
    sample = {"weight": "weight", "strata": "region", "psu": "household"}
    return Survey(read(data, "jobs/eusilc"), sample, "income", "region", "sex")


def nwtco(data):
    df = read(data, "jobs/nwtco")
    steps = [pc.Subsample("phase2", strata="relapsed"), pc.Calibrate(classes=["stage", "instit"])]
    return Survey(df, {"weight": df.calib.fit(steps=steps)}, "unfavourable", "stage", "instit")


def nhis(data):
    df = read(data, "jobs/nhis")
    step = pc.Nonresponse("resp", predictors=["age", "hisp", "race", "parents_r", "educ_r"])
    design = pc.SampleDesign(strata="stratum", psu="psu")
    fit = df.calib.fit(weight="svywt", design=design, steps=[step])
    return Survey(df, {"weight": fit}, "age", "educ_r", "sex")


def smho(data):
    frame = read(data, "jobs/smho").assign(large=lambda df: df["BEDS"] > 50)
    df = frame.query("sampled == 1")
    totals = [len(frame), pc.Totals(frame["SEENCNT"].sum(), of="SEENCNT")]
    fit = df.calib.fit(totals, weight="base_weight", distance="linear")
    return Survey(df, {"weight": fit}, "EXPTOTAL", "hosp_type", "large")


def involvement(data):
    df = read(data, "jobs/involvement")
    steps = [
        pc.Eligibility(df["status"] != "unknown", cells="race"),
        pc.Nonresponse(
            df["status"] == "respondent", cells=["sex", "email"], among=df["status"] != "ineligible"
        ),
    ]
    fit = df.calib.fit(listed_totals(data, "involvement"), weight="base_weight", steps=steps)
    return Survey(df, {"weight": fit}, "agrees", "race", "sex", {"skipna": True})


def vaccination(data):
    df = read(data, "jobs/vaccination")
    steps = [pc.Nonresponse("responded", cells=["race", "educ"])]
    fit = df.calib.fit(listed_totals(data, "vaccination"), weight="base_weight", steps=steps)
    return Survey(df, {"weight": fit}, "vaccinated", "race", "sex")


def ordinary_work(s):
    calib, sample = s.df.calib, s.sample
    classes = s.df[s.side].astype("category")
    amount = {"values": s.amount, **sample, **s.options}
    return {
        "total": lambda: calib.estimate(**amount),
        "means": lambda: calib.estimate(stat="mean", by=s.top, **amount),
        "median": lambda: calib.estimate(stat="median", **amount),
        "shares": lambda: calib.estimate(classes, stat="share", by=s.top, **sample),
        "compare": lambda: calib.compare(stat="mean", by=s.top, **amount),
        "covariance": lambda: calib.covariance(stat="mean", by=s.top, **amount),
        "contrast": lambda: calib.contrast(
            lambda e: e.iloc[0] / e.mean(), stat="mean", by=s.top, **amount
        ),
        "glm": lambda: calib.glm(f"{s.amount} ~ C({s.top})", **sample, skipna=True),
        "independence": lambda: calib.independence(s.side, s.top, **sample, skipna=True),
        "crosstab": lambda: calib.crosstab(s.side, s.top, **sample, se=True),
        "table": lambda: calib.tabulate(s.side, s.top, **sample),
    }


SURVEYS = [
    oregon,
    oregon_raked,
    washington,
    expenditure,
    school_clusters,
    school_strata,
    nhanes,
    eusilc,
    nwtco,
    nhis,
    smho,
    involvement,
    vaccination,
]
# Without a SampleDesign, `estimate` gives normal intervals, and those of rare classes go below 0.
OUTSIDE_0_TO_1 = "Normal intervals of shares reach outside 0 to 1"
DESERVED = {(rare, "shares"): OUTSIDE_0_TO_1 for rare in [oregon, expenditure, smho, involvement]}
# Its 80 rows have uneven weights, and fill eight cells.
DESERVED[smho, "independence"] = "Over a fifth of the cells"


@pytest.mark.parametrize("prepare", SURVEYS)
def test_real_surveys_bring_no_needless_warning(prepare, data):
    needless = []
    for task, work in ordinary_work(prepare(data)).items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            returned = work()
        if deserved := DESERVED.get((prepare, task)):
            assert str(caught.pop().message).startswith(deserved)
            assert task != "shares" or (returned["ci_low"] <= 0).any()
        needless += [f"{task}: {warning.message}" for warning in caught]
    assert not needless, "\n".join(needless)
