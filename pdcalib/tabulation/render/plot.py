"""A publication table as a plot of its estimates and their intervals."""

from __future__ import annotations

from itertools import cycle, groupby
from math import isnan
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

from pdcalib.errors import InputError
from pdcalib.tabulation.render.model import Line, Printout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = "osD^v"
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_LINES, _MOST_PANELS_ACROSS, _LABEL_WIDTH = 150, 6, 38
# In inches: the labels, one panel, one line of a table with one column, and each further column.
_LABELS, _PANEL, _LINE, _SERIES = 2.6, 3.4, 0.27, 0.075
_CHARACTERS_PER_INCH = 15


class _Run(NamedTuple):
    """Lines of figures on one `scale`, with their headings between them."""

    scale: str
    lines: list[Line]


def draw_table(figure: Figure, table: Printout) -> Figure:
    """The `figure`, with a panel for each scale down the side and each variable across the top."""
    runs, panels = _runs(table), _panels(table)
    rows = sum(len(run.lines) for run in runs)
    if not rows or rows > _MOST_LINES or len(panels) > _MOST_PANELS_ACROSS:
        raise InputError(
            f"A plot takes 1 to {_MOST_LINES} lines and up to {_MOST_PANELS_ACROSS} variables "
            f"across the top, and this table has {rows:,} and {len(panels)}. Make a smaller one."
        )
    width, most = _LABELS + _PANEL * max(len(panels), 1.4), max(map(len, panels))
    above, below = (
        _wrapped(texts, width) for texts in ([table.title, table.chart.subtitle], _notes(table))
    )
    text_height = 0.18 * (above + below).count("\n") + 0.1 * most
    figure.set_size_inches(
        width, 0.9 + text_height + 0.6 * len(runs) + rows * (_LINE + _SERIES * (most - 1))
    )
    figure.set_layout_engine("constrained")
    heights = [len(run.lines) + 0.3 for run in runs]
    grid = figure.subplots(
        len(runs), len(panels), sharex="row", sharey="row", squeeze=False, height_ratios=heights
    )
    for run, of_run in zip(runs, grid, strict=True):
        for columns, axes in zip(panels, of_run, strict=True):
            _draw_points(axes, table, run, columns)
            _draw_axes(axes, table, run)
    for columns, axes in zip(panels, grid[0], strict=True):
        _draw_legend(axes, table, columns)
    figure.suptitle(above, x=0.01, ha="left", fontsize=10, **_AS_TEXT)
    figure.supxlabel(below, x=0.01, ha="left", fontsize=8, **_AS_TEXT)
    return figure


def _wrapped(paragraphs: list[str], inches: float) -> str:
    return "\n".join(
        fill(text, int(inches * _CHARACTERS_PER_INCH) - 8) for text in paragraphs if text
    )


def _runs(table: Printout) -> list[_Run]:
    runs, headings = list[_Run](), list[Line]()
    for line in table.lines:
        headings = [above for above in headings if above.indent < line.indent]
        if any(cell.point for cell in line.cells):
            if not runs or runs[-1].scale != line.scale:
                runs.append(_Run(line.scale, []))
            runs[-1].lines.extend([*headings, line])
            headings = []
        elif line.kind == "heading":
            headings.append(line)
    return runs


def _panels(table: Printout) -> list[list[int]]:
    """The columns of each panel. The one for all stands in each."""
    drawn = sorted({c for line in table.lines for c, cell in enumerate(line.cells) if cell.point})
    everyone, others = drawn[: table.repeated], drawn[table.repeated :]
    by_heading = groupby(others, lambda column: table.columns[column][:-1][:1])
    return [[*everyone, *columns] for _, columns in by_heading] or [everyone]


def _draw_points(axes: Axes, table: Printout, run: _Run, columns: list[int]) -> None:
    styles = zip(cycle(_COLOURS), cycle(_MARKERS))
    for position, column in enumerate(columns):
        colour, marker = ("0.15", "o") if column < table.repeated else next(styles)
        shift = 0.75 * ((position + 0.5) / len(columns) - 0.5)
        cells = [(y + shift, line.cells[column]) for y, line in enumerate(run.lines) if line.cells]
        points = [
            (y, *cell.point, cell.marks)
            for y, cell in cells
            if cell.point and not isnan(cell.point[0])
        ]
        down, estimates, lows, highs, marks = (
            map(list, zip(*points, strict=True)) if points else [[]] * 5
        )
        axes.hlines(down, lows, highs, colour, linewidth=1.2)
        axes.plot(estimates, down, marker, color=colour, markersize=4.5)
        for y, estimate, high, signs in zip(down, estimates, highs, marks, strict=True):
            if signs:
                place = estimate if isnan(high) else high, y
                axes.annotate(
                    signs,
                    place,
                    (4, 0),
                    textcoords="offset points",
                    va="center",
                    fontsize=8,
                    **_AS_TEXT,
                )


def _draw_axes(axes: Axes, table: Printout, run: _Run) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

    labels = [
        fill(line.label, _LABEL_WIDTH, max_lines=2, placeholder="…", break_on_hyphens=False)
        for line in run.lines
    ]
    axes.set_yticks(range(len(labels)), labels, fontsize=9, **_AS_TEXT)
    has_headings = any(line.indent for line in run.lines)
    for label, line in zip(axes.get_yticklabels(), run.lines, strict=False):
        is_bold = line.is_bold or (has_headings and not line.indent)
        label.set_fontweight("bold" if is_bold else "normal")
    for place, line in enumerate(run.lines):
        if place % 2 and sum(bool(cell.point) for cell in line.cells) > 1:
            axes.axhspan(place - 0.5, place + 0.5, color="0.96", linewidth=0, zorder=0)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel(run.scale, fontsize=9, **_AS_TEXT)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if table.chart.neutral is not None:
        axes.axvline(table.chart.neutral, color="0.5", linewidth=0.8, zorder=0)
    if table.chart.neutral == 1:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        steps = (
            MaxNLocator(5)
            if high < 4 * low
            else LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        )
        axes.xaxis.set_major_locator(steps)
        axes.minorticks_off()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: table.language.number(round(x, 12))))
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=9)
    axes.grid(axis="x", color="0.88")
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)


def _draw_legend(axes: Axes, table: Printout, columns: list[int]) -> None:
    if len(columns) < 2:
        return
    paths = [table.columns[column] for column in columns]
    # A label that starts with an underscore would be left out, so the texts are set afterwards.
    legend = axes.legend(
        axes.lines[: len(columns)],
        ["?"] * len(columns),
        title=paths[-1][0] if paths[-1][1:] else None,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3 if max(len(path[-1]) for path in paths) <= 12 else 2,
        alignment="left",
        frameon=False,
        fontsize=8,
        title_fontsize=9,
        columnspacing=0.8,
        handletextpad=0.1,
    )
    legend.get_title().set(**_AS_TEXT)
    for text, path in zip(legend.get_texts(), paths, strict=True):
        text.set(text=fill(" / ".join(path[1:] or path), 26), **_AS_TEXT)


def _notes(table: Printout) -> list[str]:
    """What the lines are and what is not drawn, and the notes that a plot needs too."""
    language, notes = table.language, []
    cells = [cell for line in table.lines for cell in line.cells if cell.point]
    if any(cell.point and cell.point[1] < cell.point[2] for cell in cells):
        notes.append(
            language.say(
                "The lines are {level} intervals.", level=language.percent(table.chart.level)
            )
        )
    if any(isnan(cell.value) and cell.marks for cell in cells):
        notes.append(language.say("Figures that are withheld are not drawn."))
    signs = {sign for cell in cells if not isnan(cell.value) for sign in cell.marks}
    marked = [note for note in table.notes if note[:1] in signs and note[1:2] == " "]
    return [" ".join(notes), *marked, *table.chart.notes]
