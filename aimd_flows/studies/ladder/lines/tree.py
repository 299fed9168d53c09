"""A campaign's finished rungs, sorted into lines."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from aimd_flows.analysis.rounding import with_error
from aimd_flows.spec.rungs import BACK, CHANGED_SETTINGS, REPEAT, SHORTEST_PRODUCTION_PS
from aimd_flows.studies.ladder.lines.settings import unlike_signals, without_signals
from aimd_flows.studies.ladder.lines.states import State, by_value, held_by, merged, state_from
from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep, sweep_through
from aimd_flows.studies.ladder.lines.words import listed

START_OF = "the start of "  # before a rung's key, the name of the state that it changed from
Row = Mapping[str, Any]  # as `query` gives it, and its analysis's `transition`
_AXES = ("pressure", "density", "temperature")


class _Ladder(NamedTuple):
    """One replica's finished rungs."""

    parent: Row | None  # if it lies on the same line
    rows: list[Row]
    search: Row | None  # its latest decision


def final_state(row: Row) -> State:
    change = row["transition"]
    sampled_ps = change["production_ps"] if change else row["production_ps"]
    ending = bool(change) and (change["end_step"] is None or row["production_ps"] < sampled_ps / 2)
    short = sampled_ps < SHORTEST_PRODUCTION_PS
    return state_from(row, row["rung"], row["ensemble"], short=short, changing=ending)


def lines_of(rows: Sequence[Row], searches: Mapping[tuple[str, int], Row]) -> list[Line]:
    """`searches` has the latest decision of each ladder and replica that is searched."""
    usable = [row for row in rows if row["ensemble"] in ("npt", "nvt") and row["production_ps"]]
    usable = [row for row in usable if not row.get("exploring")]
    # A calculator with no stress gives no pressure, on which a verdict at fixed volume rests.
    usable = [row for row in usable if row["ensemble"] == "npt" or row["pressure_GPa"] is not None]
    by_key = {row["rung"]: row for row in usable}
    ladders: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for row in usable:
        ladders[row["ladder"], row["replica"]].append(row)
    on_lines: dict[tuple[str, str, float], list[_Ladder]] = defaultdict(list)
    for key, own in ladders.items():
        ensemble, parent = own[0]["ensemble"], by_key.get(own[0]["parent"])
        if parent and parent["ensemble"] != ensemble:
            parent = None
        axis = _axis(own) or (parent and _axis([parent, *own])) or held_by(ensemble)
        if parent and _axis([parent, *own], but=axis):  # the path turns a corner
            parent = None
        held = final_state(own[0]).at(Sweep(axis, ensemble, 1, ()).held)
        on_lines[axis, ensemble, held].append(_Ladder(parent, own, searches.get(key)))
    lines = (_line(axis, own) for (axis, *_), own in on_lines.items())
    return [line for line in lines if line.sweeps]


def _line(axis: str, ladders: Sequence[_Ladder]) -> Line:
    rows = [row for ladder in ladders for row in (ladder.parent, *ladder.rows) if row]
    unlike, unlike_notes = unlike_signals(rows)

    def comparable(row: Row) -> Row:
        return without_signals(row, unlike[row["rung"]]) if row["rung"] in unlike else row

    line = Line([], unlike=unlike_notes, elements=list(rows[0].get("elements") or ()))
    line.models.extend(dict.fromkeys(row["model"] for row in rows if row.get("model")))
    for parent, own, search in ladders:
        own = [comparable(row) for row in own]
        if search:
            sweeps = _searched(own, axis, search)
        else:
            sweeps = _walked(comparable(parent) if parent else None, own, axis)
        if not sweeps:
            continue
        for sweep in sweeps:
            _add(sweep, line.sweeps)
        line.ladders.extend({own[0]["ladder"]} - set(line.ladders))
        line.notes.extend(_notes(own, search))
        line.rungs.extend(map(final_state, own))
        line.left_out.update(_left_out(own, sweeps))
        if search and (repeats := [row for row in own if row["role"] == REPEAT]):
            value = final_state(repeats[-1]).at(axis)
            line.replicas.extend((value, transformed) for transformed in search["replicas"])
    return line


def _left_out(rows: Sequence[Row], sweeps: Sequence[Sweep]) -> dict[str, str]:
    states = [state for sweep in sweeps for state in sweep.states]
    used = {name for state in states for name in (state.name, *state.merged_with)}
    remarks = {}
    for row in (row for row in rows if row["rung"] not in used):
        if final_state(row).changing:
            remarks[row["rung"]] = "It was caught partway through a change."
        elif row.get("role") == REPEAT:
            remarks[row["rung"]] = "This replica kept the old phase, where another run transformed."
        else:
            remarks[row["rung"]] = "Another run at this state point went on to change."
    return remarks


def _axis(rows: Sequence[Row], but: str | None = None) -> str | None:
    states = [final_state(row) for row in rows]
    fixed = ("temperature", held_by(rows[0]["ensemble"]))
    varied = (x for x in _AXES if x in fixed and len({state.at(x) for state in states}) > 1)
    return next((name for name in varied if name != but), None)


def _walked(parent: Row | None, rows: Sequence[Row], axis: str) -> list[Sweep]:
    """A new sweep begins at each turn, with the state at which it turned."""
    runs: list[tuple[int, list[State]]] = [(0, [final_state(parent)] if parent else [])]
    for row in rows:
        direction, states = runs[-1]
        end = final_state(row)
        step = end.at(axis) - states[-1].at(axis) if states else 0
        way = (step > 0) - (step < 0)
        if way * direction < 0:
            runs.append((way, [states[-1]]))
        elif way:
            runs[-1] = way, states
        if before := (row["transition"] or {}).get("before"):
            name = START_OF + row["rung"]
            start = {**row, "lattice": None, "coordination_radius_A": None, **before}
            runs[-1][1].append(state_from(start, name, row["ensemble"], short=end.short))
        runs[-1][1].append(end)
    if axis == "pressure":
        runs = [(way, _without_late_changes(states, way or 1)) for way, states in runs]
    return [sweep_through(states, axis, rows[0]["ensemble"], way or 1) for way, states in runs]


def _without_late_changes(states: list[State], direction: int) -> list[State]:
    """A phase that turns denser as the pressure falls was unstable already, and the reverse."""
    late = [
        first.name
        for first, second in pairwise(states)
        if first.name == START_OF + second.name
        and (second.at("density") - first.at("density")) * direction < 0
    ]
    return [state for state in states if state.name not in late]


def _searched(rows: Sequence[Row], axis: str, search: Row) -> list[Sweep]:
    kept = [row for row in rows if row["rung"] not in search["set_aside"]]
    sweeps = []
    for back in (False, True):
        way = Sweep(axis, rows[0]["ensemble"], search["direction"] * (-1 if back else 1), ())
        own = [row for row in kept if (row["role"] == BACK) == back]
        if back and own:
            own += [row for row in kept if row["rung"] == own[0]["parent"] and row not in own]
        sweeps.append(way.of(map(merged, by_value(map(final_state, own), axis)[:: way.direction])))
    return [sweep for sweep in sweeps if sweep.states]


def _add(sweep: Sweep, sweeps: list[Sweep]) -> None:
    """A ladder that goes on where another ended, the same way, is one sweep with it."""
    for index, other in enumerate(sweeps):
        same_way = other.direction == sweep.direction or len(other) == 1
        if same_way and other.states[-1].name == sweep.states[0].name:
            sweeps[index] = sweep.of(other.states[:-1] + sweep.states)
            return
    sweeps.append(sweep)


def _notes(rows: Sequence[Row], search: Row | None) -> list[str]:
    ladder = rows[0]["ladder"] + f", replica {rows[0]['replica']}" * (rows[0]["replica"] > 1)
    notes = [
        f"Within {row['rung']}, the {listed(change['signals'])} changed {change['when']}."
        for row in rows
        if (change := row["transition"])
    ]
    if unsettled := sum(row["too_short"] for row in rows):
        notes.append(
            f"In {unsettled} of the {len(rows)} rungs of {ladder}, an average is short "
            "or drifting, so its error is only a guide."
        )
    if checked := [row for row in rows if row.get("dft_force_difference_eV_per_A") is not None]:
        forces = [row["dft_force_difference_eV_per_A"] for row in checked]
        span = " to ".join(dict.fromkeys(f"{x:.2f}" for x in (min(forces), max(forces))))
        note = (
            f"A surrogate ran {ladder}, and only its gaps are DFT's. Rung by rung its "
            f"forces differ from DFT's by {span} eV/Å"
        )
        pressures = [row["dft_pressure_difference_GPa"] for row in checked]
        if None not in pressures:
            count, mean = len(pressures), float(np.mean(pressures))
            error = float(np.std(pressures, ddof=1) / np.sqrt(count)) if count > 1 else None
            note += f", and its pressure by {with_error(mean, error)} GPa on average"
        notes.append(f"{note}.")
    if beyond := [row["rung"] for row in checked if not row["agrees_with_dft"]]:
        notes.append(f"Beyond a tolerance, by their own checks alone: {', '.join(beyond)}.")
    if changed := sum(any(x.startswith(CHANGED_SETTINGS) for x in r["warnings"]) for r in rows):
        notes.append(
            f"{changed} of the rungs of {ladder} ran with changed settings, which may "
            "itself shift their averages."
        )
    if search and (replicas := search["replicas"]):
        notes.append(
            f"{sum(replicas)} of {len(replicas)} replicas transformed in the same bracket."
        )
    if search:
        notes.append(
            f"The search {'is under way' if search['rung'] else 'ended'}: {search['reason']}"
        )
    return notes
