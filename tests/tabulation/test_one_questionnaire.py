"""A questionnaire gives the same tables however it is stored, or the call says why not."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pdcalib import AnyOf, CalibWarning, Grid, InputError, Question

CODES, NOT_ASKED, REFUSED = [1, 2, 3, 4], -1, 9
WORDINGS = {
    "words": ["Never", "Seldom", "Often", "Always"],
    "numerals": ["0", "1", "2", "3+"],
    "reversed": ["4", "3", "2", "1"],
}
ITEMS = ["a", "b", "c"]


def stored(raw, labels, folder):
    """The questionnaire in each form, with blanks for those not asked; and the file's metadata."""
    pyreadstat.write_sav(
        raw,
        path := str(folder / "poll.sav"),
        variable_value_labels=dict.fromkeys(ITEMS, labels),
        missing_ranges={item: [NOT_ASKED, REFUSED] for item in ITEMS},
    )
    read, meta = pyreadstat.read_sav(path, user_missing=True)
    codes = raw[ITEMS]
    forms = {
        "numbers": raw,
        "text codes": raw.assign(**codes.astype(str)),
        "labels": raw.assign(**codes.map(labels.get)),
        "file": read,
    }
    for name in ("numbers", "text codes", "labels"):
        forms[f"labelled {name}"] = forms[name].calib.labelled(meta, not_asked=[NOT_ASKED])
    forms["mixed"] = raw.assign(a=forms["text codes"]["a"], b=forms["labelled numbers"]["b"])
    return forms, meta


def by_hand(raw, plus, minus, scores):
    """Each item's two nets and its mean, and then each item's share of `plus` as one of AnyOf."""
    nets, shares = [], []
    for item in ITEMS:
        rows = raw[raw[item].isin(CODES)]
        signs = rows[item].isin(plus).astype(int) - rows[item].isin(minus)
        of_rows = signs > 0, signs, rows[item].map(scores)
        nets += [np.average(values, weights=rows["w"]) for values in of_rows]
        shares.append(nets[-3])
    return [*nets, *shares]


def tabulated(df, name, plus, minus, scores, **options):
    """The same figures, and the printed table. `name` gives what the options call a code."""
    plus, minus = list(map(name, plus)), list(map(name, minus))
    nets = {"Plus": plus, "Lead": dict.fromkeys(plus, 1) | dict.fromkeys(minus, -1)}
    grid = Grid(ITEMS, nets=nets, scores={name(code): score for code, score in scores.items()})
    table = df.calib.tabulate(
        [grid, AnyOf(ITEMS, yes=plus, own_bases=True, name="Any"), Question("c", name="Last")],
        weight="w",
        as_missing=[name(NOT_ASKED), name(REFUSED)],
        **options,
    )
    cells = table.cells
    wanted = cells["level"].isin(["Plus", "Lead", "Mean"]) | (cells["variable"] == "Any")
    return cells["estimate"][wanted].tolist(), str(table)


@pytest.mark.parametrize("wording", WORDINGS)
@pytest.mark.parametrize("seed", range(2))
def test_every_form_gives_the_same_table_or_says_why_not(wording, seed, tmp_path):
    rng = np.random.default_rng(seed)
    raw = pd.DataFrame(rng.choice([*CODES, NOT_ASKED, REFUSED], (150, 3)), columns=ITEMS)
    raw["w"] = rng.uniform(1, 5, len(raw))
    labels = {NOT_ASKED: "Not asked", REFUSED: "Refused"}
    labels |= dict(zip(CODES, WORDINGS[wording], strict=True))
    minus, *plus, _ = rng.permutation(CODES).tolist()
    named = plus, [minus], dict(zip(CODES, rng.normal(size=4).round(2), strict=True))
    expected, (forms, meta) = by_hand(raw, *named), stored(raw, labels, tmp_path)
    printed = set()
    for form, df in forms.items():
        for name in (int, str, labels.get):
            for metadata in (meta, None):
                case = f"{form}, by {name.__name__}, metadata: {metadata is not None}"
                try:
                    with warnings.catch_warnings(action="error", category=CalibWarning):
                        figures, table = tabulated(df, name, *named, labels=metadata)
                except (InputError, CalibWarning):
                    # With the metadata, codes always work, and so do labels that are no numerals.
                    assert metadata is None or (name is not int and wording != "words"), case
                    continue
                assert figures == pytest.approx(expected), case
                if metadata is not None and form in ("numbers", "text codes", "file"):
                    printed.add(table)
    assert len(printed) == 1
