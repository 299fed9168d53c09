"""The phase diagram."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from aimd_flows.ladder.states import State
from aimd_flows.ladder.words import phase_name
from aimd_flows.store.transitions import Study
from aimd_flows.views.figures import published
from aimd_flows.views.figures.model import AXES, POINTS, Figure, Panel, Trace
from aimd_flows.views.figures.style import BLUE, GREY, ORANGE, PURPLE, SKY, VERMILION

# Two phases can share a place, so the larger shapes come first.
_PHASE_MARKS = {
    "crystal": (BLUE, "square"),
    "solid": (BLUE, "diamond"),
    "amorphous solid": (PURPLE, "diamond"),
    "non-molecular liquid": (ORANGE, "diamond"),
    "molecular liquid": (SKY, "dot"),
    "liquid": (SKY, "dot"),
    "undetermined": (GREY, "triangle-left"),
}


def phase_diagram(study: Study, elements: Sequence[str]) -> Figure:
    phases: dict[str, list[State]] = defaultdict(list)
    for state in (s for line in study.lines for sweep in line.sweeps for s in sweep.states):
        phases[phase_name(state) or "undetermined"].append(state)
    if "molecular liquid" in phases or "non-molecular liquid" in phases:
        phases["undetermined"] += phases.pop("liquid", [])  # partly molecular
    traces = [_phase(name, phases[name]) for name in _PHASE_MARKS]
    for line in study.diagram["transition_lines"]:
        label = f"{line['kind'] or line['verdict']}: {line['meaning']}"
        traces.append(_marked(label, [p for p in line["points"] if p["located"]], "circle"))
        traces[-1].dash = "solid" if line["meaning"] == "coexistence" else "dash"
        unplaced = [point for point in line["points"] if not point["located"]]
        traces.append(_marked("both phases persist", unplaced, "triangle-right"))
        if end := line["critical_point"]:
            traces.append(_marked("critical point", [end], "star"))
    caption = "Hollow marks and dots are the states run. A limit of stability is not coexistence."
    if compared := published.transitions(elements) if study.lines else []:
        caption += f" {published.CREDIT} {published.EXPERIMENT_CREDIT}"
    panel = Panel(AXES["temperature"], traces + compared)
    return Figure("phase-diagram", "Phase diagram", caption, AXES["pressure"], [panel])


def _phase(name: str, states: Sequence[State]) -> Trace:
    placed = [state for state in states if "pressure" in state.values]
    x, y = ([state.at(axis) for state in placed] for axis in ("pressure", "temperature"))
    colour, marker = _PHASE_MARKS[name]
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
    keys = "pressure_GPa", "temperature_K", "temperature_error_K", "pressure_error_GPa"
    x, y, y_error, x_error = ([point[key] for point in placed] for key in keys)
    return Trace(label, x, y, y_error, x_error, POINTS, VERMILION, None, marker)
