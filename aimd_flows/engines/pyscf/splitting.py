"""Each basis function as a smooth part and a compact part.

A contracted Gaussian is neither short-ranged nor smooth, but each of its primitives is one or the
other. The wide ones need few plane waves, and the sharp ones touch few grid points, as in the
multigrids of VandeVondele et al., Comput. Phys. Commun. 167, 103 (2005).
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from math import prod

import numpy as np

from aimd_flows.engines.pyscf.mesh import mesh_shape
from aimd_flows.engines.pyscf.species import Shell, Species
from aimd_flows.engines.pyscf.system import System

#: The share of a basis function's norm that is left out on the fine grid.
FINE_TAIL: dict[type[np.floating], float] = {np.float32: 1e-6, np.float64: 1e-8}
#: And on the coarse grid, unless the basis is nearly linearly dependent.
COARSE_TAIL = 1e-2
_COLD_TAIL = 2e-3  # saves a cycle on the long way from free atoms
#: How many real fields are on the grid at once. A complex orbital is two.
FIELDS_AT_A_TIME = 48
# The energy errs by the tail of the spectrum, times the electrons, times the depth of their well.
# An element for which that product is over this many hartree gets a smaller tail.
_USUAL_BINDING = 60.0
# Operations that a compact part costs at a point, beyond its product: for memory and its traffic.
_SCATTER_FLOPS = 20
# With this much of a function beyond the cutoff, cutting it off and sampling it give different
# energies. Stored campaigns and training sets at such low cutoffs have it cut off.
_UNRESOLVED = 1e-3
_COARSE_RESOLUTION, _COARSE_UNRESOLVED = 6.5, 0.02
_SAMPLES = 2000


@dataclass(frozen=True)
class SplitSpecies:
    smooth: tuple[Shell, ...]
    compact: tuple[Shell, ...]
    cutoff_Ry: float  # the smooth parts vanish beyond this G²
    radius: float  # and the compact parts beyond this distance, which is zero if there are none


@dataclass(frozen=True)
class Split:
    """Of every element in a system, with what one orbital then costs on a grid."""

    species: tuple[SplitSpecies, ...]
    cutoff_Ry: float
    box: tuple[int, ...]  # sines and cosines along each axis
    waves: int  # real numbers in a spectrum
    rows: tuple[int, ...]  # for each element, its atoms times the points that each one touches
    product_flops: float  # from coefficients to the spectrum
    grid_flops: float  # from there to the grid


def coarse_tail(smallest_norm: float, cold: bool) -> float:
    """Orthogonalising magnifies what is left out, by the root of the overlap's least eigenvalue."""
    tail = min(COARSE_TAIL, float(10 ** np.floor(np.log10(0.3 * np.sqrt(smallest_norm)))))
    return min(tail, _COLD_TAIL) if cold else tail


def best_split(system: System, cell: np.ndarray, cutoff_Ry: float, tail: float) -> Split:
    """The cheapest at this cutoff that leaves out no more than `tail` of any function's norm.

    On a fine grid that cannot resolve the basis, all of it is plane waves up to the cutoff.
    """
    shape, kinds = mesh_shape(cell, cutoff_Ry), [group.species for group in system.groups]
    fine = tail <= max(FINE_TAIL.values())
    if fine and max(map(_resolving_cutoff_Ry, kinds)) > cutoff_Ry:
        whole = tuple(SplitSpecies(kind.shells, (), cutoff_Ry, 0.0) for kind in kinds)
        return _split(system, cell, shape, whole)
    exponents = {float(a) for kind in kinds for shell in kind.shells for a in shell.exponents}
    choices = [
        _split(system, cell, shape, tuple(_split_species(kind, a, tail) for kind in kinds))
        for a in sorted(exponents)
    ]
    return min(choices, key=lambda choice: choice.product_flops + choice.grid_flops)


def _split(
    system: System, cell: np.ndarray, shape: tuple[int, ...], species: tuple[SplitSpecies, ...]
) -> Split:
    cutoff_Ry = max(part.cutoff_Ry for part in species)
    volume, points = abs(np.linalg.det(cell)), prod(shape)
    highest = np.sqrt(cutoff_Ry) * np.linalg.norm(cell, axis=1) / (2 * np.pi)
    nx, ny, nz = box = tuple(2 * int(index) + 1 for index in highest)
    waves = max(1, round(volume * cutoff_Ry**1.5 / (6 * np.pi**2)))
    rows = tuple(
        round(len(group.atoms) * 4 / 3 * np.pi * part.radius**3 * points / volume)
        for group, part in zip(system.groups, species, strict=True)
    )
    # The sums along y and z take half the points, and the other half by symmetry.
    flops = shape[0] * nz * (2.0 * nx * ny + shape[1] * (ny + shape[2]))
    for group, count in zip(system.groups, rows, strict=True):
        flops += count * (2 * group.species.functions + _SCATTER_FLOPS)
    return Split(species, cutoff_Ry, box, waves, rows, 2.0 * system.functions * waves, flops)


@cache
def _split_species(species: Species, sharpest: float, tail: float) -> SplitSpecies:
    """Primitives with exponents up to `sharpest` are smooth."""
    smooth = tuple(_primitives(shell, shell.exponents <= sharpest) for shell in species.shells)
    compact = tuple(_primitives(shell, shell.exponents > sharpest) for shell in species.shells)
    r = np.linspace(0, np.sqrt(40 / sharpest), _SAMPLES)
    radius = max(
        _extent(r, r**s.l * (s.coefficients @ np.exp(-np.outer(s.exponents, r**2))), tail)
        for s in compact
    )
    spectral = tail * min(1.0, _USUAL_BINDING * species.local_radius / species.charge**2)
    return SplitSpecies(smooth, compact, _cutoff_Ry(smooth, sharpest, spectral), radius)


@cache
def coarse_cutoff_Ry(species: Species) -> float:
    """Resolves the local pseudopotential and the atom's orbitals: 35 Ry for P, 116 for Cu."""
    starts = np.cumsum([0] + [shell.size for shell in species.shells[:-1]])
    occupied = tuple(compress(species.shells, species.atomic_occupations()[starts]))
    return max(
        _COARSE_RESOLUTION / species.local_radius**2,
        _cutoff_Ry(occupied, species.largest_exponent, _COARSE_UNRESOLVED),
    )


@cache
def _resolving_cutoff_Ry(species: Species) -> float:
    return _cutoff_Ry(species.shells, species.largest_exponent, _UNRESOLVED)


def _cutoff_Ry(shells: tuple[Shell, ...], sharpest: float, tail: float) -> float:
    g = np.linspace(0, np.sqrt(160 * sharpest), _SAMPLES)
    return max(_extent(g, g**s.l * s.radial(g**2) / (2 * np.pi) ** 1.5, tail) for s in shells) ** 2


def _primitives(shell: Shell, kept: np.ndarray) -> Shell:
    return replace(shell, exponents=shell.exponents[kept], coefficients=shell.coefficients[kept])


def _extent(x: np.ndarray, radial: np.ndarray, tail: float) -> float:
    """Where the norm of what lies further out falls to `tail`."""
    outside = np.cumsum((x * radial)[::-1] ** 2)[::-1] * x[1]
    return float(x[outside > tail**2].max(initial=0.0))
