"""One frame, ready to be drawn: atoms, bonds, and what each atom belongs to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from aimd_flows.analysis.neighbours import bonds_within, wrapped
from aimd_flows.analysis.options import SMOOTH, Options
from aimd_flows.analysis.phosphorus.molecular_liquid import PHOSPHORUS
from aimd_flows.analysis.phosphorus.molecules import find_p4_units
from aimd_flows.analysis.structure.coordination import Rule
from aimd_flows.analysis.trajectory import Trajectory

MOST_ATOMS_SHOWN = 1000
_MOST_BONDS_SHOWN = 20_000
_STRETCH = 1.3  # of a covalent bond in a hot liquid
_CLUSTERS = ("lone atom", "pair", "cluster of 3", "cluster of 4", "larger cluster")


def snapshot(atoms: Atoms, analysis: Mapping[str, Any]) -> dict[str, Any]:
    """Neighbours are counted as in the frame's `analysis`, if it has one. Of a large cell, the
    atoms nearest to the middle are kept. Each bond is listed from both ends, as a vector.
    """
    frame = Trajectory(
        atoms.numbers, atoms.get_masses(), atoms.positions[None], atoms.cell.array[None]
    )
    phosphorus = bool((atoms.numbers == PHOSPHORUS).all())
    bond_A = _bond_length_A(atoms, analysis, phosphorus)
    bonds, positions = bonds_within(frame, bond_A), wrapped(frame)[0]
    links = csr_array((np.ones(len(bonds.first)), (bonds.first, bonds.second)), (len(atoms),) * 2)
    cluster = connected_components(links, directed=False)[1]
    sizes = np.minimum(np.bincount(cluster)[cluster], len(_CLUSTERS))
    molecule = np.array(_CLUSTERS)[sizes - 1]
    if phosphorus:
        tetrahedra = find_p4_units(bonds, bond_A)[0]
        molecule[tetrahedra.nodes] = "P4"
        positions[tetrahedra.nodes] = positions[tetrahedra.nodes[:, :1]] + tetrahedra.offsets

    distances = np.linalg.norm(positions - atoms.cell.array.sum(axis=0) / 2, axis=1)
    shown = np.sort(np.argsort(distances)[:MOST_ATOMS_SHOWN])
    own = np.flatnonzero(np.isin(bonds.first, shown))[:_MOST_BONDS_SHOWN]
    rule = Rule(
        analysis.get("coordination_rule", "radius"), analysis.get("coordination_radius_A", bond_A)
    )
    neighbours = bonds if rule.radius_A == bond_A else bonds_within(frame, rule.radius_A)
    counts = np.bincount(neighbours.first, rule.weights(neighbours), len(atoms))
    return {
        "bond_A": round(bond_A, 3),
        "coordination_rule": rule.name,
        "coordination_radius_A": round(rule.radius_A, 3),
        "cell_A": atoms.cell.array.round(3).tolist(),
        "symbols": np.array(atoms.get_chemical_symbols())[shown].tolist(),
        "positions_A": positions[shown].round(2).tolist(),
        "coordination": np.floor(counts[shown] + 0.5).astype(int).tolist(),
        "molecule": molecule[shown].tolist(),
        "bond_atoms": np.searchsorted(shown, bonds.first[own]).tolist(),
        "bond_vectors_A": bonds.vectors[own].round(2).tolist(),
    }


def _bond_length_A(atoms: Atoms, analysis: Mapping[str, Any], phosphorus: bool) -> float:
    if phosphorus:
        return analysis.get("options", {}).get("bond_A", Options().bond_A)
    if analysis.get("coordination_rule") not in (None, SMOOTH):
        return analysis["coordination_radius_A"]
    radii = covalent_radii[atoms.numbers]
    return float(_STRETCH * (radii.min() + radii.max()))
