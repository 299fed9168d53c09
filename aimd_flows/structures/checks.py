"""Refuse a structure that no calculation could start from."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import minkowski_reduce

from aimd_flows.errors import InputError
from aimd_flows.structures.cells import density_g_cm3
from aimd_flows.structures.pairs import pairs_within

# Atoms overlap within this fraction of their covalent bond length: 0.91 Å for C, 1.28 Å for P.
OVERLAP_FRACTION = 0.6
# Large soft atoms, such as the alkali metals, come much closer than that under pressure.
NEVER_OVERLAPPING_A = 1.5
_IMPOSSIBLE_G_CM3 = 1000.0
_SHOWN = 5


def check_structure(atoms: Atoms) -> None:
    """Raise InputError unless the atoms are finite, apart, and in a three-dimensional cell."""
    if len(atoms) == 0:
        raise InputError("structure: there are no atoms in it.")
    _check_atoms(atoms)
    _check_cell(atoms.cell.array)
    _check_overlaps(atoms)


def _check_atoms(atoms: Atoms) -> None:
    masses = atoms.get_masses()
    faults = {
        "is not a chemical element": atoms.numbers < 1,
        "has a position that is not a finite number": ~np.isfinite(atoms.positions).all(axis=1),
        "has a mass that is not a positive number": ~(np.isfinite(masses) & (masses > 0)),
        "has a velocity that is not a finite number": ~np.isfinite(atoms.get_momenta()).all(axis=1),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            name = _name(atoms, int(faulty.argmax()))
            raise InputError(f"structure: atom {name}, counting from 0, {fault}. Correct it.")


def _check_cell(cell: np.ndarray) -> None:
    if not np.isfinite(cell).all():
        raise InputError("structure: the cell holds a number that is not finite. Correct it.")
    if not cell.any():
        raise InputError(
            "structure: there is no periodic cell. Use a format that holds one, such as CIF, "
            'POSCAR, or extended XYZ with Lattice="..." on its second line.'
        )
    if abs(np.linalg.det(cell)) <= 1e-6 * np.linalg.norm(cell, axis=1).prod():
        raise InputError("structure: the cell has no volume. Give three independent cell vectors.")


def _check_overlaps(atoms: Atoms) -> None:
    radii = OVERLAP_FRACTION * covalent_radii[atoms.numbers]
    reach_A = min(2 * radii.max(), NEVER_OVERLAPPING_A)
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    # These two come first because a tiny cell has too many close pairs to list.
    repeat_A = np.linalg.norm(cell, axis=1).min()
    if repeat_A < reach_A:
        raise InputError(
            f"structure: atom {_name(atoms, int(radii.argmax()))} overlaps its own periodic image, "
            f"{repeat_A:.2f} Å away. Enlarge the cell, and check that its lengths are in Å."
        )
    if density_g_cm3(atoms) > _IMPOSSIBLE_G_CM3:
        raise InputError(
            f"structure: at {density_g_cm3(atoms):.0f} g/cm3 the atoms overlap throughout. "
            "Enlarge the cell, and check that its lengths are in Å."
        )
    pairs = pairs_within(atoms.positions, cell, reach_A)
    too_close = pairs.distances < radii[pairs.first] + radii[pairs.second]
    pairs = pairs.select(too_close & (pairs.first < pairs.second))
    if not pairs.distances.size:
        return
    worst = pairs.select(np.argsort(pairs.distances, kind="stable")[:_SHOWN])
    listed = [
        f"{_name(atoms, i)} and {_name(atoms, j)} are {distance:.2f} Å apart"
        + (" across the cell boundary" if shift.any() else "")
        for i, j, shift, _, distance in zip(*worst, strict=True)
    ]
    if pairs.distances.size > _SHOWN:
        listed.append(f"and {pairs.distances.size - _SHOWN} more")
    raise InputError(
        f"structure: atoms overlap (counting from 0): {'; '.join(listed)}. "
        "Remove duplicates or lower the density, and check that lengths are in Å."
    )


def _name(atoms: Atoms, index: int) -> str:
    return f"{index} ({atoms.symbols[index]})"
