"""Weight a town's census so that person and household totals both hold."""

import pdcalib

town = pdcalib.datasets.town()
df = town.persons

fit = df.calib.fit(
    town.person_totals("tract", "sex", "age_group"),
    household="hh",
    household_totals=town.household_totals("tract", "tenure"),
    by="tract",
)
print(fit, end="\n\n")

df["weight"] = fit.weights
print(df[["hh", "role", "sex", "age", "tenure", "weight"]].head(8), end="\n\n")

persons = df.groupby("age_group", observed=True)["weight"].agg(counted="size", weighted="sum")
print(persons.assign(true=town.person_totals("age_group")).round(1))
