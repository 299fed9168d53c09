"""The verdict on a line with no jump or loop: a crossover, nothing, or too little to say.

A crossover is a peak in the response, or an order parameter that goes most of its way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import (
    ORDER_PARAMETERS,
    OTHER_STRUCTURE,
    QUANTITIES,
    State,
    differ,
    difference,
    least_change,
    shared,
)
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, measured
from aimd_flows.studies.ladder.verdicts.jumps import CLEAR_SIGMAS, Jump, jumps_in
from aimd_flows.studies.ladder.verdicts.kinds import kind_between
from aimd_flows.studies.ladder.verdicts.loops import chance_sigmas
from aimd_flows.studies.ladder.verdicts.van_der_waals import pooled
from aimd_flows.studies.ladder.verdicts.verdict import CROSSOVER, INCONCLUSIVE, NONE, Verdict

_FEWEST_POINTS = 4
_LARGEST_UNSEEN = {"density": 0.1, "pressure": 0.25}  # of the value; of the range
_FLAT_STEPS, _FLAT_SIGMAS = 3, 2.0
_PEAK_SIGMAS = 4.0
_WIDEST = 12  # intervals
# The sign of a slope's excess where the system is softest.
_SOFT = {"pressure": (1,), "density": (-1,), "temperature": (1, -1)}


class Crossover(NamedTuple):
    first: int  # states
    centre: int
    last: int
    evidence: list[str]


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
        notes.append(
            "The reverse sweep agrees with the forward sweep wherever they share a state point."
        )
    if crossover is None:
        return Verdict(NONE, sweep, notes)
    before, where, after = (sweep.states[index] for index in crossover[:3])
    if before.solid is None or after.solid is None:
        notes.append("The phases are unknown, so melting or freezing is not ruled out.")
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


def find_crossover(sweep: Sweep) -> Crossover | None:
    found = [x for x in (_peak(sweep), *_reorderings(sweep)) if x]
    if not found:
        return None
    return found[0]._replace(evidence=[text for each in found for text in each.evidence])


def _peak(sweep: Sweep) -> Crossover | None:
    """The run of states whose slope differs most clearly from those on both sides of it."""
    x, (y, errors) = sweep.direction * sweep.progress, sweep.column(sweep.response)
    least = least_change(sweep.response, *y)
    starts = np.arange(1, len(x) - 2)[:, None]
    firsts, lasts = np.broadcast_arrays(starts, starts + np.arange(1, _WIDEST + 1))
    firsts, lasts = firsts[lasts < len(x) - 1], lasts[lasts < len(x) - 1]
    lefts, rights = np.maximum(0, 2 * firsts - lasts), np.minimum(len(x) - 1, 2 * lasts - firsts)
    corners = np.array([lefts, firsts, lasts, rights])
    lefts, firsts, lasts, rights = corners[:, np.diff(x[corners], axis=0).all(axis=0)]
    if not firsts.size:
        return None

    def excess(outer: np.ndarray, near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, ...]:
        """The slopes from `near` to `far` less those from `outer` to `near`, and their errors."""
        inside, outside = 1 / (x[far] - x[near]), 1 / (x[near] - x[outer])
        weights = np.array([outside, -outside - inside, inside])
        three = np.array([outer, near, far])
        return (weights * y[three]).sum(axis=0), np.linalg.norm(weights * errors[three], axis=0)

    sizes, spreads = np.stack([excess(lefts, firsts, lasts), excess(rights, lasts, firsts)], axis=1)
    signed = np.multiply.outer(_SOFT[sweep.axis], sizes)  # [signs, sides, runs]
    changes = signed.min(axis=1) * np.abs(x[lasts] - x[firsts])
    sigmas = np.where(changes >= least, (signed / spreads).min(axis=1), 0.0).max(axis=0)
    best = int(sigmas.argmax())
    # The largest of n normal deviates is about √(2 ln n), which counts only in a long table.
    if not (clearest := sigmas[best]) > max(_PEAK_SIGMAS, np.sqrt(2 * np.log(len(sigmas)))):
        return None
    first, last = int(firsts[best]), int(lasts[best])
    shape = "flatter" if sweep.axis == "density" else "steeper"
    text = (
        f"From {amount(sweep.axis, x[first])} to {amount(sweep.axis, x[last])} the "
        f"{sweep.response} is {shape} than on either side, by {clearest:.0f} times the error."
    )
    middle = (x[first] + x[last]) / 2
    return Crossover(first, int(np.abs(x - middle).argmin()), last, [text])


def _reorderings(sweep: Sweep) -> list[Crossover]:
    found = []
    for name in shared(sweep.states, ORDER_PARAMETERS):
        start, end = sweep.states[0].values[name], sweep.states[-1].values[name]
        change = difference(start, end)
        if abs(change.mean) >= OTHER_STRUCTURE and change.sigmas >= CLEAR_SIGMAS:
            done = (sweep.column(name)[0] - start.mean) / change.mean
            quarter, half, most = (int(np.argmax(done >= x)) for x in (0.25, 0.5, 0.75))
            text = (
                f"The {QUANTITIES[name].words} goes from {measured(name, start)} to "
                f"{measured(name, end)}, and is halfway by "
                f"{amount(sweep.axis, sweep.states[half].at(sweep.axis))}."
            )
            found.append(Crossover(quarter - 1, half, most, [text]))
    return found
