"""The curves of an analysis, of one rung or of several laid over each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from aimd_flows.analysis.report import keys
from aimd_flows.studies.ladder.pages.columns import is_solid
from aimd_flows.studies.ladder.pages.sources import (
    ALL_ELEMENTS,
    DOS,
    DYNAMICS,
    Row,
    Sources,
    columns_of,
)
from aimd_flows.views.figures.model import BARS, CURVE, POINTS, Axis, Figure, Panel, Span, Trace
from aimd_flows.views.figures.style import MARKERS, strokes


class Analysed(NamedTuple):
    label: str
    row: Row
    curves: Mapping[str, Mapping[str, list]]
    half_cell_A: float | None = None


class _Kind(NamedTuple):
    title: str
    caption: str
    x: Axis
    y: Axis
    settings: tuple[str, ...] = DYNAMICS


_MOST_STACKED = 6
_BANDS = "Bands are standard errors."
_ENERGY = Axis("energy", "eV", "Energy from the Fermi level (eV)")
_STATES = Axis("states", "per_eV_per_atom", "DoS (states/eV/atom)", never_negative=True)
_KINDS = {
    "dos": _Kind(
        "Density of states", f"Kohn-Sham levels, both spins. {_BANDS}", _ENERGY, _STATES, DOS
    ),
    "rdf": _Kind(
        "Pair distribution",
        _BANDS,
        Axis("r", "A", "r (Å)"),
        Axis("g", "", "g(r)", never_negative=True),
    ),
    "structure_factor": _Kind(
        "Structure factor",
        _BANDS,
        Axis("k", "per_A", "k (Å⁻¹)"),
        Axis("S", "", "S(k)", never_negative=True),
    ),
    "coordination": _Kind(
        "Coordination",
        "Bars on the values are standard errors.",
        Axis("neighbours", never_negative=True, integer=True),
        Axis("fraction", "", "Fraction of atoms", never_negative=True, limits=(0.0, 1.08)),
        (*DYNAMICS, "coordination"),
    ),
    "msd": _Kind(
        "Diffusion",
        f"The mean square displacement, whose slope is 6D. {_BANDS}",
        Axis("lag", "ps", "Lag (ps)"),
        Axis("msd", "A2", "MSD (Å²)", never_negative=True),
    ),
    "vibrational_spectrum": _Kind(
        "Vibrational spectrum",
        f"From the velocity autocorrelation. {_BANDS}",
        Axis("wavenumber", "per_cm", "Wavenumber (cm⁻¹)"),
        Axis("density", "cm", "Density of modes (cm)", never_negative=True),
    ),
}


def overlays(places: Sequence[Analysed | None]) -> list[Figure]:
    """A figure for each kind of curve. A rung's stroke depends on its place alone."""
    rungs = [(place, rung) for place, rung in enumerate(places) if rung]
    looks, figures = strokes(len(places)), []
    for name, kind in _KINDS.items():
        shown = [(place, rung) for place, rung in rungs if name in rung.curves]
        if not shown:
            continue
        sources = Sources([rung.row for _, rung in shown])
        traces = []
        for place, rung in shown:
            trace = _trace(rung.label, rung.curves[name], kind, rung.row["atoms"], *looks[place])
            if name == "coordination":
                trace = _counts(trace, place, alone=len(rungs) == 1)
            trace.detail = sources.detail(rung.row, kind.settings)
            trace.made_with = columns_of(rung.row, kind.settings)
            if name == "rdf":
                trace.made_with["half_cell_A"] = rung.half_cell_A
            traces.append(trace)
        panels = [Panel(kind.y, traces)]
        figure = Figure(name.replace("_", "-"), kind.title, kind.caption, kind.x, panels)
        figure.source = sources.line(kind.settings)
        figure.warnings = sources.warnings(kind.settings)
        figure.warnings += _absent([rung for _, rung in rungs if name not in rung.curves])
        _explain(figure, [rung for _, rung in shown])
        figures.append(figure)
    return figures


def _absent(rungs: Sequence[Analysed]) -> list[str]:
    labels: dict[str, list[str]] = {}
    for rung in rungs:
        state = rung.row["state"]
        if state == "completed" or rung.curves:
            why = "the analysis gave none"
        else:
            why = "failed" if state == "failed" else f"{state}, and not analysed yet"
        labels.setdefault(why, []).append(rung.label)
    return [f"No curve for {', '.join(own)} ({why})." for why, own in labels.items()]


def _explain(figure: Figure, rungs: Sequence[Analysed]) -> None:
    """Add what this kind of curve needs, lest it be misread."""
    _mention_only_bands_that_exist(figure)
    if figure.name == "rdf":
        _mark_half_the_cell(figure, rungs)
    if figure.name == "coordination" and any(len(rung.row["elements"]) > 1 for rung in rungs):
        figure.caption += f" {ALL_ELEMENTS}"
    solids = [rung.label for rung in rungs if is_solid(rung.row)]
    if figure.name == "msd" and solids:
        figure.caption += f" Solid, and so with no diffusion coefficient: {', '.join(solids)}."


def _mention_only_bands_that_exist(figure: Figure) -> None:
    if not any(trace.y_error for trace in figure.traces):
        figure.caption = figure.caption.replace(_BANDS, "There are too few frames for errors.")


def _mark_half_the_cell(figure: Figure, rungs: Sequence[Analysed]) -> None:
    halves = {rung.half_cell_A for rung in rungs if rung.half_cell_A}
    end = max((r for trace in figure.traces for r in trace.reach("x")), default=0.0)
    if halves and min(halves) < end:
        cell = "the cell" if len(halves) == 1 else "the smallest cell"
        figure.spans = [Span(f"beyond half {cell}, {min(halves):.2f} Å", min(halves), end)]
        figure.caption += (
            " Beyond half the cell, pairs repeat through its faces, and a peak may be each atom's "
            "own image."
        )


def _counts(trace: Trace, number: int, alone: bool) -> Trace:
    """A count that never occurs is not stored, and a line must not pass over it."""
    x = list(range(int(trace.x[0] or 0), int(trace.x[-1] or 0) + 1))
    y, error = (
        column and [dict(zip(trace.x, column, strict=True)).get(count, 0.0) for count in x]
        for column in (trace.y, trace.y_error)
    )
    kind, marker = BARS if alone else POINTS, MARKERS[number % len(MARKERS)]
    return replace(trace, x=x, y=y or [], y_error=error, kind=kind, marker=marker)


def dos_in_time(rung: Analysed) -> Figure:
    columns = rung.curves.get("dos_windows", {})
    times = zip(columns.get("first_time_ps", ()), columns.get("last_time_ps", ()), strict=True)
    windows = [(ends, len(list(rows))) for ends, rows in groupby(times)]
    traces, start = [], 0
    for ((first, last), count), stroke in zip(windows, strokes(len(windows), True), strict=True):
        own = {key: column[start : start + count] for key, column in columns.items()}
        label = f"{first:.3g} ps" if first == last else f"{first:.3g} to {last:.3g} ps"
        traces.append(_trace(label, own, _KINDS["dos"], rung.row["atoms"], *stroke))
        start += count
    caption = f"In successive windows of the production, which share its frames. {_BANDS}"
    stacked = [Panel(replace(_STATES, label="DoS (1/eV/atom)"), [trace]) for trace in traces]
    panels = stacked if len(traces) <= _MOST_STACKED else [Panel(_STATES, traces)]
    for trace in traces if panels is stacked else ():
        trace.dash = "solid"
    figure = Figure("dos-in-time", "Density of states in time", caption, _ENERGY, panels)
    _mention_only_bands_that_exist(figure)
    return Sources([rung.row]).stamp(figure, DOS)


def _trace(
    label: str, columns: Mapping[str, list], kind: _Kind, atoms: int, colour: str, dash: str
) -> Trace:
    stored, divisor = (("states", "per_eV"), atoms) if kind.y == _STATES else (None, 1)
    y, error = (
        [None if x is None else x / divisor for x in columns.get(key, ())]
        for key in keys(*stored or (kind.y.name, kind.y.unit))
    )
    known = error if any(x is not None for x in error) else None
    x = columns[keys(kind.x.name, kind.x.unit)[0]]
    return Trace(label, x, y, known, kind=CURVE, colour=colour, dash=dash)
