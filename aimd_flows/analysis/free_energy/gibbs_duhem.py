"""Follow a line of coexistence from one known point: Kofke, J. Chem. Phys. 98, 4149 (1993).

The two phases' difference in Gibbs energy is integrated along the states at which they were run,

    d(ΔG/kT) = ΔH d(1/kT) + ΔV dP / kT,

so those need only be near the line. What is left at each state corrects its pressure. Nothing here
assumes that a phase is a fluid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import units

from aimd_flows.analysis.statistics.averages import average

_BLOCKS = 32
_SIGNS = np.array([1.0, -1.0])  # a difference is the first phase less the second


class State(NamedTuple):
    """Both phases, each by itself in NPT. Cells have the same atoms."""

    temperature_K: float
    pressure_GPa: float
    blocks: np.ndarray  # [phases, (energy_eV, volume_A3), blocks], means in order of time
    response: np.ndarray  # [phases, the same], per GPa

    @classmethod
    def of(
        cls, temperature_K: float, pressure_GPa: float, energy_eV: np.ndarray, volume_A3: np.ndarray
    ) -> State:
        """From [phases, samples] of runs with the weight V^N dV. Means are for V^(N - 1) dV."""
        series = np.stack([energy_eV, volume_A3], axis=1)
        series = series[..., series.shape[-1] % _BLOCKS :]
        plain, volumes = series.mean(axis=-1, keepdims=True), series[:, 1:]
        weighted = (series / volumes).sum(-1, keepdims=True) / (1 / volumes).sum(-1, keepdims=True)
        blocks = series.reshape(2, 2, _BLOCKS, -1).mean(axis=-1) + weighted - plain
        covariance = ((series - plain) * (volumes - plain[:, 1:])).mean(axis=-1)
        response = -covariance * units.GPa / (units.kB * temperature_K)
        return cls(temperature_K, pressure_GPa, blocks, response)

    @property
    def beta(self) -> float:
        return 1 / (units.kB * self.temperature_K)

    @property
    def differences(self) -> tuple[float, float]:
        """In enthalpy, in eV, and in volume."""
        energy, volume = _SIGNS @ self.blocks.mean(axis=-1)
        return energy + self.pressure_GPa * units.GPa * volume, volume


class Point(NamedTuple):
    """On the line. Values are for the whole cell."""

    temperature_K: float
    pressure_GPa: float
    pressure_error_GPa: float  # of the three below together
    anchor_error_GPa: float
    sampling_error_GPa: float
    step_error_GPa: float
    drift_sigmas: float  # between the pressures from the first and the second halves of the runs
    volumes_A3: np.ndarray
    volume_errors_A3: np.ndarray
    enthalpy_change_eV: float  # the first phase's less the second's
    enthalpy_change_error_eV: float


class Line:
    """From `states[0]`, which is the known point.

    Args:
        states: In the order of the path.
        logarithmic: Whether to work in ln P, in which a vapour's line is nearly straight.
    """

    def __init__(self, states: Sequence[State], logarithmic: bool) -> None:
        self._states, self._logarithmic = states, logarithmic

    def pressure_GPa(self) -> float:
        """On the line, at the last state's temperature."""
        last = self._states[-1]
        excess = sum(series.mean(axis=-1) @ _SIGNS for series in self._terms(self._states))
        return self._pressure(self._height(last) - excess / self._gibbs_slope(last))

    def predicted_GPa(self, temperature_K: float) -> float:
        """A step further, by Clapeyron's slope and its change over the last step."""
        last = self._states[-1]
        step, slope = 1 / (units.kB * temperature_K) - last.beta, self._slope(last)
        if len(self._states) > 1:
            before = self._states[-2]
            slope += (slope - self._slope(before)) / (last.beta - before.beta) * step / 2
        height = self._height(last._replace(pressure_GPa=self.pressure_GPa()))
        return self._pressure(height + slope * step)

    def point(self, anchor_error_GPa: float) -> Point:
        """At the last state's temperature, with the error of the known point carried along."""
        first, last = self._states[0], self._states[-1]
        pressure_GPa, terms = self.pressure_GPa(), self._terms(self._states)
        per_GPa = [abs(x.beta * x.differences[1] * units.GPa) for x in (first, last)]
        sampling_kT = _error(np.concatenate(terms))
        drift_kT = sum(_SIGNS @ np.diff(x.reshape(2, 2, -1).mean(axis=-1))[:, 0] for x in terms)
        # The trapezoid rule's error falls as the square of the step.
        coarse = Line([*self._states[:-1:2], last], self._logarithmic).pressure_GPa()
        errors = [
            anchor_error_GPa * per_GPa[0] / per_GPa[1],
            sampling_kT / per_GPa[1],
            abs(coarse - pressure_GPa) / 3,
        ]
        error_GPa = float(np.linalg.norm(errors))
        moved = last.blocks + last.response[..., None] * (pressure_GPa - last.pressure_GPa)
        enthalpies = moved[:, 0] + pressure_GPa * units.GPa * moved[:, 1]
        heat_per_GPa = _SIGNS @ last.response @ [1, pressure_GPa * units.GPa]
        heat_per_GPa += last.differences[1] * units.GPa
        return Point(
            last.temperature_K,
            pressure_GPa,
            error_GPa,
            errors[0],
            errors[1],
            errors[2],
            float(abs(drift_kT) / (2 * sampling_kT)) if sampling_kT else 0.0,
            moved[:, 1].mean(axis=-1),
            np.hypot([_error([x]) for x in moved[:, 1]], last.response[:, 1] * error_GPa),
            float(_SIGNS @ enthalpies.mean(axis=-1)),
            float(np.hypot(_error(enthalpies), heat_per_GPa * error_GPa)),
        )

    def _terms(self, states: Sequence[State]) -> list[np.ndarray]:
        """What each state's [phases, blocks] add to the integral, by the trapezoid rule."""
        path = np.array([[x.beta, self._height(x)] for x in states])
        padded = np.concatenate([path[:1], path, path[-1:]])
        terms = []
        for state, (in_beta, in_height) in zip(states, (padded[2:] - padded[:-2]) / 2, strict=True):
            energy, volume = state.blocks[:, 0], state.blocks[:, 1] * units.GPa
            work = state.beta * volume * self._per_height(state) * in_height
            terms.append((energy + state.pressure_GPa * volume) * in_beta + work)
        return terms

    def _height(self, state: State) -> float:
        return float(np.log(state.pressure_GPa)) if self._logarithmic else state.pressure_GPa

    def _pressure(self, height: float) -> float:
        return float(np.exp(height) if self._logarithmic else height)

    def _per_height(self, state: State) -> float:
        return state.pressure_GPa if self._logarithmic else 1.0

    def _gibbs_slope(self, state: State) -> float:
        return state.beta * state.differences[1] * units.GPa * self._per_height(state)

    def _slope(self, state: State) -> float:
        return -state.differences[0] / self._gibbs_slope(state)


def _error(series: Sequence[np.ndarray] | np.ndarray) -> float:
    """Of a sum of the means of independent series."""
    return float(np.linalg.norm([average(x).error or 0.0 for x in series]))
