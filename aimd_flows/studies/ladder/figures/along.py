"""Averages along the ladders: the states behind the verdicts, and every other rung."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean, variance
from typing import Any

from aimd_flows.studies.ladder.figures.axes import AXES, COMPOUND_COORDINATION
from aimd_flows.studies.ladder.lines.states import Measured, State, key_of
from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep
from aimd_flows.studies.ladder.lines.words import amount
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.studies.ladder.verdicts.verdict import FIRST_ORDER, SOLIDIFICATION
from aimd_flows.views.figures import published
from aimd_flows.views.figures.model import POINTS, Figure, Panel, Span, Trace
from aimd_flows.views.figures.style import colours

Rows = Mapping[str, Mapping[str, Any]]  # by the rung's key
_ERRORS = (
    "Bars are standard errors. A hollow point is from a rung that is too short or drifting, whose "
    "error is only a guide. Repeats of one state are averaged, and each is also a dot."
)
_MOST_REMARKS = 6
_BRACKET = " A shaded band brackets a transition."
_CRYSTALLINITY = (
    " The crystallinity is S(k)/N at the strongest Bragg peak: 1 in a perfect crystal, and near 0 "
    "in a liquid."
)


def along_ladders(findings: Findings, rows: Rows, elements: Sequence[str]) -> Iterator[Figure]:
    """Two figures for each kind of ladder: its thermodynamics, and its order and gap."""
    remarks = {state["from"]: state["remark"] for state in findings.diagram["left_out"]}
    kinds: dict[tuple[str, str], list[Line]] = defaultdict(list)
    for line in findings.lines:
        kinds[line.sweeps[0].axis, line.sweeps[0].ensemble].append(line)
    for (axis, ensemble), lines in kinds.items():
        lines.sort(key=_held)
        tints = dict(zip(map(_held, lines), colours(len(lines)), strict=True))
        spans = list(brackets(findings.verdicts, lines[0].sweeps[0], tints))
        caption, tail = _ERRORS + (_BRACKET if spans else ""), f"{ensemble}-{axis}"
        drawing = _Drawing(lines, tints, rows, remarks)
        response = drawing.panel(lines[0].sweeps[0].response)
        compared = published.densities(elements, tints) if axis == "pressure" else []
        response.traces += compared
        credit = f" {published.CREDIT}" if compared else ""
        enthalpy = drawing.panel("enthalpy")
        what = "Equation of state and enthalpy" if _has_data(enthalpy) else "Equation of state"
        title, panels = f"{what} along {axis}", [response, enthalpy]
        figure = Figure(f"state-{tail}", title, caption + credit, AXES[axis], panels, spans)
        figure.warnings = drawing.warnings()
        yield figure
        panels = [drawing.panel(name) for name in ("p4_fraction", "coordination", "gap")]
        if any(state.ordered for line in lines for state in line.rungs):
            order = drawing.panel("crystallinity")
            panels.insert(0, order)
            caption += _CRYSTALLINITY if _has_data(order) else ""
        what = "Structure and gap" if _has_data(panels[-1]) else "Structure"
        title = f"{what} along {axis}"
        figure = Figure(f"structure-{tail}", title, caption, AXES[axis], panels, spans)
        figure.warnings = [note for line in lines for note in line.unlike]
        yield figure


def _has_data(panel: Panel) -> bool:
    return any(trace.y for trace in panel.traces)


def _held(line: Line) -> float:
    return line.sweeps[0].states[0].at(line.sweeps[0].held)


class _Drawing:
    """Lines of one kind. `remarks` say, by name, why a state lies on no curve."""

    def __init__(
        self,
        lines: Sequence[Line],
        tints: Mapping[float, str],
        rows: Rows,
        remarks: Mapping[str, str],
    ) -> None:
        self._lines, self._tints, self._rows, self._remarks = lines, tints, rows, remarks

    def panel(self, name: str) -> Panel:
        traces = []
        for line in self._lines:
            for sweep in line.sweeps:
                way, dash = ("up", "solid") if sweep.direction > 0 else ("down", "dash")
                joined = [state for state in sweep.states if state.name not in self._remarks]
                traces.append(self._trace(name, line, joined, way, f"triangle-{way}"))
                traces[-1].dash = dash
            traces.append(self._trace(name, line, _repeats(line), "each repeat", "dot"))
            traces[-1].hollow = None
            apart = [state for state in self._apart(line) if self._value(state, name)]
            traces.append(self._trace(name, line, apart, "off the curve", "diamond"))
            traces[-1].notes = [self._remarks[state.name] for state in apart]
        if name == "coordination" and len(self._lines[0].elements) > 1:
            return Panel(COMPOUND_COORDINATION, traces)
        return Panel(AXES[name], traces)

    def warnings(self) -> list[str]:
        names = [state.name for line in self._lines for state in self._apart(line)]
        shown = [f"{name}: {self._remarks[name]}" for name in names[:_MOST_REMARKS]]
        if len(names) > _MOST_REMARKS:
            shown.append(f"{len(names) - _MOST_REMARKS} more are off the curve. See the CSV.")
        return shown

    def _apart(self, line: Line) -> list[State]:
        states = [*line.rungs, *(state for sweep in line.sweeps for state in sweep.states)]
        return list({x.name: x for x in states if x.name in self._remarks}.values())

    def _value(self, state: State, name: str) -> Measured | None:
        """No verdict reads the crystallinity, so it comes from the rungs behind the state."""
        if name != "crystallinity":
            return state.values.get(name)
        found = [self._rows.get(key, {}).get(name) for key in (state.name, *state.merged_with)]
        values = [value for value in found if value]
        return _mean_of_repeats(values) if len(values) == len(found) else None

    def _trace(
        self, name: str, line: Line, states: Sequence[State], what: str, marker: str
    ) -> Trace:
        states, sweep = [state for state in states if self._value(state, name)], line.sweeps[0]
        values = [value for state in states if (value := self._value(state, name))]
        return Trace(
            f"{amount(sweep.held, _held(line))}, {what}",
            [state.at(sweep.axis) for state in states],
            [value.mean for value in values],
            [value.error for value in values],
            kind=POINTS,
            colour=self._tints[_held(line)],
            dash=None,
            marker=marker,
            hollow=[_unsettled(state, self._rows) for state in states],
            ids=[self._rows.get(state.name, {}).get("id") for state in states],
            id_kind="rung",
        )


def _mean_of_repeats(values: Sequence[Measured]) -> Measured:
    """Its error also covers their scatter, as that of a merged state does."""
    if len(values) == 1:
        return values[0]
    means = [value.mean for value in values]
    spread = max(fmean(value.error**2 for value in values), variance(means))
    return Measured(fmean(means), math.sqrt(spread / len(values)))


def _repeats(line: Line) -> list[State]:
    """The rungs that are averaged with others."""
    merged = [state for sweep in line.sweeps for state in sweep.states if state.merged_with]
    names = {name for state in merged for name in (state.name, *state.merged_with)}
    return [state for state in line.rungs if state.name in names]


def _unsettled(state: State, rows: Rows) -> bool:
    names = state.name, *state.merged_with
    return state.short or any(rows.get(name, {}).get("too_short", True) for name in names)


def brackets(
    verdicts: Sequence[Mapping[str, Any]], like: Sweep, tints: Mapping[float, str]
) -> Iterator[Span]:
    for found in verdicts:
        same = (found["along"], found["ensemble"]) == (like.axis, like.ensemble)
        if same and found["bracket"] and found["verdict"] in (FIRST_ORDER, SOLIDIFICATION):
            held, (low, high) = found[key_of(like.held)], found["bracket"][key_of(like.axis)]
            what = found["headline"].partition(",")[0]
            yield Span(f"{what}, {amount(like.held, held)}", low, high, tints[held])
