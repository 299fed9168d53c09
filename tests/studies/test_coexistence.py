"""`coexistence`, whole. Its plan runs on a fluid whose answer is known by quadrature, which is
quick and can be made to misbehave, and once on Lennard-Jones in LAMMPS."""

import importlib
import math
import random
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.data import atomic_masses
from scipy.optimize import brentq

from aimd_flows.analysis.free_energy.reweighting import Umbrella, Window
from aimd_flows.campaigns.plan import make_plan
from aimd_flows.engines.surrogate.frozen import FrozenEngine
from aimd_flows.engines.surrogate.guard import Guard
from aimd_flows.errors import InputError
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3
from aimd_flows.studies.coexistence import critical_shift, joining, report, runs
from aimd_flows.studies.coexistence import study as coexistence
from aimd_flows.studies.correction import phases
from aimd_flows.views.figures.model import Figure

pytest.importorskip("lammps", reason="needs the lammps extra")
N, TC, VC = 108, 150.0, 120.0
PC = 3 * units.kB * TC / (8 * VC) / units.GPa
DENSITY_C = atomic_masses[18] / VC * G_CM3_PER_AMU_A3
ARGON = """\
name: argon
structure: {builder: liquid, formula: Ar, atoms: 108}
engine: {name: lammps, pair_style: lj/smooth/linear 10.215, pair_coeff: "* * 0.0103236 3.405"}
studies:
  - kind: coexistence
    temperature: 118 K
    density: {from: 0.07 g/cm3, to: 1.25 g/cm3}
    timestep: 16 fs
"""
LOG_VOLUMES = np.linspace(math.log(N * VC / 2.9), math.log(N * VC * 100), 6000)
VOLUMES = np.exp(LOG_VOLUMES)
ENERGIES = -3 * PC * units.GPa * VC**2 * N**2 / VOLUMES
COORDINATES = {"log_volume": LOG_VOLUMES, "coordination": 4 / 3 * np.pi * 6.0**3 * N / VOLUMES}
LATTICE = bulk("Ar", cubic=True).repeat(3).get_scaled_positions()


def free_kT(kelvin, pressure_GPa):
    work = pressure_GPa * units.GPa * VOLUMES
    return (ENERGIES + work) / (units.kB * kelvin) - N * np.log(VOLUMES - N * VC / 3)


def exact(kelvin):
    """The pressure at which the two fluids have equal weight, and their densities."""

    def weights(pressure_GPa):
        free = free_kT(kelvin, pressure_GPa)
        return np.exp(free.min() - free) * [VOLUMES > N * VC, VOLUMES <= N * VC]

    pressure = brentq(lambda p: np.diff(weights(p).sum(axis=1))[0], 0.05 * PC, PC, xtol=1e-12)
    both = weights(pressure)
    return pressure, DENSITY_C * N * VC * both.sum(axis=1) / (both @ VOLUMES)


class VanDerWaals:
    """An engine whose only variable is the volume. It never leaves the well that it starts in.

    Above `freezes` g/cm3 its atoms are a crystal. They do not move if it is `glassy`. `memory`
    adds that share of N kT/V to the pressure of a walker, with the sign of where it came from.
    """

    def __init__(self, freezes=math.inf, glassy=False, memory=0.0):
        self.freezes, self.glassy, self.memory = freezes, glassy, memory

    def declared_dynamics(self, run, state):
        return Walker(self, run, state)


class Walker:
    def __init__(self, fluid, run, state):
        self.fluid, self.run, self.atoms = fluid, run, state["atoms"].copy()
        self.rng = np.random.default_rng([state["seed"], state["step"]])
        self.place = np.abs(VOLUMES - self.atoms.get_volume()).argmin()
        if run.ensemble == "npt":
            free = free_kT(run.temperature_K, run.pressure_GPa) - LOG_VOLUMES
            free += fluid.memory * N * LOG_VOLUMES * (-1) ** state["seed"]
            if bias := run.bias:
                offsets = COORDINATES[bias.order_parameter] - bias.centre
                free += bias.stiffness * offsets**2 / (2 * units.kB * run.temperature_K)
            wells = np.cumsum(np.append(False, np.diff(np.sign(np.diff(free)), prepend=-1) < 0))
            own = np.where(wells == wells[self.place], free, np.inf)
            self.chances = np.cumsum(np.exp(own.min() - own))

    def step(self, count):
        if self.run.ensemble == "npt":
            self.place = np.searchsorted(self.chances, self.rng.random() * self.chances[-1])

    def observe(self):
        volume, kT = VOLUMES[self.place], units.kB * self.run.temperature_K
        pressure = N * kT / (volume - N * VC / 3) + ENERGIES[self.place] / volume
        found = {name: values[self.place] for name, values in COORDINATES.items()}
        found |= {"volume_A3": volume, "engine_energy_eV": ENERGIES[self.place]}
        return found | {"pressure_GPa": pressure / units.GPa}

    def frame(self):
        atoms = self.atoms
        if self.run.ensemble == "npt":
            atoms.set_cell(np.cbrt(VOLUMES[self.place]) * np.eye(3), scale_atoms=True)
        if DENSITY_C * N * VC / atoms.get_volume() > self.fluid.freezes:
            atoms.set_scaled_positions(LATTICE)
        elif not self.fluid.glassy:
            atoms.positions += self.rng.normal(size=(N, 3)) @ atoms.cell.array
        return atoms

    def export_state(self):
        return {}

    def close(self):
        pass


@pytest.fixture
def study(run_studies, monkeypatch):
    monkeypatch.setattr(runs, "LARGEST_RESCALING", 0.15)  # this fluid has no bonds to stretch

    def study(*keys, fluid=None, text=ARGON, **more):
        overrides = (f"studies.0.{key}" for key in keys)
        replay = run_studies(*overrides, text=text, engine=fluid or VanDerWaals(), **more)
        progress = replay["coexistence"].progress
        assert progress.error is None
        found = {"jobs": replay["coexistence"].jobs, "parts": progress.parts}
        return progress.summary | found | progress.summary["values"]

    return study


def holds(point):
    pressure, densities = exact(point["temperature_K"])
    assert point["verdict"] == "two phases"
    error = point["pressure_error_GPa"]
    assert abs(point["pressure_GPa"] - pressure) < 3.5 * error < 0.05 * pressure
    assert (abs(point["densities_g_cm3"] - densities) < 4 * point["densities_error_g_cm3"]).all()
    assert point["densities_g_cm3"] == pytest.approx(densities, rel=0.05)


def test_a_line_is_sampled_where_it_can_be_followed_below_and_ended(study, monkeypatch):
    def counted(atoms):
        return {"p4_fraction": atoms.get_volume() / (N * VC)}

    monkeypatch.setattr(coexistence, "_HIGHEST_BARRIER_KT", 15.0)  # so that the line is short
    monkeypatch.setattr(runs, "molecular_fractions", counted)
    monkeypatch.setattr(report, "molecular_fractions", counted)
    found = study("temperature=[105 K, 165 K, 118 K]", "density={from: 0.05 g/cm3, to: 1.3 g/cm3}")
    cold, hot, middle = found["points"]
    assert (middle["method"], cold["method"]) == ("umbrella sampling", "Gibbs-Duhem")
    holds(middle)
    holds(cold)
    for point in (middle, cold):
        known = DENSITY_C / exact(point["temperature_K"])[1]
        assert (abs(point["p4_fractions"] - known) < 4 * point["p4_fractions_error"]).all()
        assert point["p4_fractions"] == pytest.approx(known, rel=0.1)
    assert hot["verdict"] == "one phase" and hot["pressure_GPa"] is hot["densities_g_cm3"] is None
    assert any("165 K: there is one phase" in text for text in found["warnings"])
    # Clapeyron's slope is the line's.
    slope = (exact(106.0)[0] - exact(104.0)[0]) / 2
    assert cold["slope_GPa_per_K"] == pytest.approx(slope, rel=0.03)
    # A mean-field cell has Ising's distribution where its barrier is 0.8 kT, which is below its Tc.
    end = found["critical_point"]
    profile = free_kT(end["temperature_K"], end["pressure_GPa"])
    turns = profile[1:-1][np.diff(np.sign(np.diff(profile))) != 0]
    assert len(turns) == 3 and 0.3 < turns[1] - turns[[0, 2]].mean() < 1.3
    figures = [Figure.from_stored(x) for x in found["figures"]]
    assert {"line", "critical-point", "profile-118K", "profiles"} <= {
        x.name for x in figures if x.csv()
    }
    assert "Gibbs-Duhem" in found["methods"] and "Ising" in found["methods"]


class Metal(VanDerWaals):
    """Electrons that follow the ions give part of its attraction, as F = -γ(V) T² / 2."""

    electrons_follow_ions, SHARE = True, 0.3  # at 118 K

    @classmethod
    def attraction(cls, kelvin):
        return 1 + cls.SHARE * ((kelvin / 118) ** 2 - 1)

    def declared_dynamics(self, run, state):
        # The van der Waals fluid at T/a and P/a has the same weights.
        kelvin, factor = run.temperature_K, self.attraction(run.temperature_K)
        scaled = {"temperature_K": kelvin / factor}
        if run.pressure_GPa is not None:
            scaled["pressure_GPa"] = run.pressure_GPa / factor
        if bias := run.bias:
            scaled["bias"] = bias.model_copy(update={"stiffness": bias.stiffness / factor})
        walker = Walker(self, run.model_copy(update=scaled), state)
        plain = walker.observe

        def observe():
            row = plain()
            row["entropy_term_eV"] = -2 * self.SHARE * (kelvin / 118) ** 2 * row["engine_energy_eV"]
            return row | {key: factor * row[key] for key in ("engine_energy_eV", "pressure_GPa")}

        walker.observe = observe
        return walker


def test_the_electrons_entropy_counts_in_the_heat_and_along_the_line(study, monkeypatch):
    def pressure(kelvin):
        return Metal.attraction(kelvin) * exact(kelvin / Metal.attraction(kelvin))[0]

    monkeypatch.setattr(coexistence, "_HIGHEST_BARRIER_KT", 14.0)
    keys = "temperature=[118 K, 98 K]", "critical_point=false", "target_error=2 %"
    points = study(*keys, "density={from: 0.05 g/cm3, to: 1.3 g/cm3}", fluid=Metal())["points"]
    assert [point["method"] for point in points] == ["umbrella sampling", "Gibbs-Duhem"]
    for point in points:
        kelvin = point["temperature_K"]
        assert abs(point["pressure_GPa"] - pressure(kelvin)) < 3.5 * point["pressure_error_GPa"]
        slope = (pressure(kelvin + 1) - pressure(kelvin - 1)) / 2
        assert point["slope_GPa_per_K"] == pytest.approx(slope, rel=0.03)


@pytest.fixture
def on_surrogate(study, silicon_potential, tmp_path, monkeypatch):
    """The van der Waals fluid as a frozen surrogate, whose reference attracts 3% more."""
    monkeypatch.syspath_prepend(Path(__file__).with_name("toys"))
    monkeypatch.setattr(phases, "STRETCH_STEPS", 25)
    monkeypatch.setattr(phases, "STRETCHES", 8)
    potential = unpack_potential(silicon_potential.read_bytes(), "it")  # which takes no step
    (path := tmp_path / "argon.npz").write_bytes(
        replace(potential, elements=["Ar"], teacher=None).packed()
    )
    attraction = -3 * PC * units.GPa * VC**2
    fluid = object.__new__(FrozenEngine)
    fluid.settings = SimpleNamespace(pilot=False, electronic_temperature_K=0.0)
    fluid.guard, fluid.declared_dynamics = Guard(3.0), VanDerWaals().declared_dynamics
    fluid.calculator = lambda *_: importlib.import_module("two_bands").TwoBands(attraction)
    engine = f"calculator: two_bands.TwoBands, arguments: {{attraction: {1.03 * attraction}}}"
    text = ARGON.replace(ARGON.splitlines()[2], f"engine: {{name: ase, {engine}}}")
    return partial(study, fluid=fluid, text=f"{text}learn: {{budget: 1 h, potential: {path}}}")


def test_a_stronger_attraction_in_the_reference_moves_the_line_and_its_end(on_surrogate):
    """Scaling the whole energy scales every temperature and pressure."""
    found = on_surrogate("temperature=135 K", "critical_point=true", "electrons=false")
    (point,), end = found["points"], found["critical_point"]
    shift = 1.03 * exact(135 / 1.03)[0] - exact(135)[0]
    assert point["corrected_pressure_GPa"] - point["pressure_GPa"] == pytest.approx(shift, rel=0.1)
    for name, unit in (("temperature", "K"), ("pressure", "GPa")):
        own, corrected = end[f"{name}_{unit}"], end[f"corrected_{name}_{unit}"]
        assert corrected - own == pytest.approx(0.03 * own, rel=0.01)
        assert end[f"electronic_{name}_shift_{unit}"] is None
    line = Figure.from_stored(next(x for x in found["figures"] if x["name"] == "line"))
    assert "Corrected critical point" in line.csv() and "first order" in found["methods"]


def test_a_surrogates_reference_gives_the_gaps_of_both_fluids_and_across_one_phase(on_surrogate):
    gap_eV = importlib.import_module("two_bands").gap_eV
    keys = "temperature=[118 K, 190 K]", "critical_point=false", "correction=false"
    found = on_surrogate(*keys, "electrons={frames: 10}", "target_error=3 %")

    two, one = found["points"]
    assert two["gaps_eV"] == pytest.approx([gap_eV(x) for x in two["densities_g_cm3"]], abs=1e-3)
    # Two states in each 0.05 eV, where the gap is closed.
    assert two["dos_at_fermi_per_eV_per_atom"] == pytest.approx([0, 40 / N], abs=1e-3)
    assert one["gaps_eV"] is two["fermi_participations"] is None
    (part,) = (x.summary for x in found["parts"])
    states = part["values"]["points"]
    assert [x["frames"] for x in states] == [10] * 2 + [8] * 8
    assert [x["electronic_state"] for x in states[:2]] == ["insulator", "metal"]
    for middle in part["values"]["half_way"]:
        low, high = middle["between_g_cm3"]
        assert gap_eV(middle["gap_g_cm3"]) == pytest.approx((gap_eV(low) + gap_eV(high)) / 2, 1e-3)
        assert middle["dos_at_fermi_g_cm3"] > middle["gap_g_cm3"] + 0.2
    assert all(Figure.from_stored(x).csv() for x in part["figures"]) and len(part["figures"]) == 4

    found = on_surrogate(*keys, "electrons={budget: 33 s}", "target_error=3 %")
    frames = [x["frames"] for x in found["parts"][0].summary["values"]["points"]]
    assert frames[:2] == [8, 8] and max(frames[2:]) == 2
    assert "Some gaps are withheld" in found["warnings"][-1]


def test_a_range_that_is_too_narrow_grows_and_an_interrupted_study_ends_the_same(study):
    keys, chance = ("density={from: 0.18 g/cm3, to: 0.95 g/cm3}",), random.Random(0)
    whole = study(*keys)["points"][0]
    holds(whole)
    assert whole["densities_g_cm3"][0] < 0.18 and whole["densities_g_cm3"][1] > 0.95
    broken = study(*keys, should_stop=lambda: chance.random() < 0.01, folder="again")["points"][0]
    assert broken["pressure_GPa"] == whole["pressure_GPa"]


def test_a_window_that_presses_against_a_bound_covers_all_up_to_it():
    def window(centre, mean):
        samples = np.full((2, 4), mean)
        return Window(Umbrella(1.0, centre, 200.0), samples, samples, samples, samples)

    windows = [window(0.2, 0.15), window(1.05, 0.99)]
    assert joining.covered(windows, runs.Setup(1600, 2, "molecules")) == (0.15, 1.05)
    assert joining.covered(windows, runs.Setup(1600, 2)) == (0.15, 0.99)


@pytest.mark.parametrize(("given_GPa", "true_GPa"), [(3.0, 1.9), (1.0, 1.9), (-0.2, -0.5)])
def test_steering_finds_the_pressure_of_a_double_well_despite_friction(given_GPa, true_GPa):
    """G = (s² - 1)² + (p - true) V(s), dragged there and back."""
    centres, stages = np.linspace(-1, 1, 400), []
    for friction_eV, path in ((0.7, centres), (-0.7, centres[::-1])):
        for s in path:
            pull_eV = 4 * s * (s**2 - 1) + (given_GPa - true_GPa) * units.GPa * 250 + friction_eV
            stages.append({"pull_eV": pull_eV, "volume_A3": 2000 + 250 * s})
    assert runs._balancing_GPa(stages, centres, given_GPa) == pytest.approx(true_GPa, abs=0.02)


def test_another_order_parameter_gives_the_same_answer_to_its_target(study):
    coordination = "order_parameter={name: coordination, inner: 5.5 A, outer: 6.5 A}"
    found = study(coordination, "target_error=0.5 %")
    holds(point := found["points"][0])
    assert point["pressure_error_GPa"] <= 0.005 * point["pressure_GPa"]
    assert max(job.length for job in found["jobs"].values() if "window" in job.name) > 4
    coordination = 4 / 3 * np.pi * 6.0**3 * point["densities_g_cm3"] / (DENSITY_C * VC)
    assert point["order_parameters"] == pytest.approx(coordination, rel=0.03)


def test_a_range_that_ends_on_a_metastable_fluid_is_not_called_one_phase(study):
    for density in ("{from: 0.02 g/cm3, to: 0.25 g/cm3}", "{from: 1.0 g/cm3, to: 1.3 g/cm3}"):
        found = study(f"density={density}")
        assert found["points"][0]["verdict"] == "withheld"
        assert "Widen `density`" in found["warnings"][0]


def test_a_crystal_beyond_both_fluids_is_left_out(study):
    found = study("density={from: 0.07 g/cm3, to: 1.55 g/cm3}", fluid=VanDerWaals(freezes=1.35))
    holds(found["points"][0])


@pytest.mark.parametrize(
    ("fluid", "budget", "said"),
    [
        (VanDerWaals(freezes=0.9), "1 h", "crystallised"),
        (VanDerWaals(glassy=True), "7 min", "glass"),
        (VanDerWaals(memory=0.05), "7 min", "hysteresis"),
        (VanDerWaals(), "1 min", "does not cover a first pass"),
    ],
)
def test_a_failed_check_withholds_the_numbers_and_says_what_to_do(study, fluid, budget, said):
    found = study(f"budget={budget}", fluid=fluid)
    point = found["points"][0]
    assert point["verdict"] == "withheld"
    assert point.pop("method") == (None if "first pass" in said else "umbrella sampling")
    assert {key for key, value in point.items() if value} == {"temperature_K", "verdict"}
    (warning,) = found["warnings"]
    assert said in warning and ("`budget` of" in warning or "higher temperature" in warning)


def test_a_small_cell_of_lennard_jones_in_lammps_is_near_nists_line(run_studies):
    """At T = 0.9. benchmarks/coexistence.py holds a larger cell to it more tightly."""
    keys = ("structure.atoms=64", "studies.0.temperature=107.82 K", "studies.0.target_error=5 %")
    summary = run_studies(*keys, text=ARGON)["coexistence"].progress.summary
    point = summary["values"]["points"][0]
    assert point["pressure_GPa"] == pytest.approx(0.03147 * 0.041897, rel=0.1)
    assert point["densities_g_cm3"][1] == pytest.approx(0.6632 * 1.6803, rel=0.04)
    assert "depends on the size of the cell" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("studies.0.density=1 g/cm3", r"studies\.0\.density: give a range"),
        ("studies.0.density={from: 1 g/cm3, to: 1 g/cm3}", "too narrow"),
        ("studies.0.density={from: 1 g/cm3, to: 2 g/cm3, step: 1 g/cm3}", "its own windows"),
        ("studies.0.density={from: 1 g/cm3, to: 1400 g/cm3}", "would overlap"),
        ("studies.0.temperature=[100 K, 100 K]", "each once"),
        ("studies.0.order_parameter=cordination", "Did you mean 'coordination'"),
        ("studies.0.correction={budget: 1 h}", "only a frozen surrogate"),
        ("studies.0.correction={budgt: 1 h}", r"correction: .*Did you mean 'budget'"),
        ("studies.0.electrons=true", "electrons: they come from the reference"),
        ("studies.0.electrons={frames: 2}", r"electrons: frames"),
        ("structure.atoms=8", "cannot hold two fluids"),
        ("engine.pair_style=lj/cut 8.5125", "shift"),
    ],
)
def test_bad_input_is_refused_before_any_run(load, override, said):
    with pytest.raises(InputError, match=said):
        make_plan(load(override, text=ARGON))


def test_a_critical_point_is_not_corrected_by_a_reference_with_no_stress():
    measured = {"free_energy_correction_eV_per_atom": 0.01, "pressure_difference_GPa": None}
    places = "less dense side", "middle", "denser side"
    states = [measured | {"name": f"the critical fluid's {place}"} for place in places]
    correction = SimpleNamespace(values={"phases": states})
    point = critical_shift.shifted({"temperature_K": 130.0}, {}, correction, bulk("Ar"))
    assert point["corrected_temperature_K"] is point["corrected_pressure_GPa"] is None
    assert "withheld" in next(critical_shift.warnings(point, correction))
