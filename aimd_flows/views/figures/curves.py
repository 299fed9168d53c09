"""The curves of an analysis, of one rung or of several laid over each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from aimd_flows.analysis.report import keys
from aimd_flows.views.figures.model import BARS, CURVE, POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import MARKERS, strokes


class Analysed(NamedTuple):
    label: str
    atoms: int
    curves: Mapping[str, Mapping[str, list]]


class _Kind(NamedTuple):
    title: str
    caption: str
    x: Axis
    y: Axis


_MOST_STACKED = 6
_BANDS = "Bands are standard errors."
_ENERGY = Axis("energy", "eV", "Energy from the Fermi level (eV)")
_STATES = Axis("states", "per_eV_per_atom", "DoS (states/eV/atom)")
_KINDS = {
    "dos": _Kind("Density of states", f"Kohn-Sham levels, both spins. {_BANDS}", _ENERGY, _STATES),
    "rdf": _Kind("Pair distribution", _BANDS, Axis("r", "A", "r (Å)"), Axis("g", "", "g(r)")),
    "structure_factor": _Kind(
        "Structure factor", _BANDS, Axis("k", "per_A", "k (Å⁻¹)"), Axis("S", "", "S(k)")
    ),
    "coordination": _Kind(
        "Coordination",
        "Bars on the values are standard errors.",
        Axis("neighbours", "", "Neighbours"),
        Axis("fraction", "", "Fraction of atoms"),
    ),
    "msd": _Kind(
        "Diffusion",
        f"The mean square displacement, whose slope is 6D. {_BANDS}",
        Axis("lag", "ps", "Lag (ps)"),
        Axis("msd", "A2", "MSD (Å²)"),
    ),
    "vibrational_spectrum": _Kind(
        "Vibrational spectrum",
        f"From the velocity autocorrelation. {_BANDS}",
        Axis("wavenumber", "per_cm", "Wavenumber (cm⁻¹)"),
        Axis("density", "cm", "Density of modes (cm)"),
    ),
}


def overlays(rungs: Sequence[Analysed]) -> list[Figure]:
    """A figure for each kind of curve that any of them has. A rung keeps its stroke in all."""
    figures = []
    for name, kind in _KINDS.items():
        traces = []
        for n, (rung, stroke) in enumerate(zip(rungs, strokes(len(rungs)), strict=True)):
            if name in rung.curves:
                traces.append(_trace(rung.label, rung.curves[name], kind, rung.atoms, *stroke))
                if name == "coordination":
                    traces[-1] = _counts(traces[-1], n, alone=len(rungs) == 1)
        panels = [Panel(kind.y, traces)]
        figures.append(Figure(name.replace("_", "-"), kind.title, kind.caption, kind.x, panels))
    return figures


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
        traces.append(_trace(label, own, _KINDS["dos"], rung.atoms, *stroke))
        start += count
    caption = f"In successive stretches of the production, the first on top. {_BANDS}"
    stacked = [Panel(replace(_STATES, label="DoS (1/eV/atom)"), [trace]) for trace in traces]
    panels = stacked if len(traces) <= _MOST_STACKED else [Panel(_STATES, traces)]
    for trace in traces if panels is stacked else ():
        trace.dash = "solid"
    return Figure("dos-in-time", "Density of states in time", caption, _ENERGY, panels)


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
