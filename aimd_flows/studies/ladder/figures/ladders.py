"""A campaign's tree of rungs, with the state of each."""

from collections.abc import Mapping, Sequence
from typing import Any

from aimd_flows.spec.rungs import CLIMB
from aimd_flows.studies.ladder.figures.axes import AXES
from aimd_flows.views.figures.model import LINKS, POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILION

Row = Mapping[str, Any]  # from pages/campaign.py
Places = Mapping[str, tuple[float, float]]  # by the rung's key
_TARGETS = {"pressure": "pressure_GPa", "density": "density_g_cm3", "temperature": "temperature_K"}
_NUMBER = Axis("number", label="Rung number", integer=True)
_MOST_IN_SEQUENCE = 300  # beyond this it is a smear
# In the order of drawing, so that what needs attention lies on top.
_STATE_MARKS = {
    "waiting": (GREY, "circle"),
    "completed": (GREEN, "circle"),
    "interrupted": (ORANGE, "square"),
    "running": (BLUE, "triangle-right"),
    "failed": (VERMILION, "x"),
}


def pressure_temperature_plane(rows: Sequence[Row]) -> Figure:
    places = {}
    for row in rows:
        held = row["targets"]["pressure_GPa"]
        if (pressure := row["pressure_GPa"] if held is None else held) is not None:
            places[row["rung"]] = pressure, row["targets"]["temperature_K"]
    caption = "Arrows lead from each rung's parent."
    if any(row["targets"]["pressure_GPa"] is None for row in rows):
        caption += " A rung at a fixed density appears at its mean pressure, once it has one."
    panel = Panel(AXES["temperature"], _tree(rows, places))
    return Figure("ladders", "Ladders in the P-T plane", caption, AXES["pressure"], [panel])


def sequence(rows: Sequence[Row]) -> Figure:
    """Spreads out the rungs that share a place in the plane."""
    panels = []
    for name, key in _TARGETS.items() if len(rows) <= _MOST_IN_SEQUENCE else ():
        targets = {row["rung"]: (n, row["targets"][key]) for n, row in enumerate(rows, 1)}
        places = {rung: place for rung, place in targets.items() if place[1] is not None}
        if len({value for _, value in places.values()}) > 1:
            panels.append(Panel(AXES[name], _tree(rows, places)))
    caption = "The target of each rung, in the order of the table. Arrows lead from its parent."
    return Figure("sequence", "Rung by rung", caption, _NUMBER, panels)


def _tree(rows: Sequence[Row], places: Places) -> list[Trace]:
    shown = [row for row in rows if row["rung"] in places]
    ends = [
        end
        for row in shown
        if places.get(row["parent"], places[row["rung"]]) != places[row["rung"]]
        for end in (places[row["parent"]], places[row["rung"]], (None, None))
    ]
    x, y = [end[0] for end in ends], [end[1] for end in ends]
    traces = [Trace("from parent", x, y, kind=LINKS, colour=GREY)]
    added = [row for row in shown if row["role"] not in (None, CLIMB)]
    traces.append(_points("added by the search", added, places, BLACK, "ring"))
    for state, (colour, marker) in _STATE_MARKS.items():
        own = [row for row in shown if row["state"] == state]
        traces.append(_points(state, own, places, colour, marker))
        traces[-1].hollow = [True] * len(own) if state == "waiting" else None
    return traces


def _points(label: str, rows: Sequence[Row], places: Places, colour: str, marker: str) -> Trace:
    return Trace(
        label,
        [places[row["rung"]][0] for row in rows],
        [places[row["rung"]][1] for row in rows],
        kind=POINTS,
        colour=colour,
        dash=None,
        marker=marker,
        ids=[row["id"] for row in rows],
        id_kind="rung",
        notes=[row["reason"] or "" for row in rows] if any(r["reason"] for r in rows) else None,
    )
