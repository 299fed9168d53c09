"""From a `structure` block to the atoms that a study starts from."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import (
    ATOM_PROPERTIES,
    MOST_ATOMS,
    StoredAtoms,
    StructureSpec,
    reads_atom_properties,
)
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.spec.units import tidy
from aimd_flows.structures.builders import CRYSTALS, LIQUIDS, liquid_symbols, require_own_keys
from aimd_flows.structures.cells import (
    density_g_cm3,
    filled_cell,
    formula_counts,
    scaled_to_density,
)
from aimd_flows.structures.checks import check_structure
from aimd_flows.structures.files import checked_copy, load_structure
from aimd_flows.text_files import typed_path


def inline_structure(atoms: Atoms) -> dict[str, Any]:
    """The `structure` block, as JSON values, that stands for these atoms."""
    return {"inline": _stored(checked_copy(atoms, "structure")).model_dump()}


def resolve_structure(
    block: StructureBlock,
    beside: Path,
    first_density: float | None = None,
    engine: Mapping[str, Any] | None = None,
) -> StructureSpec:
    """Check a block, and read or build whatever does not depend on a seed.

    Args:
        block: As the user wrote it.
        beside: The folder that a file's name is relative to.
        first_density: That of the first ladder in g/cm3, for a liquid that gives none.
        engine: The `engine` block, to warn of what that engine will not be told.
    """
    require_own_keys(block)
    if block.builder in LIQUIDS:
        return _resolve_liquid(block, first_density)
    atoms, notes, file = _unit_cell(block, beside)
    _set_properties(atoms, _given_properties(block))
    if block.builder == "crystal":
        _round_lengths(atoms)
    if block.repeat:
        if (count := len(atoms) * math.prod(block.repeat)) > MOST_ATOMS:
            raise InputError(f"structure.repeat: it makes {count} atoms. The most is {MOST_ATOMS}.")
        atoms = atoms.repeat(block.repeat)
        if block.builder == "crystal":
            _round_lengths(atoms)
        if atoms.get_momenta().any():  # the copies would move alike for ever
            atoms.set_array("momenta", None)
            notes.append("The velocities are dropped, since the cell is repeated.")
    warnings = list(_open_axes(atoms, file or "The structure"))
    if not reads_atom_properties(engine or {}):
        warnings += _dropped_properties(atoms, file or "the structure")
    return StructureSpec(
        builder=block.builder,
        atoms=len(atoms),
        elements=sorted(set(atoms.get_chemical_symbols())),
        cell=None,
        density_g_cm3=block.density_g_cm3 or tidy(density_g_cm3(atoms)),
        file=file,
        content=_stored(atoms),
        notes=notes,
        warnings=warnings,
    )


def _round_lengths(atoms: Atoms) -> None:
    """Their last digits depend on the processor, and would make it another campaign there."""
    atoms.set_cell(atoms.cell.array.round(10) + 0.0)
    atoms.positions = atoms.positions.round(10) + 0.0


def _unit_cell(block: StructureBlock, beside: Path) -> tuple[Atoms, list[str], str | None]:
    """The atoms before any repeat, notes on them, and the name of any file."""
    if block.builder:
        atoms, notes = CRYSTALS[block.builder].build(block)
        check_structure(atoms)
        return atoms, notes, None
    if block.inline:
        try:
            atoms = _restored(block.inline)
            atoms.set_momenta(block.inline.momenta)
            atoms.pbc = block.inline.pbc or True
        except (ValueError, IndexError, KeyError) as error:
            raise InputError(f"structure.inline: its lists do not match ({error}).") from None
        return checked_copy(atoms, "structure.inline"), [], None
    path = beside / typed_path(block.file or "")
    atoms, notes = load_structure(path, block.format, block.elements)
    return atoms, [note.replace(str(path), path.name) for note in notes], path.name


def _resolve_liquid(block: StructureBlock, first_density: float | None) -> StructureSpec:
    liquid = LIQUIDS[block.builder or ""]
    density = block.density_g_cm3 or first_density or liquid.density_g_cm3
    if density is None:
        raise InputError("structure.density: give the liquid's density, as in density: 2.2 g/cm3.")
    given = _given_properties(block)
    if listed := [key for key, values in given.items() if isinstance(values, list)]:
        raise InputError(f"structure.{listed[0]}: give a liquid's by element, as in {{Fe: 2}}.")
    formula = formula_counts(block.formula) if block.formula else None
    structure = StructureSpec(
        builder=block.builder,
        atoms=block.atoms or 0,
        elements=[liquid.element] if liquid.element else sorted(formula or ()),
        cell=block.cell or "cubic",
        density_g_cm3=density,
        file=None,
        content=None,
        formula=formula,
        by_element=given or None,
    )
    template_atoms(structure, density)  # it checks the formula and the elements
    return structure


def _given_properties(block: StructureBlock) -> dict[str, Any]:
    return block.model_dump(include=set(ATOM_PROPERTIES), exclude_none=True)


def _set_properties(atoms: Atoms, given: Mapping[str, Any]) -> None:
    """Each is a list with a value for each atom, or is by element, with zero for the others."""
    symbols = atoms.get_chemical_symbols()
    for key, values in given.items():
        if isinstance(values, Mapping):
            if absent := values.keys() - set(symbols):
                raise InputError(f"structure.{key}: the structure has no {min(absent)!r}.")
            values = [values.get(symbol, 0) for symbol in symbols]
        if len(values) != len(atoms):
            raise InputError(
                f"structure.{key}: give one for each of the {len(atoms)} atoms before any repeat, "
                f"not {len(values)}, or give them by element."
            )
        atoms.set_array(ATOM_PROPERTIES[key], None)
        atoms.set_array(ATOM_PROPERTIES[key], values, int if key == "tags" else float)


def _stored(atoms: Atoms) -> StoredAtoms:
    momenta = atoms.get_momenta()
    # All zero is as good as none, to ASE.
    held = {key: atoms.arrays.get(name) for key, name in ATOM_PROPERTIES.items()}
    properties = {key: x for key, x in held.items() if x is not None and x.any()}
    for key, values in properties.items():
        if not np.isfinite(values).all():
            raise InputError(f"structure.{key}: one of them is not a finite number. Correct it.")
    return StoredAtoms(
        numbers=atoms.numbers.tolist(),
        positions_A=atoms.positions.tolist(),
        cell_A=atoms.cell.array.tolist(),
        masses_amu=atoms.get_masses().tolist(),
        momenta=momenta.tolist() if momenta.any() else None,
        pbc=None if atoms.pbc.all() else atoms.pbc.tolist(),
        **{key: values.tolist() for key, values in properties.items()},
    )


def _restored(content: StoredAtoms) -> Atoms:
    """Periodic along all three axes, and at rest."""
    atoms = Atoms(content.numbers, content.positions_A, cell=content.cell_A, pbc=True)
    if not np.array_equal(atoms.get_masses(), content.masses_amu):
        atoms.set_masses(content.masses_amu)
    _set_properties(atoms, content.model_dump(include=set(ATOM_PROPERTIES), exclude_none=True))
    return atoms


def _dropped_properties(atoms: Atoms, source: str) -> Iterator[str]:
    moments, charges = atoms.get_initial_magnetic_moments(), atoms.get_initial_charges()
    if moments.any():
        largest = np.linalg.norm(moments.reshape(len(atoms), -1), axis=1).max()
        yield (
            f"The magnetic moments in {source}, of up to {largest:.3g} μB, are dropped: the DFT is "
            "spin-restricted, and potentials have no spins. Only the ase engine is given them."
        )
    if charges.any():
        yield (
            f"The charges in {source}, which sum to {round(charges.sum(), 2) + 0.0:g} e, are "
            "dropped: a DFT cell is neutral, and LAMMPS takes its charges from the engine's keys."
        )


def _open_axes(atoms: Atoms, source: str) -> Iterator[str]:
    if open_axes := [axis for axis, periodic in zip("abc", atoms.pbc, strict=True) if not periodic]:
        yield (
            f"{source} is not periodic along {' and '.join(open_axes)}, but is run as if it were. "
            "Any vacuum counts in the density and the pressure, and NPT would close it."
        )


def template_atoms(structure: StructureSpec, density_g_cm3: float) -> Atoms:
    """The right elements in the right cell, without the cost of placing a liquid's atoms."""
    if structure.content:
        return scaled_to_density(_restored(structure.content), density_g_cm3)
    atoms = filled_cell(liquid_symbols(structure), density_g_cm3, structure.cell or "cubic")
    _set_properties(atoms, structure.by_element or {})
    return atoms


def placed_atoms(structure: StructureSpec, density_g_cm3: float, rng: np.random.Generator) -> Atoms:
    """The starting atoms, checked and at rest, with their magnetic moments, charges and tags."""
    if structure.builder in LIQUIDS:
        build = LIQUIDS[structure.builder].build
        atoms = build(liquid_symbols(structure), density_g_cm3, structure.cell or "cubic", rng)
        _set_properties(atoms, structure.by_element or {})
    else:
        atoms = template_atoms(structure, density_g_cm3)
    check_structure(atoms)
    return atoms
