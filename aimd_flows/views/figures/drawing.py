"""A figure on paper, through Matplotlib."""

import io
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Sheet
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from aimd_flows.views.figures.model import BARS, CURVE, LINKS, Column, Figure, Trace

_STYLE = {
    "font.size": 8.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "text.parse_math": False,  # a name with dollars in it stays a name
    "pdf.fonttype": 42,  # journals refuse Type 3
    "savefig.dpi": 300,
}
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-.", None: "none"}
_MARKERS = {
    "circle": ("o", 5), "dot": ("o", 3), "ring": ("o", 9), "square": ("s", 5),
    "diamond": ("D", 4.5), "triangle-up": ("^", 5.5), "triangle-down": ("v", 5.5),
    "triangle-left": ("<", 5.5), "triangle-right": (">", 6), "x": ("x", 5.5), "cross": ("+", 7),
    "star": ("*", 10),
}  # fmt: skip
_WIDTH_IN, _PANEL_IN, _LEGEND_ROW_IN = 4.4, 1.3, 0.17
_MOST_ARROWS, _LEGEND_LETTERS = 300, 72
_LABEL_LETTERS = 20  # that fit beside one of several panels
_HEADING_LETTERS, _HEADING_ROW_IN = 78, 0.11


def rendered(figure: Figure, formats: Iterable[str]) -> dict[str, bytes]:
    """Its source and warnings are written on its face, since it may be shown alone."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        sheet, files = _sheet(figure), {}
        ConstrainedLayoutEngine().execute(sheet)  # once, and not for each format
        sheet.set_layout_engine(None)
        for name in formats:
            quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if name == "png" else {}
            sheet.savefig(content := io.BytesIO(), format=name, **quick)
            files[name] = content.getvalue()
    return files


def _sheet(figure: Figure) -> Sheet:
    sheet = Sheet(layout="constrained")
    stack = sheet.subplots(len(figure.panels), sharex=True, squeeze=False)[:, 0]
    legend: dict[str, Any] = {}
    for axes, panel in zip(stack, figure.panels, strict=True):
        axes.set_ylabel(
            textwrap.fill(panel.y.label, _LABEL_LETTERS * (2 if len(stack) == 1 else 1))
        )
        for trace in panel.traces:
            legend.setdefault(trace.legend, _draw(axes, trace, panel.y.never_negative))
        if limits := panel.limits:
            axes.set_ylim(*limits)
        for span in figure.spans:
            band = axes.axvspan(span.start, span.end, color=span.colour, alpha=0.2, zorder=0)
            legend.setdefault(span.label, band)
    texts = [figure.heading, figure.source]
    if not any(trace.detail for trace in figure.traces):  # or else the legend tells them apart
        texts += figure.warnings
    lines = [line for text in texts for line in textwrap.wrap(text, _HEADING_LETTERS)]
    stack[0].set_title("\n".join(lines), loc="left", fontsize=6, pad=3)
    if limits := figure.limits:
        stack[-1].set_xlim(*limits)
    stack[-1].set_xlabel(figure.x.label)
    if figure.x.integer:
        stack[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    if figure.x.ticks:
        stack[-1].set_xticks(*zip(*figure.x.ticks, strict=True))
        for axes in stack:
            axes.grid(axis="x", linewidth=0.5)
    sheet.align_ylabels(stack)
    named, note = figure.legend()
    columns = max(1, _LEGEND_LETTERS // (8 + max(map(len, named))))
    labels = [textwrap.fill(label, _LEGEND_LETTERS - 8) for label in named]
    rows = -(-len(named) // columns) + sum(label.count("\n") for label in labels) + bool(note)
    handles = [legend[label] for label in named]
    sheet.legend(handles, labels, loc="outside upper center", ncols=columns, title=note or None)
    height = 0.6 + _PANEL_IN * max(1.8, len(stack)) + _LEGEND_ROW_IN * rows
    sheet.set_size_inches(_WIDTH_IN, height + _HEADING_ROW_IN * len(lines))
    return sheet


def _draw(axes: Axes, trace: Trace, never_negative: bool) -> object:
    """Gives what stands for it in the legend."""
    x, y, colour, dash = _array(trace.x), _array(trace.y), trace.colour, _DASHES[trace.dash]
    if trace.kind == LINKS:
        _arrowheads(axes, x, y, colour)
        return axes.plot(x, y, color=colour, linewidth=0.7, zorder=1)[0]
    bars = trace.bars("y", never_negative), trace.bars("x")
    errors = [None if lengths is None else np.array(lengths, dtype=float) for lengths in bars]
    if trace.kind == CURVE:
        if errors[0] is not None:
            below, above = errors[0]
            axes.fill_between(x, y - below, y + above, color=colour, alpha=0.25, linewidth=0)
        return axes.plot(x, y, color=colour, linestyle=dash, linewidth=1)[0]
    if trace.kind == BARS:
        return axes.bar(x, y, yerr=errors[0], color=colour, capsize=2)
    axes.errorbar(
        x, y, errors[0], errors[1], fmt="none", ecolor=colour, elinewidth=0.8, capsize=2, zorder=2
    )
    marker, size = _MARKERS[trace.marker]
    hollow = np.array(trace.hollow or [trace.marker == "ring"] * len(x))
    face = "white" if hollow.all() else colour
    look: dict[str, Any] = {"color": colour, "marker": marker, "ms": size, "mew": 0.9}
    handle = axes.plot(x, y, linestyle=dash, linewidth=1, markerfacecolor=face, **look)[0]
    axes.plot(x[hollow], y[hollow], linestyle="none", markerfacecolor="white", **look)
    return handle


def _arrowheads(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    links = np.column_stack([x, y]).reshape(-1, 3, 2)
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
    for start, end, _ in links if len(links) <= _MOST_ARROWS else ():
        axes.annotate("", start + 0.65 * (end - start), start, arrowprops=arrow, zorder=1)


def _array(column: Column) -> np.ndarray:
    return np.array(column, dtype=float)
