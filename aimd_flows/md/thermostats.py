"""Thermostats that act on momenta for half a step, before and after the step itself.

All are canonical for the 3N - 3 degrees of freedom of atoms whose total momentum is zero.
Quantities are in ASE's units.
"""

import math
from typing import Protocol

import numpy as np

from aimd_flows.md.forces import without_net

CHAIN_LENGTH = 4
_SUBSTEPS_PER_TIME_CONSTANT = 10
# The fourth-order splitting of Yoshida, Phys. Lett. A 150, 262 (1990).
_OUTER_WEIGHT = 1 / (2 - 2 ** (1 / 3))
_YOSHIDA_WEIGHTS = (_OUTER_WEIGHT, 1 - 2 * _OUTER_WEIGHT, _OUTER_WEIGHT)

Variables = dict[str, np.ndarray]


class Thermostat(Protocol):
    def half_step(self, momenta: np.ndarray) -> np.ndarray:
        """The momenta [atoms, 3] after half a timestep."""

    def energy_eV(self) -> float:
        """What must be added to the atoms' energy to give the conserved one."""

    def variables(self) -> Variables:
        """Its whole state."""

    def restore(self, variables: Variables) -> None:
        """Take back what `variables` gave."""


def degrees_of_freedom(atom_count: int) -> int:
    """Three fewer than 3N, because the total momentum is held at zero."""
    return 3 * atom_count - 3


def twice_kinetic_eV(momenta: np.ndarray, masses: np.ndarray) -> float:
    return float(np.vdot(momenta, momenta / masses[:, None]))


def substeps(timestep: float, time_constant: float) -> int:
    """Into how many parts a chain divides each half step. Give both times in one unit."""
    return math.ceil(_SUBSTEPS_PER_TIME_CONSTANT * timestep / time_constant - 1e-9)


class Chain:
    """A Nosé-Hoover chain, as integrated by Martyna et al., Mol. Phys. 87, 1117 (1996).

    It works on plain floats, which for four links are many times faster than arrays.
    """

    def __init__(self, degrees: int, kT: float, time: float, timestep: float, parts: int) -> None:
        self._targets = [degrees * kT] + [kT] * (CHAIN_LENGTH - 1)
        self._masses = [target * time**2 for target in self._targets]
        self._intervals = [weight * timestep / 2 / parts for weight in _YOSHIDA_WEIGHTS] * parts
        self.positions, self.momenta = [0.0] * CHAIN_LENGTH, [0.0] * CHAIN_LENGTH

    def half_step(self, twice_kinetic: float) -> float:
        """The factor by which to scale the momenta that have this energy."""
        scale, links = 1.0, range(CHAIN_LENGTH)
        for interval in self._intervals:
            self._kick(links[::-1], twice_kinetic * scale * scale, interval / 2)
            for link in links:
                self.positions[link] += interval * self.momenta[link] / self._masses[link]
            scale *= math.exp(-interval * self.momenta[0] / self._masses[0])
            self._kick(links, twice_kinetic * scale * scale, interval / 2)
        return scale

    def energy_eV(self) -> float:
        links = zip(self._targets, self.positions, self.momenta, self._masses, strict=True)
        return sum(target * x + p * p / (2 * mass) for target, x, p, mass in links)

    def _kick(self, links: range, twice_kinetic: float, interval: float) -> None:
        p, masses = self.momenta, self._masses
        for j in links:
            driving = p[j - 1] * p[j - 1] / masses[j - 1] if j else twice_kinetic
            last = j == CHAIN_LENGTH - 1
            drag = 1.0 if last else math.exp(-interval / 2 * p[j + 1] / masses[j + 1])
            p[j] = (p[j] * drag + interval * (driving - self._targets[j])) * drag


class NoseHoover:
    """A chain of four: Martyna, Klein and Tuckerman, J. Chem. Phys. 97, 2635 (1992).

    It is deterministic, and so is slow to share energy among modes that are nearly harmonic.
    """

    def __init__(self, masses: np.ndarray, kT: float, time: float, timestep: float) -> None:
        self._masses, degrees = masses, degrees_of_freedom(len(masses))
        self._chain = Chain(degrees, kT, time, timestep, substeps(timestep, time))

    def half_step(self, momenta: np.ndarray) -> np.ndarray:
        return momenta * self._chain.half_step(twice_kinetic_eV(momenta, self._masses))

    def energy_eV(self) -> float:
        return self._chain.energy_eV()

    def variables(self) -> Variables:
        return {
            "thermostat_positions": np.array(self._chain.positions),
            "thermostat_momenta": np.array(self._chain.momenta),
        }

    def restore(self, variables: Variables) -> None:
        self._chain.positions = variables["thermostat_positions"].tolist()
        self._chain.momenta = variables["thermostat_momenta"].tolist()


class _Stochastic:
    """Its energy is the heat that it has taken: Bussi and Parrinello, PRE 75, 056707 (2007)."""

    def __init__(
        self, masses: np.ndarray, kT: float, time: float, timestep: float, seed: int
    ) -> None:
        self._masses, self._kT = masses, kT
        self._decay = math.exp(-timestep / 2 / time)
        # Far along the stream, since the first velocities may come from the start of this one.
        self._bits = np.random.PCG64(seed).jumped()
        self._rng, self._heat_eV = np.random.Generator(self._bits), 0.0

    def energy_eV(self) -> float:
        return self._heat_eV

    def variables(self) -> Variables:
        # The generator's 128 bits, in words that a float holds exactly. The seed sets the rest.
        words = np.frombuffer(self._bits.state["state"]["state"].to_bytes(16, "little"), "<u4")
        return {"thermostat_heat": np.array([self._heat_eV]), "random_state": words.astype(float)}

    def restore(self, variables: Variables) -> None:
        self._heat_eV = float(variables["thermostat_heat"][0])
        state, words = self._bits.state, variables["random_state"].astype("<u4")
        state["state"]["state"] = int.from_bytes(words.tobytes(), "little")
        self._bits.state = state


class CSVR(_Stochastic):
    """Stochastic velocity rescaling: Bussi, Donadio and Parrinello, JCP 126, 014101 (2007).

    The kinetic energy relaxes with the time constant. All momenta are scaled alike, so diffusion
    is hardly disturbed, but independent oscillators of one frequency never exchange energy.
    """

    def half_step(self, momenta: np.ndarray) -> np.ndarray:
        before = twice_kinetic_eV(momenta, self._masses)
        if before == 0:  # nothing to scale until the forces have acted
            return momenta
        # Eq. A7, as one Gaussian step along the present momenta and the others across them.
        variance = (1 - self._decay) * self._kT
        along = math.sqrt(self._decay * before) + math.sqrt(variance) * self._rng.normal()
        across = variance * self._rng.chisquare(degrees_of_freedom(len(momenta)) - 1)
        after = along * along + across
        self._heat_eV += (before - after) / 2
        return momenta * math.copysign(math.sqrt(after / before), along)


class Langevin(_Stochastic):
    """Friction and noise on every atom: Bussi and Parrinello, Phys. Rev. E 75, 056707 (2007).

    Each velocity decays with the time constant. That samples even an Einstein crystal, but slows
    diffusion and broadens vibrations.
    """

    def half_step(self, momenta: np.ndarray) -> np.ndarray:
        masses = self._masses
        widths = np.sqrt((1 - self._decay**2) * self._kT * masses)
        noise = without_net(widths[:, None] * self._rng.standard_normal(momenta.shape), masses)
        after = self._decay * momenta + noise
        self._heat_eV += (twice_kinetic_eV(momenta, masses) - twice_kinetic_eV(after, masses)) / 2
        return after
