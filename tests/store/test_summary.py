import numpy as np
import pytest
from scipy import constants

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.studies.ladder.results.summary import (
    MOST_POINTS,
    production_dos,
    summarise,
    thinned,
)

eV_PER_GPa_A3 = 1e-21 / constants.e


def series(steps, discarded=2):
    values = {
        "temperature_K": 1400.0,
        "pressure_GPa": 3.0,
        "volume_A3": 100.0,
        "density_g_cm3": 2.0,
        "potential_energy_eV": -40.0,
        "entropy_term_eV": 0.4,
        "kinetic_energy_eV": 0.8,
        "gap_eV": 1.5,
    }
    step = np.arange(1, steps + 1)
    return {"step": step} | {k: np.where(step > discarded, v, 1e6) for k, v in values.items()}


@pytest.mark.parametrize(("held", "pressure_GPa"), [("pressure: 1 GPa", 1), ("ensemble: nvt", 3)])
def test_energy_and_enthalpy_are_per_atom_and_over_production(load, held, pressure_GPa):
    rung = plan_rungs(load(f"ladders=[{{temperature: 1500 K, {held}}}]"))[0]
    means = {k: v["mean"] for k, v in summarise(series(10), rung, 4, 1.0)["averages"].items()}
    enthalpy = -9.7 + pressure_GPa * 25 * eV_PER_GPa_A3
    expected = {"temperature": 1400, "pressure": 3, "density": 2, "gap": 1.5, "energy": -9.7}
    assert means == pytest.approx(expected | {"enthalpy": enthalpy, "raw_pressure": 3})


def test_short_or_drifting_runs_are_flagged(load):
    rung = plan_rungs(load("ladders.0.pressure=3 GPa"))[0]
    assert summarise(series(2), rung, 4, 1.0)["averages"] == {}
    assert summarise(series(1001), rung, 4, 1.0)["too_short"]
    settled = series(4002)
    settled["density_g_cm3"] += np.random.default_rng(1).normal(0, 0.1, 4002)
    summary = summarise(settled, rung, 4, 1.0)
    assert (summary["too_short"], summary["warnings"], summary["production_ps"]) == (False, [], 4)
    assert summary["averages"]["density"]["error"] == pytest.approx(0.1 / 4000**0.5, rel=0.25)
    settled["density_g_cm3"] += np.linspace(0, 1, 4002)
    summary = summarise(settled, rung, 4, 1.0)
    assert summary["too_short"]
    assert summary["warnings"] == ["Too short to settle, or still drifting: density."]
    assert summary["needed_production_ps"] >= 9 * 4


@pytest.mark.parametrize("steps", [1, 1000, 1001, 123_457])
def test_stored_series_do_not_grow(steps):
    kept = thinned(series(steps))["step"]
    assert min(steps, MOST_POINTS // 2) <= len(kept) <= MOST_POINTS
    assert kept[-1] == steps
    assert len(set(np.diff(kept))) <= 1


def test_the_dos_is_of_production_and_aligned_on_the_fermi_level(load):
    def frame(step, shift, *extra):
        return Eigenvalues(step, np.array([-2.0, 2.0, 8.0, *extra]) + shift, shift, 2)

    early = Eigenvalues(2, np.array([-9.0, -8.0, 8.0]), 0.0, 2)
    dos = production_dos(
        [early, frame(4, 1.0), frame(8, 5.0, 30.0)], plan_rungs(load("ladders.0.pressure=3 GPa"))[0]
    )
    energy, states = np.array(dos["energy_eV"]), np.array(dos["states_per_eV"])
    assert dos["frames"] == 2
    assert np.trapezoid(states[energy < 0], energy[energy < 0]) == pytest.approx(2, rel=1e-3)
    assert energy[energy < 0][states[energy < 0].argmax()] == pytest.approx(-2, abs=0.02)


def test_the_zero_gap_of_an_odd_electron_count_is_not_passed_off_as_a_metal(load):
    rung = plan_rungs(load("ladders.0.pressure=3 GPa"))[0]
    summary = summarise(series(2002) | {"gap_eV": np.zeros(2002)}, rung, 3, 1.0)
    (warning,) = summary["warnings"]
    assert "odd number of electrons" in warning
    assert not summary["too_short"]


def test_a_mean_far_from_its_target_is_warned_of(load):
    rung = plan_rungs(load("ladders.0.temperature=1000 K"))[0]
    warnings = summarise(series(4002), rung, 4, 1.0)["warnings"]
    assert warnings == ["The mean is far from its target: temperature, pressure."]
