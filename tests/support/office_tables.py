"""Random tables that hold more than a survey wants: other years, sums, nested areas, finer ages."""

import csv
import io
from itertools import pairwise, product

import layouts
import numpy as np
import pandas as pd

REGIONS, SEXES, OLDEST = ["North", "South", "West"], ["Female", "Male"], 40
SPELLINGS = [
    ("{0}-{2}", "{0}+", "{0}"),
    ("{0} to {2} years", "{0} years and over", "{0} years"),
    ("Y{0}-{2}", "Y_GE{0}", "Y{0}"),
    ("{0} to {1}", "{0} or older", "{0} to {1}"),
    ("[{0}, {1})", "[{0}, inf)", "[{0}, {1})"),
]


def spelt(spelling, low, high):
    return spelling[1 if high > OLDEST else 2 * (high == low + 1)].format(low, high, high - 1)


class OfficeTable:
    """`people` is (years, regions, sexes, single ages). `expected` is what the survey wants."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.years = [2023, 2022, 2024][: rng.integers(1, 4)]
        self.people = rng.integers(100, 9000, (len(self.years), 3, 2, OLDEST + 1))
        step = rng.choice([1, 5, 10])
        self.ages = list(pairwise([*range(0, OLDEST + 1, step), OLDEST + 1]))
        if step == 5 and rng.random() < 0.5:
            self.ages += [(30, OLDEST + 1), (0, 20)]
        self.spelling = SPELLINGS[rng.integers(len(SPELLINGS))]
        ends = [[0, 20, 30], [20, 30], [10, 20, 40], [18, 30]][rng.integers(4)]
        bands = list(pairwise([*ends, OLDEST + 1]))
        self.can_be_tiled = ends[0] % step == 0
        self.regions = REGIONS[: rng.integers(2, 4)]
        self.expected = {
            (region, sex, spelt(SPELLINGS[0], *band)): self.people[0, r, s, slice(*band)].sum()
            for (r, region), (s, sex), band in product(
                enumerate(self.regions), enumerate(SEXES), bands
            )
        }
        self.frame = pd.DataFrame(list(self.expected), columns=["region", "sex", "age"])

    def _cells(self):
        rng, sums = self.rng, self.rng.random(3) < 0.4
        regions = {name: [r] for r, name in enumerate(REGIONS)}
        regions |= {"Total": [0, 1, 2]} if sums[0] else {}
        regions |= {"North and South": [0, 1]} if rng.random() < 0.4 else {}
        sexes = {name: [s] for s, name in enumerate(SEXES)} | (
            {"Both sexes": [0, 1]} if sums[1] else {}
        )
        ages = {spelt(self.spelling, *own): range(*own) for own in self.ages}
        ages |= {"All ages": range(OLDEST + 1)} if sums[2] else {}
        years = {year: [y] for y, year in sorted(enumerate(self.years), key=lambda own: own[1])}
        axes = {"Year": years, "Region": regions, "Sex": sexes, "Age": ages}
        keys = list(product(*axes.values()))
        counts = [self.people[np.ix_(*map(dict.get, axes.values(), key))].sum() for key in keys]
        return pd.DataFrame(keys, columns=list(axes)).assign(Persons=counts)

    def written(self):
        """The rows of the file, and the options that say where things are."""
        rng, cells = self.rng, self._cells()
        order = list(map(str, rng.permutation(["Year", "Region", "Sex", "Age"])))
        across, down = order[: (cut := rng.integers(0, 3))], order[cut:]
        title = [["Table 3. The population"], []] * int(rng.integers(2))
        counts = cells.set_index([*down, *across]).Persons.to_dict()
        heads, sides = (list(product(*(cells[n].unique() for n in own))) for own in (across, down))
        body = [[*side, *(counts[side + head] for head in heads)] for side in sides]
        header = [[*[None] * len(down), *own] for own in zip(*heads, strict=True)]
        header = header or [[*down, "Persons"]]
        header[-1][: len(down)] = down
        if rng.random() < 0.5:
            layouts.blank_repeats(body, len(down) - 1)
            for row in header[:-1]:
                row[1:] = [None if own == left else own for left, own in pairwise(row)]
        place = {n: n for n in down} | {n: f"row {len(title) + r}" for r, n in enumerate(across, 1)}
        options = {"where": {place["Year"]: 2023}, "bands": "age", "drop_others": True}
        options["classes"] = {name.lower(): place[name] for name in ["Region", "Sex", "Age"]}
        return [*title, *header, *body, [], ["Source: invented"]], options


def as_csv(rows):
    csv.writer(file := io.StringIO()).writerows(rows)
    return io.StringIO(file.getvalue())
