"""Compositions, cell shapes and mass density."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols
from ase.formula import Formula

from aimd_flows.errors import InputError
from aimd_flows.text_files import halfwidth

G_CM3_PER_AMU_A3 = 1e27 / units.kg

_SHAPES = {"cubic": np.eye(3), "fcc": 1.0 - np.eye(3)}
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


def formula_counts(formula: str) -> dict[str, int]:
    """The atoms of each element, in the order written, with any common factor divided out."""
    try:
        counts = Formula(halfwidth(formula).translate(_SUBSCRIPTS).replace(" ", "")).count()
    except ValueError:
        counts = {}
    if not counts or not all(n > 0 and x in chemical_symbols[1:] for x, n in counts.items()):
        raise InputError(
            f"structure.formula: {formula[:60]!r} is not a chemical formula. Write symbols and "
            "whole numbers, as in MgSiO3 or Cu64Zr36."
        )
    return reduced(counts)


def reduced(counts: Mapping[str, int]) -> dict[str, int]:
    factor = math.gcd(*counts.values())
    return {element: count // factor for element, count in counts.items()}


def formula_text(counts: Mapping[str, int]) -> str:
    return "".join(f"{element}{count if count > 1 else ''}" for element, count in counts.items())


def density_g_cm3(atoms: Atoms) -> float:
    """Mass density of the cell, from the masses that the atoms carry."""
    if not atoms.cell.volume > 0:
        raise InputError("structure: a density needs a cell with three independent vectors.")
    return float(atoms.get_masses().sum() / atoms.cell.volume * G_CM3_PER_AMU_A3)


def scaled_to_density(atoms: Atoms, density_g_cm3: float) -> Atoms:
    """A copy with cell and positions scaled alike. Velocities are kept; bonds scale too."""
    factor = _length_factor(atoms, density_g_cm3)
    scaled = atoms.copy()
    scaled.positions *= factor
    scaled.set_cell(atoms.cell.array * factor)
    return scaled


def filled_cell(symbols: Sequence[str], density_g_cm3: float, shape: str) -> Atoms:
    """These atoms, all still at the origin, in a periodic cell of this shape and density."""
    if shape not in _SHAPES:
        raise InputError(f"structure.cell: {shape!r} is not a cell shape; use cubic or fcc.")
    return scaled_to_density(Atoms(symbols, cell=_SHAPES[shape], pbc=True), density_g_cm3)


def _length_factor(atoms: Atoms, target_g_cm3: float) -> float:
    if not (math.isfinite(target_g_cm3) and target_g_cm3 > 0):
        raise InputError(f"density: must be a positive number of g/cm3, not {target_g_cm3}.")
    return float(np.cbrt(density_g_cm3(atoms) / target_g_cm3))


def median_displacement(atoms: Atoms, origin: np.ndarray) -> float:
    """From these unwrapped fractional coordinates, in mean spacings."""
    steps = (atoms.get_scaled_positions(wrap=False) - origin) @ atoms.cell.array
    return float(np.median(np.linalg.norm(steps, axis=1)) * np.cbrt(len(atoms) / atoms.cell.volume))
