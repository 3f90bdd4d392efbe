"""An invented poll as an SPSS file, and its targets as a colleague might send them."""

import openpyxl
import pyreadstat

from pdcalib.datasets import poll

TARGETS = {
    "sex": {"Female": 0.51, "Male": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.33, "55+": 0.39},
    "education": {"No degree": 0.64, "Degree": 0.36},
}
TEXTS = {
    "sex": "Sex",
    "age": "Age",
    "education": "Education",
    "tram": "Do you support or oppose the plan for a tram line from the station to the harbour?",
    "council": "the city council",
    "operator": "the bus operator",
    "car": "By car",
    "bus": "By bus",
    "bike": "By bicycle",
    "trips": "How many bus trips did you make last week?",
}
SUPPORT = ["Strongly support", "Somewhat support", "Somewhat oppose", "Strongly oppose"]
LABELS = {
    **{name: dict(enumerate(shares, 1)) for name, shares in TARGETS.items()},
    "tram": dict(enumerate(SUPPORT, 1)) | {8: "Don't know"},
    **{name: {1: "Not at all", 5: "Fully"} for name in ("council", "operator")},
    **{name: {1: "Yes", 2: "No"} for name in ("car", "bus", "bike")},
}


def write_files(answers, targets):
    pyreadstat.write_sav(poll(), answers, column_labels=TEXTS, variable_value_labels=LABELS)
    write_targets(targets)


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
