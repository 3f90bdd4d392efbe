"""Random tables of totals, written out as people and spreadsheets do."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd

LABELS = {
    "region": ["Nord", "Süd", "Île Ouest", "East, far"],
    "sex": ["F", "M"],
    "age": ["0-14", "15-64", "65+"],
    "code": ["01", "02", "10"],
    "size": [1, 2, 3, 4],
}
FRAME = pd.MultiIndex.from_product(LABELS.values(), names=LABELS).to_frame(index=False)


def random_margin(rng, width):
    names = list(map(str, rng.choice(list(LABELS), width, replace=False)))
    index = pd.MultiIndex.from_product([LABELS[name] for name in names], names=names)
    return pd.Series(rng.integers(300, 90_000, len(index)) + rng.choice([0, 0.25]), index)


def blank_repeats(rows, count):
    for row, above in reversed(list(zip(rows[1:], rows, strict=False))):
        for depth in reversed(range(count)):
            if row[: depth + 1] == above[: depth + 1]:
                row[depth] = None


def long_table(rng, margin):
    depth = margin.index.nlevels
    rows = [[*labels, value] for labels, value in margin.items()]
    if rng.random() < 0.5:
        blank_repeats(rows, depth - 1)
    if rng.random() < 0.5:
        rows.append([rng.choice(["Total", "All"]), *[None] * (depth - 1), margin.sum()])
    names = [name.title() if rng.random() < 0.3 else name for name in margin.index.names]
    return [[*names, rng.choice(["total", "Persons", "N", "Estimate 2020"])], *rows]


def two_way_table(rng, margin):
    across = 1 + (margin.index.nlevels > 2 and rng.random() < 0.5)
    down, names = margin.index.nlevels - across, margin.index.names
    heads = list(dict.fromkeys(labels[down:] for labels in margin.index))
    sides = list(dict.fromkeys(labels[:down] for labels in margin.index))
    values = margin.to_numpy().reshape(len(sides), len(heads))
    rows = [[*side, *own] for side, own in zip(sides, values, strict=True)]
    columns = [list(head) for head in heads]
    if rng.random() < 0.5:
        blank_repeats(rows, down - 1)
        blank_repeats(columns, across - 1)
    if rng.random() < 0.5:
        columns.append(["Total", *[None] * (across - 1)])
        rows = [[*row, sum(row[down:])] for row in rows]
        rows.append(["Total", *[None] * (down - 1), *np.sum([row[down:] for row in rows], axis=0)])
    header = [[*[None] * down, *level] for level in zip(*columns, strict=True)]
    style = rng.choice(["below", "above", "pandas"])
    if style == "pandas":
        for row, name in zip(header, names[down:], strict=True):
            row[0] = name
        header.append(names[:down])
    else:
        header[-(style == "below")][:down] = names[:down]
        if rng.random() < 0.5:
            header.insert(0, [*[None] * down, names[down]])
    return header + rows


def list_of_targets(rng, margins):
    rows = [[m.index.names[0], labels[0], value] for m in margins for labels, value in m.items()]
    if rng.random() < 0.5:
        blank_repeats(rows, 1)
    return [["Variable", "Level", "Target"], *rows]


def decorated(rng, rows):
    rows = [list(row) for row in rows]
    if rng.random() < 0.3:
        rows.insert(-1, [])
    if rng.random() < 0.6:
        rows = [["Table 4: Population by sex and age, 2020"], *[[]] * rng.integers(2), *rows]
    if rng.random() < 0.6:
        rows += [*[[]] * rng.integers(2), ["Source: Census 2020"], ["1) Provisional", None]]
    return [[None, *row] for row in rows] if rng.random() < 0.2 else rows


def _is_value(cell):
    return isinstance(cell, float)


def as_text(rng, rows):
    """The file, and its decimal mark."""
    sep, point = rng.choice([",", ";", "\t"]), rng.choice([".", ","])
    grouping = rng.choice(["", " ", "." if point == "," else ","])

    def written(cell):
        if not _is_value(cell):
            return cell
        return f"{cell:,.2f}".removesuffix(".00").translate({44: grouping, 46: point})

    text, padding = io.StringIO(), max(map(len, rows)) + rng.integers(2)
    writer = csv.writer(text, delimiter=sep, lineterminator=rng.choice(["\n", "\r\n"]))
    padded = rng.random() < 0.5
    writer.writerows([*map(written, row), *[None] * (padding - len(row)) * padded] for row in rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"])
    return io.BytesIO(text.getvalue().encode(encoding)), str(point)


def as_workbook(sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([cell.item() if isinstance(cell, np.generic) else cell for cell in row])
    book.save(file)
    return io.BytesIO(file.getvalue())


def with_a_fault(seed, fault):
    """A long table as CSV, the same with a fault in one row, its classes= and its totals."""
    rng = np.random.default_rng(seed)
    margin = random_margin(rng, rng.integers(1, 3)).round()
    table = margin.rename("n").astype(int).reset_index().assign(year=2023, unit="persons")
    table = table[[*rng.permutation(["year", "unit"]), *margin.index.names, "n"]].astype(str)
    faulty, row = table.copy(), rng.integers(len(table))
    column, cell = {"year": ("year", "2011"), "unit": ("unit", "percent"), "shift": ("n", "1@200")}[
        fault
    ]
    faulty.loc[row, column] = cell
    texts = (rows.to_csv(index=False).replace("@", ",") for rows in (table, faulty))
    return *texts, {name: name for name in margin.index.names}, margin.tolist()
