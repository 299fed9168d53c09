import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal

from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.structure.phase import report_phase
from aimd_flows.analysis.trajectory import load_trajectory


def matter(start, wander_A):
    rng, frames, sites = np.random.default_rng(0), [], start.positions
    for number in range(100):
        sites = sites + rng.normal(0, wander_A, sites.shape)
        frames.append(frame := start.copy())
        frame.positions = sites + rng.normal(0, 0.1, sites.shape)
        frame.info["time_fs"] = 50.0 * number
    return analyse_frames(load_trajectory(frames, unwrapped=True), Options())[0].values


def test_a_crystal_a_glass_and_a_liquid():
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
    found = matter(atoms, 0)
    debye_waller = np.exp(-3 * (2 * np.pi / 3.6 * 0.1) ** 2)
    assert found["matter"] == "crystal"
    assert found["crystallinity"] == pytest.approx(debye_waller, abs=0.015)
    atoms.set_scaled_positions(np.random.default_rng(1).random((108, 3)))
    assert matter(atoms, 0)["matter"] == "amorphous solid"
    assert matter(atoms, 0.2)["matter"] == "liquid"


def test_a_few_frames_tell_a_liquid_but_a_single_rearrangement_is_no_flow():
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
    atoms.set_scaled_positions(np.random.default_rng(1).random((108, 3)))
    walk = [atoms.copy() for _ in range(9)]
    for number in range(1, 9):
        walk[number].positions = walk[number - 1].positions
        walk[number].rattle(0.7, seed=100 + number)
    assert state_of(walk, 0.1)["matter"] == "liquid"
    assert state_of([atoms] * 9, 0.1)["matter"] is None
    moved = atoms.copy()
    moved.rattle(3.0)
    for before in (2, 6):
        assert state_of([atoms] * before + [moved] * (9 - before), 0.1)["matter"] is None


def state_of(sites, rattle_A):
    frames, report = [atoms.copy() for atoms in sites], Report()
    for number, frame in enumerate(frames):
        frame.rattle(rattle_A, seed=number)
        frame.info["time_fs"] = 1000.0 * number
    report_phase(report, load_trajectory(frames, unwrapped=True))
    return report.values


RUTILE = crystal("GeO", [(0, 0, 0), (0.306, 0.306, 0)], spacegroup=136, cellpar=[4.4, 4.4, 2.86])


@pytest.mark.parametrize(
    ("cell", "lattice"),
    [
        (bulk("Cu"), "fcc"),
        (bulk("Mg"), "hcp"),
        (bulk("Fe"), "bcc"),
        (bulk("Si"), "diamond"),
        (bulk("ZnO", "wurtzite", a=3.25, c=5.21), "hexagonal diamond"),
        (bulk("NaCl", "rocksalt", a=5.64), "simple cubic"),
        (RUTILE, None),
    ],
)
def test_lattices_are_named_as_hot_as_they_melt(cell, lattice):
    """By Lindemann's rule, that is at an RMS displacement of 0.15 bond lengths."""
    atoms = cell.repeat(4)
    bond_A = np.sort(atoms.get_distances(0, range(1, len(atoms)), mic=True))[0]
    found = state_of([atoms] * 16, 0.15 * bond_A / np.sqrt(3))
    assert (found["matter"], found["lattice"]) == ("crystal", lattice)
    assert lattice is None or found["lattice_fraction"] > 0.8
