"""Which phases a transition joins."""

from collections.abc import Iterator
from itertools import pairwise

from aimd_flows.analysis.dynamics.diffusion import FEWEST_FRAMES
from aimd_flows.analysis.structure.phase import AMORPHOUS, CRYSTAL
from aimd_flows.studies.ladder.lines.states import QUANTITIES, State, differ_in_order
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, described, measured
from aimd_flows.studies.ladder.verdicts.jumps import Jump
from aimd_flows.studies.ladder.verdicts.verdict import (
    INCONCLUSIVE,
    SOLIDIFICATION,
    STABILITY_LIMIT,
    Verdict,
)

# The widest known step between two liquids, in phosphorus, is to 0.59 of the density.
_GAS_SHARE = 0.4


def kind_between(before: State, after: State, densities: tuple[float, float]) -> str | None:
    """For states that are not a liquid and a solid. `densities` are those of the two phases."""
    if min(densities) < _GAS_SHARE * max(densities) and not (before.solid and after.solid):
        return "boiling" if densities[1] < densities[0] else "condensation"
    if before.solid is None or after.solid is None:
        return "loss of order" if before.matter == CRYSTAL else None
    return "solid-solid" if before.solid else "liquid-liquid"


def kind_across(before: State, after: State) -> str:
    """For a liquid and a solid, in either order."""
    if AMORPHOUS in (before.matter, after.matter):
        return "glass"
    if before.solid:
        return "melting"
    return "freezing" if after.matter == CRYSTAL else "freezing or glass"


def split_at_solidification(sweep: Sweep) -> tuple[list[Sweep], list[Verdict]]:
    """Stretches that are all liquid or all solid, and a verdict for each change between them."""
    states = sweep.states
    known = [index for index, state in enumerate(states) if state.solid is not None]
    stretches, verdicts, start = [], [], 0
    for last, first in pairwise(known):
        if states[last].solid == states[first].solid:
            continue
        ends = states[last], states[first]
        # States between them that lack Bragg peaks show where the crystal ends.
        disordered = [index for index in range(last, first + 1) if states[index].ordered is False]
        if disordered and states[last].ordered:
            first = disordered[0]
        elif disordered and states[first].ordered:
            last = disordered[-1]
        stretches.append(sweep.of(states[start : last + 1]))
        verdicts.append(_solidification(_across(sweep, last, first), *ends))
        start = first
    return [*stretches, sweep.of(states[start:])], verdicts


def with_changes_of_order(stretch: Sweep, verdicts: list[Verdict]) -> list[Verdict]:
    """Symmetry cannot change by a crossover. With no jump to show for it, it is inconclusive."""
    found = list(verdicts)
    for jump in _changes_of_order(stretch):
        axis, (low, high) = stretch.axis, sorted(jump.bracket)
        verdict = next((each for each in found if _overlaps(each, low, high)), None)
        if verdict is None:
            why = "No jump stands out, but symmetry cannot change by a crossover."
            verdict = _at(jump, INCONCLUSIVE, [_sides(axis, jump.before, jump.after), why])
            verdict.next_run = f"Add rungs between {amount(axis, low)} and {amount(axis, high)}."
            found.append(verdict)
        else:
            verdict.evidence.append(_sides(axis, jump.before, jump.after))
        for state in (state for state in (jump.before, jump.after) if state.matter is None):
            change = "melted" if state is jump.after else "frozen"
            verdict.evidence.append(f"It may have {change}: no diffusion tells liquid from glass.")
            verdict.next_run = (
                f"Measure the diffusion at {amount(axis, state.at(axis))}. That needs "
                f"{FEWEST_FRAMES} frames: run longer, or with a shorter frame_interval."
            )
    return found


def _changes_of_order(sweep: Sweep) -> Iterator[Jump]:
    """A crystal whose lattice has no name is like any other crystal."""
    states = sweep.states
    last: int | None = None
    last_named: int | None = None
    for index, state in enumerate(states):
        if state.ordered is None:
            continue
        earlier = last_named if state.lattice and last_named is not None else last
        if earlier is not None and differ_in_order(states[earlier], state):
            yield _across(sweep, earlier, index)
        last = index
        if state.lattice or not state.ordered:
            last_named = index if state.lattice else None


def _across(sweep: Sweep, last: int, first: int) -> Jump:
    """The jump between two states, without any that lie between them."""
    if first > last + 1:
        sweep = sweep.of(sweep.states[: last + 1] + sweep.states[first:])
    return Jump(sweep, last + 1)


def _overlaps(verdict: Verdict, low: float, high: float) -> bool:
    if verdict.bracket is None:
        return False
    start, end = sorted(verdict.bracket)
    return (start < high and low < end) or start <= low <= high <= end


def _sides(axis: str, before: State, after: State) -> str:
    if before.at(axis) == after.at(axis):
        at = amount(axis, after.at(axis))
        return f"At {at} it is first {described(before)}, and then {described(after)}."
    first, second = (f"{described(x)} at {amount(axis, x.at(axis))}" for x in (before, after))
    return f"It is {first} and {second}."


def _at(jump: Jump, word: str, evidence: list[str]) -> Verdict:
    return Verdict(
        word,
        jump.sweep,
        evidence,
        where=jump.after,
        bracket=jump.bracket,
        before=jump.before,
        after=jump.after,
        jumps=jump.sizes,
        jump=jump,
    )


def _solidification(jump: Jump, before: State, after: State) -> Verdict:
    """`before` and `after` are the nearest states whose phase is known."""
    verdict = _at(jump, SOLIDIFICATION, [_sides(jump.sweep.axis, before, after)])
    verdict.kind = kind_across(before, after)
    if CRYSTAL in (before.matter, after.matter):
        verdict.meaning = STABILITY_LIMIT
    if changes := [f"{QUANTITIES[x].words} {measured(x, size)}" for x, size in jump.sizes.items()]:
        verdict.evidence.append(f"It jumps beyond the trend: {', '.join(changes)}.")
    return verdict
