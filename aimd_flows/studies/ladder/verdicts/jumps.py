"""What a sweep does between two neighbouring states, beyond the trend on either side."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from operator import mul
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from aimd_flows.studies.ladder.lines.states import (
    CORROBORATING,
    ORDER_PARAMETERS,
    OTHER_STRUCTURE,
    Measured,
    State,
    differ_in_order,
    least_change,
    shared,
)
from aimd_flows.studies.ladder.lines.sweeps import Sweep

CLEAR_SIGMAS, AGREEING_SIGMAS = 5.0, 3.0
_TREND_STATES, _FAR_STATES = 3, 4
# How many times the trend's own change a jump must be, by the states on its shorter side.
_STEEP_ENOUGH = {1: 4.0, 2: 2.0, 3: 1.0}
# The share of a jump that its two neighbours may have covered already. In the two-state model it
# is about 0.04 at 0.8 Tc, and 0.2 or more at 1.1 Tc unless one step spans most of the crossover.
_ROUNDED = 1 / 8
_UNDONE = 0.6
REACH = 1 + _FAR_STATES  # the states on each side that decide whether a jump is abrupt


class Step(NamedTuple):
    """Of one signal."""

    size: Measured  # beyond the trend
    raw: float
    trend: float  # the most that the trend on either side would change it
    least: float

    def shows(self, sigmas: float) -> bool:
        return self.size.sigmas >= sigmas and abs(self.size.mean) >= self.least


class Jump:
    """Between the state at `index` and the one before it.

    A long sweep has thousands, so this works on plain floats, and on the response alone at first.
    """

    def __init__(self, sweep: Sweep, index: int) -> None:
        self.sweep, self.index = sweep, index
        near = slice(max(0, index - _TREND_STATES), index + _TREND_STATES)
        self._near, x = sweep.states[near], sweep.places[near]
        self._split = split = index - near.start
        width = x[split] - x[split - 1]
        # The products of these weights with a signal are what each side's trend would add to it.
        self._earlier = [width * weight for weight in _slope_weights(x[:split])]
        self._later = [width * weight for weight in _slope_weights(x[split:])]
        trends = max(1, (x[0] != x[split - 1]) + (x[split] != x[-1]))
        self._weights = [-weight / trends for weight in self._earlier + self._later]
        self._weights[split - 1] -= 1
        self._weights[split] += 1
        self.main = self._step(sweep.response)

    def _step(self, name: str) -> Step:
        y, errors = zip(*[state.values[name] for state in self._near], strict=True)
        split = self._split
        size = Measured(
            _dot(self._weights, y), math.hypot(*map(mul, self._weights, errors, strict=True))
        )
        trend = max(abs(_dot(self._earlier, y[:split])), abs(_dot(self._later, y[split:])))
        return Step(
            size, y[split] - y[split - 1], trend, least_change(name, y[split - 1], y[split])
        )

    @cached_property
    def steps(self) -> dict[str, Step]:
        others = {name: self._step(name) for name in shared(self._near, CORROBORATING)}
        return {self.sweep.response: self.main} | others

    @property
    def before(self) -> State:
        return self.sweep.states[self.index - 1]

    @property
    def after(self) -> State:
        return self.sweep.states[self.index]

    @property
    def agreeing(self) -> list[str]:
        return [name for name, step in self.steps.items() if step.shows(AGREEING_SIGMAS)]

    @property
    def corroborated(self) -> bool:
        """Whether a second signal agrees, if there is one."""
        return len(self.agreeing) >= min(2, len(self.steps))

    @property
    def changes_phase(self) -> bool:
        return {self.before.solid, self.after.solid} == {True, False}

    @property
    def changes_order(self) -> bool:
        return differ_in_order(self.before, self.after)

    @property
    def changes_molecules(self) -> bool:
        """Plain to see, even where the other signals are too noisy to agree."""
        return "p4_fraction" in self.steps and abs(self.steps["p4_fraction"].raw) >= OTHER_STRUCTURE

    @property
    def bracket(self) -> tuple[float, float]:
        """The last state point that kept the old phase throughout, and the first that did not."""
        axis, states = self.sweep.axis, self.sweep.states
        earlier = (states[index].at(axis) for index in reversed(range(self.index)))
        after = self.after.at(axis)
        return next((value for value in earlier if value != after), after), after

    @property
    def sizes(self) -> dict[str, Measured]:
        return {name: self.steps[name].size for name in self.agreeing}

    def stands_out(self, name: str) -> bool:
        step = self.main if name == self.sweep.response else self.steps[name]
        x = self.sweep.places
        swells = name == "density" and step.size.mean * self.sweep.direction < 0
        if swells and self.sweep.axis == "pressure":  # as no phase does under pressure
            return False
        if len(x) == 2 and x[0] != x[1]:  # no trend is known
            return name in ORDER_PARAMETERS and abs(step.size.mean) >= OTHER_STRUCTURE
        # Beside a jump, it is the trend that is wrong, and the step itself is nothing.
        own = step.raw * math.copysign(1, step.size.mean) > step.least / 2
        return (
            step.shows(CLEAR_SIGMAS)
            and abs(step.size.mean) >= step.trend
            and own
            and not self.is_spike(name)
        )

    def is_spike(self, name: str) -> bool:
        """Whether a neighbouring step mostly undoes it."""
        y = [state.at(name) for state in self.sweep.states[max(0, self.index - 2) : self.index + 2]]
        raw = self.after.at(name) - self.before.at(name)
        return any((second - first) * raw < -_UNDONE * raw**2 for first, second in pairwise(y))

    @property
    def suspect(self) -> bool:
        """Enough for a search to look closer."""
        if self.changes_phase or self.changes_order:
            return True
        return self.corroborated and any(map(self.stands_out, self.steps))

    @property
    def abrupt(self) -> bool:
        """Steeper, the less is known of its sides, and not rounded off like a crossover."""
        shorter = min(self.index, len(self.sweep) - self.index, _TREND_STATES)
        steep = abs(self.main.size.mean) >= _STEEP_ENOUGH[shorter] * self.main.trend
        return steep and not self.rounded

    @property
    def rounded(self) -> bool:
        """A phase softens before its limit of stability, so the side after it must bend too."""
        before, after = self._bend(-1), self._bend(1)
        if before is None or after is None:
            return (after or 0.0) > _ROUNDED
        return before + after > 2 * _ROUNDED and after > _ROUNDED / 2

    def _bend(self, side: int) -> float | None:
        """The share of the jump by which the nearest state leaves the line through those beyond."""
        if side > 0:
            flank = self.sweep.states[self.index : self.index + REACH]
        else:
            flank = self.sweep.states[max(0, self.index - REACH) : self.index][::-1]
        nearest, *beyond = flank
        x = [self.sweep.place(state) for state in beyond]
        y = [state.at(self.sweep.response) for state in beyond]
        if len(set(x)) < 2:
            return None
        expected = fmean(y) + _dot(_slope_weights(x), y) * (self.sweep.place(nearest) - fmean(x))
        return side * (expected - nearest.at(self.sweep.response)) / self.main.size.mean

    def share(self, state: State) -> float:
        """How much of the jump lies between a state and the old phase at its state point."""
        if self.changes_phase and state.solid is not None:
            return float(state.solid == self.after.solid)
        left, not_arrived = (differ_in_order(state, side) for side in (self.before, self.after))
        # Bragg peaks alone do not show which crystal it is, so other signals go before them.
        telling = state.lattice or state.ordered is False or not self.agreeing
        if self.changes_order and left != not_arrived and telling:
            return float(left)
        names = shared([state], self.agreeing or [self.sweep.response])
        names = [name for name in names if self.steps[name].size.mean]
        shares = [
            (state.at(name) - self._old_phase(name, state)) / self.steps[name].size.mean
            for name in names
        ]
        return median(shares) if shares else 0.0

    def offset(self, name: str, state: State) -> Measured | None:
        """From the old phase at the same state point. None outside the range that it covered."""
        if name not in self.steps or name not in state.values:
            return None
        x, _ = self._old_branch[name]
        if not x[0] <= self.sweep.place(state) <= x[-1]:
            return None
        nearest = self.nearest_old(state)
        old_error = nearest.values.get(name, self.before.values[name]).error
        error = math.hypot(state.values[name].error, old_error)
        return Measured(state.at(name) - self._old_phase(name, state), error)

    def extrapolated_offset(self, name: str, state: State) -> Measured | None:
        """From the old phase's trend, before its first state and at most its range away."""
        if name not in self.steps or name not in state.values:
            return None
        x, _ = self._old_branch[name]
        near, distance = x[:_TREND_STATES], x[0] - self.sweep.place(state)
        if not 0 < distance <= near[-1] - near[0]:
            return None
        old = [each for each in self.sweep.states if name in each.values][: len(near)]
        weights = [-distance * weight for weight in _slope_weights(near)]
        weights[0] += 1
        errors = [w * each.values[name].error for w, each in zip(weights, old, strict=True)]
        error = math.hypot(state.values[name].error, *errors)
        return Measured(state.at(name) - self._old_phase(name, state), error)

    def nearest_old(self, state: State) -> State:
        """The state before the jump whose state point is closest to this one's."""
        distances = np.abs(self.sweep.progress[: self.index] - self.sweep.place(state))
        return self.sweep.states[int(distances.argmin())]

    def _old_phase(self, name: str, state: State) -> float:
        """Its value at the state point of `state`: interpolated, or along its trend."""
        x, y = self._old_branch[name]
        place = self.sweep.place(state)
        if x[0] <= place < x[-1]:
            right = bisect_right(x, place)
            return float(np.interp(place, x[right - 1 : right + 1], y[right - 1 : right + 1]))
        end, side = (
            (-1, slice(-_TREND_STATES, None)) if place >= x[-1] else (0, slice(_TREND_STATES))
        )
        return y[end] + _dot(_slope_weights(x[side]), y[side]) * (place - x[end])

    @cached_property
    def _old_branch(self) -> dict[str, tuple[list[float], list[float]]]:
        """By signal, its places and values before the jump."""
        branch = {}
        for name in self.steps:
            old = [state for state in self.sweep.states[: self.index] if name in state.values]
            branch[name] = [self.sweep.place(x) for x in old], [x.at(name) for x in old]
        return branch


def jumps_in(sweep: Sweep) -> list[Jump]:
    return [Jump(sweep, index) for index in range(1, len(sweep))]


def _slope_weights(x: Sequence[float]) -> list[float]:
    """Their product with y is the least-squares slope. Zeros if x, which is in order, is level."""
    if x[0] == x[-1]:
        return [0.0] * len(x)
    mean = sum(x) / len(x)
    offsets = [value - mean for value in x]
    spread = _dot(offsets, offsets)
    return [offset / spread for offset in offsets]


def _dot(first: Sequence[float], second: Sequence[float]) -> float:
    return float(sum(map(mul, first, second, strict=True)))
