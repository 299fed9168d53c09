"""Where spin-restricted DFT or its k-points are unfit. docs/validation.md has the evidence."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from aimd_flows.engines.kmesh import (
    as_typed,
    centred,
    cube_width_A,
    keeps_symmetry,
    kpoints_known,
    mesh_of_width,
    own_input,
    rotations_of,
    sampled_cell,
    shortest_vector_A,
    width_A,
)
from aimd_flows.engines.pyscf.method import Method, unchecked_defaults
from aimd_flows.spec.kpoints import Sampling, kpoints_of, kpts_words, mesh_size, read_kpts
from aimd_flows.spec.model import is_own_dft
from aimd_flows.structures.pairs import pairs_within

# Atoms in a cube as wide as the cell times its mesh. Just under 64 and 216, for vacancies.
_FEWEST_ATOMS = 60
_FEWEST_METAL_ATOMS = 200
_METALLIC_SHARE = 0.7
_NONMETALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Te I Xe At Rn"
_MAGNETIC = "Cr Mn Fe Co Ni Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm U Np Pu Am Cm"
# Between the bonds of superoxide (1.33 Å), which has an unpaired electron, and peroxide (1.49 Å).
_DIOXYGEN_A = 1.38


def dft_warnings(engine: Mapping[str, Any], atoms: Atoms) -> list[str]:
    """For a resolved `engine` block. A surrogate inherits the limits of its reference DFT."""
    dft = engine.get("teacher", engine)
    warnings: list[str] = []
    if kpoints_known(dft):
        warnings += _small_cell(engine, atoms)
        warnings += _broken_symmetry(dft.get("kpts"), atoms)
    if dft["name"] == "pyscf" and dft.get("electronic_temperature_K") == 0 and is_metal(atoms):
        warnings.append(
            "engine.electronic_temperature is 0 in a metal. Its SCF may fail, or fill degenerate "
            "levels unequally and give false stresses. Give 300 K or more."
        )
    if dft["name"] == "pyscf" and "pseudo" in dft:  # an imported run may state less
        warnings += unchecked_defaults(Method.of(dft))
    return warnings + spin_warnings(engine, atoms)


def spin_warnings(engine: Mapping[str, Any], atoms: Atoms) -> list[str]:
    return list(_unpaired_electrons(atoms)) if is_spin_restricted(engine) else []


def is_spin_restricted(engine: Mapping[str, Any]) -> bool:
    """Whether it is known to be, or its reference DFT is."""
    dft = engine.get("teacher", engine)
    imported = dft["name"] == "cpmd" and "keywords" not in dft  # with any input at all
    return is_own_dft(dft) and not imported and "LSD" not in own_input(dft)


def recommended_mesh(sampling: Sampling, atoms: Atoms) -> Sampling:
    """The least that is fit for dynamics, or None if `sampling` is."""
    wanted_A = _wanted_width_A(atoms)
    if width_A(sampling, atoms) >= wanted_A:
        return None
    size = mesh_of_width(atoms, wanted_A, mesh_size(sampling, atoms) or (1, 1, 1))
    # A mesh that avoids Γ converges sooner, where the lattice allows one.
    plain, lattice = read_kpts(size), Atoms("H", cell=atoms.cell, pbc=True)
    symmetric = keeps_symmetry(kpoints_of(plain, atoms), rotations_of(lattice))
    return plain if symmetric else centred(size)


def _wanted_width_A(atoms: Atoms) -> float:
    return cube_width_A(atoms, _FEWEST_METAL_ATOMS if is_metal(atoms) else _FEWEST_ATOMS)


def _small_cell(engine: Mapping[str, Any], atoms: Atoms) -> Iterator[str]:
    dft = engine.get("teacher", engine)
    sampling = dft.get("kpts")
    if (mesh := recommended_mesh(sampling, atoms)) is None:
        return
    metal = is_metal(atoms)
    narrow = sampling is None and len(atoms) >= (_FEWEST_METAL_ATOMS if metal else _FEWEST_ATOMS)
    fault = (
        f"The DFT samples {kpts_words(sampling)}{' alone' if sampling is None else ''}, and this "
        f"cell of {len(atoms)} atom{'s' if len(atoms) > 1 else ''} is too "
        f"{'narrow' if narrow else 'small'} for that{' in a metal' if metal else ''}. Pressures "
        "may be off by several GPa, most of all in a crystal."
    )
    line = f"`{as_typed(mesh)}`"
    if "teacher" in engine:
        line += " for the DFT of a new training set"
    elif dft.get("method") == "cp":
        line += " with `method: bo`"
    if sampling is not None:
        yield f"{fault} Use {line} or a finer mesh. A `convergence` study finds one."
        return
    cell, repeats, wanted_A = sampled_cell(atoms), np.ones(3, dtype=int), _wanted_width_A(atoms)
    while shortest_vector_A(repeats[:, None] * cell) < wanted_A:
        lengths_A = repeats * np.linalg.norm(cell, axis=1)
        repeats[np.isclose(lengths_A, lengths_A.min(), rtol=0.01)] += 1
    yield (
        f"{fault} Use {line}, or the cell repeated {' × '.join(map(str, repeats))} "
        f"({len(atoms) * repeats.prod()} atoms) or one as wide, and compare two sizes."
    )


def _broken_symmetry(sampling: Sampling, atoms: Atoms) -> Iterator[str]:
    if sampling is None or keeps_symmetry(kpoints_of(sampling, atoms), rotations_of(atoms)):
        return
    size = mesh_size(sampling, atoms)
    if size is None or not keeps_symmetry(kpoints_of(centred(size), atoms), rotations_of(atoms)):
        size = mesh_of_width(atoms, _wanted_width_A(atoms), size or (1, 1, 1))
    fix = f"Use `{as_typed(centred(size))}`."
    if "point" in sampling or "points" in sampling:
        yield (
            f"The symmetry of this crystal is broken by {kpts_words(sampling)}. Points are not "
            "unfolded by symmetry, so a special point or an irreducible wedge gives a wrong "
            f"density, forces and stress. {fix}"
        )
    else:
        yield (
            f"The symmetry of this crystal is broken by {kpts_words(sampling)}, which gives false "
            f"forces and shear stresses, and splits degenerate levels. {fix}"
        )


def is_metal(atoms: Atoms) -> bool:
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
    elif atoms.numbers.sum() % 2 and not is_metal(atoms):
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
