"""A liquid of any composition: atoms placed at random and pushed apart as soft spheres."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.optimize import brentq

from aimd_flows.errors import InputError
from aimd_flows.structures.cells import filled_cell
from aimd_flows.structures.checks import check_structure
from aimd_flows.structures.pairs import pairs_within, relax, soft_repulsion

_PACKING = 0.6  # just under random close packing, so that the overlaps can all be removed
_THICKEST_SKIN_A = 1.5  # atoms of a gas need be no further apart than this makes them
_HOPELESS_PACKING = 6.0  # of covalent spheres
_STEPS = 60


def random_liquid(
    symbols: Sequence[str], density_g_cm3: float, cell: str, rng: np.random.Generator
) -> Atoms:
    """Separate atoms, with no molecules or chemical order, in a "cubic" or "fcc" cell."""
    liquid = filled_cell(symbols, density_g_cm3, cell)
    lattice, covalent_A = liquid.cell.array, covalent_radii[liquid.numbers]
    too_dense = InputError(
        f"structure.density: atoms would overlap at {density_g_cm3:g} g/cm3 in a cell of "
        f"{len(liquid)}. Check the unit, or start lower and compress the liquid with a ladder."
    )
    if _packing(covalent_A, liquid.cell.volume) > _HOPELESS_PACKING:
        raise too_dense
    radii_A = _radii_A(covalent_A, liquid.cell.volume)

    def overlap(points: np.ndarray) -> tuple[float, np.ndarray]:
        pairs = pairs_within(points, lattice, 2 * radii_A.max())
        contact_A = radii_A[pairs.first] + radii_A[pairs.second]
        touching = pairs.distances < contact_A
        return soft_repulsion(pairs.select(touching), contact_A[touching], len(points))

    liquid.positions = relax(overlap, rng.random((len(liquid), 3)) @ lattice, _STEPS)
    liquid.wrap()
    try:
        check_structure(liquid)
    except InputError:
        raise too_dense from None
    return liquid


def _packing(radii_A: np.ndarray, volume_A3: float) -> float:
    return float(4 * np.pi / 3 * (radii_A**3).sum() / volume_A3)


def _radii_A(covalent_A: np.ndarray, volume_A3: float) -> np.ndarray:
    """Spheres that nearly fill the cell.

    Spare room goes to all atoms alike, since the small covalent radius of an anion such as O
    would let two come close enough for an ionic potential to collapse.
    """

    def excess(skin_A: float) -> float:
        return _packing(covalent_A + skin_A, volume_A3) - _PACKING

    if excess(0.0) >= 0:
        return covalent_A * np.cbrt(_PACKING / _packing(covalent_A, volume_A3))
    if excess(_THICKEST_SKIN_A) <= 0:
        return covalent_A + _THICKEST_SKIN_A
    return covalent_A + brentq(excess, 0.0, _THICKEST_SKIN_A)
