"""States in the order in which a ladder met them, and the lines that such sweeps share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aimd_flows.studies.ladder.lines.states import (
    State,
    by_value,
    differ,
    held_by,
    merged,
    response_of,
)


@dataclass(frozen=True)
class Sweep:
    """One way along one variable. Two states at one value are before and after a change."""

    axis: str
    ensemble: str
    direction: int  # 1 for up, -1 for down
    states: tuple[State, ...]

    def __len__(self) -> int:
        return len(self.states)

    @property
    def response(self) -> str:
        return response_of(self.ensemble)

    @property
    def held(self) -> str:
        return held_by(self.ensemble) if self.axis == "temperature" else "temperature"

    @cached_property
    def places(self) -> list[float]:
        return [self.place(state) for state in self.states]

    @cached_property
    def progress(self) -> np.ndarray:
        return np.array(self.places)

    def place(self, state: State) -> float:
        """The variable, with the sign that makes it rise along the sweep."""
        return self.direction * state.at(self.axis)

    def column(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        values = [state.values[name] for state in self.states]
        return np.array([x.mean for x in values], float), np.array([x.error for x in values], float)

    def index(self, state: State) -> int:
        return next(index for index, own in enumerate(self.states) if own is state)

    def of(self, states: Iterable[State]) -> Sweep:
        return Sweep(self.axis, self.ensemble, self.direction, tuple(states))


@dataclass(frozen=True)
class Line:
    """An isotherm, isobar or isochore. Its first sweep is the forward one."""

    sweeps: list[Sweep]
    ladders: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # evidence from outside its states
    awaited: list[str] = field(default_factory=list)  # rungs that are being run longer
    # The value at which each replica of a search was to transform, and whether it did.
    replicas: list[tuple[float, bool]] = field(default_factory=list)
    rungs: list[State] = field(default_factory=list)  # each by itself, if they are a campaign's
    left_out: dict[str, str] = field(default_factory=dict)  # why some of those are in no sweep
    unlike: list[str] = field(default_factory=list)  # on signals that were analysed differently
    models: list[str] = field(default_factory=list)
    elements: list[str] = field(default_factory=list)  # a table's are not known
    provisional: bool = False  # its campaign has rungs still to run


def model_of(lines: Iterable[Line]) -> str | None:
    """All the models that ran them, in words. A table's is not known."""
    return " and ".join(dict.fromkeys(model for line in lines for model in line.models)) or None


def sweep_through(states: Sequence[State], axis: str, ensemble: str, direction: int) -> Sweep:
    """Sorted, with repeats merged. Once the phase has changed, only the new one is followed."""
    empty = Sweep(axis, ensemble, direction, ())
    kept: list[State] = []
    changed = False
    for same in by_value(states, axis)[::direction]:
        phases = phases_among(same, empty.response)
        if len(phases) > 1:
            if axis == "pressure":
                phases.sort(key=lambda state: direction * state.at("density"))
            elif kept:
                last = kept[-1].at(empty.response)
                phases.sort(key=lambda s: abs(s.at(empty.response) - last), reverse=changed)
            phases, changed = phases[changed:], True
        kept += phases
    return empty.of(kept)


def phases_among(states: list[State], response: str) -> list[State]:
    """States at one state point as one phase, or as two in the order of their first showing."""
    ranked = sorted(states, key=lambda state: state.at(response))
    if len(ranked) > 1:
        cut = 1 + int(np.diff([state.at(response) for state in ranked]).argmax())
        if differ(ranked[cut - 1], ranked[cut], response):
            parts = [ranked[:cut], ranked[cut:]]
            if any(state is states[0] for state in parts[1]):
                parts.reverse()
            return [merged(part) for part in parts]
    return [merged(states)]
