"""The figure of a fit: gaps before and after, and the distribution of factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdcalib.arrays import Floats, Ints
from pdcalib.errors import missing_extra, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BEFORE, _AFTER = "#d97a1e", "#1f5f99"
_DOTS_PER_ROW = 400
_LABEL_WIDTH = 45
_SPOTS_PER_E_FOLD = 60


@dataclass(frozen=True)
class PlotData:
    """The totals' relative gaps before and after a fit, and the units' factors.

    Each total has a `row` of the chart, named in `names`.
    """

    names: list[str]
    row: Ints
    before: Floats
    after: Floats
    factors: Floats
    noun: str
    caption: ClassVar[str] = "Gaps before and after, and the distribution of factors"


@dataclass(frozen=True)
class AgreementData:
    """The target and fitted totals of an allocation, and the units' factors.

    Each total has a `kind`, such as its level, which `kinds` names.
    """

    kinds: list[str]
    kind: Ints
    target: Floats
    fitted: Floats
    factors: Floats
    noun: str
    caption: ClassVar[str] = "Fitted against target totals, and the distribution of factors"


@dataclass(frozen=True)
class BalanceData:
    """The totals' standardised differences, each in a `row` of the chart named in `names`."""

    names: list[str]
    row: Ints
    before: Floats
    after: Floats


def plot_fit(data: PlotData | AgreementData | BalanceData) -> Figure:
    """A new pyplot figure of the data."""
    return new_figure(lambda figure: draw(figure, data))


def new_figure(drawing: Callable[[Figure], object]) -> Figure:
    """A new pyplot figure, after the `drawing` on it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise missing_extra("Plotting", "matplotlib", "plot") from error
    figure = plt.figure()
    try:
        drawing(figure)
    except BaseException:
        plt.close(figure)
        raise
    if "inline" in plt.get_backend():
        # A notebook would show it twice: once as the result, once as an open figure.
        plt.close(figure)
    return figure


def draw(figure: Figure, data: PlotData | AgreementData | BalanceData) -> Figure:
    """The `figure`, sized and drawn to suit the data."""
    rows = 14 if isinstance(data, AgreementData) else len(data.names)
    figure.set_size_inches(10, min(max(3.2, 1.4 + 0.26 * rows), 12))
    figure.set_layout_engine("constrained")
    if isinstance(data, BalanceData):
        figure.set_figwidth(7.5)
        _draw_balance(figure.subplots(), data)
    elif isinstance(data, PlotData) and not data.names:
        _draw_factors(figure.subplots(), data)
    else:
        gaps, factors = figure.subplots(1, 2, width_ratios=(3, 2))
        if isinstance(data, PlotData):
            _draw_gaps(gaps, data)
        else:
            _draw_agreement(gaps, data)
        _draw_factors(factors, data)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _dot_positions(row: Ints, gaps: Floats) -> tuple[Floats, Floats]:
    """The x and y of the dots, with those of a crowded row jittered.

    Evenly spaced quantiles stand in for a row with very many totals; its extremes are kept.
    """
    across, down = [], []
    for position in range(int(row.max(initial=-1)) + 1):
        dots = gaps[(row == position) & np.isfinite(gaps)]
        if len(dots) > _DOTS_PER_ROW:
            dots = np.quantile(dots, np.linspace(0, 1, _DOTS_PER_ROW))
        jitter = 0.5 * (np.arange(len(dots)) * 0.618 % 1 - 0.5)
        across.append(dots)
        down.append(position + jitter * (len(dots) > 5))
    return np.concatenate(across), np.concatenate(down)


def _short_names(names: list[str]) -> list[str]:
    """The names, long ones cut at a place that keeps them apart, or else cut and numbered."""
    for head in (22, 12, 32, 0, _LABEL_WIDTH - 1):
        short = [
            name
            if len(name) <= _LABEL_WIDTH
            else f"{name[:head]}…{name[len(name) + head + 1 - _LABEL_WIDTH :]}"
            for name in names
        ]
        if len(set(short)) == len(set(names)):
            return short
    return [f"{position}. {name}" for position, name in enumerate(short, 1)]


def _draw_before_and_after(axes: Axes, data: PlotData | BalanceData) -> None:
    size = 28 if len(data.row) <= 100 else 10
    axes.axvline(0, color="0.8", zorder=0)
    before = _dot_positions(data.row, data.before)
    axes.scatter(*before, size, facecolors="none", edgecolors=_BEFORE, label="before")
    axes.scatter(*_dot_positions(data.row, data.after), size, color=_AFTER, label="after")
    names = _short_names(data.names)
    axes.set_yticks(range(len(names)), names, parse_math=False, usetex=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def _draw_balance(axes: Axes, data: BalanceData) -> None:
    # A difference within a tenth of a standard deviation usually counts as none.
    axes.axvspan(-0.1, 0.1, color="0.94", zorder=-1)
    _draw_before_and_after(axes, data)
    axes.set_xlabel("sample less target, in standard deviations")
    axes.set_title("Balance", loc="left")


def _draw_gaps(axes: Axes, data: PlotData) -> None:
    from matplotlib.ticker import MaxNLocator

    _draw_before_and_after(axes, data)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda gap, _: f"{100 * round(gap, 12) + 0:g}%")
    axes.set_xlabel("weighted total against its target")
    axes.set_title("Gaps", loc="left")


def _draw_agreement(axes: Axes, data: AgreementData) -> None:
    dots = []
    for position in range(len(data.kinds)):
        points = np.column_stack([data.target, data.fitted])[data.kind == position]
        points = points[np.isfinite(points).all(axis=1)]
        # Of the points that would cover each other, one is enough.
        spots = np.round(_SPOTS_PER_E_FOLD * np.arcsinh(points)) @ np.array([1, 1e6])
        points = points[np.unique(spots, return_index=True)[1]]
        dots.append(axes.scatter(points[:, 0], points[:, 1], 12, alpha=0.6, linewidths=0))
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    ends = np.array([min(axes.dataLim.min), max(axes.dataLim.max)])
    if np.isfinite(ends).all():
        axes.plot(ends, ends, color="0.8", zorder=0)
        limits = ends + np.array([-0.3, 0.3]) * (1 + np.abs(ends))
        axes.set(xlim=limits, ylim=limits)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: number(value))
    axes.set(xlabel="target", ylabel="fitted")
    axes.set_title("Totals", loc="left")
    for label in axes.legend(dots, _short_names(data.kinds), frameon=False, loc="upper left").texts:
        label.set_parse_math(False)


def _draw_factors(axes: Axes, data: PlotData | AgreementData) -> None:
    low, high = (data.factors.min(), data.factors.max()) if len(data.factors) else (1.0, 1.0)
    margin = 0.05 * max(abs(high), 1e-12) if high - low <= 1e-6 * abs(high) else 0.0
    counts, edges = np.histogram(data.factors, 40, (low - margin, high + margin))
    axes.stairs(counts, edges, fill=True, color=_AFTER)
    axes.set(xlabel="weight / base weight", ylabel=f"{data.noun}s")
    axes.set_title("Factors", loc="left")
