"""Diffusion and vibrations against a random walk and harmonic oscillators."""

import numpy as np
import pytest
from ase import Atoms, units

from aimd_flows.analysis.dynamics.diffusion import report_diffusion
from aimd_flows.analysis.dynamics.vibrations import report_vibrations
from aimd_flows.analysis.phosphorus.tetrahedron import relax_tetrahedron
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.trajectory import Trajectory

SKEWED = np.array([[7.0, 0, 0], [4.5, 6.5, 0], [-3.0, 2.0, 8.0]])


def diffusion(fractions, cells, numbers=None, masses=None):
    count = fractions.shape[1]
    numbers = np.full(count, 18) if numbers is None else numbers
    masses = np.ones(count) if masses is None else masses
    report = Report()
    report_diffusion(report, Trajectory(numbers, masses, fractions @ cells, cells, None, 10.0))
    return report


def walk(rng, frames, walkers, step_A=0.3):
    """In cell vectors. D = step² / 2 for each 10 fs."""
    return np.cumsum(rng.normal(0, step_A, (frames, walkers, 3)), axis=0) @ np.linalg.inv(SKEWED)


def test_the_error_covers_a_random_walk_of_atoms_that_move_in_fours():
    cells, misses = np.tile(SKEWED, (600, 1, 1)), []
    exact_cm2_s = 0.3**2 / 2 / 10 * 0.1 * (1 - 1 / 8)  # about the centre of 8 molecules
    for seed in range(100):
        fractions = walk(np.random.default_rng(seed), 600, 8).repeat(4, axis=1)
        values = diffusion(fractions % 1, cells).values
        misses.append((values["diffusion_cm2_s"] - exact_cm2_s) / values["diffusion_error_cm2_s"])
    assert abs(np.mean(misses)) < 0.3
    assert np.mean(np.abs(misses) < 2) >= 0.9 and np.std(misses) > 0.6


def test_the_msd_is_the_direct_sum_for_each_species():
    fractions = walk(np.random.default_rng(0), 50, 6)
    masses, numbers = np.array([1.0, 9, 1, 9, 1, 1]), np.array([1, 4, 1, 4, 1, 1])
    curve = diffusion(fractions % 1, np.tile(SKEWED, (50, 1, 1)), numbers, masses).curves["msd"]
    paths = fractions @ SKEWED
    paths -= (masses @ paths / masses.sum())[:, None]
    for lag in (1, 7, 25):
        squares = ((paths[lag:] - paths[:-lag]) ** 2).sum(axis=2)
        assert curve["lag_ps"][lag] == pytest.approx(lag / 100)
        assert curve["msd_A2"][lag] == pytest.approx(squares.mean())
        assert curve["msd_Be_A2"][lag] == pytest.approx(squares[:, numbers == 4].mean())


def test_a_barostat_moves_no_atom_however_far_it_has_wandered():
    rng = np.random.default_rng(0)
    cells = SKEWED * rng.uniform(0.95, 1.05, (400, 1, 1))
    frozen = diffusion(np.tile(rng.uniform(-50, 50, (20, 3)), (400, 1, 1)), cells)
    assert max(frozen.curves["msd"]["msd_A2"]) < 1e-20
    assert "vibration or rotation, not diffusion" in frozen.warnings[0]

    fractions = walk(rng, 400, 20)
    fixed = diffusion(fractions, np.tile(SKEWED, (400, 1, 1))).values["diffusion_cm2_s"]
    for written in (fractions % 1, fractions + rng.integers(-50, 50, (20, 3))):
        assert diffusion(written, cells).values["diffusion_cm2_s"] == pytest.approx(fixed, rel=0.03)


def test_atoms_that_cannot_be_followed_give_no_diffusion(analyse):
    rng = np.random.default_rng(0)
    frames = [Atoms("Ar9", rng.random((9, 3)) @ SKEWED, cell=SKEWED, pbc=True) for _ in range(30)]
    report = analyse(frames, every_fs=1000)
    assert "diffusion_cm2_s" not in report.values and "--unwrapped" in report.missing[0]


@pytest.mark.parametrize("with_velocities", [True, False])
def test_oscillators_with_equal_energy_give_equal_peaks_at_their_frequencies(with_velocities):
    wavenumbers, masses = np.array([300.0, 1200.0] * 8), np.array([31.0, 12.0] * 8)
    omega = 2 * np.pi * 2.99792458e-5 * wavenumbers[:, None]
    phases = (
        omega * 5.0 * np.arange(2000)[:, None, None] + np.random.default_rng(0).random((16, 3)) * 7
    )
    speeds = 0.01 / np.sqrt(masses[:, None])
    positions, velocities = speeds / omega * np.sin(phases), speeds * np.cos(phases) / units.fs
    moving = velocities if with_velocities else None
    report = Report()
    report_vibrations(report, Trajectory(np.full(16, 6), masses, positions, None, moving, 5.0))
    x, density, _ = map(np.array, report.curves["vibrational_spectrum"].values())
    for centre in (300, 1200):
        near = np.abs(x - centre) < 60
        assert np.trapezoid(density[near], x[near]) == pytest.approx(0.5, abs=0.01)
        assert np.average(x[near], weights=density[near]) == pytest.approx(centre, abs=1)
    if with_velocities:
        lags_fs, vacf = 1000 * np.array(report.curves["vacf"]["lag_ps"]), report.curves["vacf"]["C"]
        assert vacf == pytest.approx(np.cos(omega[:2] * lags_fs).mean(axis=0), abs=0.01)


def test_six_springs_vibrate_as_one_to_root_two_to_two():
    def forces(positions):
        vectors = positions[None] - positions[:, None]
        lengths = np.linalg.norm(vectors, axis=2, keepdims=True) + np.eye(4)[..., None]
        return (9.0 * (lengths - 2.1) * vectors / lengths).sum(axis=1)

    found = relax_tetrahedron(forces, 31.0, guess_A=2.3)
    lowest = np.sqrt(9.0 * 1.602177e-19 / 1e-20 / (31.0 * 1.660539e-27)) / (2 * np.pi * 2.99792e10)
    assert found.bond_A == pytest.approx(2.1)
    expected = {"E": lowest, "T2": np.sqrt(2) * lowest, "A1": 2 * lowest}
    assert found.frequencies_per_cm == pytest.approx(expected, rel=1e-3)


def test_wrapped_positions_without_their_cell_give_no_diffusion(analyse):
    positions = walk(np.random.default_rng(0), 200, 20, 0.1) % 1 @ SKEWED
    report = analyse([Atoms("Ar20", frame) for frame in positions], every_fs=10)
    assert "diffusion_cm2_s" not in report.values and "needs --cell" in report.missing[1]


def test_a_moment_of_vibration_is_not_called_diffusion():
    report = diffusion(walk(np.random.default_rng(0), 50, 8, 0.01), np.tile(SKEWED, (50, 1, 1)))
    assert "diffusion_cm2_s" not in report.values and "only vibration" in report.missing[0]
