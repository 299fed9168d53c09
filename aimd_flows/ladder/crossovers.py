"""Smooth changes: a peak in the response, or an order parameter that goes most of its way."""

from typing import NamedTuple

import numpy as np

from aimd_flows.ladder.jumps import CLEAR_SIGMAS
from aimd_flows.ladder.states import (
    ORDER_PARAMETERS,
    OTHER_STRUCTURE,
    QUANTITIES,
    difference,
    least_change,
    shared,
)
from aimd_flows.ladder.sweeps import Sweep
from aimd_flows.ladder.words import amount, measured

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

    def excess(outer: int, near: int, far: int) -> tuple[float, float]:
        """The slope from `near` to `far` less that from `outer` to `near`, and its error."""
        inside, outside = 1 / (x[far] - x[near]), 1 / (x[near] - x[outer])
        weights, three = np.array([outside, -outside - inside, inside]), [outer, near, far]
        return weights @ y[three], float(np.linalg.norm(weights * errors[three]))

    best, clearest = None, _PEAK_SIGMAS
    for first in range(1, len(x) - 2):
        for last in range(first + 1, min(first + _WIDEST + 1, len(x) - 1)):
            left, right = max(0, 2 * first - last), min(len(x) - 1, 2 * last - first)
            if len({x[left], x[first], x[last], x[right]}) < 4:
                continue
            sides = excess(left, first, last), excess(right, last, first)
            for sign in _SOFT[sweep.axis]:
                sigmas = min(sign * size / error for size, error in sides)
                change = min(sign * size for size, _ in sides) * abs(x[last] - x[first])
                if sigmas > clearest and change >= least:
                    best, clearest = (first, last), sigmas
    if best is None:
        return None
    first, last = best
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
