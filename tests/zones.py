"""The zone case: every zone has all households of the ACS file as its candidates."""

import numpy as np
import pandas as pd

from pdcalib import Totals


def zone_case(folder, every=1):
    """Candidates, zone totals (persons last) and tract totals, for every `every`th tract."""
    housing = pd.read_csv(folder / "housing.csv.gz", usecols=range(9)).query("WGTP > 0")
    tracts = pd.read_csv(folder / "tracts.csv", index_col="TRACTGEOID")[::every]
    zones = pd.read_csv(folder / "zones.csv", index_col="TAZ")
    zones = zones[zones.TRACTGEOID.isin(tracts.index)]
    households = pd.DataFrame(
        {
            "size": housing.NP.clip(upper=4),
            "age": np.digitize(housing.AGEHOH, [24, 54, 64], right=True) + 1,
            "income": np.digitize(housing.HHINCADJ, [21297, 42593, 85185], right=True) + 1,
            "workers": housing.NWESR.clip(upper=3) + 1,
            "building": housing.HTYPE,
            "NP": housing.NP,
        }
    ).astype(np.int8)
    candidates = zones.TRACTGEOID.reset_index().merge(
        households.assign(WGTP=housing.WGTP), how="cross"
    )

    def table(frame, name):
        return frame.set_axis(pd.Index([1, 2, 3, 4], name=name), axis=1)

    prefixes = {"size": "HHSIZE", "age": "HHAGE", "income": "HHINC"}
    by_zone = [table(zones.filter(like=prefix), name) for name, prefix in prefixes.items()]
    by_tract = [
        table(tracts.iloc[:, :4], "workers"),
        table(tracts[["SF", "MF", "MH", "DUP"]], "building"),
    ]
    return candidates, [zones.HHBASE, *by_zone, Totals(zones.POPBASE, of="NP")], by_tract
