"""`tabulate`, from the frame to the table."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from pdcalib.errors import InputError
from pdcalib.tabulation.tabulate.across import AcrossLayout, lies_across
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.block_tests import block_tests, say_tests, tests_frame
from pdcalib.tabulation.tabulate.findings import table_findings
from pdcalib.tabulation.tabulate.layout import TableLayout
from pdcalib.tabulation.tabulate.provenance import TableOrigin
from pdcalib.tabulation.tabulate.reading import read_questionnaire, read_tabulation
from pdcalib.tabulation.tabulate.result import PublicationTable


def tabulate(frame: pd.DataFrame, arguments: TabulateArguments) -> PublicationTable:
    layout = AcrossLayout if lies_across(arguments) else TableLayout
    table = read_tabulation(read_questionnaire(frame, arguments), arguments)
    tests = block_tests(table) if arguments.test else []
    if arguments.test and not tests:
        raise InputError(
            "test=True needs a variable with one answer in both index= and columns=. In index=, a "
            "mean or a median will do too."
        )
    findings = table_findings(table, arguments, across=layout is AcrossLayout)
    findings = replace(findings, remarks=[*findings.remarks, *say_tests(tests, table.language)])
    printout = layout(table, arguments, findings).printout()
    axes = table.side.labels(), table.banner.labels()
    origin = TableOrigin.of(table, arguments)
    return PublicationTable(axes, findings, printout, origin, tests_frame(tests) if tests else None)
