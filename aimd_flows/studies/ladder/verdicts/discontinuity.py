"""Verdicts on the jumps of a sweep along pressure or temperature."""

from collections.abc import Sequence

from aimd_flows.analysis.structure.phase import AMORPHOUS, CRYSTAL
from aimd_flows.studies.ladder.lines.states import QUANTITIES, State
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, listed, measured
from aimd_flows.studies.ladder.verdicts.hysteresis import reverse_branch
from aimd_flows.studies.ladder.verdicts.jumps import REACH, Jump, jumps_in
from aimd_flows.studies.ladder.verdicts.kinds import kind_between
from aimd_flows.studies.ladder.verdicts.verdict import (
    BOTH_PHASES,
    FIRST_ORDER,
    INCONCLUSIVE,
    SOLIDIFICATION,
    STABILITY_LIMIT,
    Verdict,
)

_MINOR = 1 / 3  # of a sweep's largest jump: a glass makes such steps as it ages
_TWO_BRANCHES = 0.1  # a smaller offset may come from the settings


def jump_verdicts(sweep: Sweep, returns: Sequence[Sweep]) -> list[Verdict]:
    """First-order or inconclusive. A jump that is rounded off is left to count as a crossover."""
    jumps = _leading(sweep)
    verdicts = [verdict for jump in jumps if (verdict := _verdict_on(jump, returns))]
    return verdicts or _caught_halfway(sweep)


def two_branches(sweep: Sweep, returns: Sequence[Sweep]) -> list[Verdict]:
    """A sweep that never jumped, and that ends beside another phase which came the other way."""
    last = sweep.states[-1]
    beside = ((x, s) for x in returns for s in x.states if sweep.place(s) == sweep.place(last))
    for back, other in beside:
        jump = Jump(sweep.of([*sweep.states, other]), len(sweep))
        wide = abs(jump.main.size.mean) >= _TWO_BRANCHES * abs(last.at(sweep.response))
        if wide and jump.stands_out(sweep.response) and jump.corroborated:
            verdict, there = _described(jump), amount(sweep.axis, last.at(sweep.axis))
            verdict.verdict, verdict.meaning, verdict.bracket = FIRST_ORDER, BOTH_PHASES, None
            verdict.kind = kind_between(last, other, (last.at("density"), other.at("density")))
            verdict.reverse_branch = reverse_branch(jump, returns)
            verdict.evidence[0] = (
                f"Two phases persist at {there}, {measured(sweep.response, jump.main.size)} "
                "apart. No jump from one to the other stands out, so no limit is located."
            )
            verdict.next_run = f"Take the first phase on from {there}."
            if step := _likely_limit(back, other, jump):
                low, high = (amount(sweep.axis, value) for value in step.bracket)
                verdict.evidence.insert(
                    1,
                    f"The second may give way between {low} and {high}, where its "
                    f"{sweep.response} steps by {measured(sweep.response, step.main.size)} "
                    "beyond the trend.",
                )
                verdict.next_run = f"Run longer at {low} and {high}."
            return [verdict]
    return []


def _likely_limit(sweep: Sweep, start: State, offset: Jump) -> Jump | None:
    """The first step after `start` that closes over half of the offset between two branches."""
    later = jumps_in(sweep)[sweep.index(start) :]
    return next((x for x in later if x.main.size.mean / offset.main.size.mean < -0.5), None)


def _leading(sweep: Sweep) -> list[Jump]:
    jumps = [jump for jump in jumps_in(sweep) if jump.stands_out(sweep.response)]
    largest = max((abs(jump.main.size.mean) for jump in jumps), default=0.0)
    kept: dict[int, Jump] = {}
    for jump in sorted(jumps, key=lambda jump: -abs(jump.main.size.mean)):
        ageing = jump.before.matter == AMORPHOUS and abs(jump.main.size.mean) < _MINOR * largest
        if not ageing and kept.keys().isdisjoint(range(jump.index - 2, jump.index + 3)):
            kept[jump.index] = jump
    return [kept[index] for index in sorted(kept)]


def _verdict_on(jump: Jump, returns: Sequence[Sweep]) -> Verdict | None:
    back, sweep = reverse_branch(jump, returns), jump.sweep
    two_phases = bool(back and back.persisting)
    if jump.rounded and not two_phases:
        return None
    verdict = _described(jump)
    low, high = (amount(sweep.axis, value) for value in jump.bracket)
    if back:
        verdict.reverse_branch = back
        verdict.evidence.append(back.sentence())
    if not jump.corroborated:
        others = listed(name for name in jump.steps if name != sweep.response)
        verdict.evidence.append(f"No other signal agrees: nothing shows in the {others}.")
        verdict.next_run = f"Run longer at {low} and {high}."
    elif not (jump.abrupt or two_phases):
        verdict.evidence.append("There are too few states nearby to tell it from a steep change.")
        verdict.next_run = f"Add rungs between {low} and {high} and on both sides, then walk back."
    else:
        verdict.verdict, verdict.meaning = FIRST_ORDER, STABILITY_LIMIT
        densities = jump.before.at("density"), jump.after.at("density")
        verdict.kind = kind_between(jump.before, jump.after, densities)
        if jump.after.matter == CRYSTAL and jump.before.matter is None:
            verdict.verdict, verdict.kind = SOLIDIFICATION, "freezing"
        verdict.evidence.append("This is where the old phase gave way, not where the two coexist.")
        if not two_phases:
            verdict.evidence.append("Without hysteresis, a narrower crossover would look the same.")
        if not back:
            verdict.next_run = f"Walk back from {high}, to look for hysteresis."
    return verdict


def _described(jump: Jump) -> Verdict:
    axis, (low, high) = jump.sweep.axis, jump.bracket
    place = f"Between {amount(axis, low)} and {amount(axis, high)}"
    if jump.before.at(axis) == high:
        place = f"At {amount(axis, high)}"
    sizes = jump.sizes
    changes = [f"{QUANTITIES[name].words} {measured(name, size)}" for name, size in sizes.items()]
    evidence = [f"{place} it jumps beyond the trend: {', '.join(changes)}."]
    if len(jump.steps) == 1:
        evidence.append(f"The {jump.sweep.response} is the only signal that was given.")
    return Verdict(
        INCONCLUSIVE,
        jump.sweep,
        evidence,
        where=jump.after,
        bracket=(low, high),
        before=jump.before,
        after=jump.after,
        jumps=sizes,
        jump=jump,
    )


def _caught_halfway(sweep: Sweep) -> list[Verdict]:
    """One state between two sharp edges may be an average across a transition."""
    for index in range(2, len(sweep) - 2):
        middle, jump = sweep.states[index], _without(sweep, index, REACH)
        if jump.stands_out(sweep.response) and jump.abrupt and 0.1 < jump.share(middle) < 0.9:
            jump = _without(sweep, index, len(sweep))
            verdict, there = _described(jump), amount(sweep.axis, middle.at(sweep.axis))
            verdict.where = middle
            verdict.evidence.append(f"One state, at {there}, lies partway across.")
            verdict.next_run = f"Run longer at {there}, add rungs beside it, then walk back."
            return [verdict]
    return []


def _without(sweep: Sweep, index: int, reach: int) -> Jump:
    """The jump across one state, from up to `reach` states on each side of it."""
    before = sweep.states[max(0, index - reach) : index]
    return Jump(sweep.of(before + sweep.states[index + 1 : index + 1 + reach]), len(before))
