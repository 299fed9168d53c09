"""DFT frames of liquid phosphorus from Deringer, Caro and Csányi, Nat. Commun. 11, 5461 (2020).

They are not ours to ship. P_GAP_20_LIQUID names an extended XYZ file of that database's liquids.
"""

import os
from pathlib import Path

import ase.io
import freud
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.trajectory import load_trajectory

FILE = Path(os.environ.get("P_GAP_20_LIQUID", ""))
pytestmark = pytest.mark.skipif(not FILE.is_file(), reason="needs the file P_GAP_20_LIQUID")


@pytest.fixture(scope="module")
def phases():
    frames = ase.io.read(FILE, ":")
    fractions = analyse_frames(load_trajectory(frames), Options(k_max_per_A=1))[1]["p4_fraction"]
    for frame, fraction in zip(frames, fractions, strict=True):
        frame.info["p4"] = fraction
    molecular = [frame for frame in frames if "liqP4" in frame.info["config_type"]]
    return molecular, [frame for frame in frames if frame.info["p4"] < 0.05]


def smooth_structure_factor(analyse, frames):
    curve, k = analyse(frames).curves["structure_factor"], np.arange(0.8, 5, 0.02)
    return k, gaussian_filter1d(np.interp(k, curve["k_per_A"], curve["S"]), 4)


def test_the_molecular_liquid_is_p4_in_every_frame(phases):
    assert len(phases[0]) > 20 and min(frame.info["p4"] for frame in phases[0]) >= 0.95


def test_each_liquid_has_its_published_peaks(analyse, phases):
    (k, molecular), (_, network) = (smooth_structure_factor(analyse, frames) for frames in phases)
    assert k[find_peaks(molecular, prominence=0.1)[0]] == pytest.approx([1.5, 3.6], abs=0.25)
    assert k[find_peaks(network, prominence=0.1)[0]] == pytest.approx([3.6], abs=0.25)
    # In these frames the published peak at 2.6 is a shoulder, so it is found by its curvature.
    bend, between = gaussian_filter1d(network, 8, order=2), (k > 1.8) & (k < 3.2)
    assert k[between][bend[between].argmin()] == pytest.approx(2.6, abs=0.25)
    assert np.interp(2.6, k, network - molecular) > 0.1
    assert network[k < 1.8].max() < 0.6 * molecular[k < 1.8].max()


def test_freud_finds_the_same_curves(analyse, phases):
    frame = phases[1][0]
    box = freud.box.Box.from_matrix(frame.cell.array.T)
    system, curves = (box, box.wrap(frame.positions)), analyse(frame, k_max_per_A=5).curves
    rdf = freud.density.RDF(280, 7.0).compute(system).rdf
    assert np.abs(curves["rdf"]["g"] - rdf).mean() < 1e-3

    # freud sums over one octant of wave vectors, so four mirror images stand in for all of them.
    direct = freud.diffraction.StaticStructureFactorDirect(100, 5.0)
    mirrors = [[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]]
    theirs = [direct.compute((box, box.wrap(frame.positions * m))).S_k for m in mirrors]
    ours = curves["structure_factor"]
    bins = (ours["k_per_A"] / 0.05).astype(int)
    # Vectors in a mirror plane then count too often, so a bin must hold them alone or not at all.
    orders = np.indices((15, 15, 15)).reshape(3, -1)
    bin_of = (2 * np.pi / box.Lx * np.linalg.norm(orders, axis=0) / 0.05).astype(int)
    fair = np.array([np.ptp((orders[:, bin_of == n] == 0).sum(axis=0)) == 0 for n in bins])
    assert fair.sum() > 20
    assert ours["S"][fair] == pytest.approx(np.mean(theirs, axis=0)[bins[fair]], rel=1e-3)
