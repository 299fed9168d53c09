"""The molecular liquid of phosphorus: rigid P4 tetrahedra, randomly turned and kept apart."""

from functools import partial

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from aimd_flows.errors import InputError
from aimd_flows.structures.cells import filled_cell
from aimd_flows.structures.pairs import Pairs, pairs_within, relax, soft_repulsion, spread_points

BOND_A = 2.22
# Molecules are pushed apart towards the first distance, and refused if nearer than the second.
# Atoms within 2.8 Å count as bonded.
WANTED_CONTACT_A = 3.5
CLOSEST_CONTACT_A = 2.9
# Well above any packing that keeps the closest contact, so not worth a search.
_HOPELESS_G_CM3 = 6.0
_ATTEMPTS = 6

_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * BOND_A / np.sqrt(8)


def p4_liquid(atoms: int, density_g_cm3: float, cell: str, rng: np.random.Generator) -> Atoms:
    """P4 molecules in a "cubic" or "fcc" cell. Atoms 4k to 4k + 3 are molecule k, left whole.

    With 64 atoms in the fcc cell the centres lie on a diamond lattice (L. M. Ghiringhelli, PhD
    thesis, Amsterdam, 2006, section 4.2), unless the density leaves no room on that open lattice.
    """
    require_whole_molecules(atoms)
    liquid = filled_cell(["P"] * atoms, density_g_cm3, cell)
    lattice, molecules = liquid.cell.array, atoms // 4
    published = atoms == 64 and cell == "fcc"
    spacing_A = 1.1 * np.cbrt(liquid.cell.volume / molecules)  # spheres that just jam
    for attempt in range(_ATTEMPTS if density_g_cm3 < _HOPELESS_G_CM3 else 0):
        pinned = published and attempt < _ATTEMPTS // 2
        centres = (
            _diamond_sites(lattice) if pinned else spread_points(molecules, lattice, spacing_A, rng)
        )
        liquid.positions = _pack(centres, lattice, pinned, rng)
        if not _contacts(liquid.positions, lattice, CLOSEST_CONTACT_A).distances.size:
            return liquid
    raise InputError(
        f"structure.density: {density_g_cm3:g} g/cm3 is too high for P4 in this "
        f"{cell} cell: molecules would come closer than {CLOSEST_CONTACT_A} Å. Start at a lower "
        "density (the liquid has about 1.6 g/cm3) and compress it with a ladder."
    )


def require_whole_molecules(atoms: int) -> None:
    if atoms < 4 or atoms % 4:
        raise InputError(f"structure.atoms: P4 molecules need a multiple of 4, not {atoms}.")


def _diamond_sites(lattice: np.ndarray) -> np.ndarray:
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    return np.concatenate([corners, corners + 0.25]) / 2 @ lattice


def _contacts(positions: np.ndarray, lattice: np.ndarray, cutoff_A: float) -> Pairs:
    """Pairs between different molecules, or between a molecule and its own image."""
    pairs = pairs_within(positions, lattice, cutoff_A)
    return pairs.select((pairs.first // 4 != pairs.second // 4) | pairs.shifts.any(axis=1))


def _arms(quaternions: np.ndarray) -> np.ndarray:
    """Vectors from each centre to its atoms, [molecules, 4, 3]."""
    return _TETRAHEDRON @ Rotation.from_quat(quaternions).as_matrix().transpose(0, 2, 1)


def _pack(
    centres: np.ndarray, lattice: np.ndarray, pinned: bool, rng: np.random.Generator
) -> np.ndarray:
    """Turn random tetrahedra, and shift them unless pinned, to relieve their contacts."""

    def positions(poses: np.ndarray) -> np.ndarray:  # a pose is a centre and a quaternion
        return (poses[:, None, :3] + _arms(poses[:, 3:])).reshape(-1, 3)

    def overlap(poses: np.ndarray, contact_A: float) -> tuple[float, np.ndarray]:
        sites = positions(poses)
        contacts = _contacts(sites, lattice, contact_A)
        value, gradient = soft_repulsion(contacts, contact_A, len(sites))
        gradient = gradient.reshape(-1, 4, 3)
        by_shift = np.zeros_like(centres) if pinned else gradient.sum(axis=1)
        by_turn = np.cross(sites.reshape(-1, 4, 3) - poses[:, None, :3], gradient).sum(axis=1)
        # A change dq of the quaternion q = (v, w) is a turn by the vector 2 Im(dq q*) / |q|².
        v, w = poses[:, 3:6], poses[:, 6:]
        scale = 2 / (poses[:, 3:] ** 2).sum(axis=1, keepdims=True)
        by_v = scale * (w * by_turn + np.cross(by_turn, v))
        by_w = -scale * (by_turn * v).sum(axis=1, keepdims=True)
        return value, np.hstack([by_shift, by_v, by_w])

    turns = rng.normal(size=(len(centres), 4))
    turns *= 2 / np.linalg.norm(turns, axis=1, keepdims=True)  # so turns are as stiff as shifts
    poses = np.hstack([centres, turns])
    # The second pass acts only in a crowded cell, where it eases the worst contacts alone.
    for contact_A in (WANTED_CONTACT_A, CLOSEST_CONTACT_A + 0.1):
        poses = relax(partial(overlap, contact_A=contact_A), poses, steps=80)
    return positions(poses)
