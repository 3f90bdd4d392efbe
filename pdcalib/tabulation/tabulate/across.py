"""A grid with its items down the side, and its scale across the top."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pdcalib.columns.labels.spelling import printed
from pdcalib.errors import InputError
from pdcalib.tabulation.questions.entries import listed_entries
from pdcalib.tabulation.questions.kinds import Grid
from pdcalib.tabulation.render.model import Line, Printout
from pdcalib.tabulation.tabulate.arguments import TabulateArguments
from pdcalib.tabulation.tabulate.layout import TableLayout, headings_between
from pdcalib.tabulation.tabulate.wording import subtitle


def lies_across(arguments: TabulateArguments) -> bool:
    entries = listed_entries(arguments.index)
    if not any(isinstance(entry, Grid) and entry.across for entry in entries):
        return False
    if len(entries) > 1 or arguments.margins or arguments.normalize != "columns":
        raise InputError(
            "Grid(across=True) takes the top of the table for its scale. So it stands alone in "
            "index=, without margins= or normalize=."
        )
    return True


class AcrossLayout(TableLayout):
    """Each item has a line, or under a banner a line for each of its columns."""

    def printout(self) -> Printout:
        table, bases = self.table, self.findings.bases
        over = table.side.variables[0].headings[:-1]
        columns = [(*over, answer) for answer in self._answers()]
        base = table.language.say("Base")
        columns += [(base, self.base_name(kind, kind.title())) for kind in bases]
        arguments = self.arguments
        if table.stat == "share":
            arguments = replace(arguments, normalize="index")
        return Printout(
            self.title,
            subtitle(table, arguments, self.shown),
            columns,
            list(self._item_lines()),
            [*self._notes_on_bases(), *self.notes()],
            language=table.language,
            chart=self.chart(arguments),
        )

    def _answers(self) -> Iterator[str]:
        """The headings of the scale. A code that items label differently is printed as it is."""
        items = self.table.side.variables
        for line, (label,) in enumerate(items[0].labels):
            wordings = {item.printed(line)[-1] for item in items}
            yield wordings.pop() if len(wordings) == 1 else printed(label)

    def _item_lines(self) -> Iterator[Line]:
        cells, groups, above = self.cells(), self.table.banner.printed(), tuple[str, ...]()
        letters = [f" ({letter})" * bool(letter) for letter in self.findings.letters]
        for position, (item, span) in enumerate(self.table.side.spans()):
            scale, by_answer = self.scale(item, 0), cells[span]
            for place, of_answer in enumerate(by_answer):
                # A mean score is not on the axis of the answers.
                if self.scale(item, place) != scale:
                    by_answer[place] = [cell._replace(point=None) for cell in of_answer]
            for kind, sizes in self.findings.bases.items():
                by_answer.append(self.base_cells(kind, sizes[position]))
            for group, letter, *of_line in zip(groups, letters, *by_answer, strict=True):
                path = (item.headings[-1], *group) if groups[1:] else item.headings[-1:]
                yield from headings_between(above, above := path[:-1])
                yield Line("figures", path[-1] + letter, len(above), of_line, scale)

    def _notes_on_bases(self) -> Iterator[str]:
        language, items = self.table.language, self.table.side.variables
        for who in dict.fromkeys(item.base_text for item in items if item.base_text):
            names = [item.headings[-1] for item in items if item.base_text == who]
            if len(names) == len(items):
                yield language.say("Base: {who}", who=who) + "."
            else:
                heading = language.say("Base of {name}", name=language.listed(names))
                yield language.colon(heading, who) + "."
