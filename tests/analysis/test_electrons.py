import numpy as np
import pytest

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.electrons import (
    participation_at_fermi,
    participation_ratios,
    report_electrons,
)
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report


def ladders(gaps_eV, spacing_eV, temperature_K=1500, electrons=80):
    """Evenly spaced levels, 40 on each side of a gap, in a cell of 16 atoms."""
    frames = []
    for step, gap in enumerate(gaps_eV):
        upper = gap / 2 + spacing_eV * np.arange(40)
        frames.append(Eigenvalues(step, 3 + np.concatenate([-upper[::-1], upper]), 3.0, electrons))
    report, clock = Report(), {"time_ps": 0.1 * np.arange(len(frames))}
    report_electrons(report, frames, clock, 16, temperature_K, Options(windows=2))
    return report


@pytest.mark.parametrize(
    ("gap_eV", "spacing_eV", "temperature_K", "state"),
    [
        (2.5, 0.1, 1500, "insulator"),
        (0.1, 0.1, 1500, "metal"),
        (0.6, 0.4, 300, "metal"),  # many times kT, but no more than a small cell leaves
        (0.8, 0.05, 6000, "metal"),  # many times the spacing, but kT bridges it
        (0.8, 0.05, 300, "insulator"),
        (0.4, 0.05, 1500, "undecided"),
        (1.5, 1.0, 300, "undecided"),  # too few levels to tell
    ],
)
def test_the_call_allows_for_kt_and_the_level_spacing(gap_eV, spacing_eV, temperature_K, state):
    assert ladders([gap_eV] * 4, spacing_eV, temperature_K).values["electronic_state"] == state


def test_an_odd_electron_count_is_no_evidence_of_a_metal():
    assert ladders([3.0] * 4, 0.1, electrons=79).values["electronic_state"] == "undecided"


def test_even_levels_have_two_states_in_each_spacing_at_the_fermi_level():
    values = ladders([0.05] * 2, 0.05).values
    assert values["dos_at_fermi_per_eV_per_atom"] == pytest.approx(2 / 0.05 / 16)


def test_windows_show_a_gap_closing_and_each_holds_every_electron():
    report = ladders([3.0] * 4 + [0.1] * 4, 0.1)
    assert report.curves["gap"]["gap_eV"] == pytest.approx([3.0] * 4 + [0.1] * 4)
    windows = {key: np.array(x) for key, x in report.curves["dos_windows"].items()}
    for first_ps, at_fermi in [(0.0, 0.0), (0.4, 20.0)]:
        rows = (windows["first_time_ps"] == first_ps) & (windows["energy_eV"] < 1e-9)
        energy, states = windows["energy_eV"][rows], windows["states_per_eV"][rows]
        assert states[-1] == pytest.approx(at_fermi, abs=0.01)
        assert np.trapezoid(states, energy) == pytest.approx(80, abs=0.01)


def test_participation_is_the_share_of_atoms_that_a_level_covers():
    populations = np.array([[1, 1, 1, 1], [0, 0.4, 0.4, 0], [0, 0, 0, 1]])
    assert participation_ratios(populations) == pytest.approx([1, 0.5, 0.25])


def test_participation_at_the_fermi_level_weighs_levels_by_the_slope_of_their_occupation():
    levels, ratios = np.array([-9.0, -0.1, 0.3, 9.0]), np.array([1.0, 0.2, 0.6, 1.0])
    frame = Eigenvalues(0, levels, 0.0, 4, ratios)
    slopes = np.cosh(levels / 0.4) ** -2
    assert participation_at_fermi(frame, 0.2) == pytest.approx(slopes @ ratios / slopes.sum())
    assert participation_at_fermi(frame, 1e-5) == pytest.approx(0.2)
