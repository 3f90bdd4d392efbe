"""pdcalib against plain pandas and scipy, and against itself at ten times the size.

    python tests/benchmarks/speed.py [case ...]

Each case runs in a process of its own, so that its peak memory is its own.
"""

import io
import os
import sys
import tempfile
import warnings
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from measure import allocated_gb, in_turn, peak_gb, run_cases, seconds
from scipy.optimize import linprog

import pdcalib

sys.path.append(str(Path(__file__).parents[1] / "support"))
import workloads
from zones import zone_case

CLASSES = ["sex", "age", "race", "tenure"]


def show(name, ours, baseline=None, against=""):
    ratio = "" if baseline is None else f"{ours / baseline:8.2f} x {against} ({baseline:.3f} s)"
    print(f"{name:46}{ours:9.3f} s{peak_gb():7.2f} GB{ratio}", flush=True)


def show_growth(name, make, size, repeats=3):
    """`make(size)` builds the input and returns the call to time."""
    small, large = make(size), make(10 * size)
    before, after = in_turn(small, large, repeats)
    memory = allocated_gb(large) / allocated_gb(small)
    show(name, after, before, f"a tenth of it; memory {memory:.1f} x")


def census_call(blocks=5000, size=200, method="rake", **options):
    df, persons, households = workloads.census(blocks, size)
    df["tract"] = df.block // 20
    given = {"household": "hh", "household_totals": households, "by": "block"}
    return df, partial(getattr(df.calib, method), persons, **given | options)


def survey_call(households=100_000, **options):
    df, persons, regions, replicates = workloads.survey(households)
    given = {"totals": persons, "household": "hh", "household_totals": regions, "weight": "w"}
    fay = pdcalib.Replicates(replicates, "fay", rho=0.5)
    return partial(df.calib.fit, **given | options, replicates=fay)


def poll_call(rows=1_000_000):
    df, margins = workloads.poll(rows)
    return df, partial(df.calib.rake, margins)


def chain_call(rows=50_000):
    df, margins = workloads.chain(rows)
    steps = [pdcalib.Nonresponse("responded", cells=["region", "income"])]
    given = {"weight": "d", "design": pdcalib.SampleDesign(strata="stratum", psu="psu")}

    def call():
        fit = df.calib.fit(margins, **given, steps=steps, replicates="bootstrap", rng=0)
        return df.calib.estimate("y", stat="mean", weight=fit)

    return call


def census():
    df, call = census_call()
    show(
        "census()",
        *in_turn(call, lambda: df.groupby(["block", *CLASSES], observed=True).size()),
        "groupby",
    )


def saving():
    """Both write to a folder on disk. Only pdcalib waits until the disk has the file."""
    fit = survey_call()()
    table = fit.frame.join(fit.replicates.weights)
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "fit.pdcalib"), Path(folder, "fit.parquet")
        show(
            "save survey()",
            *in_turn(lambda: fit.save(ours), lambda: table.to_parquet(theirs)),
            "to_parquet",
        )
        fit = table = None
        times = in_turn(lambda: pdcalib.load(ours), lambda: pd.read_parquet(theirs))
        show("load survey()", *times, "read_parquet")
        print(
            f"Files of {ours.stat().st_size / 1e6:.0f} MB and {theirs.stat().st_size / 1e6:.0f} MB"
        )


def poll():
    df, call = poll_call()
    show(
        "poll()",
        *in_turn(call, lambda: df.groupby(list(df), observed=True).size()),
        "groupby",
    )
    show("poll(200)", seconds(poll_call(200)[1], 50))


def survey():
    show("survey(), 80 replicates", seconds(survey_call()))


def replicates():
    plain = survey_call()
    persons, weights = plain.keywords["totals"], plain().weights
    regions = plain.keywords["household_totals"]
    cases = {
        "soft totals": {"totals": pdcalib.Totals(persons, se=0.01 * persons)},
        "weight bounds": {"weight_bounds": tuple(weights.quantile([0.01, 0.99]))},
        "trim=": {"trim": (0.2, 0.95 * weights.max() / weights.mean())},
        "a repair": {
            "household_totals": [regions, 1.01 * regions.sum()],
            "on_infeasible": "relax",
        },
    }
    for name, options in cases.items():
        show(f"survey() with {name}", *in_turn(partial(plain, **options), plain, 3), "plain")


def chain():
    show("chain(), 200 replicates", seconds(chain_call()))
    show_growth("chain(), ten times the rows", chain_call, 50_000)


def infeasible():
    df, diagnose = census_call(2000, 50, "diagnose")
    totals, counts = diagnose.args[0], df.calib.composition(household="hh", classes=CLASSES)
    systems = [
        (
            np.vstack([np.ones(50), counts[50 * b : 50 * b + 50][own[b].index].T]),
            np.append(52.5, own),
        )
        for b, own in totals.groupby("block")
    ]

    def loop():
        return [linprog(np.zeros(50), A_eq=a, b_eq=b) for a, b in systems]

    show(
        "2,000 blocks of 50: statuses", *in_turn(lambda: diagnose().areas, loop, 2), "linprog loop"
    )
    for remedy in (
        "drop",
        "relax",
        pdcalib.Pool("tract", keep=1),
        pdcalib.Collapse({"age": workloads.AGES}),
        pdcalib.Borrow("tract"),
    ):
        call = partial(df.calib.fit, totals, **diagnose.keywords, on_infeasible=[remedy, "skip"])
        name = remedy if isinstance(remedy, str) else type(remedy).__name__
        show(
            f"2,000 blocks of 50: {name}",
            *in_turn(call, loop, 5 if isinstance(remedy, str) else 1),
            "linprog loop",
        )


def attempt(call):
    try:
        return call()
    except pdcalib.InfeasibleError as error:
        return str(error)


def national_call(blocks=5000, feasible=False, **options):
    df, totals, households = workloads.national(blocks, feasible)
    given = {"household": "hh", "household_totals": households, "by": "block"}
    return partial(attempt, partial(df.calib.fit, totals, **given | options))


def tax_call(rows=100_000, noise=0.03, **options):
    df, counts, amounts = workloads.tax(rows, noise)
    totals = [counts, *(pdcalib.Totals(sums, of=name) for name, sums in amounts)]
    return partial(
        attempt, partial(df.calib.fit, totals, **{"weight": "d", "bounds": (0.3, 3)} | options)
    )


def show_conflict(name, call, tenth, holding):
    """Each is long enough to run once. The fit with totals that hold runs before and after."""
    before, ours, small, after = (seconds(each, 1) for each in (holding, call, tenth, holding))
    show(name, ours, min(before, after), f"totals that hold; {ours / small:.1f} x a tenth of it")


def national():
    holding = national_call(feasible=True)
    for name, options in (("the error", {}), ("relax", {"on_infeasible": "relax"})):
        calls = national_call(**options), national_call(500, **options)
        show_conflict(f"national(): {name}", *calls, holding)


def tax():
    holding = tax_call(noise=0)
    cases = {"the error": {}, "the error, tight bounds": {"noise": 0, "bounds": (0.9, 1.1)}}
    for misses in ("absolute", "relative", "squared"):
        cases[f"Relax({misses!r})"] = {"on_infeasible": pdcalib.Relax(misses)}
    for name, options in cases.items():
        show_conflict(f"tax(): {name}", tax_call(**options), tax_call(10_000, **options), holding)
    fits, relax = [], partial(tax_call, on_infeasible="relax")
    whole = relax()
    show_conflict("tax(): relax", lambda: fits.append(whole()), relax(10_000), holding)
    print("  margins missed:", fits[0].controls.query("status != 'met'").margin.nunique())


def zones():
    if "PDCALIB_TEST_DATA" not in os.environ:
        return print("930 zones: skipped, because PDCALIB_TEST_DATA is not set")
    df, by_zone, by_tract = zone_case(Path(os.environ["PDCALIB_TEST_DATA"]) / "acs_oregon")
    call = partial(
        df.calib.fit, [*by_zone, *by_tract], weight="WGTP", by="TAZ", on_infeasible="relax"
    )
    return show("930 zones in 35 tracts: relax", seconds(call, 1))


def publishing():
    df, call = census_call()
    df["w"] = call()
    theirs = partial(pd.crosstab, [df.sex, df.age], df.tenure, df.w, aggfunc="sum")
    ours = partial(df.calib.crosstab, ["sex", "age"], "tenure", weight="w")
    show("crosstab, 2.7 million rows", *in_turn(ours, theirs), "pd.crosstab")
    draw = partial(df.calib.sample, frac=0.05, weight="w", household="hh", rng=0)
    show(
        "systematic 5% of a million households",
        *in_turn(draw, lambda: df.groupby("hh").size()),
        "groupby",
    )
    fit = census_call(500, method="fit")[1]()
    show("integer weights, 100,000 households", seconds(fit.integer_weights, 1))


def public_file():
    df, call = census_call(method="fit")
    given = {"frac": 0.05, "weight": call(), "household": "hh", "strata": "tract", "rng": 0}
    ours = partial(df.calib.public_use, **given, keep=CLASSES)
    show(
        "public file, 5% with 80 replicates",
        *in_turn(ours, partial(df.calib.sample, **given)),
        "sample",
    )
    margins = {"match": [("sex", "age"), "race", "tenure"], "census": True}
    for name, options in (("the fit's margins", {"match": True}), ("three margins", margins)):
        times = in_turn(partial(ours, **options), partial(df.calib.sample, **given))
        show(f"matched to {name}", *times, "sample")


def linked_tables():
    df, call = census_call(method="fit")
    fit, df["size"] = call(), df.groupby("hh").hh.transform("size")
    pairs = list(combinations([*CLASSES, "size"], 2))
    tables = [*pairs, *((["area", down], across) for down, across in pairs)]

    def make(areas):
        by_area = df.assign(area=df.block * areas // 5000)
        return partial(by_area.calib.crosstabs, tables, weight=fit, round_to=5)

    for areas in (10, 25):
        cells = sum(table.size for table in make(10 * areas)())
        show_growth(f"20 linked tables, {cells:,} cells", make, areas, 2)


def many_tables():
    def make(count):
        rng = np.random.default_rng(0)
        df = pd.DataFrame(rng.integers(0, 2, (100_000, count))).add_prefix("q")
        df["w"] = rng.uniform(1, 9, len(df))
        return partial(df.calib.crosstabs, list(df.columns[:count]), weight="w", round_to=5)

    show_growth("300 linked tables of 100,000 rows", make, 30)


def nets():
    def make(count):
        rng = np.random.default_rng(0)
        df = pd.DataFrame(rng.integers(0, [count, 2], (50_000, 2)), columns=["job", "sex"])
        question = pdcalib.Question("job", nets={"Half": df.job.unique()[: count // 2].tolist()})
        return partial(df.calib.tabulate, question, "sex")

    show_growth("a net of 5,000 answers", make, 1000)


def reference():
    def make(count):
        rng, rows = np.random.default_rng(0), 50 * count
        df, other = (pd.DataFrame({"kind": rng.integers(0, count, rows)}) for _ in range(2))
        df["y"], other["w"], other["psu"] = rng.normal(size=rows), 5.0, other.index // 20
        totals = other.calib.totals("kind", weight="w", design=pdcalib.SampleDesign(psu="psu"))
        return lambda: df.calib.estimate("y", stat="mean", weight=df.calib.fit(totals))

    show_growth("a fit and a mean, 2,000 reference totals", make, 200)


def domains():
    df, margins = workloads.poll()
    fit, rng = df.calib.fit(margins), np.random.default_rng(0)
    df["y"] = rng.lognormal(10, 1, len(df))

    def make(count, stat):
        own = df.assign(domain=rng.integers(0, count, len(df)))
        call = partial(own.calib.estimate, "y", stat=stat, by="domain", weight=fit)
        return call, lambda: own.groupby("domain").y.mean()

    for count, stat in ((10_000, "mean"), (100_000, "mean"), (100_000, "share")):
        show(
            f"{stat}s of {count:,} domains, a million rows",
            *in_turn(*make(count, stat), 5),
            "groupby",
        )


def files():
    rng, ages = np.random.default_rng(0), [*map(str, range(99)), "99+"]
    frames = {}
    for layout, areas, years in (("wide", 5000, [2023]), ("long", 500, [2022, 2023])):
        names = [f"Area {number}" for number in range(areas)]
        index = pd.MultiIndex.from_product(
            [years, names, ["F", "M"]], names=["year", "area", "sex"]
        )
        counts = pd.DataFrame(
            rng.integers(0, 90_000, (len(index), 100)), index, pd.Index(ages, name="age")
        )
        table = counts.reset_index() if layout == "wide" else counts.stack().reset_index(name="n")
        frames[layout] = table, pd.DataFrame({"area": names, "sex": [*"FM"] * (areas // 2)})
    for layout, (table, people) in frames.items():
        people["age"] = np.resize(["18-29", "30-64", "65+"], len(people))
        classes = {"area": "area", "sex": "sex", "age": "row 1" if layout == "wide" else "age"}
        given = {"where": {"year": 2023}, "bands": "age", "drop_others": True}
        text = table.to_csv(index=False).encode()
        table.to_excel(book := io.BytesIO(), index=False, engine="xlsxwriter")
        for name, content, peer, options in [
            ("CSV", text, partial(pd.read_csv, dtype=str), {"classes": classes}),
            ("CSV, guessed", text, partial(pd.read_csv, dtype=str), {}),
            (
                "workbook",
                book.getvalue(),
                partial(pd.read_excel, engine="openpyxl"),
                {"classes": classes},
            ),
        ]:

            def ours(content=content, people=people, options=options | given):
                with warnings.catch_warnings(action="ignore"):
                    return people.calib.read_totals(io.BytesIO(content), **options)

            def theirs(content=content, peer=peer):
                return peer(io.BytesIO(content))

            timed = in_turn(ours, theirs, 1 if name == "workbook" else 3)
            show(f"a million cells, {layout}: {name}", *timed, "pandas' reader")


def questionnaire():
    df, margins = workloads.questionnaire()
    questions, banner = list(df.filter(regex=r"^q\d")), [own.index.name for own in margins]

    def tables():
        given = {"weight": df.calib.fit(margins), "letters": True, "interval": "normal"}
        return [df.calib.tabulate(question, banner, **given) for question in questions]

    def crosstabs():
        return [pd.crosstab(df[question], df[by]) for question in questions for by in banner]

    show("200 tables with a fit and letters", *in_turn(tables, crosstabs, 3), "1,200 pd.crosstab")
    book = pdcalib.Book(tables())
    for name, write in {
        "HTML": book.to_html,
        "Excel": lambda: book.to_excel(io.BytesIO()),
        "Word": lambda: book.to_docx(io.BytesIO()),
    }.items():
        show(f"their book in {name}", *in_turn(write, crosstabs, 3), "1,200 pd.crosstab")


def tabulate():
    rng, rows = np.random.default_rng(0), 100_000
    questions, banner = [f"q{i}" for i in range(30)], [f"b{i}" for i in range(5)]
    sizes = dict.fromkeys(questions, 5) | dict(zip(banner, (2, 3, 4, 5, 6), strict=True))
    df = pd.DataFrame(
        {name: pd.Categorical(rng.integers(0, size, rows)) for name, size in sizes.items()}
    )
    df["w"] = rng.uniform(50, 150, rows)
    totals = [df.groupby(name, observed=True).w.sum() for name in banner]
    replicates = df.calib.replicates("bootstrap", weight="w", n=80, rng=0)
    fit = df.calib.fit(totals, weight="w")
    cases = {
        "plain weights": {"weight": "w"},
        "a fit": {"weight": fit},
        "a fit, rounded": {"weight": fit, "round_to": 0.01},
        "a fit, rounded counts": {"weight": fit, "stat": "total", "round_to": 100},
        "a fit, letters": {"weight": fit, "letters": True},
        "80 replicates": {"weight": df.calib.fit(totals, weight="w", replicates=replicates)},
    }

    def crosstabs():
        return [pd.crosstab(df[question], df[by]) for question in questions for by in banner]

    for name, options in cases.items():
        call = partial(df.calib.tabulate, questions, banner, **options)
        show(f"30 questions by 5: {name}", *in_turn(call, crosstabs, 2), "150 pd.crosstab")


def rounding():
    def make(rows, **options):
        return partial(
            pd.DataFrame(np.random.default_rng(0).uniform(0, 9, (rows, 19))).calib.round_table,
            **options,
        )

    show_growth("unbiased rounding, 5,000 x 19", partial(make, rng=0), 500)
    show_growth("closest rounding, 5,000 x 19", make, 500, 1)


def imputation():
    def make(blocks):
        df = pdcalib.datasets.district(blocks=blocks)
        df["type"] = df.type.where(df.mailed_back | (df.block % 10 < 3))
        terms = {
            "by_block": ["race", "tenure"],
            "by_response": ["race", "size"],
            "by_area_response": "tenure",
        }
        return partial(
            df.calib.impute_nonrespondents,
            "type",
            block="block",
            area="ara",
            responded="mailed_back",
            **terms,
        )

    show("imputation, 4,907 blocks", seconds(make(4907), 2))
    show_growth("imputation, 49,070 blocks", make, 4907, 2)


def growth():
    def linked(blocks):
        df, call = census_call(blocks)
        heads, w = df.drop_duplicates("hh"), call()
        df["odd"], df["third"] = df.hh % 2, df.hh % 3
        wider = [
            w[heads.index].groupby([df[c] for c in columns]).sum()
            for columns in (["tract", "odd"], ["third"])
        ]
        return partial(call, household_totals=[call.keywords["household_totals"], *wider])

    show_growth("census(), 5,000 blocks", lambda blocks: census_call(blocks)[1], 500)
    show_growth(
        "census(), 50,000 blocks",
        lambda blocks: census_call(blocks, on_infeasible="skip")[1],
        5000,
        2,
    )
    show_growth("poll(), 10 million rows", lambda rows: poll_call(rows)[1], 1_000_000)
    show_growth("survey(), 100,000 households", survey_call, 10_000)
    show_growth("census() with tract and file totals", linked, 500, 2)


def shapes():
    df, even = census_call()
    rng = np.random.default_rng(0)
    sizes = np.concatenate([[50_000, 3], np.geomspace(3, 50_000, 190).astype(int)])
    uneven = df.assign(
        block=np.searchsorted(np.cumsum(sizes), df.hh, "right").clip(max=len(sizes) - 1)
    )
    true = pd.Series(rng.uniform(0.9, 1.2, 1_000_000)[df.hh])
    totals = true.groupby([uneven[c] for c in ["block", *CLASSES]], observed=True).sum()
    call = partial(uneven.calib.rake, totals, household="hh", by="block")
    show("areas of 3 to 50,000 households", *in_turn(call, even, 3), "even blocks")
    wide = df[df.hh < 100_000].assign(kind=lambda df: rng.integers(0, 5000, len(df)))
    call = partial(wide.calib.rake, true[wide.index].groupby(wide.kind).sum(), household="hh")
    show("5,000 totals on 100,000 households", seconds(call, 3))


def cliffs():
    rng = np.random.default_rng(0)

    def call(margins, classes, rows):
        df = pd.DataFrame(rng.integers(0, classes, (rows, margins))).add_prefix("x")
        true = pd.Series(rng.uniform(0.9, 1.2, rows))
        return df, partial(df.calib.fit, [true.groupby(df[name]).sum() for name in df])

    show("176 margins", *in_turn(*(call(n, 4, 20_000)[1] for n in (176, 175)), 3), "175")
    df, wide = call(2, 5000, 200_000)
    fit, df = wide(), df.assign(y=rng.normal(size=len(df)), domain=df.index % 50)
    estimate = partial(df.calib.estimate, "y", by="domain", weight=fit)
    show("50 domains, after 2 margins of 5,000", *in_turn(estimate, wide, 3), "the fit")


def displays():
    df = pd.DataFrame({"block": np.arange(3_000_000) // 3, "x": np.arange(3_000_000) % 3 // 2})
    call = partial(df.calib.fit, df.groupby(["block", "x"]).size() * 1.1, by="block")
    fit = call()
    show("a million areas: fit", seconds(call, 1))
    show("a million areas: display", seconds(fit._repr_html_, 1))
    show("a million areas: summary", seconds(lambda: repr(fit.summary()), 1))
    totals = pd.Series(
        2.0, pd.MultiIndex.from_product([range(100_000), range(3)], names=["block", "x"])
    )
    show(
        "100,000 failing areas: the error",
        seconds(lambda: repr(df[:300_000].calib.diagnose(totals, by="block")), 1),
    )


CASES = [
    census,
    poll,
    survey,
    replicates,
    saving,
    chain,
    infeasible,
    national,
    tax,
    zones,
    publishing,
    public_file,
    linked_tables,
    many_tables,
    nets,
    reference,
    domains,
    tabulate,
    questionnaire,
    files,
    rounding,
    imputation,
    growth,
    shapes,
    cliffs,
    displays,
]

if __name__ == "__main__":
    run_cases(CASES)
