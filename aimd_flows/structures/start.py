"""From a `structure` block to the atoms that a study starts from."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import MOST_ATOMS, StoredAtoms, StructureSpec
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.spec.units import tidy
from aimd_flows.structures.carbon import carbon_liquid
from aimd_flows.structures.cells import density_g_cm3, filled_cell, scaled_to_density
from aimd_flows.structures.checks import check_structure
from aimd_flows.structures.files import load_structure
from aimd_flows.structures.phosphorus import p4_liquid
from aimd_flows.structures.quartz import geo2_quartz
from aimd_flows.text_files import typed_path

# The function, its element, and its default density in g/cm3.
LIQUIDS = {
    "p4-liquid": (p4_liquid, "P", 1.56),
    "carbon-liquid": (carbon_liquid, "C", 2.0),
}


def resolve_structure(
    block: StructureBlock, beside: Path, first_density: float | None = None
) -> StructureSpec:
    """A crystal is kept in the spec, as is a file, named relative to the folder `beside`."""
    if block.builder in LIQUIDS:
        _, element, default_density = LIQUIDS[block.builder]
        return StructureSpec(
            builder=block.builder,
            atoms=block.atoms or 0,
            elements=[element],
            cell=block.cell or "cubic",
            density_g_cm3=block.density_g_cm3 or first_density or default_density,
            file=None,
            content=None,
        )
    path = beside / typed_path(block.file or "")
    notes: list[str] = []
    if block.builder:
        atoms = geo2_quartz(block.atoms or 0)
    else:
        atoms, notes = load_structure(path, block.format, block.elements)
    if len(atoms) < 2:
        raise InputError(f"structure.file: give 2 to {MOST_ATOMS} atoms, not {len(atoms)}.")
    momenta = atoms.get_momenta()
    return StructureSpec(
        builder=block.builder,
        atoms=len(atoms),
        elements=sorted(set(atoms.get_chemical_symbols())),
        cell=None,
        density_g_cm3=block.density_g_cm3 or tidy(density_g_cm3(atoms)),
        file=None if block.builder else path.name,
        content=StoredAtoms(
            numbers=atoms.numbers.tolist(),
            positions_A=atoms.positions.tolist(),
            cell_A=atoms.cell.array.tolist(),
            masses_amu=atoms.get_masses().tolist(),
            momenta=momenta.tolist() if momenta.any() else None,
        ),
        notes=[note.replace(str(path), path.name) for note in notes],
        warnings=list(_left_out(atoms, path.name)),
    )


def _left_out(atoms: Atoms, file: str) -> Iterator[str]:
    """What the file says of the atoms, and no engine is told."""
    moments, charges = atoms.get_initial_magnetic_moments(), atoms.get_initial_charges()
    if moments.any():
        largest = np.linalg.norm(moments.reshape(len(atoms), -1), axis=1).max()
        yield (
            f"The magnetic moments in {file}, of up to {largest:.3g} μB, are dropped: the DFT is "
            "spin-restricted, and potentials have no spins."
        )
    if charges.any():
        yield (
            f"The charges in {file}, which sum to {round(charges.sum(), 2) + 0.0:g} e, are "
            "dropped: a DFT cell is neutral, and LAMMPS takes its charges from the engine's keys."
        )
    if open_axes := [axis for axis, periodic in zip("abc", atoms.pbc, strict=True) if not periodic]:
        yield (
            f"{file} is not periodic along {' and '.join(open_axes)}, but is run as if it were. "
            "Any vacuum counts in the density and the pressure, and NPT would close it."
        )


def template_atoms(structure: StructureSpec, density_g_cm3: float) -> Atoms:
    """The right elements in the right cell, without the cost of a builder placing them."""
    if (content := structure.content) is None:
        return filled_cell(
            structure.elements[0], structure.atoms, density_g_cm3, structure.cell or "cubic"
        )
    atoms = Atoms(content.numbers, content.positions_A, cell=content.cell_A, pbc=True)
    if not np.array_equal(atoms.get_masses(), content.masses_amu):
        atoms.set_masses(content.masses_amu)
    return scaled_to_density(atoms, density_g_cm3)


def placed_atoms(structure: StructureSpec, density_g_cm3: float, rng: np.random.Generator) -> Atoms:
    if structure.builder in LIQUIDS:
        build = LIQUIDS[structure.builder][0]
        atoms = build(structure.atoms, density_g_cm3, structure.cell or "cubic", rng)
    else:
        atoms = template_atoms(structure, density_g_cm3)
    check_structure(atoms)
    return atoms
