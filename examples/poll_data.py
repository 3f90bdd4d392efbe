"""An invented poll, and its targets as a colleague might send them."""

import numpy as np
import openpyxl
import pandas as pd

TARGETS = {
    "Sex": {"Female": 0.51, "Male": 0.49},
    "Age": {"18-34": 0.28, "35-54": 0.33, "55+": 0.39},
    "Education": {"No degree": 0.64, "Degree": 0.36},
}


def poll(size=1500):
    """Graduates and the old answer too often, and some leave a question blank."""
    rng = np.random.default_rng(0)
    chances = {"Sex": [0.55, 0.45], "Age": [0.14, 0.31, 0.55], "Education": [0.4, 0.6]}
    df = pd.DataFrame({q: rng.choice(list(TARGETS[q]), size, p=p) for q, p in chances.items()})
    keen = 0.35 + 0.2 * (df["Education"] == "Degree") + 0.15 * (df["Age"] == "18-34")
    df["The new tram line"] = np.where(rng.random(size) < keen, "Support", "Oppose")
    df[["Car", "Bus", "Bike"]] = rng.random((size, 3)) < [0.7, 0.4, 0.2]
    for question in ("Age", "Education", "The new tram line"):
        df[question] = df[question].mask(rng.random(size) < 0.04)
    return df


def write_targets(path):
    book = openpyxl.Workbook()
    book.active.title = "Read me"
    book.active.append(["Weighting targets for the spring wave"])
    sheet = book.create_sheet("Targets")
    for row in (["Adults, by demographic group"], [], ["Variable", "Level", "Target"]):
        sheet.append(row)
    for variable, shares in TARGETS.items():
        for level, share in [*shares.items(), ("Total", 1)]:
            sheet.append([variable.upper(), f"{level.lower()} ", share])
            sheet.cell(sheet.max_row, 3).number_format = "0%"
        sheet.merge_cells(f"A{sheet.max_row - len(shares)}:A{sheet.max_row}")
    sheet.append(["Source: invented for this example"])
    book.save(path)
