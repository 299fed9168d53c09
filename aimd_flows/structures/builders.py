"""The builders that a `structure` block can name, and the keys that each takes.

A crystal is built once and kept in the campaign. A liquid is built anew for each start, from that
start's seed and at its density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import ATOM_PROPERTIES, StructureSpec
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.structures.carbon import carbon_liquid
from aimd_flows.structures.cells import formula_text
from aimd_flows.structures.crystal import crystal
from aimd_flows.structures.liquid import random_liquid
from aimd_flows.structures.phosphorus import p4_liquid, require_whole_molecules
from aimd_flows.structures.quartz import geo2_quartz

_ALWAYS_TAKEN = ("builder", "density", *ATOM_PROPERTIES)
_NEEDED = {"atoms": "the number of atoms, as in atoms: 64", "formula": "a formula, as in SiO2"}


class Crystal(NamedTuple):
    build: Callable[[StructureBlock], tuple[Atoms, list[str]]]  # and notes on how it read the keys
    required: tuple[str, ...]
    optional: tuple[str, ...]


class Liquid(NamedTuple):
    build: Callable[[list[str], float, str, np.random.Generator], Atoms]
    element: str | None = None  # None: those of `formula`
    density_g_cm3: float | None = None  # if neither the block nor the first ladder gives one
    required: tuple[str, ...] = ("atoms",)
    optional: tuple[str, ...] = ("cell",)


CRYSTALS = {
    "crystal": Crystal(
        crystal,
        required=(),
        optional=(
            *("formula", "lattice", "u", "space_group", "origin", "sites"),
            *("a", "b", "c", "alpha", "beta", "gamma", "repeat"),
        ),
    ),
    "geo2-quartz": Crystal(
        lambda block: (geo2_quartz(block.atoms or 0), []), required=("atoms",), optional=("repeat",)
    ),
}
LIQUIDS = {
    "liquid": Liquid(random_liquid, required=("formula", "atoms")),
    "p4-liquid": Liquid(lambda symbols, *rest: p4_liquid(len(symbols), *rest), "P", 1.56),
    "carbon-liquid": Liquid(lambda symbols, *rest: carbon_liquid(len(symbols), *rest), "C", 2.0),
}


def require_own_keys(block: StructureBlock) -> None:
    """Raise InputError unless the block has just the keys that its source takes."""
    builders: dict[str, Crystal | Liquid] = {**CRYSTALS, **LIQUIDS}
    required: tuple[str, ...] = ()
    optional: tuple[str, ...]
    if block.builder is None:
        what = "a file"
        optional = (
            ("inline", "repeat") if block.inline else ("file", "format", "elements", "repeat")
        )
    elif builder := builders.get(block.builder):
        what, required, optional = f"{block.builder}", builder.required, builder.optional
    else:
        hint = suggestion(block.builder, builders)
        raise InputError(f"structure.builder: {block.builder!r} is not known. {hint}")
    given = block.given_keys()
    for key in given:
        if key not in (*required, *optional, *_ALWAYS_TAKEN):
            raise InputError(f"structure.{key}: {_why_not(key, block, what)} Remove this key.")
    for key in required:
        if key not in given:
            raise InputError(f"structure.{key}: {what} needs {_NEEDED[key]}.")


def _why_not(key: str, block: StructureBlock, what: str) -> str:
    if key in ("format", "elements"):
        return "format and elements describe a file."
    if block.builder is None:
        return "a file brings its own atoms and cell."
    if key == "repeat":
        return "a repeated liquid would be ordered, so give it more atoms instead."
    if block.builder in CRYSTALS and key in ("atoms", "cell"):
        return "a crystal has its own cell, and `repeat` sets its size."
    return f"{what} does not take it."


def liquid_symbols(structure: StructureSpec) -> list[str]:
    """Element by element."""
    if not structure.formula:
        return structure.elements[:1] * structure.atoms
    require_formula_units(structure, structure.atoms)
    units = structure.atoms // structure.formula_atoms
    return [element for element, count in structure.formula.items() for _ in range(count * units)]


def require_formula_units(structure: StructureSpec, atoms: int) -> None:
    if structure.builder == "p4-liquid":
        require_whole_molecules(atoms)
    if atoms % (unit := structure.formula_atoms):
        raise InputError(
            f"structure.atoms: {formula_text(structure.formula or {})} needs a multiple of {unit}, "
            f"such as {(atoms // unit + 1) * unit}, not {atoms}."
        )
