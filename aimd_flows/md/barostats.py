"""The barostat of Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994), for three cells.

It is integrated as by Tuckerman et al., J. Phys. A 39, 5629 (2006), and Yu et al., Chem. Phys. 370,
294 (2010). Vectors are rows, in ASE's units. With the strain rate v, a matrix,

    dr/dt = p/m + r v,    dh/dt = h v,    dp/dt = F - p (vᵀ + 2 tr(v) / f),

for the cell h and f = 3N - 3. The paper has 1/f. Since the centre of mass is held still, it takes
2/f to give volumes the weight V^N of the isobaric ensemble.
"""

import numpy as np
from scipy.special import exprel

from aimd_flows.md.forces import volume_A3
from aimd_flows.md.thermostats import Chain, Variables, degrees_of_freedom, substeps

# The volume swings with a period near the barostat time, and a chain couples best to a motion
# whose period is several times its own time.
_CHAIN_FRACTION = 0.25
_FULL = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # from Voigt's order
_IDENTITY = np.eye(3)


class Barostat:
    """Scales the cell alike in all directions. Subclasses free more of its strains."""

    degrees = 1

    def __init__(
        self, masses: np.ndarray, kT: float, pressure: float, time: float, timestep: float
    ) -> None:
        self._masses, self._pressure, self._timestep = masses[:, None], pressure, timestep
        self._coupling = 2 / degrees_of_freedom(len(masses))
        # Of each strain. The isotropic one is three at once.
        self._mass = (len(masses) + 1) * kT * time**2 * (3 if self.degrees == 1 else 1)
        self._momenta = np.zeros(self.degrees)
        parts = substeps(timestep, time)
        self._chain = Chain(self.degrees, kT, _CHAIN_FRACTION * time, timestep, parts)

    def thermalise(self) -> None:
        """Half a step of the cell's own thermostat."""
        self._momenta = self._momenta * self._chain.half_step(self._twice_kinetic_eV())

    def kick_cell(self, momenta: np.ndarray, cell: np.ndarray, stress: np.ndarray) -> None:
        """Half a step of the difference between the atoms' pressure tensor and the target."""
        kinetic, volume = momenta.T @ (momenta / self._masses), volume_A3(cell)
        hydrostatic = self._coupling * kinetic.trace() - self._pressure * volume
        excess = kinetic - volume * stress[_FULL] + hydrostatic * _IDENTITY
        self._momenta = self._momenta + self._timestep / 2 * self._forces(excess, cell)

    def kick_atoms(self, momenta: np.ndarray, cell: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """The momenta after half a step."""
        rates, axes, inverse = self._strain_rates(cell)
        half = self._timestep / 2
        drag = -half * (rates + self._coupling * rates.sum())
        along = momenta @ axes.T * np.exp(drag) + forces @ axes.T * (half * exprel(drag))
        return along @ inverse.T

    def drift(
        self, positions: np.ndarray, momenta: np.ndarray, cell: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the cell after a whole step."""
        rates, axes, inverse = self._strain_rates(cell)
        strains = self._timestep * rates
        stretch = inverse * np.exp(strains) @ axes
        flight = inverse * (self._timestep * exprel(strains)) @ axes
        return positions @ stretch + momenta / self._masses @ flight, cell @ stretch

    def energy_eV(self, cell: np.ndarray) -> float:
        """What must be added to the atoms' energy to give the conserved one."""
        own = self._chain.energy_eV() + self._twice_kinetic_eV() / 2
        return own + self._pressure * volume_A3(cell)

    def variables(self) -> Variables:
        return {
            "barostat_strain_momentum": self._momenta.copy(),
            "barostat_chain_positions": np.array(self._chain.positions),
            "barostat_chain_momenta": np.array(self._chain.momenta),
        }

    def restore(self, variables: Variables) -> None:
        self._momenta = variables["barostat_strain_momentum"].copy()
        self._chain.positions = variables["barostat_chain_positions"].tolist()
        self._chain.momenta = variables["barostat_chain_momenta"].tolist()

    def _twice_kinetic_eV(self) -> float:
        return float(self._momenta @ self._momenta) / self._mass

    def _forces(self, excess: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The parts of a pressure tensor (times the volume) that act on the free strains."""
        return excess.trace()

    def _strain_rates(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three rates, axes and inverse axes for which v = inverse @ diag(rates) @ axes."""
        return self._momenta.repeat(3) / self._mass, _IDENTITY, _IDENTITY


class AnisotropicBarostat(Barostat):
    """Varies the lengths of the three cell vectors, and keeps their directions."""

    degrees = 3

    def _forces(self, excess: np.ndarray, cell: np.ndarray) -> np.ndarray:
        return (cell @ excess @ np.linalg.inv(cell)).diagonal()

    def _strain_rates(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._momenta / self._mass, cell, np.linalg.inv(cell)


class FlexibleBarostat(Barostat):
    """Varies lengths and angles. The strain rate is symmetric, so no torque spins the cell."""

    degrees = 6
    # Mandel's notation, in which a symmetric tensor and its six components have the same norm.
    _WEIGHTS = np.sqrt([1, 1, 1, 2, 2, 2])

    def _forces(self, excess: np.ndarray, cell: np.ndarray) -> np.ndarray:
        return excess[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * self._WEIGHTS

    def _strain_rates(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rates, vectors = np.linalg.eigh((self._momenta / self._WEIGHTS / self._mass)[_FULL])
        return rates, vectors.T, vectors


BAROSTATS = {
    "isotropic": Barostat,
    "anisotropic": AnisotropicBarostat,
    "flexible": FlexibleBarostat,
}
