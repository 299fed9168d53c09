import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.trajectory import spooled


def matter(start, wander_A):
    rng, frames, sites = np.random.default_rng(0), [], start.positions
    for number in range(100):
        sites = sites + rng.normal(0, wander_A, sites.shape)
        frames.append(frame := start.copy())
        frame.positions = sites + rng.normal(0, 0.1, sites.shape)
        frame.info["time_fs"] = 50.0 * number
    return analyse_frames(spooled(frames, unwrapped=True), Options())[0].values


def test_a_crystal_a_glass_and_a_liquid():
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(3)
    found = matter(atoms, 0)
    debye_waller = np.exp(-3 * (2 * np.pi / 3.6 * 0.1) ** 2)
    assert found["matter"] == "crystal"
    assert found["crystallinity"] == pytest.approx(debye_waller, abs=0.015)
    atoms.set_scaled_positions(np.random.default_rng(1).random((108, 3)))
    assert matter(atoms, 0)["matter"] == "amorphous solid"
    assert matter(atoms, 0.2)["matter"] == "liquid"
