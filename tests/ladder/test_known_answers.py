"""Rates over seeded cases. `pytest -rP` prints them."""

from collections import Counter

import numpy as np
import pytest

from aimd_flows.studies.ladder.diagram.phase_diagram import phase_diagram
from aimd_flows.studies.ladder.lines.table import lines_in

CASES = 300


def generators(kind):
    return (np.random.default_rng([kind, seed]) for seed in range(CASES))


@pytest.mark.parametrize("both_ways", [False, True])
def test_two_state_jumps_are_bracketed(models, verdicts, both_ways):
    right = 0
    for rng in generators(1):
        entries, true = models.two_state(rng, rng.uniform(0.5, 0.85), both_ways, rng.uniform())
        found = [x for x in verdicts(entries) if x["verdict"] == "first-order"]
        low, high = found[0]["bracket"]["pressure_GPa"] if len(found) == 1 else (0, 0)
        right += low <= true <= high and found[0]["meaning"] == "stability limit"
    print(f"{right} of {CASES} bracketed")
    assert right >= 0.95 * CASES


@pytest.mark.parametrize("both_ways", [False, True])
def test_supercritical_two_state_isotherms_are_not_first_order(models, verdicts, both_ways):
    counts = Counter(
        verdict["verdict"]
        for rng in generators(2)
        for verdict in verdicts(models.two_state(rng, rng.uniform(1.05, 2), both_ways)[0])
    )
    print(counts)
    assert counts["first-order"] <= 0.02 * CASES
    assert counts["crossover"] > 0.5 * CASES


def test_featureless_isotherms_show_nothing(models, verdicts):
    counts = Counter(
        verdict["verdict"]
        for rng in generators(3)
        for verdict in verdicts(models.two_state(rng, 2, rng.uniform() < 0.5, gain=1e-9)[0])
    )
    print(counts)
    assert counts["first-order"] <= 0.02 * CASES
    assert counts["none"] > 0.9 * CASES


@pytest.mark.parametrize(("memory", "most"), [(0.5, 1.5), (0.0, 1.0)])
def test_maxwells_pressure_is_within_one_percent(models, verdicts, memory, most):
    """Its error takes rungs as independent. It must then cover the misses, and else nearly so."""
    misses, pulls = [], []
    for rng in generators(4):
        t = rng.uniform(0.85, 0.96)
        (found,) = verdicts(models.fluid(rng, t, memory=memory))
        pressure, light, dense = models.coexistence(t)
        if found["verdict"] == "first-order" and found["meaning"] == "coexistence":
            assert found["bracket"]["density_g_cm3"] == pytest.approx([light, dense], abs=0.03)
            misses.append(abs(found["pressure_GPa"] / pressure - 1))
            pulls.append((found["pressure_GPa"] - pressure) / found["pressure_error_GPa"])
    within = np.sum(np.array(misses) < 0.01)
    print(f"{len(misses)} loops, {within} within 1%, the worst {max(misses):.2%}")
    calibration = np.sqrt(np.mean(np.square(pulls)))
    print(f"RMS miss over error {calibration:.2f}")
    assert within >= 0.95 * CASES
    assert 1 / 1.5 < calibration < most


def test_maxwells_pressure_matches_the_textbook(models, verdicts):
    (found,) = verdicts(models.fluid(np.random.default_rng(0), 0.9, noise=1e-6))
    assert found["pressure_GPa"] == pytest.approx(0.646998, rel=1e-3)
    assert found["kind"] == "condensation"


def test_supercritical_fluids_have_no_loop(models, verdicts):
    counts = Counter(
        verdicts(models.fluid(rng, rng.uniform(1, 1.3), rng.uniform(0.002, 0.05)))[0]["verdict"]
        for rng in generators(5)
    )
    print(counts)
    assert counts["first-order"] <= 0.02 * CASES


@pytest.mark.parametrize("t", [(0.85, 0.95), (1.05, 1.5)])
def test_van_der_waals_at_fixed_pressures(models, verdicts, t):
    subcritical, called, right = t[0] < 1, 0, 0
    for rng in generators(6):
        reduced, count = rng.uniform(*t), rng.integers(15, 31)
        true, light, dense = models.coexistence(reduced) if subcritical else (1, 1, 1)
        pressure = np.linspace(rng.uniform(0.05, 0.2), rng.uniform(1.2, 1.6) * true**2 + 0.8, count)
        grid = np.linspace(0.01, 2.5, 5000)
        grid = grid[(grid <= light) | (grid >= dense)]
        density = np.interp(pressure, models.van_der_waals(grid, reduced), grid)
        shift, errors = models.noise(rng, count)
        entries = models.entries(
            temperature_K=3000 * reduced,
            pressure_GPa=pressure,
            density_g_cm3=density * (1 + 0.005 * shift[0]),
            density_error_g_cm3=density * 0.005 * errors[0],
        )
        found = [x["bracket"] for x in verdicts(entries) if x["verdict"] == "first-order"]
        called += bool(found)
        right += (
            len(found) == 1 and found[0]["pressure_GPa"][0] < true < found[0]["pressure_GPa"][1]
        )
    print(f"{called} of {CASES} first-order, {right} bracketed")
    assert right >= 0.95 * CASES if subcritical else called <= 0.02 * CASES


def test_the_van_der_waals_critical_point(models):
    rng = np.random.default_rng(0)
    entries = [e for t in (0.88, 0.92, 0.96, 1.1) for e in models.fluid(rng, t, noise=5e-4)]
    diagram = phase_diagram(lines_in(entries))
    end, (line,) = diagram["critical_point"], diagram["transition_lines"]
    assert end["temperature_K"] == pytest.approx(3000, rel=0.01)
    assert end["pressure_GPa"] == pytest.approx(1, rel=0.05)
    cooler, hotter = np.diff([models.coexistence(t)[0] for t in (0.88, 0.92, 0.96)]) / 120
    assert cooler < line["slope_GPa_per_K"] < hotter
    assert line["meaning"] == "coexistence"


def test_each_phase_gets_its_own_murnaghan_fit(models):
    pressure = np.linspace(0, 10, 21)
    dense = pressure > 5.2
    modulus = np.where(dense, 40.0, 10.0)
    density = np.where(dense, 2.6, 1.5) * (1 + 4 * pressure / modulus) ** 0.25
    density *= 1 + 1e-4 * np.random.default_rng(0).normal(size=21)
    entries = models.entries(
        temperature_K=1500, pressure_GPa=pressure, density_g_cm3=density, density_error_g_cm3=2e-4
    )
    phases = phase_diagram(lines_in(entries))["equations_of_state"]
    assert [(x["phase"], len(x["points"])) for x in phases] == [("light", 11), ("dense", 10)]
    for phase, at_zero in zip(phases, (10, 40), strict=True):
        fit = phase["murnaghan"]
        exact = at_zero + 4 * fit["pressure_GPa"]
        assert (
            abs(fit["bulk_modulus_GPa"] - exact) < 3 * fit["bulk_modulus_error_GPa"] < 0.02 * exact
        )
        assert fit["bulk_modulus_derivative"] == pytest.approx(4, abs=0.5)
