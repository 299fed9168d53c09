"""The cells in which a surrogate learns: the study's own material, in a size that is affordable."""

import math

import numpy as np
from ase import Atoms
from ase.build import make_supercell
from ase.geometry import minkowski_reduce

from aimd_flows.spec.campaign import StructureSpec
from aimd_flows.structures.builders import LIQUIDS
from aimd_flows.structures.start import placed_atoms
from aimd_flows.studies.crystal.symmetry import reduce_crystal

_SYMMETRY_TOLERANCE_A = 1e-3


def cell_of_size(
    atoms: Atoms, structure: StructureSpec | None, count: int, rng: np.random.Generator
) -> Atoms:
    """With about `count` atoms, or more if the material's smallest cell has more.

    Args:
        structure: What `atoms` were built from. A liquid is built anew, in an fcc cell, whose
            images are the farthest apart.
    """
    if structure and structure.builder in LIQUIDS:
        unit = math.lcm(structure.formula_atoms, 4 if structure.builder == "p4-liquid" else 1)
        sized = {"atoms": max(1, round(count / unit)) * unit, "cell": "fcc"}
        return placed_atoms(structure.model_copy(update=sized), structure.density_g_cm3, rng)
    smallest = reduce_crystal(atoms, _SYMMETRY_TOLERANCE_A).primitive
    cell, matrix = minkowski_reduce(smallest.cell.array)
    repeats, lengths = np.ones(3, int), np.linalg.norm(cell, axis=1)
    while len(smallest) * repeats.prod() < count / math.sqrt(2):
        repeats[np.argmin(repeats * lengths)] += 1
    return make_supercell(smallest, repeats[:, None] * matrix)
