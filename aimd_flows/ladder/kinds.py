"""Which states of matter a transition joins."""

from itertools import pairwise

from aimd_flows.analysis.matter import AMORPHOUS, CRYSTAL
from aimd_flows.ladder.jumps import Jump
from aimd_flows.ladder.states import State
from aimd_flows.ladder.sweeps import Sweep
from aimd_flows.ladder.verdict import SOLIDIFICATION, STABILITY_LIMIT, Verdict
from aimd_flows.ladder.words import amount

# The widest known step between two liquids, in phosphorus, is to 0.59 of the density.
_GAS_SHARE = 0.4


def kind_between(before: State, after: State, densities: tuple[float, float]) -> str | None:
    """For states that are not a liquid and a solid. `densities` are those of the two phases."""
    if min(densities) < _GAS_SHARE * max(densities) and not (before.solid and after.solid):
        return "boiling" if densities[1] < densities[0] else "condensation"
    if before.solid is None or after.solid is None:
        return "loss of order" if before.matter == CRYSTAL else None
    return "solid-solid" if before.solid else "liquid-liquid"


def split_at_solidification(sweep: Sweep) -> tuple[list[Sweep], list[Verdict]]:
    """Stretches that are all liquid or all solid, and a verdict for each change between them."""
    known = [i for i, state in enumerate(sweep.states) if state.solid is not None]
    stretches, verdicts, start = [], [], 0
    for last, first in pairwise(known):
        if sweep.states[last].solid != sweep.states[first].solid:
            stretches.append(sweep.of(sweep.states[start : last + 1]))
            joined = sweep.of(sweep.states[: last + 1] + sweep.states[first:])
            verdicts.append(_solidification(Jump(joined, last + 1)))
            start = first
    return [*stretches, sweep.of(sweep.states[start:])], verdicts


def bracket_of(jump: Jump) -> tuple[float, float]:
    """The last state point that kept the old phase throughout, and the first that did not."""
    axis = jump.sweep.axis
    earlier = (state.at(axis) for state in reversed(jump.sweep.states[: jump.index]))
    after = jump.after.at(axis)
    return next((value for value in earlier if value != after), after), after


def _solidification(jump: Jump) -> Verdict:
    before, after, axis = jump.before, jump.after, jump.sweep.axis
    ordered = CRYSTAL in (before.matter, after.matter)
    kind = "melting" if before.solid else "freezing" if ordered else "freezing or glass"
    if AMORPHOUS in (before.matter, after.matter):
        kind = "glass"
    evidence = (
        f"It is {before.matter} at {amount(axis, before.at(axis))} and {after.matter} at "
        f"{amount(axis, after.at(axis))}, so this is no liquid-liquid transition."
    )
    return Verdict(
        SOLIDIFICATION,
        jump.sweep,
        [evidence],
        kind,
        STABILITY_LIMIT if ordered else None,
        where=after,
        bracket=bracket_of(jump),
        before=before,
        after=after,
        jumps={name: jump.steps[name].size for name in jump.agreeing},
    )
