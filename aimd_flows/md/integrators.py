"""ASE's Nosé-Hoover and MTK integrators, set up for zero total momentum and made restartable.

ASE keeps their state in private fields. This is the only module that touches those.
"""

import math
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.nose_hoover_chain import (
    IsotropicMTKNPT,
    NoseHooverChainNVT,
    NoseHooverChainThermostat,
)
from ase.md.verlet import VelocityVerlet

CHAIN_LENGTH = 4
# The volume swings with a period near the barostat time, and a chain couples best to a motion
# whose period is several times its own time. ASE's chain would be some ten times slower.
_BAROSTAT_CHAIN_FRACTION = 0.25
_SUBSTEPS_PER_TIME_CONSTANT = 10


def degrees_of_freedom(atoms: Atoms) -> int:
    """Three fewer than 3N, because the total momentum is held at zero."""
    return 3 * len(atoms) - 3


class Integrator:
    """Constant energy. Subclasses add variables, which `variables` and `restore` name."""

    def __init__(self, atoms: Atoms, timestep_fs: float) -> None:
        self._ase: Any = VelocityVerlet(atoms, timestep_fs * units.fs)

    def step(self) -> None:
        """Advance from wherever the atoms are now."""
        self._ase.step()

    def reservoir_energy_eV(self) -> float:
        """What must be added to the atoms' energy to give the conserved one."""
        return 0.0

    def variables(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, variables: dict[str, np.ndarray]) -> None:
        """Take back everything that `variables` gave."""


class Thermostatted(Integrator):
    """A Nosé-Hoover chain: Martyna, Klein and Tuckerman, J. Chem. Phys. 97, 2635 (1992)."""

    def __init__(
        self, atoms: Atoms, timestep_fs: float, temperature_K: float, thermostat_time_fs: float
    ) -> None:
        self._ase = NoseHooverChainNVT(
            atoms, timestep_fs * units.fs, temperature_K, thermostat_time_fs * units.fs
        )
        self._ase._thermostat = _chain(atoms, timestep_fs, temperature_K, thermostat_time_fs)

    def step(self) -> None:
        self._ase._q = self._ase.atoms.get_positions()
        self._ase._p = self._ase.atoms.get_momenta()
        self._ase.step()

    def reservoir_energy_eV(self) -> float:
        return self._ase._thermostat.get_thermostat_energy()

    def variables(self) -> dict[str, np.ndarray]:
        chain = self._ase._thermostat
        return {
            "thermostat_positions": chain._eta.copy(),
            "thermostat_momenta": chain._p_eta.copy(),
        }

    def restore(self, variables: dict[str, np.ndarray]) -> None:
        self._ase._thermostat._eta[:] = variables["thermostat_positions"]
        self._ase._thermostat._p_eta[:] = variables["thermostat_momenta"]


class Barostatted(Thermostatted):
    """Isotropic NPT: Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994)."""

    def __init__(
        self,
        atoms: Atoms,
        timestep_fs: float,
        temperature_K: float,
        thermostat_time_fs: float,
        pressure_GPa: float,
        barostat_time_fs: float,
    ) -> None:
        chain_time_fs = _BAROSTAT_CHAIN_FRACTION * barostat_time_fs
        self._ase = IsotropicMTKNPT(
            atoms,
            timestep_fs * units.fs,
            temperature_K,
            pressure_au=pressure_GPa * units.GPa,
            tdamp=thermostat_time_fs * units.fs,
            pdamp=barostat_time_fs * units.fs,
            pchain=CHAIN_LENGTH,
            ploop=_substeps(timestep_fs, barostat_time_fs),
        )
        self._ase._thermostat = _chain(atoms, timestep_fs, temperature_K, thermostat_time_fs)
        self._ase._barostat._R[:] = units.kB * temperature_K * (chain_time_fs * units.fs) ** 2
        # ASE couples the momenta to the volume with a = 1 + 1/n, and uses n for nothing else.
        # With f degrees of freedom that samples V^(af/3 - 1) exp(-(U + PV)/kT) dV. The weight
        # V^N of the isobaric ensemble needs af = 3N + 3 = f + 6, so n = f/6.
        self._ase._num_atoms_global = degrees_of_freedom(atoms) / 6

    def step(self) -> None:
        # Measuring strain from the present cell leaves no reference cell to checkpoint.
        self._ase._cell0 = self._ase.atoms.cell.array.copy()
        self._ase._volume0 = self._ase.atoms.cell.volume
        self._ase._eps = 0.0
        super().step()

    def reservoir_energy_eV(self) -> float:
        barostat = self._ase._barostat
        return float(
            super().reservoir_energy_eV()
            + barostat.get_barostat_energy()
            + self._ase._p_eps**2 / (2 * barostat.W)
            + self._ase._pressure_au * self._ase.atoms.cell.volume
        )

    def variables(self) -> dict[str, np.ndarray]:
        return super().variables() | {
            "barostat_strain_momentum": np.array([self._ase._p_eps]),
            "barostat_chain_positions": self._ase._barostat._xi.copy(),
            "barostat_chain_momenta": self._ase._barostat._p_xi.copy(),
        }

    def restore(self, variables: dict[str, np.ndarray]) -> None:
        super().restore(variables)
        self._ase._p_eps = variables["barostat_strain_momentum"][0]
        self._ase._barostat._xi[:] = variables["barostat_chain_positions"]
        self._ase._barostat._p_xi[:] = variables["barostat_chain_momenta"]


def _chain(
    atoms: Atoms, timestep_fs: float, temperature_K: float, time_fs: float
) -> NoseHooverChainThermostat:
    return NoseHooverChainThermostat(
        ndof=degrees_of_freedom(atoms),
        masses=atoms.get_masses()[:, None],
        temperature_K=temperature_K,
        tdamp=time_fs * units.fs,
        tchain=CHAIN_LENGTH,
        tloop=_substeps(timestep_fs, time_fs),
    )


def _substeps(timestep_fs: float, time_fs: float) -> int:
    return math.ceil(_SUBSTEPS_PER_TIME_CONSTANT * timestep_fs / time_fs)
