import numpy as np
import pytest
from scipy.stats import norm

from aimd_flows.analysis.electronic.dos_grid import common_grid, curve_broadening_eV, on_grid
from aimd_flows.analysis.electronic.eigenvalues import density_of_states, homo_lumo_gap
from aimd_flows.errors import InputError


@pytest.mark.parametrize(("electrons", "gap"), [(2, 3.0), (4, 1.5), (6.0, 4.5), (3, 0.0), (7, 0.0)])
def test_gap_fills_unsorted_levels_two_at_a_time(electrons, gap):
    assert homo_lumo_gap([-0.5, -5.0, 4.0, -2.0], electrons) == gap


@pytest.mark.parametrize(
    ("levels", "electrons", "message"),
    [
        ([0, 1], 4, "needs 3 levels"),
        ([0, 1], 0, "electrons"),
        ([0, 1], 1.5, "electrons"),
        ([0, np.nan], 2, "finite"),
        ([[0, 1]], 2, "one frame"),
    ],
)
def test_gap_refuses_what_it_cannot_know(levels, electrons, message):
    with pytest.raises(InputError, match=message):
        homo_lumo_gap(levels, electrons)


@pytest.mark.parametrize(("frames", "width"), [(1, 0.1), (5, 0.04), (131, 0.3)])
def test_dos_is_the_mean_sum_of_gaussians_about_each_fermi_level(frames, width):
    rng = np.random.default_rng(frames)
    aligned, fermi = rng.uniform(-15, 25, (frames, 30)), rng.normal(5, 3, frames)
    dos = density_of_states(aligned + fermi[:, None], fermi, broadening_eV=width)
    exact = 2 * norm.pdf(dos.energy_eV[:, None], aligned.ravel(), width).sum(axis=1) / frames
    assert dos.states_per_eV == pytest.approx(exact, abs=2e-3 * exact.max())
    assert 0.0 in dos.energy_eV
    assert (dos.error is None) == (frames == 1)


@pytest.mark.parametrize("width", [1e-6, 0.1])
@pytest.mark.parametrize("deepest", [-20, -500])
def test_an_insulator_holds_its_electrons_on_a_bounded_grid(width, deepest):
    filled = np.random.default_rng(0).uniform(deepest, -4, (20, 40))
    levels = np.hstack([filled, np.tile([4.0, 30.0], (20, 1))])
    energy, states, _ = density_of_states(levels, np.zeros(20), broadening_eV=width)
    assert len(energy) <= 1000 and 9 < energy[-1] <= 10
    assert np.trapezoid(states[energy <= 0], energy[energy <= 0]) == pytest.approx(80, rel=1e-4)


def test_dos_ends_before_missing_levels_would_bend_it():
    ladder = np.linspace(-5, 4, 181)
    dos = density_of_states([ladder, ladder], [0.0, 1.0])  # the second frame ends 3 eV up
    assert 2.6 < dos.energy_eV[-1] < 3
    assert dos.states_per_eV[dos.energy_eV > -4] == pytest.approx(2 / 0.05, rel=2e-3)


def test_repeating_frames_does_not_shrink_the_error():
    independent, count, span = 400, 50, 20
    levels = np.random.default_rng(1).uniform(-10, 10, (independent, count))
    dos = density_of_states(levels.repeat(10, axis=0), np.zeros(10 * independent), 0.1)
    one_level = 1 / (span * 2 * np.sqrt(np.pi) * 0.1) - 1 / span**2  # variance of its Gaussian
    exact = 2 * np.sqrt(count * one_level / independent)
    assert np.median(dos.error[np.abs(dos.energy_eV) < 5]) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    ("levels", "fermi", "width", "message"),
    [
        ([[0, 1]], [0, 0], 0.1, "frames"),
        ([], [], 0.1, "frames"),
        ([[0, 1], [0]], [0, 0], 0.1, "same number"),
        ([[0, 1]], [np.nan], 0.1, "finite"),
        ([[0, 1]], [0], 0.0, "broadening_eV"),
    ],
)
def test_dos_refuses_bad_input(levels, fermi, width, message):
    with pytest.raises(InputError, match=message):
        density_of_states(levels, fermi, width)


@pytest.mark.parametrize(("deepest", "width"), [(-12, 0.1), (-26, 0.1), (-27.1, 0.4), (-60, 0.1)])
def test_curves_of_any_span_move_onto_one_grid_unchanged(deepest, width):
    levels = np.append(np.random.default_rng(2).uniform(deepest, 9, 40), [deepest, 30])
    own = density_of_states([levels], [0.0], width)
    grid = common_grid(own.energy_eV[0], own.energy_eV[-1], width)
    moved = on_grid({"energy_eV": own.energy_eV, "states": own.states_per_eV}, grid)
    exact = 2 * norm.pdf(grid[:, None], levels, width).sum(axis=1)
    assert moved["states"] == pytest.approx(exact, abs=3e-3 * exact.max())
    bottom = -40 if deepest > -40 else -80
    assert grid == pytest.approx(bottom + 0.025 * np.arange(len(grid)))


def test_a_curve_too_wide_for_its_broadening_knows_the_one_that_it_has():
    dos = density_of_states([[-300.0, -5.0, 30.0]], [0.0], 0.1)
    near = np.abs(dos.energy_eV + 5) < 4
    spread = np.average((dos.energy_eV[near] + 5) ** 2, weights=dos.states_per_eV[near]) ** 0.5
    assert curve_broadening_eV(dos.energy_eV, 0.1) == pytest.approx(spread, rel=0.02)
    assert spread > 0.3
