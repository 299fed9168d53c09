"""How well k-points sample a cell's Brillouin zone, and which mesh would do.

A mesh of n1 × n2 × n3 points is a supercell of that shape. Its *width* is that supercell's shortest
vector: the least distance at which an atom's images are not averaged away.
"""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from aimd_flows.spec.kpoints import KPoints, Sampling, kpoints_of, mesh_size, read_kpts
from aimd_flows.spec.model import is_own_dft

_SYMMETRY_TOLERANCE_A = 0.01
_MOST_ATOMS_FOR_SYMMETRY = 1000  # spglib's time grows as the square
_ROUNDING = 1e-6
_VACUUM_A = 5.0  # no band disperses across an empty layer this thick
_ENDLESS = 1e3
# Points are told apart by bins along each axis. The offset keeps simple fractions off their walls.
_BINS, _BIN_OFFSET = 1009, 0.1 / np.sqrt(2)


def own_input(engine: Mapping[str, Any]) -> str:
    """What the user wrote into CPMD's input, in capitals."""
    return f"{engine.get('keywords')} {engine.get('template')}".upper()


def kpoints_known(engine: Mapping[str, Any]) -> bool:
    """Whether it is our own DFT, and `kpts` says where it samples."""
    imported = engine["name"] == "cpmd" and "keywords" not in engine  # with any input at all
    return is_own_dft(engine) and not imported and "KPOINTS" not in own_input(engine)


def takes_mesh(engine: Mapping[str, Any]) -> bool:
    """Whether a study may give it one. Car-Parrinello orbitals are at Γ, and a template may be."""
    return kpoints_known(engine) and engine.get("method") != "cp" and not engine.get("template")


def with_kpts(engine: Mapping[str, Any], sampling: Sampling) -> dict[str, Any]:
    """Resolved settings, which have no key for the Γ point."""
    others = {key: value for key, value in engine.items() if key != "kpts"}
    return others if sampling is None else others | {"kpts": sampling}


def centred(size: Sequence[int]) -> Sampling:
    return read_kpts({"size": list(size), "gamma": True})


def as_typed(sampling: Sampling) -> str:
    """A mesh as a line of a campaign file."""
    if sampling is None:
        return "kpts: gamma"
    if sampling["gamma"] is None:
        return f"kpts: {sampling['size']}"
    return f"kpts: {{size: {sampling['size']}, gamma: {str(sampling['gamma']).lower()}}}"


def cube_width_A(atoms: Atoms, count: float) -> float:
    """The edge of a cube that holds so many of these atoms."""
    return float(np.cbrt(count * atoms.cell.volume / len(atoms)))


def shortest_vector_A(cell: np.ndarray) -> float:
    return float(np.linalg.norm(minkowski_reduce(cell)[0], axis=1).min())


def sampled_cell(atoms: Atoms) -> np.ndarray:
    """The cell, with an axis that crosses a vacuum made so long that one k-point is enough."""
    cell = atoms.cell.array.copy()
    if _is_placed(atoms):
        heights = np.sort(atoms.get_scaled_positions(), axis=0)
        gaps = np.diff(heights, axis=0, append=heights[:1] + 1).max(axis=0)
        cell[gaps / atoms.cell.reciprocal().lengths() > _VACUUM_A] *= _ENDLESS
    return cell


def _is_placed(atoms: Atoms) -> bool:
    """A liquid's atoms are not, until it runs."""
    return len(atoms) == 1 or bool(atoms.positions.any())


def width_A(sampling: Sampling, atoms: Atoms) -> float:
    """For points that are no mesh, the first shell of lattice vectors that they do not cancel.

    That is the measure of Chadi and Cohen, PRB 8, 5747 (1973).
    """
    if (size := mesh_size(sampling, atoms)) is not None:
        return shortest_vector_A(np.array(size)[:, None] * sampled_cell(atoms))
    kpoints, (reduced, change) = kpoints_of(sampling, atoms), minkowski_reduce(sampled_cell(atoms))
    reach = ceil(np.cbrt(2 * len(kpoints.points))) + 2
    steps = np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach
    lengths_A = np.linalg.norm(steps @ reduced, axis=1).round(3)
    for length_A in np.unique(lengths_A)[1:]:
        phases = 2 * np.pi * steps[lengths_A == length_A] @ change @ kpoints.points.T
        if abs((np.cos(phases) @ kpoints.weights).mean()) > 0.01:
            break
    return float(length_A)


def mesh_of_width(atoms: Atoms, least_A: float, at_least: Sequence[int] = (1, 1, 1)) -> list[int]:
    """The smallest mesh that is so wide and, centred on Γ, has the symmetry of the lattice."""
    cell, least_A = sampled_cell(atoms), least_A * (1 - _ROUNDING)
    rotations = rotations_of(Atoms("H", cell=atoms.cell, pbc=True))
    # A box may have symmetries that would turn its vacuum into a periodic direction.
    vacuum = (cell != atoms.cell.array).any(axis=1)
    rotations = rotations[~rotations[:, vacuum[:, None] != vacuum].any(axis=1)]
    # The same count along all three axes has every symmetry, so the search ends there.
    most = max(ceil(least_A / shortest_vector_A(cell)), *at_least)
    needed = np.minimum(np.ceil(least_A / np.linalg.norm(cell, axis=1)), most)
    counts = [range(int(max(x, y)), most + 1) for x, y in zip(needed, at_least, strict=True)]
    fewest = least_A**3 / np.sqrt(2) / abs(np.linalg.det(cell))  # by the densest packing of spheres
    for size in sorted(product(*counts), key=lambda size: (prod(size), max(size))):
        column = np.array(size)[:, None]
        if prod(size) < fewest or (rotations * column.T % column).any():
            continue
        if shortest_vector_A(column * cell) >= least_A:
            return list(size)
    return [most] * 3


def mesh_as_dense(size: Sequence[int], given: Atoms, other: Atoms) -> list[int]:
    """For another cell of the same crystal: no coarser along any of its axes, and symmetric."""
    supercell = np.array(size)[:, None] * given.cell.array
    counts = 1 / np.linalg.norm(other.cell.array @ np.linalg.inv(supercell), axis=1)
    at_least = np.maximum(np.ceil(counts - _ROUNDING), 1).astype(int).tolist()
    return mesh_of_width(other, shortest_vector_A(supercell), at_least)


def rotations_of(atoms: Atoms) -> np.ndarray:
    """The point group, as matrices that act on rows of fractional k. A liquid has the identity."""
    import spglib

    found = None
    if _is_placed(atoms) and len(atoms) <= _MOST_ATOMS_FOR_SYMMETRY:
        cell: Any = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # it may return None, or raise
            try:
                found = spglib.get_symmetry(cell, symprec=_SYMMETRY_TOLERANCE_A)
            except spglib.SpglibError:
                found = None
    return np.eye(3, dtype=int)[None] if found is None else np.unique(found["rotations"], axis=0)


def keeps_symmetry(kpoints: KPoints, rotations: np.ndarray) -> bool:
    """Whether each rotation takes the points, with their weights, onto themselves."""
    points, weights = np.vstack([kpoints.points, -kpoints.points]), np.tile(kpoints.weights, 2)

    def tally(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bins = np.floor(points * _BINS + _BIN_OFFSET).astype(np.int64) % _BINS
        names, places = np.unique(bins @ _BINS ** np.arange(3), return_inverse=True)
        return names, np.bincount(places, weights)

    names, shares = tally(points)
    return all(
        np.array_equal(names, turned) and np.allclose(shares, theirs, rtol=1e-3)
        for turned, theirs in (tally(points @ rotation) for rotation in rotations)
    )
