"""The verdicts on a line. docs/transition-methods.md gives the rules."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from aimd_flows.ladder.by_jump import jump_verdicts, two_branches
from aimd_flows.ladder.by_loop import loop_verdicts
from aimd_flows.ladder.by_trend import smooth_verdict
from aimd_flows.ladder.hysteresis import way_back
from aimd_flows.ladder.jumps import Jump
from aimd_flows.ladder.kinds import split_at_solidification
from aimd_flows.ladder.noise import with_errors
from aimd_flows.ladder.sweeps import Line, Sweep
from aimd_flows.ladder.verdict import (
    FIRST_ORDER,
    INCONCLUSIVE,
    SOLIDIFICATION,
    Verdict,
)
from aimd_flows.ladder.words import amount

_ABRUPT = (FIRST_ORDER, SOLIDIFICATION)


def verdict_records(lines: Iterable[Line], source: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        verdict.record() | source | {"ladders": line.ladders, "provisional": line.provisional}
        for line in lines
        for verdict in judge(line)
    ]


def judge(line: Line) -> list[Verdict]:
    """From the sweep on the way out that changes soonest or, if none does, from the longest."""
    line = with_errors(line)
    found = [_abrupt_changes(sweep, line.sweeps) for sweep in line.sweeps]
    decided = [each for each in found if any(v.verdict in _ABRUPT for v in each)]
    out = [each for each in decided if each[0].sweep.direction == decided[0][0].sweep.direction]
    verdicts = min(out, key=_first_change, default=None) or _undecided(line.sweeps, found)
    for verdict in verdicts:
        if verdict.verdict in _ABRUPT and not verdict.coexistence:
            verdict.evidence += _repeats(verdict, line.sweeps, found)
        if verdict.verdict == FIRST_ORDER:
            _doubt_liquids(verdict, line.sweeps)
        _doubt_the_rungs(verdict, line.awaited)
        verdict.evidence += line.notes
    return verdicts


def _first_change(verdicts: list[Verdict]) -> float:
    first = next(verdict for verdict in verdicts if verdict.verdict in _ABRUPT)
    return first.sweep.place(first.where) if first.where else -np.inf


def _undecided(sweeps: Sequence[Sweep], found: list[list[Verdict]]) -> list[Verdict]:
    for sweep in sweeps if sweeps[0].axis != "density" else ():
        if both := two_branches(sweep, [x for x in sweeps if x.direction != sweep.direction]):
            return both
    return next(filter(None, found), None) or [smooth_verdict(sweeps)]


def _abrupt_changes(sweep: Sweep, sweeps: Sequence[Sweep]) -> list[Verdict]:
    returns = [other for other in sweeps if other.direction != sweep.direction]
    stretches, verdicts = split_at_solidification(sweep)
    for verdict in verdicts:
        jump = Jump(verdict.sweep, verdict.sweep.index(verdict.after))
        if back := way_back(jump, returns):
            verdict.way_back = back
            verdict.evidence.append(back.sentence(sweep.axis))
    for stretch in (stretch for stretch in stretches if len(stretch) > 1):
        if sweep.axis != "density":
            verdicts += jump_verdicts(stretch, returns)
        else:
            low, high = sorted(stretch.direction * stretch.progress[[0, -1]])
            if len(stretches) == 1 and not any(s.solid for o in sweeps for s in o.states):
                low, high = -np.inf, np.inf
            others = (o for o in sweeps if o is not sweep)
            beside = [o.of(s for s in o.states if low <= s.at("density") <= high) for o in others]
            verdicts += loop_verdicts(stretch, beside)
    for verdict in verdicts if len(stretches) > 1 else ():
        verdict.whole = sweep.states
    return sorted(verdicts, key=lambda verdict: sweep.direction * (verdict.bracket or [0])[0])


def _repeats(verdict: Verdict, sweeps: Sequence[Sweep], found: list[list[Verdict]]) -> list[str]:
    axis, direction = verdict.sweep.axis, verdict.sweep.direction
    same_way = [each for s, each in zip(sweeps, found, strict=True) if s.direction == direction]
    if len(same_way) < 2:
        return []
    places = [
        [amount(axis, v.where.at(axis)) for v in each if v.verdict == verdict.verdict and v.where]
        for each in same_way
    ]
    shown = "; ".join(" and ".join(each) or "not at all" for each in places)
    return [f"The {len(same_way)} sweeps in this direction change at: {shown}."]


def _doubt_liquids(verdict: Verdict, sweeps: Sequence[Sweep]) -> None:
    """A new phase may flow while it forms, and stop once it has aged."""
    axis, states = verdict.sweep.axis, [state for sweep in sweeps for state in sweep.states]
    if verdict.kind is None:
        verdict.evidence.append("With no clear diffusion on both sides, freezing is not ruled out.")
    elif verdict.kind == "liquid-liquid" and verdict.before and verdict.after:
        ends = verdict.before.at(axis), verdict.after.at(axis)
        if slow := [s.name for s in states if s.at(axis) in ends and s.solid is not False]:
            verdict.kind = None
            verdict.evidence.append(
                f"There is no clear diffusion in {', '.join(dict.fromkeys(slow))}, so one side "
                "may be a glass, and this is not called liquid-liquid."
            )
    if not (verdict.before and verdict.before.solid) and (
        solid := sorted({state.at(axis) for state in states if state.solid})
    ):
        verdict.evidence.append(f"It is solid at {', '.join(amount(axis, x) for x in solid)}.")


def _doubt_the_rungs(verdict: Verdict, awaited: Sequence[str]) -> None:
    sides = [state for state in (verdict.before, verdict.after) if state]
    decisive = sides if verdict.verdict in _ABRUPT else verdict.sweep.states
    if awaited:
        why, better = f"It lacks what is being run longer: {', '.join(awaited)}.", "The rest"
        verdict.next_run = "Let that finish, with `aimd-flows work`."
    elif any(state.short for state in decisive):
        why, better = "The rungs are too short for physics.", "Longer runs like these"
        verdict.next_run = "Give each rung several ps of production."
    elif doubted := [state.name for state in decisive if state.doubted]:
        why = f"The surrogate is too far from DFT in {', '.join(doubted)}."
        better = "The same numbers from a surrogate closer to DFT"
        verdict.next_run = "Explore there with more labels, or use `aimd-flows confirm`."
    else:
        return
    if verdict.verdict != INCONCLUSIVE:
        verdict.evidence.append(f"{better} would be called {verdict.verdict}.")
    verdict.evidence.insert(0, why)
    verdict.verdict, verdict.kind, verdict.meaning = INCONCLUSIVE, None, None
