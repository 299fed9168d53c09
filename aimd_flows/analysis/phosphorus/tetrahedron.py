"""The bond and the vibrations of a tetrahedral X4 molecule, from its forces."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import units

from aimd_flows.analysis.phosphorus.orientation import CORNERS
from aimd_flows.errors import RunError

_ARM_PER_BOND = np.sqrt(3 / 8)
_DISPLACEMENT_A = 0.04
_BOND_TOLERANCE_A = 2e-4
_MOST_TRIES = 8
# Each symmetry occurs once among the vibrations, so these are the normal modes whatever the forces.
_MODES = {
    "E": CORNERS * [1, -1, 0],
    "T2": CORNERS[:, [1, 0, 2]] * [1, 1, 0],
    "A1": CORNERS,
}


class Tetrahedron(NamedTuple):
    bond_A: float
    frequencies_per_cm: dict[str, float]  # harmonic, by symmetry; negative if unstable


def relax_tetrahedron(
    forces: Callable[[np.ndarray], np.ndarray], mass_amu: float, guess_A: float
) -> Tetrahedron:
    """`forces` takes positions [4, 3] about the origin."""

    def outward(bond_A: float) -> float:
        return float(np.vdot(forces(_ARM_PER_BOND * bond_A * CORNERS), CORNERS))

    before, bond_A, earlier = guess_A, guess_A + 0.02, outward(guess_A)
    for _ in range(_MOST_TRIES):
        now = outward(bond_A)
        step = np.clip(-now * (bond_A - before) / (now - earlier), -0.2, 0.2)
        before, earlier, bond_A = bond_A, now, bond_A + float(step)
        if abs(step) < _BOND_TOLERANCE_A:
            break
    else:
        raise RunError("The molecule's bond did not settle. Check the cutoff and the basis.")

    rest, frequencies = _ARM_PER_BOND * bond_A * CORNERS, {}
    for name, pattern in _MODES.items():
        shift = _DISPLACEMENT_A * pattern / np.linalg.norm(pattern)
        stiffness = np.vdot(forces(rest - shift) - forces(rest + shift), shift) / 2
        squared = stiffness / _DISPLACEMENT_A**2 / mass_amu
        quantum_eV = units._hbar * units.J * units.s * np.sqrt(abs(squared))
        frequencies[name] = float(np.sign(squared) * quantum_eV / units.invcm)
    return Tetrahedron(bond_A, frequencies)
