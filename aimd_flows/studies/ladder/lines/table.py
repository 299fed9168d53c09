"""The rows of a user's table, sorted into lines."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import State, by_value, held_by, response_of
from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep, phases_among, sweep_through
from aimd_flows.studies.ladder.verdicts.noise import with_scatter_of_repeats

_FEWEST_ACROSS = 4


class Entry(NamedTuple):
    state: State
    ensemble: str
    direction: int | None
    history: tuple[Any, ...]  # rows that differ in this are never one sweep


def lines_in(entries: Sequence[Entry], along: str | None = None) -> list[Line]:
    """Isotherms, unless the table is plainly of isobars or isochores, or `along` says so."""
    lines = []
    for ensemble in dict.fromkeys(entry.ensemble for entry in entries):
        own, held = [e for e in entries if e.ensemble == ensemble], held_by(ensemble)
        isotherms, across = _grouped(own, "temperature"), _grouped(own, held)
        longest = max(_points(group, held) for group in isotherms.values())
        heating = max(_points(group, "temperature") for group in across.values())
        if along == "temperature" or (along is None and heating > 2 * longest):
            lines += [_line(group, "temperature") for group in across.values()]
            continue
        # Rows that are alone at their temperatures may make a line across the isotherms.
        for value, group in across.items() if along is None else ():
            alone = [e for e in group if len(isotherms[e.state.at("temperature")]) == 1]
            if len(alone) >= max(_FEWEST_ACROSS, len(group) / 2):
                lines.append(_line(across[value], "temperature"))
                for entry in alone:
                    isotherms[entry.state.at("temperature")] = []
        lines += [_line(group, held) for group in isotherms.values() if group]
    return sorted(lines, key=lambda line: line.sweeps[0].axis == "temperature")


def other_reading(entries: Sequence[Entry], lines: Sequence[Line]) -> str | None:
    """A variable along which the rows also make lines, though none of `lines` follows it."""
    followed = {line.sweeps[0].axis for line in lines}
    for ensemble in dict.fromkeys(entry.ensemble for entry in entries):
        own, held = [e for e in entries if e.ensemble == ensemble], held_by(ensemble)
        for axis, fixed in ((held, "temperature"), ("temperature", held)):
            longest = max(_points(group, axis) for group in _grouped(own, fixed).values())
            if axis not in followed and longest >= _FEWEST_ACROSS:
                return axis
    return None


def _grouped(entries: Sequence[Entry], name: str) -> dict[float, list[Entry]]:
    groups = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.state.at(name)):
        groups[entry.state.at(name)].append(entry)
    return groups


def _points(entries: Sequence[Entry], name: str) -> int:
    return len({entry.state.at(name) for entry in entries})


def _line(entries: Sequence[Entry], axis: str) -> Line:
    histories: dict[tuple[Any, ...], list[State]] = defaultdict(list)
    for entry in entries:
        histories[entry.direction, *entry.history].append(entry.state)
    line, ensemble = Line([]), entries[0].ensemble
    for (direction, *_), states in histories.items():
        if len(_directions(states, axis)[1]) != 2:
            states = with_scatter_of_repeats(states, axis, response_of(ensemble))
        if direction:
            line.sweeps.append(sweep_through(states, axis, ensemble, direction))
        elif sweeps := _in_row_order(states, axis, ensemble):
            line.sweeps.extend(sweeps)
            line.notes.extend(
                ["The reverse sweep was taken from the rows' order."] * (len(sweeps) > 1)
            )
        else:
            line.sweeps.extend(_branches(states, axis, ensemble))
            line.notes.append(
                "With no direction column, the two branches were taken as up and down."
            )
    return line


def _directions(states: list[State], axis: str) -> tuple[np.ndarray, list[int]]:
    """The sign of each step from row to row, and of each run of them."""
    steps = np.sign(np.diff([state.at(axis) for state in states])).astype(int)
    return steps, [way for way, _ in groupby(steps[steps != 0].tolist())] or [1]


def _in_row_order(states: list[State], axis: str, ensemble: str) -> list[Sweep] | None:
    """None if two phases share several state points, and the order does not tell their story."""
    steps, ways = _directions(states, axis)
    if len(ways) == 2:
        turn = 1 + int(np.argmax(steps == ways[1]))
        if len(states) > turn + 1 or len(_bistable(states, axis, ensemble)) > 0:
            out, back = states[:turn], states[turn - 1 :]
            return [
                sweep_through(x, axis, ensemble, way)
                for x, way in ((out, ways[0]), (back, ways[1]))
            ]
    if len(_bistable(states, axis, ensemble)) > 1 and axis != "density":
        return None
    return [sweep_through(states, axis, ensemble, ways[0] if len(ways) == 1 else 1)]


def _phases(states: list[State], axis: str, ensemble: str) -> list[list[State]]:
    return [phases_among(same, response_of(ensemble)) for same in by_value(states, axis)]


def _bistable(states: list[State], axis: str, ensemble: str) -> list[list[State]]:
    return [phases for phases in _phases(states, axis, ensemble) if len(phases) > 1]


def _branches(states: list[State], axis: str, ensemble: str) -> list[Sweep]:
    """The way up follows the branch that joins the lowest states, and the way down the other."""
    response, points = response_of(ensemble), _phases(states, axis, ensemble)
    pairs = [sorted(p, key=lambda state: state.at(response)) for p in points if len(p) > 1]
    singles = [p[0] for p in points if len(p) == 1]
    places = [pair[0].at(axis) for pair in pairs]
    below = [state for state in singles if state.at(axis) < places[0]]
    above = [state for state in singles if state.at(axis) > places[-1]]
    if axis == "temperature":
        anchor = (below[-1] if below else states[0]).at(response)
        if abs(pairs[0][1].at(response) - anchor) < abs(pairs[0][0].at(response) - anchor):
            pairs = [pair[::-1] for pair in pairs]
    branches = [[pair[side] for pair in pairs] for side in (0, 1)]
    curves = [[state.at(response) for state in branch] for branch in branches]
    for state in (s for s in singles if places[0] < s.at(axis) < places[-1]):
        gaps = [abs(np.interp(state.at(axis), places, y) - state.at(response)) for y in curves]
        branches[int(gaps[1] < gaps[0])].append(state)
    up = Sweep(axis, ensemble, 1, ())
    down = replace(up, direction=-1)
    return [
        up.of([*below, *sorted(branches[0], key=up.place), *above]),
        down.of(sorted(branches[1] + above, key=down.place)),
    ]
