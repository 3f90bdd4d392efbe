"""Real downloads and generated layouts: what they give, and whether the advice on them works."""

import ast
import io
import json
import re

import layouts
import pandas as pd
import pytest
from office_tables import OfficeTable, as_csv

from pdcalib import InputError

pytestmark = pytest.mark.filterwarnings("ignore:read_totals")


def downloads(data):
    """Each readable file, with a frame of its classes, its totals and the options for them."""
    for listing in ("answers.json", "more_answers.json"):
        for name, answer in json.loads((data / "offices" / listing).read_text("utf-8")).items():
            if options := ast.literal_eval(str(answer["options"])):
                frame = pd.DataFrame(answer["totals"])
                if name.startswith(("statsnz", "estat")):
                    del options["labels"]["age_group"]
                yield data / "offices" / name, frame.drop(columns="total"), frame.total, options


def follow(frame, file, known):
    """The number of calls, the last margins, and how many complete calls were suggested and run.

    This user knows the right options, but gives one only once a message has named it.
    """
    given, complete = {}, 0
    for calls in range(1, 8):
        try:
            return calls, frame.calib.read_totals(file(), **given), complete
        except InputError as error:
            message = str(error)
        for options in re.findall(r"^  read_totals\(file, (.*)\)$", message, re.MULTILINE):
            if "..." not in options:
                assert frame.calib.read_totals(file(), **eval(f"dict({options})"))
                complete += 1
        named = {option for option in known if f"{option}=" in message}
        # A heading of the totals can be given either way, and a year's row is a heading.
        named |= (
            {"values", "where"} & set(known) if re.search("(values|where)=", message) else set()
        )
        named |= {"sheet_name"} & set(known) if "has the sheets" in message else set()
        given |= {option: known[option] for option in named}
    raise AssertionError(message)


def test_the_downloads_give_their_totals(data):
    files = list(downloads(data))
    assert len(files) == 25
    for path, people, totals, options in files:
        weights = people.calib.rake(people.calib.read_totals(path, **options))
        # Stats NZ's wide classes are rounded to 100.
        near = pytest.approx(totals.tolist(), rel=1e-3 * path.name.startswith("statsnz"), abs=1e-3)
        assert weights.tolist() == near


@pytest.mark.slow
def test_the_messages_lead_to_each_download_in_three_calls(data):
    for path, people, totals, options in downloads(data):
        calls, margins, complete = follow(people, lambda path=path: path, options)
        print(path.name, calls, complete)
        assert calls <= 3
        # That file does not say that it is in thousands.
        scale = options.get("scale", 1)
        assert (scale * people.calib.rake(margins)).tolist() == pytest.approx(totals.tolist(), 1e-3)


@pytest.mark.extended
def test_the_messages_lead_to_generated_layouts_in_three_calls():
    for table in (table for table in map(OfficeTable, range(60)) if table.can_be_tiled):
        rows, options = table.written()
        calls, _, complete = follow(table.frame, lambda rows=rows: as_csv(rows), options)
        print("generated", calls, complete)
        assert calls <= 3


@pytest.mark.parametrize("fault", ["year", "unit", "shift"])
@pytest.mark.parametrize("stated", [False, True])
def test_generated_files_with_a_fault_are_refused(fault, stated):
    for seed in range(12):
        sound, faulty, classes, expected = layouts.with_a_fault(seed, fault)
        options = {"classes": classes, "values": "n"} if stated else {"values": "n"}
        (margin,) = layouts.FRAME.calib.read_totals(io.StringIO(sound), **options)
        assert margin.x.tolist() == expected
        cause = "fields|has no heading" if fault == "shift" else f"'{fault}' vary"
        with pytest.raises(InputError, match=cause):
            layouts.FRAME.calib.read_totals(io.StringIO(faulty), **options)


def test_a_suggested_call_keeps_the_users_options_and_lists_what_is_open():
    frame = pd.DataFrame({"sex": ["F", "M"]})
    text = "year|sex|a|b\n2020|F|1 p|2\n2020|M|3|4\n2021|F|5|6\n2021|M|7|8"
    with pytest.raises(InputError) as error:
        frame.calib.read_totals(io.StringIO(text), classes={"sex": "sex"}, sep="|")
    assert str(error.value).splitlines()[2:] == [
        "  read_totals(file, classes={'sex': 'sex'}, values=..., where={'year': ...}, sep='|')",
        "values may be 'b', 'a', 'year'.",
        "where['year'] may be '2020', '2021'.",
    ]


@pytest.mark.parametrize(
    ("name", "package", "options"),
    [
        (
            "ine_soria_padron.px",
            "pyaxis",
            {"classes": {"sexo": "sexo", "age_group": "edad"}, "where": {"municipios": "Total"}},
        ),
        (
            "jsonstat_canada.json",
            "pyjstat",
            {
                "classes": {"sex": "sex", "age_group": "age group"},
                "where": {"concepts": "population"},
                "scale": 1000,
            },
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_lines_for_other_formats_work(data, name, package, options):
    answer = json.loads((data / "offices/more_answers.json").read_text("utf-8"))[name]
    frame, scope = pd.DataFrame(answer["totals"]), {"path": str(data / "offices" / name)}
    people = frame.drop(columns="total")
    with pytest.raises(InputError, match=package) as error:
        people.calib.read_totals(scope["path"])
    pytest.importorskip(package)
    exec("\n".join(line.strip() for line in str(error.value).splitlines()[1:]), scope)
    margins = people.calib.read_totals(
        scope["table"], **options, bands="age_group", drop_others=True
    )
    assert people.calib.rake(margins).tolist() == pytest.approx(frame.total.tolist(), 1e-4)
