"""Which of the common lattices a crystal has, by adaptive common neighbour analysis.

Stukowski, Modelling Simul. Mater. Sci. Eng. 20, 045021 (2012). Diamond is told by its second
shell, as in Maras et al., Comput. Phys. Commun. 205, 13 (2016). Elements are not told apart.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aimd_flows.analysis.neighbours import bonds_within
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.trajectory import Trajectory

# Of a neighbour: those that it shares with the centre, the bonds among them, and the most at one.
Signature = tuple[int, int, int]


class Lattice(NamedTuple):
    cutoff: float  # of a bond between two neighbours, over their mean distance from the atom
    signatures: dict[Signature, int]  # how many neighbours have each
    second_shell: bool = False  # they are those of the atom's four nearest


_BETWEEN_SHELLS = (1 + math.sqrt(2)) / 2
_BCC_MEAN_DISTANCE = (8 * math.sqrt(3) / 2 + 6) / 14  # in lattice constants
_CUBIC_STACKING = {(4, 2, 1): 12}
_HEXAGONAL_STACKING = {(4, 2, 1): 6, (4, 2, 2): 6}
LATTICES = {
    "fcc": Lattice(_BETWEEN_SHELLS, _CUBIC_STACKING),
    "hcp": Lattice(_BETWEEN_SHELLS, _HEXAGONAL_STACKING),
    "bcc": Lattice(_BETWEEN_SHELLS / _BCC_MEAN_DISTANCE, {(6, 6, 2): 8, (4, 4, 2): 6}),
    "diamond": Lattice(_BETWEEN_SHELLS, _CUBIC_STACKING, second_shell=True),
    "hexagonal diamond": Lattice(_BETWEEN_SHELLS, _HEXAGONAL_STACKING, second_shell=True),
    "simple cubic": Lattice((math.sqrt(2) + 2) / 2, {(4, 4, 2): 6}),
}
_NEIGHBOURS = 14
_REACH = 1.8  # times the atoms' spacing, which takes in about 24 neighbours
_MOST_ATOMS = 500
# Shares of the atoms. A crystal that froze quickly is mostly defects, and a liquid reaches 0.02.
_LEAST_OF_AN_ELEMENT = 0.2
_LEAST_OF_A_COMPOUND = 0.5  # a third of rutile's atoms have the octahedra of simple cubic
_WINDOWS, _FRAMES_IN_A_WINDOW = 4, 8
_APART_FS = 100.0  # about a period of vibration, so that the frames of a window differ


def report_lattice(report: Report, trajectory: Trajectory) -> None:
    """Names the lattice that has over twice the atoms of all others together, if it has enough."""
    shares = np.array([_shares(_mean_sites(window)) for window in _windows(trajectory)])
    best = int(shares.mean(axis=0).argmax())
    own = shares[:, best]
    least = _LEAST_OF_AN_ELEMENT if len(set(trajectory.numbers)) == 1 else _LEAST_OF_A_COMPOUND
    if own.mean() > max(least, 2 / 3 * shares.sum(axis=1).mean()):
        error = own.std(ddof=1) / np.sqrt(len(own)) if len(own) > 1 else None
        report.values["lattice"] = list(LATTICES)[best]
        report.put("lattice_fraction", "", own.mean(), error)


def _windows(trajectory: Trajectory) -> Iterator[Trajectory]:
    """Long enough to average out vibration, and short enough for few atoms to hop."""
    stride = max(1, len(trajectory) // (_WINDOWS * _FRAMES_IN_A_WINDOW))
    if trajectory.interval_fs:
        stride = min(stride, math.ceil(_APART_FS / trajectory.interval_fs))
    length = min(stride * _FRAMES_IN_A_WINDOW, len(trajectory))
    count = min(_WINDOWS, math.ceil(len(trajectory) / length))
    for first in np.linspace(0, len(trajectory) - length, count).astype(int):
        yield trajectory[first : first + length : stride]


def _mean_sites(window: Trajectory) -> Trajectory:
    """One frame. A median leaves an atom that hops on one of its sites, not between them."""
    assert window.cells is not None
    scaled = window.positions @ np.linalg.inv(window.cells)
    moves = scaled - scaled[0]
    moves -= np.round(moves)
    moves -= np.median(moves, axis=1, keepdims=True)  # the whole crystal may drift
    cell = window.cells.mean(axis=0)
    positions = (scaled[0] + np.median(moves, axis=0)) @ cell
    return Trajectory(window.numbers, window.masses, positions[None], cell[None])


def _shares(frame: Trajectory) -> np.ndarray:
    """The share of the atoms that lie on each of the LATTICES."""
    bonds = bonds_within(frame, _REACH * np.cbrt(frame.volumes[0] / frame.atoms))
    bonds = bonds.where(np.lexsort((bonds.lengths, bonds.first)))
    counts = np.bincount(bonds.first, minlength=frame.atoms)
    starts = np.cumsum(counts) - counts
    sampled = np.random.default_rng(0).permutation(frame.atoms)[:_MOST_ATOMS]
    nearest = starts[sampled[counts[sampled] >= _NEIGHBOURS], None] + np.arange(_NEIGHBOURS)
    first_shell = bonds.vectors[nearest]
    onward = starts[bonds.second[nearest[:, :4]], None] + np.arange(4)
    paths = first_shell[:, :4, None] + bonds.vectors.take(onward, axis=0, mode="clip")
    paths = paths.reshape(-1, 16, 3)
    outward = np.linalg.norm(paths, axis=2).argsort(axis=1)[:, 4:]  # four lead back to the atom
    second_shell = np.take_along_axis(paths, outward[:, :, None], axis=1)

    found, unmatched = [], np.ones(len(nearest), bool)
    for lattice in LATTICES.values():
        shell = second_shell if lattice.second_shell else first_shell
        matches = unmatched & _matches(shell[:, : sum(lattice.signatures.values())], lattice)
        found.append(matches.sum() / len(sampled))
        unmatched &= ~matches
    return np.array(found)


def _matches(shells: np.ndarray, lattice: Lattice) -> np.ndarray:
    """For each atom, from the vectors to its neighbours, [atoms, neighbours, 3]."""
    cutoffs = lattice.cutoff * np.linalg.norm(shells, axis=2).mean(axis=1)
    apart = np.linalg.norm(shells[:, :, None] - shells[:, None], axis=3)
    bonded = ((apart > 0) & (apart < cutoffs[:, None, None])).astype(float)
    triangles = bonded * (bonded @ bonded)
    signatures = np.stack(
        [bonded.sum(axis=2), triangles.sum(axis=2) / 2, triangles.max(axis=2)], axis=2
    )
    counted = [
        (signatures == signature).all(axis=2).sum(axis=1) == count
        for signature, count in lattice.signatures.items()
    ]
    return np.all(counted, axis=0)
