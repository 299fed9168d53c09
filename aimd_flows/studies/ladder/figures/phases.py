"""The phase diagram."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from aimd_flows.analysis.report import keys
from aimd_flows.studies.ladder.figures.along import brackets
from aimd_flows.studies.ladder.figures.axes import AXES
from aimd_flows.studies.ladder.lines.states import State
from aimd_flows.studies.ladder.lines.words import phase_name, with_lattice
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.studies.ladder.verdicts.verdict import STABILITY_LIMIT
from aimd_flows.views.figures import published
from aimd_flows.views.figures.model import POINTS, Column, Figure, Panel, Ranges, Span, Trace
from aimd_flows.views.figures.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

Mark = tuple[str, str]  # a colour and a shape
# Two phases can share a place, so the larger shapes come first.
_CRYSTAL_MARKS = [
    (BLUE, "square"),
    (GREEN, "triangle-up"),
    (BLACK, "triangle-down"),
    (ORANGE, "ring"),
]
_OTHER_MARKS = {
    "solid": (BLUE, "diamond"),
    "amorphous solid": (PURPLE, "diamond"),
    "non-molecular liquid": (ORANGE, "diamond"),
    "molecular liquid": (SKY, "dot"),
    "liquid": (SKY, "dot"),
    "undetermined": (GREY, "triangle-left"),
}


def phase_diagram(findings: Findings, elements: Sequence[str]) -> Figure:
    traces = _phases(findings, "pressure", "temperature")
    for line in findings.diagram["transition_lines"]:
        label = line["headline"].removeprefix("first-order, ")
        if line["meaning"]:
            label += f": {line['meaning']}"
        if line["reverse_branch"]:
            label += " on the reverse sweep"
        traces.append(_marked(label, [p for p in line["points"] if p["located"]], "circle"))
        traces[-1].dash = "solid" if line["meaning"] == "coexistence" else "dash"
        traces[-1].colour = PURPLE if line["reverse_branch"] else VERMILION
        unplaced = [point for point in line["points"] if not point["located"]]
        traces.append(_marked("both phases persist", unplaced, "triangle-right"))
        if end := line["critical_point"]:
            traces.append(_marked("critical point", [end], "star"))
    caption = (
        "Hollow marks and dots are the states run. A limit of stability lies within its bar, and "
        "is not coexistence, which lies between the limits of the forward and reverse sweeps."
    )
    if findings.crystals:
        caption += " Crystals that a jump parts are numbered in rising density along each line."
    if compared := published.transitions(elements) if findings.lines else []:
        caption += f" {published.CREDIT} {published.EXPERIMENT_CREDIT}"
    panel = Panel(AXES["temperature"], traces + compared)
    return Figure("phase-diagram", "Phase diagram", caption, AXES["pressure"], [panel])


def stability_limits(findings: Findings | None, models: Sequence[str]) -> list[Trace]:
    """As pressures against temperature, for a study that has the line between them."""
    lines = findings.diagram["transition_lines"] if findings and len(models) == 1 else []
    traces = []
    for line in (x for x in lines if x["meaning"] == STABILITY_LIMIT):
        back = line["reverse_branch"]
        label = f"ladders: limit of stability{' on the reverse sweep' if back else ''}"
        colour, marker = (PURPLE, "triangle-down") if back else (ORANGE, "triangle-up")
        trace = Trace(label, [], [], kind=POINTS, colour=colour, dash=None, marker=marker)
        placed = [x for x in line["points"] if x["located"] and x["pressure_GPa"] is not None]
        trace.x, trace.x_error, trace.x_range = _coordinate(placed, "temperature", "K")
        trace.y, trace.y_error, trace.y_range = _coordinate(placed, "pressure", "GPa")
        trace.made_with = {"model": models[0]}
        traces.append(trace)
    return [trace for trace in traces if trace.x]


def phases_along(findings: Findings, axis: str) -> Figure:
    """For states that share a pressure or a temperature, and differ in the other, the `axis`."""
    caption = f"All states have one {'pressure' if axis == 'temperature' else 'temperature'}."
    spans: list[Span] = []
    for sweep in (line.sweeps[0] for line in findings.lines if line.sweeps[0].axis == axis):
        tints = defaultdict[float, str](lambda: VERMILION)
        spans += brackets(findings.verdicts, sweep, tints)
    if spans:
        caption += " A shaded band brackets a transition."
    panel = Panel(AXES["density"], _phases(findings, axis, "density"))
    return Figure("phases", f"Phases along {axis}", caption, AXES[axis], [panel], spans)


def _phases(findings: Findings, across: str, up: str) -> list[Trace]:
    phases: dict[str, list[State]] = defaultdict(list)
    for line in findings.lines:
        apart = [state for state in line.rungs if state.name in line.left_out]
        for state in [*(state for sweep in line.sweeps for state in sweep.states), *apart]:
            phases[_label(state, findings.crystals)].append(state)
    if "molecular liquid" in phases or "non-molecular liquid" in phases:
        phases["undetermined"] += phases.pop("liquid", [])  # partly molecular
    crystals = sorted(phases.keys() - _OTHER_MARKS.keys())
    marks = dict(zip(crystals, cycle(_CRYSTAL_MARKS))) | _OTHER_MARKS
    return [_phase(name, phases[name], mark, across, up) for name, mark in marks.items()]


def _label(state: State, crystals: Mapping[str, int]) -> str:
    name = with_lattice(phase_name(state), state.lattice) or "undetermined"
    return f"{name} {crystals[state.name]}" if state.name in crystals else name


def _phase(name: str, states: Sequence[State], mark: Mark, across: str, up: str) -> Trace:
    placed = [state for state in states if {across, up} <= state.values.keys()]
    x, y = ([state.at(axis) for state in placed] for axis in (across, up))
    colour, marker = mark
    return Trace(
        name,
        x,
        y,
        kind=POINTS,
        colour=colour,
        dash=None,
        marker=marker,
        hollow=[marker != "dot"] * len(x),
    )


def _marked(label: str, points: Sequence[Mapping[str, Any]], marker: str) -> Trace:
    placed = [point for point in points if point["pressure_GPa"] is not None]
    trace = Trace(label, [], [], kind=POINTS, colour=VERMILION, dash=None, marker=marker)
    trace.x, trace.x_error, trace.x_range = _coordinate(placed, "pressure", "GPa")
    trace.y, trace.y_error, trace.y_range = _coordinate(placed, "temperature", "K")
    return trace


def _coordinate(
    points: Sequence[Mapping[str, Any]], name: str, unit: str
) -> tuple[Column, Column, Ranges | None]:
    """The values, and for each its bracket or else its error."""
    key, error_key = keys(name, unit)
    brackets = [(point.get("bracket") or {}).get(key) for point in points]
    errors = [None if ends else x[error_key] for x, ends in zip(points, brackets, strict=True)]
    return [point[key] for point in points], errors, brackets if any(brackets) else None
