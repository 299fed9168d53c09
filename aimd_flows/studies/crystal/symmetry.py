"""A crystal's primitive cell, symmetry operations and conventional cell, found with spglib.

Togo, Shinohara and Tanaka, Sci. Technol. Adv. Mater. Methods 4, 2384822 (2024). Nothing here
rotates a crystal: all vectors are along the Cartesian axes that it came with.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cell_to_cellpar, minkowski_reduce
from scipy.linalg import sqrtm
from scipy.spatial import cKDTree

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import ATOM_PROPERTIES

#: The tolerance for atoms that have been made symmetric already.
EXACT_A = 1e-5
_LAST_OF_SYSTEM = {
    "triclinic": 2, "monoclinic": 15, "orthorhombic": 74, "tetragonal": 142,
    "trigonal": 167, "hexagonal": 194, "cubic": 230,
}  # fmt: skip


@dataclass(frozen=True)
class Supercell:
    """How a structure is made of copies of a smaller cell."""

    template: Atoms  # the structure, for its order of atoms and all that they carry
    matrix: np.ndarray  # its cell vectors, in those of the small cell
    sites: np.ndarray  # [atoms], the atom of the small cell that each is a copy of
    shifts: np.ndarray  # [atoms, 3], in the small cell's vectors

    @classmethod
    def of_itself(cls, atoms: Atoms) -> Supercell:
        return cls(atoms.copy(), np.eye(3), np.arange(len(atoms)), np.zeros((len(atoms), 3)))

    def expanded(self, small: Atoms) -> Atoms:
        atoms = self.template.copy()
        atoms.set_cell(self.matrix @ small.cell.array)
        atoms.positions = small.positions[self.sites] + self.shifts @ small.cell.array
        return atoms

    def mean_by_site(self, vectors: np.ndarray) -> np.ndarray:
        sums = np.stack([np.bincount(self.sites, column) for column in vectors.T], axis=1)
        return sums / np.bincount(self.sites)[:, None]


class Operations(NamedTuple):
    """Those of a primitive cell. Each takes atom i to atom `permutations[k, i]`."""

    rotations: np.ndarray  # [operations, 3, 3], Cartesian, acting on columns
    permutations: np.ndarray  # [operations, atoms]

    @classmethod
    def identity(cls, count: int) -> Operations:
        return cls(np.eye(3)[None], np.arange(count)[None])

    def keeping(self, strain: np.ndarray) -> Operations:
        """Those that the crystal still has under this strain."""
        change = np.abs(rotated(strain, self.rotations) - strain).max(axis=(1, 2))
        kept = change <= 1e-7 * np.abs(strain).max()
        return Operations(self.rotations[kept], self.permutations[kept])

    def mean_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """The symmetric part of a vector on each atom."""
        images = (vectors[order] @ rotation for rotation, order in zip(*self, strict=True))
        return np.mean(list(images), axis=0)

    def mean_tensor(self, tensor: np.ndarray) -> np.ndarray:
        return rotated(tensor, self.rotations).mean(axis=0)


class Crystal(NamedTuple):
    primitive: Atoms
    operations: Operations
    supercell: Supercell  # the structure as it was given


class SpaceGroup(NamedTuple):
    number: int
    symbol: str  # of the standard setting
    system: str
    cell_A: np.ndarray  # the conventional cell's vectors
    primitive: Atoms

    def __str__(self) -> str:
        return f"{self.symbol} (No. {self.number})"


def rotated(tensor: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    return rotations @ tensor @ rotations.transpose(0, 2, 1)


def reduce_crystal(atoms: Atoms, tolerance_A: float) -> Crystal:
    """Symmetry that holds within the tolerance is made exact.

    Atoms that differ in magnetic moment, charge or tag are never equivalent.
    """
    primitive, supercell = _primitive(atoms, _kinds(atoms), tolerance_A)
    if primitive.get_initial_magnetic_moments().ndim > 1:  # a rotation would turn these too
        return Crystal(primitive, Operations.identity(len(primitive)), supercell)
    return Crystal(primitive, _symmetrise(primitive, tolerance_A), supercell)


def without_symmetry(atoms: Atoms) -> Crystal:
    return Crystal(atoms.copy(), Operations.identity(len(atoms)), Supercell.of_itself(atoms))


def space_group(atoms: Atoms, tolerance_A: float) -> SpaceGroup:
    """Of the nuclei alone, as X-rays would find it."""
    import spglib

    primitive, _ = _primitive(atoms, atoms.numbers, tolerance_A)
    found = _ask(spglib.get_symmetry_dataset, primitive, primitive.numbers, tolerance_A)
    system = next(name for name, last in _LAST_OF_SYSTEM.items() if found.number <= last)
    standard = np.linalg.inv(found.transformation_matrix).T @ primitive.cell.array
    own = _without_repeats(atoms.cell.array, primitive.cell.array)
    cell = own if _is_conventional(own, standard, system) else standard
    symbol = found.international.replace("_", "")
    return SpaceGroup(int(found.number), symbol, system, cell, primitive)


def conventional_sites(group: SpaceGroup) -> list[list[Any]]:
    """The element and fractional coordinates of each atom in the conventional cell."""
    inverse = np.linalg.inv(group.cell_A)
    # Centring vectors are halves or thirds, so they are whole in sixths.
    sixths = np.rint(6 * group.primitive.cell.array @ inverse).astype(int)
    centring = np.unique(np.indices((3, 3, 3)).reshape(3, -1).T @ sixths % 6, axis=0) / 6
    return [
        [atom.symbol, *(((atom.position @ inverse + vector).round(6) % 1).round(6) + 0.0).tolist()]
        for atom in group.primitive
        for vector in centring
    ]


def _without_repeats(cell: np.ndarray, primitive: np.ndarray) -> np.ndarray:
    """The shortest lattice vector along each of the cell's."""
    whole = np.rint(cell @ np.linalg.inv(primitive)).astype(int)
    return cell / np.gcd.reduce(whole, axis=1)[:, None]


def _is_conventional(own: np.ndarray, standard: np.ndarray, system: str) -> bool:
    """True also for another setting, such as Pbnm or P21/n, which its user will want kept."""
    if not np.isclose(abs(np.linalg.det(own)), abs(np.linalg.det(standard)), rtol=1e-3):
        return False
    ours, theirs = cell_to_cellpar(own), cell_to_cellpar(standard)
    if system == "triclinic":
        return True
    if system == "monoclinic":
        return np.isclose(ours[3:], 90, atol=0.1).sum() >= 2
    if system == "orthorhombic":
        return np.allclose(ours[3:], 90, atol=0.1)
    return np.allclose(ours, theirs, rtol=2e-3)


def _kinds(atoms: Atoms) -> np.ndarray:
    carried = [atoms.arrays[name] for name in ATOM_PROPERTIES.values() if atoms.has(name)]
    table = np.column_stack([atoms.numbers, *carried]).round(3)
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _ask(function: Callable[..., Any], atoms: Atoms, kinds: np.ndarray, tolerance_A: float) -> Any:
    import spglib

    cell = atoms.cell.array, atoms.get_scaled_positions(), kinds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it may return None, or raise
        try:
            found = function(cell, symprec=tolerance_A)
        except spglib.SpglibError:
            found = None
    if found is None:
        raise InputError(
            f"symmetry_tolerance: spglib finds no consistent symmetry at {tolerance_A:g} Å. Give "
            "a smaller one."
        )
    return found


def _primitive(atoms: Atoms, kinds: np.ndarray, tolerance_A: float) -> tuple[Atoms, Supercell]:
    import spglib

    def primitive_cell(cell: Any, symprec: float) -> Any:
        return spglib.standardize_cell(cell, to_primitive=True, no_idealize=True, symprec=symprec)

    lattice, _, found_kinds = _ask(primitive_cell, *_one_repeat(atoms, kinds), tolerance_A)
    if len(found_kinds) == len(atoms):
        return atoms.copy(), Supercell.of_itself(atoms)
    matrix = np.rint(atoms.cell.array @ np.linalg.inv(minkowski_reduce(lattice)[0]))
    lattice = np.linalg.solve(matrix, atoms.cell.array)
    fractions = atoms.positions @ np.linalg.inv(lattice)
    sites, shifts = np.full(len(atoms), -1), np.zeros_like(fractions)
    firsts: list[int] = []
    while (sites < 0).any():
        firsts.append(int(sites.argmin()))
        offsets = fractions - fractions[firsts[-1]]
        distances_A = np.linalg.norm((offsets - np.rint(offsets)) @ lattice, axis=1)
        copies = np.argsort(distances_A)[: len(atoms) // len(found_kinds)]
        sites[copies], shifts[copies] = len(firsts) - 1, np.rint(offsets[copies])
    supercell = Supercell(atoms.copy(), matrix, sites, shifts)
    primitive = atoms[firsts]
    primitive.set_cell(lattice)
    primitive.positions = supercell.mean_by_site(atoms.positions - shifts @ lattice)
    return primitive, supercell


def _one_repeat(atoms: Atoms, kinds: np.ndarray) -> tuple[Atoms, np.ndarray]:
    """Undo any `repeat`, since spglib's time grows as the square of the number of atoms."""
    # The offset keeps atoms off the faces of the small cell.
    fractions = (atoms.get_scaled_positions() + 1e-4 * np.pi) % 1 % 1
    tree = cKDTree(fractions, boxsize=1.0)

    def is_translation(shift: np.ndarray) -> bool:
        if tree.query(fractions[0] + shift)[0] > 1e-8:  # most fail at once
            return False
        distances, images = tree.query(fractions + shift)
        return bool(distances.max() <= 1e-8 and (kinds[images] == kinds).all())

    divisors = [n for n in range(len(atoms), 0, -1) if len(atoms) % n == 0]
    repeats = np.array([next(n for n in divisors if is_translation(x / n)) for x in np.eye(3)])
    inside = (fractions * repeats < 1).all(axis=1)
    if inside.sum() * repeats.prod() != len(atoms):
        return atoms, kinds
    small = atoms[inside]
    small.set_cell(atoms.cell.array / repeats[:, None])
    return small, kinds[inside]


def _symmetrise(atoms: Atoms, tolerance_A: float) -> Operations:
    """Average a primitive cell and its atoms, in place, over the operations that it nearly has."""
    import spglib

    found = _ask(spglib.get_symmetry_dataset, atoms, _kinds(atoms), tolerance_A)
    cell, fractions = atoms.cell.array, atoms.get_scaled_positions(wrap=False)
    shifts = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    tree = cKDTree((fractions % 1 + shifts[:, None]).reshape(-1, 3) @ cell)
    permutations, moves = [], np.zeros_like(fractions)
    for rotation, translation in zip(found.rotations, found.translations, strict=True):
        images = fractions @ rotation.T + translation
        order = tree.query(images % 1 @ cell)[1] % len(atoms)
        misfits = (images - fractions[order] + 0.5) % 1 - 0.5
        moves[order] += misfits - misfits.mean(axis=0)  # the mean is the translation's own error
        permutations.append(order)
    metric = (found.rotations.transpose(0, 2, 1) @ cell @ cell.T @ found.rotations).mean(axis=0)
    inverse = np.linalg.inv(cell)
    cell = cell @ sqrtm(inverse @ metric @ inverse.T).real  # a stretch, with no rotation
    atoms.set_cell(cell)
    atoms.set_scaled_positions(fractions + moves / len(permutations))
    return Operations(cell.T @ found.rotations @ np.linalg.inv(cell.T), np.array(permutations))
