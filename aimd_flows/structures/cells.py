"""Cell shapes and mass density."""

import math

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import InputError

G_CM3_PER_AMU_A3 = 1e27 / units.kg

_SHAPES = {"cubic": np.eye(3), "fcc": 1.0 - np.eye(3)}


def density_g_cm3(atoms: Atoms) -> float:
    """Mass density of the cell, from the masses that the atoms carry."""
    if not atoms.cell.volume > 0:
        raise InputError("structure: a density needs a cell with three independent vectors.")
    return float(atoms.get_masses().sum() / atoms.cell.volume * G_CM3_PER_AMU_A3)


def scaled_to_density(atoms: Atoms, density_g_cm3: float) -> Atoms:
    """A copy with cell and positions scaled alike. Velocities are kept; bonds scale too."""
    factor = _length_factor(atoms, density_g_cm3)
    scaled = atoms.copy()
    scaled.positions *= factor
    scaled.set_cell(atoms.cell.array * factor)
    return scaled


def filled_cell(symbol: str, count: int, density_g_cm3: float, shape: str) -> Atoms:
    """`count` atoms, all still at the origin, in a periodic cell of this shape and density."""
    if shape not in _SHAPES:
        raise InputError(f"structure.cell: {shape!r} is not a cell shape; use cubic or fcc.")
    return scaled_to_density(Atoms([symbol] * count, cell=_SHAPES[shape], pbc=True), density_g_cm3)


def _length_factor(atoms: Atoms, target_g_cm3: float) -> float:
    if not (math.isfinite(target_g_cm3) and target_g_cm3 > 0):
        raise InputError(f"density: must be a positive number of g/cm3, not {target_g_cm3}.")
    return float(np.cbrt(density_g_cm3(atoms) / target_g_cm3))
