"""Where spin-restricted DFT at the Γ point is unfit. docs/validation.md has the evidence."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.geometry import minkowski_reduce

from aimd_flows.spec.model import is_own_dft
from aimd_flows.structures.pairs import pairs_within

# Atoms in a cube as wide as the cell. Just under 64 and 216, to allow for vacancies.
_FEWEST_ATOMS = 60
_FEWEST_METAL_ATOMS = 200
_METALLIC_SHARE = 0.7
_NONMETALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Te I Xe At Rn"
_MAGNETIC = "Cr Mn Fe Co Ni Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm U Np Pu Am Cm"
# Between the bonds of superoxide (1.33 Å), which has an unpaired electron, and peroxide (1.49 Å).
_DIOXYGEN_A = 1.38


def dft_warnings(engine: Mapping[str, Any], atoms: Atoms) -> list[str]:
    """For a resolved `engine` block. A surrogate inherits the limits of its reference DFT."""
    engine = engine.get("teacher", engine)
    if not is_own_dft(engine):
        return []
    if engine["name"] == "cpmd" and "keywords" not in engine:  # imported, with any input at all
        return []
    own_input = f"{engine.get('keywords')} {engine.get('template')}".upper()
    warnings: list[str] = []
    if "KPOINTS" not in own_input:
        warnings += _small_cell(atoms)
    if "LSD" not in own_input:
        warnings += _unpaired_electrons(atoms)
    return warnings


def _small_cell(atoms: Atoms) -> Iterator[str]:
    metal = _is_metal(atoms)
    fewest = _FEWEST_METAL_ATOMS if metal else _FEWEST_ATOMS
    wanted_A = np.cbrt(fewest * atoms.cell.volume / len(atoms))
    cell, repeats = atoms.cell.array, np.ones(3, dtype=int)
    while _shortest_vector_A(repeats[:, None] * cell) < wanted_A:
        lengths_A = repeats * atoms.cell.lengths()
        repeats[np.isclose(lengths_A, lengths_A.min(), rtol=0.01)] += 1
    if repeats.prod() > 1:
        yield (
            f"The DFT samples the Γ point alone, and this cell of {len(atoms)} atoms is too "
            f"{'narrow' if len(atoms) >= fewest else 'small'} for that"
            f"{' in a metal' if metal else ''}. Pressures may be off by several GPa, most of all "
            f"in a crystal. Use the cell repeated {' × '.join(map(str, repeats))} "
            f"({len(atoms) * repeats.prod()} atoms) or one as wide, and compare two sizes."
        )


def _shortest_vector_A(cell: np.ndarray) -> float:
    return float(np.linalg.norm(minkowski_reduce(cell)[0], axis=1).min())


def _is_metal(atoms: Atoms) -> bool:
    """By its composition, which misses what only melting or pressure makes metallic."""
    nonmetals = [atomic_numbers[symbol] for symbol in _NONMETALS.split()]
    return bool(np.isin(atoms.numbers, nonmetals, invert=True).mean() >= _METALLIC_SHARE)


def _unpaired_electrons(atoms: Atoms) -> Iterator[str]:
    magnetic = sorted(atoms.symbols.species() & set(_MAGNETIC.split()))
    if _has_dioxygen(atoms):
        magnetic.append("O2")
    if magnetic:
        yield (
            f"The DFT is spin-restricted, but {' and '.join(magnetic)} "
            f"{'is' if len(magnetic) == 1 else 'are'} commonly magnetic. Volumes, energies and the "
            "stable phase may be wrong, unless pressure has quenched the moments. That takes "
            "spin-polarised DFT, or a potential fitted to it."
        )
    elif atoms.numbers.sum() % 2 and not _is_metal(atoms):
        yield (
            "The DFT is spin-restricted, but the cell has an odd number of electrons. The unpaired "
            "one is shared between both spins. Check the composition."
        )


def _has_dioxygen(atoms: Atoms) -> bool:
    """Pure oxygen, or two O atoms bonded to each other and to nothing else."""
    oxygen = atoms.numbers == atomic_numbers["O"]
    if oxygen.all() or not oxygen.any():
        return bool(oxygen.all())
    bonds = pairs_within(atoms.positions, atoms.cell.array, _DIOXYGEN_A)
    terminal = oxygen & (np.bincount(bonds.first, minlength=len(atoms)) == 1)
    return bool((terminal[bonds.first] & terminal[bonds.second]).any())
