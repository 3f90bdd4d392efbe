"""From an SPSS file and a workbook of targets to a report in Excel, HTML and Word.

    python examples/poll.py

It needs pyreadstat and the extras "excel" and "word", and writes its files in the current folder.
"""

import pyreadstat
from poll_data import write_files

from pdcalib import AnyOf, Book, Grid, Numeric, Question, SampleDesign

write_files("poll.sav", "targets.xlsx")

raw, meta = pyreadstat.read_sav("poll.sav", user_missing=True)
df = raw.calib.labelled(meta, not_asked=[-1])
targets = df.calib.read_totals("targets.xlsx", missing="keep")
fit = df.calib.fit(targets, trim=(0.4, 3), design=SampleDesign())
questions = [
    Question("tram", nets={"Support": ["Strongly support", "Somewhat support"]}),
    Grid(["council", "operator"], name="How far do you trust …", nets={"Trust": [4, "Fully"]}),
    AnyOf(["car", "bus", "bike"], name="How did you travel last week?", yes="Yes", sort=True),
    Numeric("trips", stats=["mean", "median"], where=df.bus == "Yes", base="Bus users"),
]
style = {"weight": fit, "labels": meta, "skipna": True, "round_to": 0.01, "letters": True}
tables = [df.calib.tabulate(own, ["sex", "age", "education"], **style) for own in questions]
book = Book(tables, title="Transport poll", notes="An invented poll of 1,500 adults.")
book.to_excel("report.xlsx")
book.to_html("report.html")
book.to_docx("report.docx")
print(book)
