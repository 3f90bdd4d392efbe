"""From a sample as it came back from the field to a table whose errors know every step."""

import pdcalib
from pdcalib import Eligibility, Nonresponse, SampleDesign, Trim

town = pdcalib.datasets.town()
df = pdcalib.datasets.fielded(town)

fit = df.calib.fit(
    town.person_totals("sex", "age_group"),
    household="hh",
    design=SampleDesign(strata="tract", psu="hh", population="addresses"),
    steps=[
        Eligibility("resolved", cells="tract"),
        Nonresponse("responded", cells=["tract", "tenure"], min_count=30),
        Trim(upper=6.5),
    ],
)
print(fit.steps.round(2), end="\n\n")
print(df.calib.tabulate(["race", "age_group"], "tenure", weight=fit))
