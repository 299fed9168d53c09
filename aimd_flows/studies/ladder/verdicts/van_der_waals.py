"""The verdict on an isotherm at fixed volumes."""

from collections.abc import Sequence
from typing import NamedTuple

from aimd_flows.studies.ladder.lines.states import State, by_value, differ, difference, merged
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, measured
from aimd_flows.studies.ladder.verdicts.kinds import kind_between
from aimd_flows.studies.ladder.verdicts.loops import (
    HINT_SIGMAS,
    chance_sigmas,
    deepest_loop,
    maxwell,
)
from aimd_flows.studies.ladder.verdicts.verdict import (
    COEXISTENCE,
    FIRST_ORDER,
    INCONCLUSIVE,
    STABILITY_LIMIT,
    Verdict,
)


class Pool(NamedTuple):
    isotherm: Sweep  # all states, in rising density
    split: list[State]  # those at which the sweeps disagree


def pooled(sweeps: Sequence[Sweep]) -> Pool:
    rising = Sweep("density", "nvt", 1, ())
    # Of the states before and after a change at one density, the later is the stable one.
    lasting = ({rising.place(state): state for state in sweep.states} for sweep in sweeps)
    states = (state for each in lasting for state in each.values())
    groups = [list({s.name: s for s in same}.values()) for same in by_value(states, "density")]
    split = [g[0] for g in groups if any(differ(g[0], other, "pressure") for other in g[1:])]
    return Pool(rising.of(map(merged, groups)), split)


def loop_verdicts(sweep: Sweep, pool: Pool) -> list[Verdict]:
    """`pool` is of this sweep and any others along the same isotherm."""
    isotherm, split = pool
    if split:
        isotherm = pooled([sweep])[0]
    loop = deepest_loop(isotherm)
    if loop is None or loop.fall.sigmas < HINT_SIGMAS:
        return []
    top, bottom = isotherm.states[loop.top], isotherm.states[loop.bottom]
    ends = top.at("density"), bottom.at("density")
    span = " to ".join(amount("density", end) for end in ends)
    evidence = [f"From {span} the pressure falls by {measured('pressure', loop.fall)}."]
    verdict = Verdict(INCONCLUSIVE, isotherm, evidence, bracket=ends, before=top, after=bottom)
    if loop.fall.sigmas < (needed := chance_sigmas(len(isotherm))):
        evidence.append(f"Noise could do that: a loop needs {needed:.2g} times the error.")
        verdict.next_run = f"Run four times as long from {span}."
        return [verdict]
    verdict.verdict = FIRST_ORDER
    lags = bool(split) or len(set(sweep.progress)) < len(sweep)  # or it changed in mid-rung
    if found := None if lags else maxwell(isotherm, loop):
        ends = found.light.mean, found.dense.mean
        verdict.meaning, verdict.coexistence, verdict.bracket = COEXISTENCE, found, ends
        verdict.jumps = {"density": difference(found.light, found.dense)}
        evidence.append(
            f"Maxwell's construction gives {measured('pressure', found.pressure)}, between "
            f"{measured('density', found.light)} and {measured('density', found.dense)}."
        )
    else:
        verdict.meaning, verdict.where = STABILITY_LIMIT, top
        reason = "they depend on their history" if lags else "they do not reach both phases"
        evidence.append(f"The states give no Maxwell pressure, since {reason}.")
        verdict.next_run = f"Run longer from {span}." if lags else "Extend the ladder at both ends."
    verdict.kind = kind_between(top, bottom, ends)
    if not found and sweep.direction < 0:
        verdict.sweep, verdict.where = sweep, bottom
        verdict.before, verdict.after = bottom, top
        verdict.kind = kind_between(bottom, top, ends[::-1])
    lighter = isotherm.of(state for state in isotherm.states if state.at("density") < ends[0])
    denser = isotherm.of(state for state in isotherm.states if state.at("density") > ends[1])
    sides = (side for side in (lighter, denser) if len(side) > 2)
    more = (other for side in sides for other in loop_verdicts(side, pooled([side])))
    return [verdict, *(other for other in more if other.verdict == FIRST_ORDER)]
