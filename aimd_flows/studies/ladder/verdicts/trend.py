"""The verdict on a line with no jump or loop: a crossover, nothing, or too little to say."""

from collections.abc import Sequence

import numpy as np

from aimd_flows.studies.ladder.lines.states import State, differ, difference, least_change
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount
from aimd_flows.studies.ladder.verdicts.crossovers import find_crossover
from aimd_flows.studies.ladder.verdicts.jumps import CLEAR_SIGMAS, Jump, jumps_in
from aimd_flows.studies.ladder.verdicts.kinds import kind_between
from aimd_flows.studies.ladder.verdicts.loops import chance_sigmas
from aimd_flows.studies.ladder.verdicts.van_der_waals import pooled
from aimd_flows.studies.ladder.verdicts.verdict import CROSSOVER, INCONCLUSIVE, NONE, Verdict

_FEWEST_POINTS = 4
_LARGEST_UNSEEN = {"density": 0.1, "pressure": 0.25}  # of the value; of the range
_FLAT_STEPS, _FLAT_SIGMAS = 3, 2.0


def smooth_verdict(sweeps: Sequence[Sweep]) -> Verdict:
    sweep = max(sweeps, key=len)
    axis, points = sweep.axis, len(set(sweep.progress))
    if apart := _disagreements(sweeps):
        there = ", ".join(amount(axis, value) for value in apart)
        evidence = f"No jump was found, yet the sweeps end in different states at {there}."
        return Verdict(INCONCLUSIVE, sweep, [evidence], next_run="Run longer there.")
    if axis == "density":
        sweep = pooled(sweeps)[0]
    jumps = [] if axis == "density" else jumps_in(sweep)
    if spikes := [j for j in jumps if j.main.shows(CLEAR_SIGMAS) and j.is_spike(sweep.response)]:
        there = amount(axis, max(spikes, key=lambda j: j.main.size.sigmas).after.at(axis))
        evidence = f"Near {there} a state lies off the curve, and the next is back on it."
        return Verdict(INCONCLUSIVE, sweep, [evidence], next_run=f"Repeat the rungs near {there}.")
    crossover = find_crossover(sweep) if points >= _FEWEST_POINTS or points < len(sweep) else None
    if points < _FEWEST_POINTS and not crossover:
        evidence = f"{points} state point(s) show no clear jump, and are too few to rule one out."
        return Verdict(
            INCONCLUSIVE, sweep, [evidence], next_run=f"Run at least {_FEWEST_POINTS} along {axis}."
        )
    if axis == "density" and (span := _flat_stretch(sweep)):
        evidence = f"From {span} the pressure does not clearly rise, as if two phases coexisted."
        return Verdict(INCONCLUSIVE, sweep, [evidence], next_run=f"Run longer from {span}.")
    unseen, limit = _sensitivity(sweep, jumps)
    what = "loop" if axis == "density" else "jump"
    size = amount(sweep.response, unseen, 2)
    if unseen > limit:
        evidence = f"The errors could hide a {what} of {size}."
        return Verdict(INCONCLUSIVE, sweep, [evidence], next_run="Run longer, or with more atoms.")
    notes = [f"There is no {what} in the {sweep.response}; the errors would hide one under {size}."]
    if len({each.direction for each in sweeps if len(each) > 1}) > 1:
        notes.append("The way back agrees with the way out wherever they share a state point.")
    if crossover is None:
        return Verdict(NONE, sweep, notes)
    before, where, after = (sweep.states[index] for index in crossover[:3])
    if before.solid is None or after.solid is None:
        notes.append("The states of matter are unknown, so melting or freezing is not ruled out.")
    densities = sweep.column("density")[0]
    kind = kind_between(before, after, (densities.min(), densities.max()))
    return Verdict(
        CROSSOVER,
        sweep,
        crossover.evidence + notes,
        kind if kind in ("liquid-liquid", "solid-solid") else None,
        where=where,
        bracket=(before.at(axis), after.at(axis)),
        before=before,
        after=after,
    )


def _flat_stretch(isotherm: Sweep) -> str | None:
    for first, last in zip(isotherm.states, isotherm.states[_FLAT_STEPS:], strict=False):
        rise = difference(first.values["pressure"], last.values["pressure"])
        if rise.mean < _FLAT_SIGMAS * rise.error:
            return " to ".join(amount("density", state.at("density")) for state in (first, last))
    return None


def _disagreements(sweeps: Sequence[Sweep]) -> list[float]:
    axis, response = sweeps[0].axis, sweeps[0].response
    first: dict[float, State] = {}
    apart = set()
    for sweep in sweeps:
        for value, state in {state.at(axis): state for state in sweep.states}.items():
            if first.setdefault(value, state) is not state and differ(
                first[value], state, response
            ):
                apart.add(value)
    return sorted(apart)


def _sensitivity(sweep: Sweep, jumps: Sequence[Jump]) -> tuple[float, float]:
    """The largest jump or loop that could go unseen, and the most that is tolerable."""
    values, errors = sweep.column(sweep.response)
    if sweep.axis == "density":
        unseen = chance_sigmas(len(sweep)) * float(np.hypot(errors[1:], errors[:-1]).max())
    else:
        unseen = CLEAR_SIGMAS * float(np.median([j.main.size.error for j in jumps]))
        unseen = max(unseen, least_change(sweep.response, *values))
    scale = values.max() if sweep.response == "density" else np.ptp(values)
    return unseen, _LARGEST_UNSEEN[sweep.response] * scale
