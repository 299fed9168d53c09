"""What a sweep does between two neighbouring states, beyond the trend on either side."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aimd_flows.ladder.states import (
    ORDER_PARAMETERS,
    OTHER_STRUCTURE,
    WITNESSES,
    Measured,
    State,
    least_change,
    shared,
)
from aimd_flows.ladder.sweeps import Sweep

CLEAR_SIGMAS, AGREEING_SIGMAS = 5.0, 3.0
_TREND_STATES, _FAR_STATES = 3, 4
# How many times the trend's own change a jump must be, by the states on its shorter side.
_STEEP_ENOUGH = {1: 4.0, 2: 2.0, 3: 1.0}
# The share of a jump that its two neighbours may have covered already. In the two-state model it
# is about 0.04 at 0.8 Tc, and 0.2 or more at 1.1 Tc unless one step spans most of the crossover.
_ROUNDED = 1 / 8
_UNDONE = 0.6


class Step(NamedTuple):
    """Of one signal."""

    size: Measured  # beyond the trend
    raw: float
    trend: float  # the most that the trend on either side would change it
    least: float

    def shows(self, sigmas: float) -> bool:
        return self.size.sigmas >= sigmas and abs(self.size.mean) >= self.least


@dataclass(frozen=True)
class Jump:
    sweep: Sweep
    index: int  # of the first state after it
    steps: dict[str, Step]

    @classmethod
    def at(cls, sweep: Sweep, index: int) -> "Jump":
        near = sweep.of(sweep.states[max(0, index - _TREND_STATES) : index + _TREND_STATES])
        split, x = min(index, _TREND_STATES), near.progress
        weights = np.zeros(len(near))
        weights[[split - 1, split]] = -1, 1
        sides = (slice(None, split), slice(split, None))
        slopes = [_slope_weights(x, side) for side in sides if np.ptp(x[side])]
        trends = (x[split] - x[split - 1]) * np.reshape(slopes, (-1, len(near)))
        weights -= trends.sum(axis=0) / max(1, len(trends))
        steps = {}
        for name in shared(near.states, (sweep.response, *WITNESSES)):
            y, errors = near.column(name)
            size = Measured(float(weights @ y), float(np.linalg.norm(weights * errors)))
            least = least_change(name, y[split - 1], y[split])
            steps[name] = Step(
                size, y[split] - y[split - 1], np.abs(trends @ y).max(initial=0.0), least
            )
        return cls(sweep, index, steps)

    @property
    def before(self) -> State:
        return self.sweep.states[self.index - 1]

    @property
    def after(self) -> State:
        return self.sweep.states[self.index]

    @property
    def main(self) -> Step:
        return self.steps[self.sweep.response]

    @property
    def agreeing(self) -> list[str]:
        return [name for name, step in self.steps.items() if step.shows(AGREEING_SIGMAS)]

    @property
    def witnessed(self) -> bool:
        """Whether a second signal agrees, if there is one."""
        return len(self.agreeing) >= min(2, len(self.steps))

    @property
    def changes_matter(self) -> bool:
        return {self.before.solid, self.after.solid} == {True, False}

    @property
    def changes_molecules(self) -> bool:
        """Plain to see, even where the other signals are too noisy to agree."""
        return "p4_fraction" in self.steps and abs(self.steps["p4_fraction"].raw) >= OTHER_STRUCTURE

    def stands_out(self, name: str) -> bool:
        step, x = self.steps[name], self.sweep.progress
        swells = name == "density" and step.size.mean * self.sweep.direction < 0
        if swells and self.sweep.axis == "pressure":  # as no phase does under pressure
            return False
        if len(x) == 2 and x[0] != x[1]:  # no trend is known
            return name in ORDER_PARAMETERS and abs(step.size.mean) >= OTHER_STRUCTURE
        # Beside a jump, it is the trend that is wrong, and the step itself is nothing.
        own = step.raw * np.sign(step.size.mean) > step.least / 2
        return (
            step.shows(CLEAR_SIGMAS)
            and abs(step.size.mean) >= step.trend
            and own
            and not self.is_spike(name)
        )

    def is_spike(self, name: str) -> bool:
        """Whether a neighbouring step mostly undoes it."""
        near = self.sweep.of(self.sweep.states[max(0, self.index - 2) : self.index + 2])
        raw = self.steps[name].raw
        return bool((np.diff(near.column(name)[0]) * raw).min() < -_UNDONE * raw**2)

    @property
    def suspect(self) -> bool:
        """Enough for a search to look closer."""
        return self.changes_matter or (self.witnessed and any(map(self.stands_out, self.steps)))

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
        states = self.sweep.states
        outward = states[self.index :] if side > 0 else states[self.index - 1 :: -1]
        flank = self.sweep.of(outward[: 1 + _FAR_STATES])
        x, y = flank.progress, flank.column(self.sweep.response)[0]
        if len(set(x[1:])) < 2:
            return None
        expected = y[1:].mean() + _slope_weights(x, slice(1, None)) @ y * (x[0] - x[1:].mean())
        return float(side * (expected - y[0]) / self.main.size.mean)

    def share(self, state: State) -> float:
        """How much of the jump lies between a state and the old phase at its state point."""
        if self.changes_matter and state.solid is not None:
            return float(state.solid == self.after.solid)
        names = shared([state], self.agreeing or [self.sweep.response])
        names = [name for name in names if self.steps[name].size.mean]
        shares = [
            (state.at(name) - self._old_phase(name, state)) / self.steps[name].size.mean
            for name in names
        ]
        return float(np.median(shares)) if shares else 0.0

    def _old_phase(self, name: str, state: State) -> float:
        old = self.sweep.of(s for s in self.sweep.states[: self.index] if name in s.values)
        x, y, place = old.progress, old.column(name)[0], old.place(state)
        side = slice(-_TREND_STATES, None) if place > x[-1] else slice(None, _TREND_STATES)
        slope = _slope_weights(x, side) @ y if np.ptp(x[side]) else 0.0
        return float(np.interp(place, x, y) + slope * (place - np.clip(place, x[0], x[-1])))


def jumps_in(sweep: Sweep) -> list[Jump]:
    return [Jump.at(sweep, index) for index in range(1, len(sweep))]


def _slope_weights(x: np.ndarray, side: slice) -> np.ndarray:
    """Their product with y is the least-squares slope of that side."""
    weights, offsets = np.zeros(len(x)), x[side] - x[side].mean()
    weights[side] = offsets / (offsets @ offsets)
    return weights
