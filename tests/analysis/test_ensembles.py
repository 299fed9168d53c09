"""Equilibration, drift and fluctuations, on series whose distributions are known."""

import numpy as np
import pytest
from ase import units
from scipy.signal import lfilter

from aimd_flows.analysis.fluctuations import report_fluctuations
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.convergence import equilibration_samples, report_convergence

ATOMS, KT, SAMPLES = 20, units.kB * 1000, 40_000


def correlated(seed, count=3000):
    noise = np.random.default_rng(seed).normal(size=count + 200)
    return lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)[200:]


def settling(series):
    report = Report()
    report_convergence(report, {"density_g_cm3": series}, 6.0)
    return report


def fluctuations(ensemble, pressure_GPa=None, **series):
    report = Report()
    report_fluctuations(report, series, ATOMS, ensemble, 1000, pressure_GPa)
    return report


def within_three_errors(report, name, unit, exact):
    error = report.values[f"{name}_error_{unit}"]
    assert error < 0.03 * exact
    assert report.values[f"{name}_{unit}"] == pytest.approx(exact, abs=3 * error)


def test_a_transient_is_cut_near_its_end():
    decay = 8 * np.exp(-np.arange(3000) / 150)
    cuts = [equilibration_samples(correlated(seed) + decay) for seed in range(40)]
    error = np.sqrt(19 / 3000)  # of the steady series' mean
    assert np.median([decay[cut:].mean() for cut in cuts]) < error < decay.mean() / 4
    assert np.median(cuts) < 600
    assert "still equilibrating: density" in settling(correlated(0) + decay).warnings[0]


def test_steady_series_are_seldom_warned_of_and_a_drift_is():
    assert sum(bool(settling(correlated(seed)).warnings) for seed in range(100)) <= 3
    assert "Drifting" in settling(correlated(0) + np.linspace(0, 3, 3000)).warnings[-1]


def test_an_ideal_gas_at_constant_pressure():
    volume = np.random.default_rng(0).gamma(ATOMS + 1, KT / (2 * units.GPa), SAMPLES)
    report = fluctuations("npt", 2.0, volume_A3=volume, potential_energy_eV=np.zeros(SAMPLES))
    within_three_errors(report, "compressibility", "per_GPa", 1 / 2)
    within_three_errors(report, "heat_capacity_p", "kB_per_atom", 2.5 - 0.5 / ATOMS)


def test_a_harmonic_solid_obeys_dulong_and_petit_with_or_without_a_thermostat():
    rng, half = np.random.default_rng(0), (3 * ATOMS - 3) / 2
    canonical = fluctuations("nvt", potential_energy_eV=rng.gamma(half, KT, SAMPLES) - 500)
    isolated = fluctuations("nve", kinetic_energy_eV=2 * half * KT * rng.beta(half, half, SAMPLES))
    for report in (canonical, isolated):
        within_three_errors(report, "heat_capacity_v", "kB_per_atom", 3 - 3 / ATOMS)


def test_a_drifting_volume_is_not_passed_off_as_compressibility():
    volume = 500 + correlated(0) + np.linspace(0, 3, 3000)
    assert fluctuations("npt", volume_A3=volume).unsettled == ["compressibility"]


def test_a_thermostatted_run_gives_no_heat_capacity_as_nve():
    kinetic, potential = np.random.default_rng(0).gamma(1.5 * ATOMS, KT, (2, 1000))
    report = fluctuations("nve", kinetic_energy_eV=kinetic, potential_energy_eV=potential)
    assert not report.values and "not conserved" in report.missing[0]
