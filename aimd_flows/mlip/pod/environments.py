"""Extend a basis to tell an atom's kind of surroundings: by its bonds, and its rings of three.

LAMMPS blends one linear model for each kind, by the distances to their centroids along two sums of
descriptors. Those sums are fitted here to geometry alone, so that they are fixed before any label.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from scipy.special import expit

from aimd_flows.engines.lammps.pod import Basis, atom_rows
from aimd_flows.structures import p4_liquid

# In bond lengths: where a bond counts as half, over what width it fades, and the closest pair.
_HALF_BOND, _FADING, _CLOSEST = 1.285, 0.095, 0.82
_RING_COSINE, _RING_WIDTH = 0.5, 0.35
_FRAMES, _ATOMS, _RIDGE = 60, 32, 1e-2


def with_environments(basis: Basis) -> Basis:
    if basis.projection or not basis.centroids:
        return basis
    return _with_projection(basis.model_dump_json())


@cache  # it takes seconds, and is asked for until the first fit is saved
def _with_projection(basis_json: str) -> Basis:
    basis = Basis.model_validate_json(basis_json)
    frames = list(_shaken_liquids(basis.bond_A))
    rows = np.vstack([atom_rows(basis, frame) for frame in frames])
    counts = np.vstack([bonds_and_rings(frame, basis.bond_A) for frame in frames])
    scales = rows.std(axis=0)
    rows /= scales
    sums = np.linalg.solve(rows.T @ rows + _RIDGE * np.eye(len(scales)), rows.T @ counts)
    return basis.model_copy(update={"projection": (sums / scales[:, None]).tolist()})


def bonds_and_rings(frame: Atoms, bond_A: float) -> np.ndarray:
    """Smooth counts for each atom. In P4 both are nearly three."""
    centres, vectors = neighbor_list("iD", frame, 2 * bond_A)
    counts = np.zeros((len(frame), 2))
    for atom in range(len(frame)):
        lengths = np.linalg.norm(own := vectors[centres == atom], axis=1)
        bonded = expit((_HALF_BOND - lengths / bond_A) / _FADING)
        cosines = own @ own.T / np.outer(lengths, lengths)
        rings = np.outer(bonded, bonded) * np.exp(-(((cosines - _RING_COSINE) / _RING_WIDTH) ** 2))
        counts[atom] = bonded.sum(), np.triu(rings, 1).sum()
    return counts


def _shaken_liquids(bond_A: float) -> Iterator[Atoms]:
    """From whole molecules to none."""
    rng = np.random.default_rng(0)
    starts = [p4_liquid(_ATOMS, density, "fcc", rng) for density in (1.0, 1.5, 2.0)]
    for number in range(_FRAMES):
        frame = starts[number % len(starts)].copy()
        frame.rattle(bond_A * (0.04 + 0.4 * (number / _FRAMES) ** 2), rng=rng)
        for _ in range(20):
            first, vectors, lengths = neighbor_list("iDd", frame, 0.95 * bond_A)
            if lengths.min(initial=np.inf) > _CLOSEST * bond_A:
                break
            np.add.at(frame.positions, first, vectors * (0.5 - bond_A / 2 / lengths)[:, None])
        yield frame
