"""What leaves with a public file: sets of weights, labels, the codebook and the setup lines."""

import io
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest

import pdcalib
from pdcalib import CalibWarning, InputError, SampleDesign, Totals

TOWN = pdcalib.datasets.town(tracts=12, blocks_per_tract=10, block_size=40)
DF = TOWN.persons.assign(key=lambda df: np.random.default_rng(0).random(len(df)))


@pytest.fixture(scope="module")
def draws():
    totals = TOWN.person_totals("tract", "sex", "age_group")
    uncertain = Totals(totals, se=0.03 * totals)
    return DF.calib.draw_weights(uncertain, household="hh", by="tract", draws=5, rng=0)


def with_sets(draws, **options):
    given = {"frac": 0.2, "household": "hh", "keep": ["sex", "age_group", "key"], "rng": 0}
    return DF.calib.public_use(weight=draws, census=True, **given | options)


def test_each_set_gives_the_totals_of_its_draw_and_hides_the_areas(draws):
    file = with_sets(draws)
    data, source = file.data, DF.join(draws.weights).set_index("key").loc[file.data.key]
    sets, exact = data.filter(regex=r"^weight\d"), source.filter(like="draw")
    assert list(sets) == [f"weight{number}" for number in range(1, 6)]
    np.testing.assert_allclose(sets.mean(axis=1), data.weight)
    exact = exact.div(exact.mean(axis=1), axis=0).to_numpy() * data.weight.to_numpy()[:, None]
    cells = [data.sex, data.age_group]
    expected = pd.DataFrame(exact).groupby(cells, observed=True).sum()
    np.testing.assert_allclose(sets.groupby(cells, observed=True).sum(), expected, 1e-8)

    def neighbours_share_a_tract(weights):
        homes = ~data.hh.duplicated().to_numpy()
        factors = (np.asarray(weights) / data.weight.to_numpy()[:, None])[homes]
        apart = ((factors[:, None] - factors) ** 2).sum(axis=2) + np.eye(homes.sum())
        tract = source.tract.to_numpy()[homes]
        return np.mean(tract[apart.argmin(axis=1)] == tract)

    assert neighbours_share_a_tract(sets) < 2 / 12 < 0.7 < neighbours_share_a_tract(exact)
    assert "sets of weights" in set(file.risk.column)


def test_the_rule_in_the_codebook_gives_the_producers_error_of_a_matched_total(draws):
    file = with_sets(draws, match=["age_group"])
    assert "U + (1 + 1/5) B" in file.codebook.description["weight"]
    assert "Rubin" in file.setup("sas")
    totals = (
        file.data.filter(regex="^weight|^rep").groupby(file.data.age_group, observed=True).sum()
    )
    within = (totals.filter(like="rep").sub(totals.weight, axis=0) ** 2).sum(axis=1) / 20
    between = totals.filter(regex=r"weight\d").var(axis=1)
    expected = DF.calib.estimate(by="age_group", weight=draws, census=True)
    np.testing.assert_allclose(totals.weight, expected.estimate, 1e-8)
    np.testing.assert_allclose(np.sqrt(within + 1.2 * between), expected.se, 1e-5)


def test_sets_of_a_whole_survey_with_nothing_hidden_stay(draws):
    plain = pdcalib.WeightDraws(draws.weights.copy())
    data = with_sets(plain, frac=None, hidden=[]).data
    expected = draws.weights.set_axis(DF.key).loc[data.key]
    np.testing.assert_allclose(data.filter(regex=r"^weight\d"), expected)
    with pytest.raises(InputError, match="'weight2', which is the name"):
        with_sets(plain, keep=[DF.sex.rename("weight2")])


@pytest.mark.parametrize("replicates", [80, None])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "sav"])
def test_the_lines_for_python_give_the_files_errors(suffix, replicates, tmp_path):
    options = {"household": "hh", "keep": ["sex", "income"], "replicates": replicates, "rng": 0}
    file = DF.calib.public_use(frac=0.1, match="sex", **options)
    file.export(path := tmp_path / f"pums.{suffix}")
    read = {"dta": pd.read_stata, "sav": pd.read_spss}.get(suffix) or getattr(pd, f"read_{suffix}")
    exec(file.setup("python"), names := {"data": read(path)})
    found = names["data"].calib.estimate("income", stat="mean", weight=names["fit"], interval="t")
    given = {"replicates": file.replicates} if replicates else {"weight": "weight", "psu": "hh"}
    expected = file.data.calib.estimate("income", stat="mean", interval="t", **given)
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]])
    assert ("leave out any clustering" in file.setup("r").replace("\n#", "")) == (not replicates)


@pytest.mark.extended
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with the package survey")
def test_r_survey_gives_the_files_errors(tmp_path):
    design = SampleDesign(strata="tract", psu="block")
    file = DF.calib.public_use(
        weight=9.0 + 0 * DF.hh, design=design, household="hh", keep="age", rng=0
    )
    file.export(tmp_path / "pums.csv")
    lines = f'data <- read.csv("pums.csv")\n{file.setup("r")}cat(SE(svymean(~age, design)))'
    (tmp_path / "run.R").write_text(lines)
    run = subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, check=True)
    expected = file.data.calib.estimate("age", stat="mean", replicates=file.replicates).se.item()
    assert float(run.stdout) == pytest.approx(expected, rel=1e-6)


JOBS = {code: f"job {code}" for code in range(40)}


@pytest.mark.parametrize("labelled", [False, True])
def test_no_label_of_an_answer_that_was_not_drawn_leaves(labelled, tmp_path):
    df = DF.assign(job=np.where(DF.hh < 40, DF.hh, 0))
    df = df.calib.labelled({"job": JOBS}) if labelled else df
    labels = {"job": JOBS, "sex": "Sex of the person", "age": "Not kept"}
    file = df.calib.public_use(frac=0.2, household="hh", keep=["job", "sex"], labels=labels, rng=0)
    present = {int(str(job).split()[-1]) for job in file.data.job}
    assert 1 < len(present) < 20
    for suffix in ("dta", "sav"):
        file.export(path := tmp_path / f"pums.{suffix}")
        _, meta = getattr(pyreadstat, f"read_{suffix}")(str(path))
        assert meta.variable_value_labels["job"] == {code: JOBS[code] for code in present}
        assert meta.column_names_to_labels["sex"] == "Sex of the person"
    file.export(path := tmp_path / "pums.parquet")
    for text in (
        pq.read_schema(path).field("job").metadata[b"value_labels"].decode(),
        file.codebook["values"]["job"],
    ):
        assert text.count("job ") == len(present)
    assert file.codebook.description["sex"] == "Sex of the person"


def test_the_codebooks_text_stays_text():
    df = pd.DataFrame(
        {"=name": ["@a", "z"] * 200, "loss": np.arange(400.0) - 9, "x": ["#N/A"] * 400}
    )
    file = df.calib.public_use(frac=1, keep=list(df), labels={"loss": "=1+1", "x": "-2"}, rng=0)
    file.codebook.to_excel(buffer := io.BytesIO(), engine="openpyxl")
    cells = [cell for row in openpyxl.load_workbook(buffer).active for cell in row]
    assert {cell.data_type for cell in cells if isinstance(cell.value, str)} == {"s"}
    assert not any(str(cell.value)[0] in "=+-@#" for cell in cells)
    assert file.codebook.description["loss"] == "'=1+1"


def test_a_reader_of_the_stata_file_recovers_only_what_the_report_lists(tmp_path):
    rng, homes = np.random.default_rng(0), DF.hh.max() + 1
    df = DF.assign(
        pay=rng.lognormal(10, 0.6, len(DF)).round(2), rent=rng.gamma(9, 90, homes)[DF.hh]
    )
    df["home_pay"] = df.groupby("hh").pay.transform("sum")
    df["person_weight"] = (100 * 1.3**df.tract * rng.uniform(0.95, 1.05, len(df))).round()
    df["job"] = pd.Categorical(np.where(df.hh < 30, "job " + df.hh.astype(str), "other"))
    keep = ["sex", "age_group", "tenure", "job", "pay", "home_pay", "rent", "person_weight", "key"]
    fit = df.calib.fit(TOWN.person_totals("tract", "sex", "age_group"), household="hh", by="tract")
    with pytest.warns(CalibWarning, match="can be worked out"):
        file = df.calib.public_use(
            frac=0.3,
            weight=fit,
            household="hh",
            strata="tract",
            keep=keep,
            match=True,
            census=True,
            top_code={"pay": 0.98, "rent": 0.98},
            rng=0,
        )
    file.export(path := tmp_path / "pums.dta")
    data, meta = pyreadstat.read_dta(str(path))
    true = df.set_index("key").loc[data.key].reset_index()
    assert all(
        set(labels) == set(data[name]) for name, labels in meta.variable_value_labels.items()
    )

    heads = ~data.hh.duplicated()
    tract, first, second = true.tract[heads].to_numpy(), *np.triu_indices(heads.sum(), 1)
    together, pointing = tract[first] == tract[second], set()
    signs = np.sign(data.filter(like="rep").sub(data.weight, axis=0)).astype(str).sum(axis=1)
    for name, clue in data.loc[:, :"weight"].assign(replicates=signs)[heads].items():
        near = (
            [clue, clue.rank(method="first") // 5]
            if clue.nunique() > 20 and name != "replicates"
            else [clue]
        )
        for codes in (pd.factorize(values)[0] for values in near):
            alike = codes[first] == codes[second]
            if alike.sum() > 100 and together[alike].mean() > 2 * together.mean():
                pointing.add(name)
    listed = file.risk.query("finding == 'linkage' and figure > 2").column
    assert {"person_weight"} <= pointing <= set(listed)

    recovered = {}
    for name in ("pay", "rent"):
        coded = data[name] != true[name]
        rest = data[name].where(~coded, 0).groupby(data.hh).transform("sum")
        for total in set(keep[4:]) - {name}:
            if count := data.hh[coded & np.isclose(data[total] - rest, true[name])].nunique():
                recovered[name] = count
    reported = file.risk.query("finding == 'recoverable amount'").set_index("column").figure
    assert list(recovered) == list(reported.index) == ["pay"]
    assert recovered["pay"] <= reported["pay"]
