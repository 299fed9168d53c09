"""A few numbers that tell one phase from another, and that do not depend on the cell's size."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from aimd_flows.md.order_parameters import ORDER_PARAMETERS
from aimd_flows.md.order_parameters.block import LARGEST_MOLECULE
from aimd_flows.structures.pairs import pairs_within
from aimd_flows.studies.correction.cumulants import mean_of

Features = dict[str, float]  # of one frame
#: For each feature: its mean, the error of that, and its standard deviation times √(atoms).
Signature = dict[str, list[float]]

ENERGY, PRESSURE, MOLECULAR = "energy", "pressure", "share of atoms in molecules"
_BOND = 1.2  # of the sum of two covalent radii
_SHELLS = (0.75, 1.0, 1.25)  # in mean spacings
_SHELL_WIDTH = 0.12
_LEAST_COUNT_SPREAD = 0.05  # a count may be the same in nearly all frames
_MEAN_SIGMAS, _MOST_SPREADS, _FRAME_SPREADS = 3.0, 2.0, 5.0


def clusters_of(atoms: Atoms) -> np.ndarray:
    """The number of each atom's covalently bonded cluster."""
    reach_A = _BOND * covalent_radii[atoms.numbers]
    pairs = pairs_within(atoms.positions, atoms.cell.array, 2 * reach_A.max())
    bonds = pairs.select(pairs.distances < reach_A[pairs.first] + reach_A[pairs.second])
    graph = coo_array((bonds.distances, (bonds.first, bonds.second)), (len(atoms), len(atoms)))
    return connected_components(graph, directed=False)[1]


def largest_molecule(atoms: Atoms) -> int:
    """A larger cluster is a piece of a network."""
    return min(LARGEST_MOLECULE, len(atoms) // 2)


def features_of(atoms: Atoms, energy_eV: float, pressure_GPa: float) -> Features:
    clusters = clusters_of(atoms)
    sizes = np.bincount(clusters)[clusters]
    found = {ENERGY: energy_eV / len(atoms), PRESSURE: pressure_GPa}
    found[MOLECULAR] = float(np.mean((sizes > 1) & (sizes <= largest_molecule(atoms))))
    for number, shell in enumerate(_SHELLS, 1):
        radius_A = shell * np.cbrt(atoms.cell.volume / len(atoms))
        found[f"coordination {number}"] = ORDER_PARAMETERS["coordination"](
            atoms, inner_A=(1 - _SHELL_WIDTH) * radius_A, outer_A=(1 + _SHELL_WIDTH) * radius_A
        ).value
    return found


def signature_of(frames: Sequence[Features], atoms: int) -> Signature:
    columns = {name: np.array([frame[name] for frame in frames]) for name in frames[0]}
    return {
        name: [*mean_of(x), float(x.std(ddof=1)) * math.sqrt(atoms)] for name, x in columns.items()
    }


def unlike(
    first: Signature, second: Signature, atoms: int, most_spreads: float = _MOST_SPREADS
) -> str | None:
    """A feature whose means differ by more than a cell of so many atoms fluctuates.

    That goes as 1/√N, while the size of a cell changes a mean only as 1/N. Their errors add to the
    tolerance only up to `most_spreads` in all, since a drift makes those large.
    """
    for name, (mean, error, _) in first.items():
        other, other_error, _ = second[name]
        spread = (_spread(first, name, atoms) + _spread(second, name, atoms)) / 2
        tolerance = spread + _MEAN_SIGMAS * math.hypot(error, other_error)
        if abs(mean - other) > min(tolerance, most_spreads * spread):
            return name.rstrip(" 123")
    return None


def belongs(frame: Features, signature: Signature, atoms: int) -> bool:
    return all(
        abs(frame[name] - mean) <= _FRAME_SPREADS * _spread(signature, name, atoms) + 2 * error
        for name, (mean, error, _) in signature.items()
    )


def _spread(signature: Mapping[str, list[float]], name: str, atoms: int) -> float:
    least = 0.0 if name in (ENERGY, PRESSURE) else _LEAST_COUNT_SPREAD
    return max(signature[name][2] / math.sqrt(atoms), least)
