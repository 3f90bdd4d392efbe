"""From a messy workbook of targets and a poll with blanks, to trimmed weights and a banner table.

    python examples/poll.py

It needs the extra "excel", and writes targets.xlsx and poll.xlsx in the current folder.
"""

from poll_data import poll, write_targets

import pdcalib

df = poll()
write_targets("targets.xlsx")

targets = df.calib.read_totals("targets.xlsx", missing="keep")
fit = df.calib.fit(targets, trim=(0.4, 3), design=pdcalib.SampleDesign())
questions = ["The new tram line", pdcalib.AnyOf(["Car", "Bus", "Bike"], name="Travels by")]
table = df.calib.tabulate(
    questions, ["Sex", "Age", "Education"], weight=fit, skipna=True, round_to=0.01, letters=True
)
table.to_excel("poll.xlsx")
print(fit, table, sep="\n\n")
