"""What an ASE integrator sees of a calculator: one checked evaluation for each geometry."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from aimd_flows.errors import InputError, RunError


class Evaluation(NamedTuple):
    free_energy_eV: float
    forces_eV_A: np.ndarray  # [atoms, 3], summing to zero
    stress_eV_A3: np.ndarray  # Voigt order, without the kinetic term


class BalancedForces:
    """Stands in as the calculator of an integrator's copy of `atoms`.

    Asked about a new geometry, it moves `atoms` there and calls their own calculator.
    """

    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._geometry = b""
        self._latest: Evaluation | None = None

    def evaluate(self, at: Atoms) -> Evaluation:
        geometry = at.positions.tobytes() + at.cell.array.tobytes()
        if self._latest is None or geometry != self._geometry:
            _require_finite("positions or cell", np.frombuffer(geometry))
            self._atoms.positions = at.positions
            self._atoms.cell.array[:] = at.cell.array
            self._latest, self._geometry = _evaluate(self._atoms), geometry
        return self._latest

    def get_forces(self, at: Atoms) -> np.ndarray:
        return self.evaluate(at).forces_eV_A.copy()

    def get_stress(self, at: Atoms) -> np.ndarray:
        return self.evaluate(at).stress_eV_A3.copy()

    def get_potential_energy(self, at: Atoms, force_consistent: bool = True) -> float:
        return self.evaluate(at).free_energy_eV


def without_net(vectors: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Forces or momenta [atoms, 3], less the part that moves the centre of mass."""
    return vectors - masses[:, None] * (vectors.sum(axis=0) / masses.sum())


def _evaluate(atoms: Atoms) -> Evaluation:
    # Stress first: a calculator that computes only what is asked finds the rest on the way to it.
    try:
        stress = np.array(atoms.get_stress(), dtype=float)
    except PropertyNotImplementedError:
        raise InputError(
            "calculator: it gives no stress, so there is no pressure. Use one that does."
        ) from None
    forces = atoms.get_forces()
    try:
        energy = atoms.get_potential_energy(force_consistent=True)
    except PropertyNotImplementedError:  # without smearing there is only one energy
        energy = atoms.get_potential_energy()
    for name, values in (("energy", energy), ("forces", forces), ("stress", stress)):
        _require_finite(name, values)
    # On a grid the forces do not quite cancel, and what is left would push the whole system.
    return Evaluation(float(energy), without_net(forces, atoms.get_masses()), stress)


def _require_finite(name: str, values: np.ndarray | float) -> None:
    if not np.isfinite(values).all():
        raise RunError(
            f"The dynamics met a number that is not finite in the {name}. "
            "Atoms may have collided: try a shorter timestep."
        )
