"""Which phase each state of a line belongs to, and the states that fit none."""

from collections.abc import Sequence

from aimd_flows.analysis.structure.phase import CRYSTAL
from aimd_flows.studies.ladder.lines.states import DIFFERENT_SIGMAS, State, difference
from aimd_flows.studies.ladder.lines.sweeps import Line, Sweep
from aimd_flows.studies.ladder.verdicts.hysteresis import persists
from aimd_flows.studies.ladder.verdicts.jumps import Jump
from aimd_flows.studies.ladder.verdicts.verdict import CROSSOVER, FIRST_ORDER, NONE, Verdict


def phases_between(verdicts: Sequence[Verdict]) -> list[tuple[str, list[State]]]:
    """The states between an isotherm's transitions, from the lightest phase to the densest."""
    sweep = max((verdict.sweep for verdict in verdicts), key=len)
    edges = [v for v in verdicts if v.before and v.after and v.verdict not in (CROSSOVER, NONE)]
    if not edges:
        return [("single", list(sweep.states))]
    states = list(verdicts[0].whole or sweep.states)
    if sweep.axis == "density":
        phases = _cut_by_density(states, edges)
    else:
        phases = _cut_at_jumps(states, edges)[:: sweep.direction]
    if len(phases) < 2:
        return []
    names = ["light", *["intermediate"] * (len(phases) - 2), "dense"]
    return list(zip(names, phases, strict=True))


def _cut_by_density(states: list[State], edges: list[Verdict]) -> list[list[State]]:
    phases, rest = [], sorted(states, key=lambda state: state.at("density"))
    for first, last in sorted(sorted(verdict.bracket or []) for verdict in edges):
        phases.append([state for state in rest if state.at("density") <= first])
        rest = [state for state in rest if state.at("density") >= last]
    return [*phases, rest]


def _cut_at_jumps(states: list[State], edges: list[Verdict]) -> list[list[State]]:
    """A new phase also has the states in which it survived in the reverse sweep."""
    places = {id(state): index for index, state in enumerate(states)}
    phases, start = [], 0
    survivors: list[State] = []
    for verdict in edges:
        before, after = (places.get(id(side), -1) for side in (verdict.before, verdict.after))
        if min(before, after) >= start:
            phases.append(states[start : before + 1] + survivors)
            start, survivors = (
                after,
                verdict.reverse_branch.persisting if verdict.reverse_branch else [],
            )
    return [*phases, states[start:] + survivors]


def outliers(sweep: Sweep) -> dict[str, str]:
    """By name, with a remark: those that would make a phase swell under pressure."""
    if sweep.axis != "pressure":
        return {}
    states, odd = sweep.states[:: sweep.direction], {}
    for index in range(len(states) - 1):
        low, high = states[index : index + 2]
        if not _expands_under_pressure(low, high):
            continue
        # If the one before is denser too, it is the later state that lies off the curve.
        if index and _expands_under_pressure(states[index - 1], high):
            odd[high.name] = f"It is less dense than {low.name}, which is at a lower pressure"
        else:
            odd[low.name] = f"It is denser than {high.name}, which is at a higher pressure"
    return {
        name: f"{text}, so they are not one phase in equilibrium." for name, text in odd.items()
    }


def _expands_under_pressure(low: State, high: State) -> bool:
    change = difference(low.values["density"], high.values["density"])
    apart = low.at("pressure") < high.at("pressure")
    return apart and change.mean < 0 and change.sigmas > DIFFERENT_SIGMAS


def numbered_crystals(line: Line, verdicts: Sequence[Verdict]) -> dict[str, int]:
    """By name, 1, 2, … in rising density, if a jump parts crystals that no lattice tells apart."""
    jumps = [
        verdict.jump
        for verdict in verdicts
        if verdict.verdict == FIRST_ORDER and verdict.jump
        if verdict.jump.before.matter == verdict.jump.after.matter == CRYSTAL
    ]
    if all(jump.changes_order for jump in jumps):
        return {}
    states = [*line.rungs, *(state for sweep in line.sweeps for state in sweep.states)]
    crystals = [state for state in states if state.matter == CRYSTAL]
    numbers = dict.fromkeys((state.name for state in crystals), 1)
    for jump in jumps:
        for name in _on_the_dense_side(jump, crystals):
            numbers[name] += 1
    return numbers


def _on_the_dense_side(jump: Jump, states: Sequence[State]) -> set[str]:
    passed = {state.name: index >= jump.index for index, state in enumerate(jump.sweep.states)}
    denser_after = jump.after.at("density") > jump.before.at("density")
    return {
        state.name
        for state in states
        if passed.get(state.name, persists(jump, state)) == denser_after
    }
