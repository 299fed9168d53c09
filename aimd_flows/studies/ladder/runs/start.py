"""The atoms that a campaign starts from."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows import structures
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.campaign import MOST_ATOMS, CampaignSpec, StoredAtoms, StructureSpec
from aimd_flows.spec.campaign_file import CampaignFile
from aimd_flows.spec.rungs import Rung
from aimd_flows.spec.units import tidy
from aimd_flows.structures.cells import filled_cell
from aimd_flows.structures.phosphorus import require_whole_molecules
from aimd_flows.structures.quartz import geo2_quartz
from aimd_flows.text_files import typed_path

# The function, its element, and its default density in g/cm3.
_BUILDERS = {
    "p4-liquid": (structures.p4_liquid, "P", 1.56),
    "carbon-liquid": (structures.carbon_liquid, "C", 2.0),
}
# Scaling a cell to more than this times its density makes atoms overlap.
MOST_COMPRESSION = 2.0
# Enough of a liquid to tell whether more of it can be built. A multiple of 4, for P4.
_TRIAL_ATOMS = 1000


def resolve_structure(file: CampaignFile, beside: Path) -> StructureSpec:
    """A crystal is kept in the spec, as is a file, named relative to the folder `beside`."""
    block = file.structure
    if block.builder in _BUILDERS:
        _, element, default_density = _BUILDERS[block.builder]
        first_density = (file.ladders[0].density_g_cm3 or [default_density])[0]
        return StructureSpec(
            builder=block.builder,
            atoms=block.atoms or 0,
            elements=[element],
            cell=block.cell or "cubic",
            density_g_cm3=block.density_g_cm3 or first_density,
            file=None,
            content=None,
        )
    path = beside / typed_path(block.file or "")
    notes: list[str] = []
    if block.builder:
        atoms = geo2_quartz(block.atoms or 0)
    else:
        atoms, notes = structures.load_structure(path, block.format, block.elements)
    if len(atoms) < 2:
        raise InputError(f"structure.file: give 2 to {MOST_ATOMS} atoms, not {len(atoms)}.")
    momenta = atoms.get_momenta()
    return StructureSpec(
        builder=block.builder,
        atoms=len(atoms),
        elements=sorted(set(atoms.get_chemical_symbols())),
        cell=None,
        density_g_cm3=block.density_g_cm3 or tidy(structures.density_g_cm3(atoms)),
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
    return structures.scaled_to_density(atoms, density_g_cm3)


def starting_atoms(spec: CampaignSpec, rung: Rung) -> Atoms:
    """Positions and velocities for a rung that has no parent. They follow from its seed."""
    structure, rng = spec.structure, np.random.default_rng(rung.seed)
    atoms = _placed(structure, _starting_density(spec, rung), rng)
    # Replicas that all kept a file's velocities would be copies of one another.
    if structure.content and structure.content.momenta and rung.replica == 1:
        atoms.set_momenta(structure.content.momenta)
    else:
        draw_first_velocities(atoms, spec, rung, rng)
    return atoms


def require_buildable(spec: CampaignSpec, roots: Sequence[Rung]) -> None:
    """Raise what `starting_atoms` would for these rungs, without building a large cell for each."""
    starts = {(_starting_density(spec, rung), rung.exploring_atoms): rung for rung in roots}
    densest: dict[int, float] = {}
    for (density, _), rung in starts.items():
        own = rung.own_spec(spec)
        if own.structure.builder in _BUILDERS and own.structure.atoms <= _TRIAL_ATOMS:
            starting_atoms(own, rung)  # a small cell may fail by chance, at any density
        else:
            densest[own.structure.atoms] = max(density, densest.get(own.structure.atoms, 0.0))
    for count, density in densest.items():
        if spec.structure.builder == "p4-liquid":
            require_whole_molecules(count)
        trial = spec.structure.model_copy(update={"atoms": _TRIAL_ATOMS})
        _placed(trial, density, np.random.default_rng(spec.seed))


def _starting_density(spec: CampaignSpec, rung: Rung) -> float:
    return rung.point.density_g_cm3 or spec.structure.density_g_cm3


def _placed(structure: StructureSpec, density_g_cm3: float, rng: np.random.Generator) -> Atoms:
    if structure.builder in _BUILDERS:
        build = _BUILDERS[structure.builder][0]
        atoms = build(structure.atoms, density_g_cm3, structure.cell or "cubic", rng)
    else:
        atoms = template_atoms(structure, density_g_cm3)
    structures.check_structure(atoms)
    return atoms


def continuing_atoms(parent: Atoms, rung: Rung) -> Atoms:
    """The parent's last atoms, at the rung's density if it has one."""
    if (density := rung.point.density_g_cm3) is None:
        return parent
    reached = structures.density_g_cm3(parent)
    if tidy(density / reached) > MOST_COMPRESSION:
        raise RunError(
            f"Its {density:g} g/cm3 is over twice the {reached:.3g} g/cm3 that {rung.parent} "
            "ended at, so atoms would overlap when the cell is scaled. Use `extend` to add a "
            "ladder with rungs in between."
        )
    return structures.scaled_to_density(parent, density)


def draw_first_velocities(
    atoms: Atoms, spec: CampaignSpec, rung: Rung, rng: np.random.Generator
) -> None:
    """At the temperature of the rung's first step."""
    melt_K = spec.dynamics.melt_temperature_K if rung.melt_steps else None
    draw_velocities(atoms, melt_K or rung.point.temperature_K, rng)
