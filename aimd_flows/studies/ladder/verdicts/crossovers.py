"""Smooth changes: a peak in the response, or an order parameter that goes most of its way."""

from typing import NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import (
    ORDER_PARAMETERS,
    OTHER_STRUCTURE,
    QUANTITIES,
    difference,
    least_change,
    shared,
)
from aimd_flows.studies.ladder.lines.sweeps import Sweep
from aimd_flows.studies.ladder.lines.words import amount, measured
from aimd_flows.studies.ladder.verdicts.jumps import CLEAR_SIGMAS

_PEAK_SIGMAS = 4.0
_WIDEST = 12  # intervals
# The sign of a slope's excess where the system is softest.
_SOFT = {"pressure": (1,), "density": (-1,), "temperature": (1, -1)}


class Crossover(NamedTuple):
    first: int  # states
    centre: int
    last: int
    evidence: list[str]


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
