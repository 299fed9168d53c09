"""The share of one frame's phosphorus that is in P4 molecules."""

from ase import Atoms

from aimd_flows.analysis.neighbours import bonds_within
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.phosphorus.molecular_liquid import PHOSPHORUS
from aimd_flows.analysis.phosphorus.molecules import find_p4_units
from aimd_flows.analysis.trajectory import Trajectory

BOND_A = Options().bond_A


def has_phosphorus(atoms: Atoms) -> bool:
    return bool((atoms.numbers == PHOSPHORUS).sum() >= 4)


def p4_fraction(atoms: Atoms) -> float:
    """In a periodic cell, as the analysis of a trajectory counts it by default."""
    own = atoms.numbers == PHOSPHORUS
    frame = Trajectory(
        atoms.numbers[own], atoms.get_masses()[own], atoms.positions[None, own], atoms.cell[None]
    )
    tetrahedra, _ = find_p4_units(bonds_within(frame, BOND_A), BOND_A)
    return float(4 * len(tetrahedra.nodes) / own.sum())
