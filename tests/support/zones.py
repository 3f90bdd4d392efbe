"""Small-area cases: Oregon's zones with exact totals, and Knox's block groups with soft ones."""

import numpy as np
import pandas as pd

from pdcalib import Totals


def zone_seed(folder, every=1):
    """Seed, zones, zone totals (persons last) and tract totals, for every `every`th tract."""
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

    def table(frame, name):
        return frame.set_axis(pd.Index([1, 2, 3, 4], name=name), axis=1)

    prefixes = {"size": "HHSIZE", "age": "HHAGE", "income": "HHINC"}
    by_zone = [table(zones.filter(like=prefix), name) for name, prefix in prefixes.items()]
    by_tract = [
        table(tracts.iloc[:, :4], "workers"),
        table(tracts[["SF", "MF", "MH", "DUP"]], "building"),
    ]
    by_zone = [zones.HHBASE, *by_zone, Totals(zones.POPBASE, of="NP")]
    return households.assign(WGTP=housing.WGTP), zones[["TRACTGEOID"]], by_zone, by_tract


def zone_case(folder, every=1):
    """The same, with every household as a candidate in every zone."""
    seed, zones, by_zone, by_tract = zone_seed(folder, every)
    return zones.reset_index().merge(seed, how="cross"), by_zone, by_tract


def knox_case(folder):
    """Seed, zones, and the soft totals of block groups and of tracts."""
    seed = pd.read_csv(folder / "households.csv.gz", index_col="SERIALNO")
    totals = []
    for name in ("block_groups", "tracts"):
        wide, se = (pd.read_csv(folder / f"{name}{end}.csv.gz", index_col=0) for end in ("", "_se"))
        totals.append(Totals(wide, of=list(wide), se=se))
    ids = totals[0].x.index
    return seed, pd.DataFrame({"tract": ids // 10}, ids), totals


class Region:
    """A small seed in two PUMAs, and zones whose totals come from known weights."""

    def __init__(self, seed, households=40, n_zones=8):
        rng = np.random.default_rng(seed)
        hh = np.repeat(np.arange(households), rng.integers(1, 4, households))
        self.seed = pd.DataFrame(
            {
                "hh": hh,
                "puma": np.array(["a", "b"])[hh % 2],
                "sex": rng.choice(["F", "M"], len(hh)),
                "age": rng.integers(0, 3, len(hh)),
                "tenure": np.array(["own", "rent"])[hh // 2 % 2],
                "income": rng.lognormal(10, 0.5, households).round()[hh],
                "d": rng.uniform(5, 30, households)[hh],
            }
        )
        tract = np.arange(n_zones) // 2
        index = pd.Index(100 + np.arange(n_zones), name="zone")
        self.zones = pd.DataFrame({"tract": tract, "puma": np.array(["a", "b"])[tract % 2]}, index)
        self.joined = self.zones.reset_index().merge(self.seed, on="puma")
        copies = rng.poisson(3, (n_zones, households)) + 1
        self.joined["true"] = copies[self.joined.zone - 100, self.joined.hh]
        self.heads = self.joined.drop_duplicates(["zone", "hh"])

    def persons(self, *columns):
        return self.joined.groupby(list(columns)).true.sum()

    def households(self, *columns):
        return self.heads.groupby(list(columns)).true.sum()

    def allocate(self, totals=None, **options):
        given = {"zones": self.zones, "match": "puma", "household": "hh", "weight": "d"}
        return self.seed.calib.allocate(totals, **given | options)

    def fit(self, totals=None, **options):
        """On the joined rows, with the base weights scaled to each zone's households."""
        scale = self.households("zone") / self.heads.groupby("zone").d.sum()
        base = self.joined.d * self.joined.zone.map(scale)
        given = {"household": ["zone", "hh"], "by": "zone", "weight": base}
        return self.joined.calib.fit(totals, **given | options)
