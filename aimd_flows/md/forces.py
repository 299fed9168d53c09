"""What an integrator sees of a calculator: one checked evaluation for each geometry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from aimd_flows.errors import InputError, RunError


class Evaluation(NamedTuple):
    free_energy_eV: float
    forces_eV_A: np.ndarray  # [atoms, 3]
    stress_eV_A3: np.ndarray  # Voigt order, without the kinetic term; NaN if there is none


#: Turns the calculator's evaluation of the atoms into that of the whole Hamiltonian.
Terms = Callable[[Atoms, Evaluation], Evaluation]


class BalancedForces:
    """Moves `atoms` to a geometry and calls their calculator. The forces that it gives sum to zero.

    `stress` is True if the calculator must give one, False if it is not to be asked, and None if
    one is welcome.
    """

    def __init__(self, atoms: Atoms, stress: bool | None, terms: Terms | None = None) -> None:
        self._atoms, self._stress, self._terms = atoms, stress, terms
        self._masses = atoms.get_masses()
        self._geometry = b""
        self._latest: Evaluation | None = None

    def evaluate(self, positions: np.ndarray, cell: np.ndarray) -> Evaluation:
        geometry = positions.tobytes() + cell.tobytes()
        if self._latest is None or geometry != self._geometry:
            _require_finite("positions or cell", np.frombuffer(geometry))
            self._atoms.positions = positions
            self._atoms.cell.array[:] = cell
            found = self._calculated()
            energy, forces, stress = self._terms(self._atoms, found) if self._terms else found
            # On a grid the forces do not quite cancel, and the rest would push the whole system.
            self._latest = Evaluation(energy, without_net(forces, self._masses), stress)
            self._geometry = geometry
        return self._latest

    def _calculated(self) -> Evaluation:
        # Stress first: a calculator that computes only what is asked finds the rest on the way.
        stress = self._calculated_stress()
        forces = self._atoms.get_forces()
        try:
            energy = self._atoms.get_potential_energy(force_consistent=True)
        except PropertyNotImplementedError:  # without smearing there is only one energy
            energy = self._atoms.get_potential_energy()
        _require_finite("energy", energy)
        _require_finite("forces", forces)
        return Evaluation(float(energy), forces, stress)

    def _calculated_stress(self) -> np.ndarray:
        if self._stress is not False:
            try:
                stress = np.array(self._atoms.get_stress(), dtype=float)
            except NotImplementedError:
                if self._stress:
                    raise InputError(
                        "calculator: it gives no stress, so there is no pressure. Use one that "
                        "does, or keep the volume fixed."
                    ) from None
                self._stress = False
            else:
                _require_finite("stress", stress)
                return stress
        return np.full(6, np.nan)


def without_net(vectors: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Forces or momenta [atoms, 3], less the part that moves the centre of mass."""
    return vectors - masses[:, None] * (vectors.sum(axis=0) / masses.sum())


def volume_A3(cell: np.ndarray) -> float:
    """Written out, since NumPy's determinant would be a tenth of a small system's step."""
    (a, b, c), (d, e, f), (g, h, i) = cell.tolist()
    return abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def _require_finite(name: str, values: np.ndarray | float) -> None:
    if not np.isfinite(values).all():
        raise RunError(
            f"The dynamics met a number that is not finite in the {name}. "
            "Atoms may have collided: try a shorter timestep."
        )
