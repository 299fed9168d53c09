"""Averages along the ladders: the very states from which the verdicts are drawn."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from aimd_flows.ladder.states import State, key_of
from aimd_flows.ladder.sweeps import Line, Sweep
from aimd_flows.ladder.verdict import FIRST_ORDER, SOLIDIFICATION
from aimd_flows.ladder.words import amount
from aimd_flows.store.transitions import Study
from aimd_flows.views.figures import published
from aimd_flows.views.figures.model import AXES, POINTS, Figure, Panel, Span, Trace
from aimd_flows.views.figures.style import colours

Rows = Mapping[str, Mapping[str, Any]]  # by the rung's key
_ERRORS = (
    "Bars are standard errors. A hollow point is from a rung that is too short or drifting, whose "
    "error is only a guide. Repeats of one state are averaged."
)
_BRACKET = " A shaded band brackets a transition."


def along_ladders(study: Study, rows: Rows, elements: Sequence[str]) -> Iterator[Figure]:
    """Two figures for each kind of ladder: its equation of state, and its structure and gap."""
    kinds: dict[tuple[str, str], list[Line]] = defaultdict(list)
    for line in study.lines:
        kinds[line.sweeps[0].axis, line.sweeps[0].ensemble].append(line)
    for (axis, ensemble), lines in kinds.items():
        lines.sort(key=_held)
        tints = dict(zip(map(_held, lines), colours(len(lines)), strict=True))
        spans = list(_brackets(study.verdicts, lines[0].sweeps[0], tints))
        caption, tail = _ERRORS + _BRACKET * bool(spans), f"{ensemble}-{axis}"
        response = _panel(lines[0].sweeps[0].response, lines, tints, rows)
        compared = published.densities(elements, tints) if axis == "pressure" else []
        response.traces += compared
        credit = f" {published.CREDIT}" * bool(compared)
        title = f"Equation of state along {axis}"
        yield Figure(f"state-{tail}", title, caption + credit, AXES[axis], [response], spans)
        panels = [_panel(x, lines, tints, rows) for x in ("p4_fraction", "coordination", "gap")]
        what = "Structure and gap" if any(trace.y for trace in panels[-1].traces) else "Structure"
        yield Figure(
            f"structure-{tail}", f"{what} along {axis}", caption, AXES[axis], panels, spans
        )


def _held(line: Line) -> float:
    return line.sweeps[0].states[0].at(line.sweeps[0].held)


def _panel(name: str, lines: Sequence[Line], tints: Mapping[float, str], rows: Rows) -> Panel:
    traces = [_trace(name, x, tints[_held(line)], rows) for line in lines for x in line.sweeps]
    return Panel(AXES[name], traces)


def _trace(name: str, sweep: Sweep, colour: str, rows: Rows) -> Trace:
    states = [state for state in sweep.states if name in state.values]
    way, dash = ("up", "solid") if sweep.direction > 0 else ("down", "dash")
    return Trace(
        f"{amount(sweep.held, sweep.states[0].at(sweep.held))}, {way}",
        [state.at(sweep.axis) for state in states],
        [state.at(name) for state in states],
        [state.values[name].error for state in states],
        kind=POINTS,
        colour=colour,
        dash=dash,
        marker=f"triangle-{way}",
        hollow=[_unsettled(state, rows) for state in states],
        rungs=[rows.get(state.name, {}).get("id") for state in states],
    )


def _unsettled(state: State, rows: Rows) -> bool:
    names = state.name, *state.merged_with
    return state.short or any(rows.get(name, {}).get("too_short", True) for name in names)


def _brackets(
    verdicts: Sequence[Mapping[str, Any]], like: Sweep, tints: Mapping[float, str]
) -> Iterator[Span]:
    for found in verdicts:
        same = (found["along"], found["ensemble"]) == (like.axis, like.ensemble)
        if same and found["bracket"] and found["verdict"] in (FIRST_ORDER, SOLIDIFICATION):
            held, (low, high) = found[key_of(like.held)], found["bracket"][key_of(like.axis)]
            what = FIRST_ORDER if found["verdict"] == FIRST_ORDER else found["kind"]
            yield Span(f"{what}, {amount(like.held, held)}", low, high, tints[held])
