"""From the forward and reverse sweeps together: both limits of stability, and the latent heat."""

from collections.abc import Sequence

from aimd_flows.analysis.structure.phase import AMORPHOUS, CRYSTAL
from aimd_flows.studies.ladder.lines.states import Measured
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount
from aimd_flows.studies.ladder.verdicts.hysteresis import ReverseBranch, persists, reverse_branches
from aimd_flows.studies.ladder.verdicts.jumps import Jump
from aimd_flows.studies.ladder.verdicts.kinds import kind_across, kind_between
from aimd_flows.studies.ladder.verdicts.verdict import (
    SOLIDIFICATION,
    STABILITY_LIMIT,
    LatentHeat,
    Verdict,
)


def add_limits(verdict: Verdict, returns: Sequence[Sweep]) -> None:
    jump = verdict.jump
    if jump is None or verdict.bracket is None:
        return
    if verdict.reverse_branch:
        _compare_reverse_branches(verdict, list(reverse_branches(jump, returns)))
    if back := verdict.reverse_branch:
        verdict.reverse = _reverse(verdict, jump, back)
    glassy = AMORPHOUS in (jump.before.matter, jump.after.matter)
    if verdict.meaning != STABILITY_LIMIT or jump.sweep.ensemble != "npt" or glassy:
        return
    verdict.coexistence_between = _bounds(jump, back)
    if verdict.verdict == SOLIDIFICATION or jump.sweep.axis == "temperature":
        verdict.latent_heat = _latent_heat(jump, back)


def _compare_reverse_branches(verdict: Verdict, ways: list[ReverseBranch]) -> None:
    """As in the forward sweep, the replica that changes soonest gives the limit."""
    if len(ways) < 2:
        return
    axis, first = verdict.sweep.axis, ways[0]
    ends = [(way.sweep.place(way.ended), index) for index, way in enumerate(ways) if way.ended]
    soonest = ways[min(ends)[1]] if ends else first
    told = verdict.evidence.index(first.sentence())
    verdict.reverse_branch, verdict.evidence[told] = soonest, soonest.sentence()
    places = (amount(axis, way.ended.at(axis)) if way.ended else "not at all" for way in ways)
    verdict.evidence.insert(
        told + 1, f"The {len(ways)} reverse sweeps change at: {'; '.join(places)}."
    )


def _reverse(verdict: Verdict, jump: Jump, back: ReverseBranch) -> Verdict | None:
    """Where the new phase gave way."""
    if back.ended is None:
        return None
    index = back.sweep.index(back.ended)
    while not persists(jump, back.sweep.states[index - 1]):
        index -= 1
    step = Jump(back.sweep, index)
    before, after = step.before, step.after
    meaning: str | None = STABILITY_LIMIT
    if verdict.verdict != SOLIDIFICATION:
        densities = before.at("density"), after.at("density")
        kind = kind_between(before, after, densities) if verdict.kind else None
    else:
        kind = kind_across(before, after)
        if CRYSTAL not in (before.matter, after.matter):
            meaning = None
    return Verdict(
        verdict.verdict,
        back.sweep,
        [],
        kind,
        meaning,
        where=after,
        bracket=step.bracket,
        before=before,
        after=after,
        jumps=step.sizes,
    )


def _bounds(jump: Jump, back: ReverseBranch | None) -> tuple[float | None, float | None]:
    """Each phase gave way only where it was not the stable one, so coexistence lies between."""
    axis, behind = jump.sweep.axis, None
    if back and back.ended:
        # A liquid that freezes is under its melting point, whichever crystal it makes.
        froze = jump.after.solid is False and back.ended.matter == CRYSTAL
        if back.reverted or froze:
            behind = back.ended.at(axis)
    ahead = jump.after.at(axis)
    return (behind, ahead) if jump.sweep.direction > 0 else (ahead, behind)


def _latent_heat(jump: Jump, back: ReverseBranch | None) -> LatentHeat | None:
    """The two phases' difference in enthalpy.

    It is taken nearest the middle of the hysteresis, where both were run and neither is near its
    limit. Failing that, it is the jump beyond the trend, which needs a third state.
    """
    axis = jump.sweep.axis
    if back and back.persisting:
        middle = ((back.ended or back.persisting[-1]).at(axis) + jump.after.at(axis)) / 2
        for state in sorted(back.persisting, key=lambda state: abs(state.at(axis) - middle)):
            if not state.short and (found := jump.offset("enthalpy", state)):
                return LatentHeat(Measured(abs(found.mean), found.error), state.at(axis))
    ends = jump.before.at(axis), jump.after.at(axis)
    if "enthalpy" not in jump.steps or (len(jump.sweep) == 2 and ends[0] != ends[1]):
        return None
    size = jump.steps["enthalpy"].size
    return LatentHeat(Measured(abs(size.mean), size.error), sum(ends) / 2)
