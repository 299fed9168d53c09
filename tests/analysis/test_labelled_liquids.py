"""The 64-atom labels of liquid phosphorus from version 0.1.0, analysed twice."""

from itertools import combinations

import numpy as np
import pytest
from ase.neighborlist import neighbor_list

from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.trajectory import load_trajectory


@pytest.fixture(scope="module")
def frames(ready_labels):
    return [label for label in ready_labels("phosphorus") if len(label) == 64]


def share_in_tetrahedra(frame):
    """Four atoms with all six bonds, whatever else they touch. No atom counts in two."""
    first, second = neighbor_list("ij", frame, Options().bond_A)
    bonded = [set(second[first == atom]) for atom in range(len(frame))]
    taken = set()
    for atom, near in enumerate(bonded):
        for a, b, c in combinations(near, 3):
            if b in bonded[a] and {a, b} <= bonded[c] and not taken & {atom, a, b, c}:
                taken |= {atom, a, b, c}
    return len(taken) / len(frame)


def test_molecules_are_those_that_a_search_of_ases_bonds_finds(frames):
    ours = analyse_frames(load_trajectory(frames), Options(k_max_per_A=1))[1]["p4_fraction"]
    assert ours.min() == 0 and ours.max() == 1
    assert ours == pytest.approx([share_in_tetrahedra(frame) for frame in frames])


def test_g_of_r_holds_ases_pairs_even_beyond_half_the_cell(analyse, frames):
    frame = min(frames, key=lambda frame: frame.cell.volume)
    curve = analyse(frame, k_max_per_A=1).curves["rdf"]
    width = curve["r_A"][1] - curve["r_A"][0]
    edges = width * np.arange(len(curve["r_A"]) + 1)
    pairs = np.histogram(neighbor_list("d", frame, edges[-1]), edges)[0]
    ideal = 64**2 / frame.cell.volume * np.diff(4 / 3 * np.pi * edges**3)
    assert edges[-1] > frame.cell.lengths().min() / 2
    assert curve["g"] == pytest.approx(pairs / ideal, abs=1e-4)
