"""`correction`, against a reference that differs from the potential by a known term."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.data import atomic_masses
from scipy.optimize import brentq
from scipy.special import i0

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.surrogate.frozen import FrozenEngine
from aimd_flows.errors import InputError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.mlip.corrections import corrections_in, shipped_near
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.mlip.settings import FrozenSettings, with_potential
from aimd_flows.spec.kpoints import kpoints_of, mesh_size, read_kpts
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3, density_g_cm3, filled_cell
from aimd_flows.studies.correction import phases, signature
from aimd_flows.studies.correction.cumulants import (
    LARGEST_SECOND_ORDER_KT,
    Branch,
    Measured,
    mean_of,
    perturbation,
    pressure_shift_GPa,
    truncation_eV,
)
from aimd_flows.studies.correction.measuring import reference_for

pytest.importorskip("lammps", reason="needs the lammps extra")
KT, ATTRACTION, RIPPLE = units.kB * 2500, -1.0, 0.06
SILICON = f"""\
name: silicon
structure: {{builder: liquid, formula: Si, atoms: 36, density: 2.4 g/cm3}}
engine:
  name: ase
  calculator: known_teacher.Rippled
  arguments: {{path: FOLDER/potential.npz, attraction: {ATTRACTION}, ripple: {RIPPLE}}}
learn: {{budget: 1 h, potential: FOLDER/given.npz}}
studies:
  - kind: correction
    atoms: 32
    phases:
      - {{temperature: 2500 K, density: 2.3 g/cm3}}
      - {{temperature: 2500 K, density: 2.5 g/cm3, name: dense}}
"""


@pytest.fixture
def silicon(silicon_potential, tmp_path, monkeypatch):
    """The campaign's text, for a potential that ships with these corrections."""
    monkeypatch.syspath_prepend(Path(__file__).with_name("toys"))
    monkeypatch.setattr(phases, "STRETCH_STEPS", 25)  # this liquid is quick
    monkeypatch.setattr(phases, "STRETCHES", 8)
    potential = replace(unpack_potential(silicon_potential.read_bytes(), ""), teacher=None)
    (tmp_path / "potential.npz").write_bytes(potential.packed())

    def silicon(corrections=()):
        (tmp_path / "given.npz").write_bytes(replace(potential, corrections=corrections).packed())
        return SILICON.replace("FOLDER", str(tmp_path))

    return silicon


def test_a_known_term_is_measured_and_then_ships_with_the_potential(
    run_studies, load, silicon, tmp_path
):
    replay = run_studies("studies.0.target_error=3 meV/atom", text=silicon())["correction"]
    values = replay.progress.summary["values"]
    volumes = atomic_masses[14] * G_CM3_PER_AMU_A3 / np.array([2.3, 2.5])
    exact = ATTRACTION / volumes - KT * np.log(i0(RIPPLE / KT))
    for phase, volume, free in zip(values["phases"], volumes, exact, strict=True):
        assert (phase["atoms"], phase["shipped"], phase["crystal"]) == (32, False, False)
        error = phase["free_energy_correction_error_eV_per_atom"]
        assert abs(phase["free_energy_correction_eV_per_atom"] - free) < 3 * error
        second, error = (phase[f"second_order{x}_eV_per_atom"] for x in ("", "_error"))
        assert abs(second + RIPPLE**2 / (4 * KT)) < 3 * error
        pressure = -ATTRACTION / volume**2 / units.GPa
        assert phase["pressure_difference_GPa"] == pytest.approx(pressure, rel=1e-4)
        assert phase["force_difference_eV_per_A"] < 1e-6
    (pair,) = values["differences"]
    assert pair["free_energy_correction_error_eV_per_atom"] <= 0.003
    shift = -np.diff(exact)[0] / np.diff(volumes)[0] / units.GPa
    assert abs(pair["pressure_shift_GPa"] - shift) < 3 * pair["pressure_shift_error_GPa"]
    assert not list(tmp_path.glob("jobs/*/*/visited.json"))  # nothing is left to learn

    records = corrections_in(tmp_path, values["potential"])
    assert len(records) == 2 and json.loads(json.dumps(records, allow_nan=False)) == records
    # The dense record now claims another structure, as a second phase at that state would have.
    records.sort(key=lambda record: record["density_g_cm3"])
    records[1]["signature"][signature.MOLECULAR][0] = 0.8
    replay = run_studies("studies.0.budget=4 s", text=silicon(records))["correction"]
    progress = replay.progress
    near, other = progress.summary["values"]["phases"]
    was = values["phases"][0]
    assert near["shipped"] and not other["shipped"]
    assert near["free_energy_correction_eV_per_atom"] == was["free_energy_correction_eV_per_atom"]
    assert "phase1-frames" not in {job.name for job in replay.jobs.values()}
    assert "ships with the potential" in progress.summary["warnings"][0]
    assert other["free_energy_correction_eV_per_atom"] is None
    assert "A `budget` of about" in progress.warnings[0]

    def added(*overrides, kelvin=2500.0, density=2.3):
        spec = load(*overrides, text=silicon(records))
        found = shipped_near(spec.engine_of(spec.studies[0]), {"Si": 1}, kelvin, density)
        return [error_eV for _, error_eV in found]

    assert added() < [1e-9] < added(kelvin=2520.0) < added(kelvin=2600.0)
    assert added(density=2.33) > [1e-9]
    assert added(kelvin=2700.0) == added(density=2.1) == added("engine.arguments.ripple=0") == []


def test_a_large_second_cumulant_withholds_the_correction(run_studies, silicon, tmp_path):
    keys = "engine.arguments.ripple=0.6", "structure.atoms=32", "structure.density=2.1 g/cm3"
    phase = "studies.0.phases=[{temperature: 2500 K, pressure: 0 GPa}]"
    summary = run_studies(*keys, phase, text=silicon())["correction"].progress.summary
    (found,) = summary["values"]["phases"]
    assert found["density_g_cm3"] > 2.25  # the liquid contracts to about 2.45
    assert found["free_energy_correction_eV_per_atom"] is None
    assert found["energy_scatter_eV_per_atom"] > 0.03
    assert "Let the surrogate learn more" in summary["warnings"][0]
    assert corrections_in(tmp_path, summary["values"]["potential"]) == []


def test_a_small_crystal_is_known_for_one_and_is_kept_whole(run_studies, silicon):
    keys = "structure={builder: crystal, formula: Si, lattice: diamond, a: 5.43 A}"
    keys = keys, "learn.trusted_grade=1000", "studies.0.atoms=16", "studies.0.budget=1 s"
    states = (
        "[{temperature: 300 K, density: 2.33 g/cm3}, {temperature: 4000 K, density: 2.4 g/cm3}]"
    )
    replay = run_studies(*keys, f"studies.0.phases={states}", text=silicon())["correction"]
    found = replay.progress.summary["values"]["phases"]
    assert [(x["crystal"], x["atoms"]) for x in found] == [(True, 16), (False, 16)]


def test_the_error_of_two_cumulants_is_their_scatter():
    """For a Gaussian they are exact."""
    atoms, scatter = 64, 0.005
    runs = np.random.default_rng(0).normal(0.01, scatter, (150, 16))
    values, errors = np.transpose([perturbation(x, atoms, KT)[0] for x in runs])
    exact = 0.01 - atoms * scatter**2 / (2 * KT)
    assert abs(values.mean() - exact) < 3 * values.std() / np.sqrt(len(runs))
    assert 0.9 < np.sqrt(np.mean(errors**2)) / values.std() < 1.3


@pytest.mark.parametrize("second_kT", [0.02, LARGEST_SECOND_ORDER_KT])
def test_what_two_cumulants_leave_out_is_allowed_for(second_kT):
    """Each atom's share has a gamma distribution of skewness 1, whose free energy is known."""
    scale = np.sqrt(second_kT / 2)
    left_out_kT = 4 * np.log1p(scale) - (4 * scale - second_kT)
    assert 0.8 < left_out_kT * KT / truncation_eV(-second_kT * KT, KT) < 1


def test_frames_that_alternate_by_chance_keep_the_error_of_independent_ones():
    series = np.tile([1.0, -1.0], 17) + np.random.default_rng(0).normal(0, 0.5, 34)
    assert mean_of(series).error == pytest.approx(series.std(ddof=1) / np.sqrt(34))


def test_the_pressure_shift_is_that_between_two_van_der_waals_fluids():
    """With kT = 0.01 eV, and attractions that differ by 4%."""
    kT, size = 0.01, 40.0

    def pressure(volume, a):
        return kT / (volume - size) - a / volume**2

    def coexistence(a):
        def volumes(p):
            return np.sort(np.roots([p, -p * size - kT, a, -a * size]).real)[[2, 0]]

        def gibbs(p):
            v = volumes(p)
            return np.diff(-kT * np.log(v - size) - a / v + p * v)[0]

        p = brentq(gibbs, 5e-6, 1.6e-5, xtol=1e-16)
        return p / units.GPa, volumes(p)

    (own_GPa, volumes), (other_GPa, _) = coexistence(1.7), coexistence(1.768)
    stiffnesses = volumes * (pressure(volumes - 1e-4, 1.7) - pressure(volumes + 1e-4, 1.7)) / 2e-4
    branches = [
        Branch(v, Measured(-0.068 / v, 0.0), -0.068 / v**2 / units.GPa, units.GPa / stiffness)
        for v, stiffness in zip(volumes, stiffnesses, strict=True)
    ]
    shift = pressure_shift_GPa(branches)
    assert abs(own_GPa + shift.value - other_GPa) < shift.error < 0.1 * abs(shift.value)
    far = [x._replace(correction_eV=Measured(20 * x.correction_eV.value, 0.0)) for x in branches]
    assert pressure_shift_GPa(far) is None


def test_thinning_keeps_molecules_whole_and_a_network_is_told_from_them(ready_labels):
    def features(atoms):
        return signature.features_of(atoms, 0.0, 0.0)

    labels = [x for x in ready_labels("phosphorus") if len(x) == 64]
    shares = [features(x)[signature.MOLECULAR] for x in labels]
    molecules, network = labels[np.argmax(shares)].repeat((2, 2, 1)), labels[np.argmin(shares)]
    small = phases.thinned(molecules, 244, 64, np.random.default_rng(0))
    assert density_g_cm3(small) == pytest.approx(density_g_cm3(molecules))
    assert len(small) == 244 and not (np.bincount(signature.clusters_of(small)) % 4).any()
    own = signature.signature_of([features(molecules), features(small)], 256)
    assert signature.belongs(features(small), own, 64)
    assert not signature.belongs(features(network), own, 64)
    salt = Atoms("NaCl", [[0, 0, 0], [2.8, 0, 0]], cell=[5.6, 2.8, 2.8], pbc=True).repeat((2, 4, 4))
    assert phases.thinned(salt, 60, 32, np.random.default_rng(0)).symbols.formula == "Na30Cl30"


@pytest.mark.parametrize(
    ("atoms", "more", "mesh"),
    [
        (64, {"kpts": {"spacing_per_A": 0.49, "gamma": None}}, [2, 2, 2]),
        (64, {"kpts": {"spacing_per_A": 0.2, "gamma": None}}, [3, 3, 3]),
        (64, {}, [2, 2, 2]),
        (64, {"gamma_asked": True}, [1, 1, 1]),
        (216, {}, [1, 1, 1]),
    ],
)
def test_a_small_cell_is_not_left_at_gamma_and_keeps_its_dispersion(atoms, more, mesh):
    teacher = {"name": "pyscf", "xc": "pbe", "dispersion": "d3bj"} | more
    cell = filled_cell(["P"] * atoms, 1.2, "cubic")
    reference = reference_for({"teacher": teacher, "electronic_temperature_K": None}, cell)
    assert mesh_size(reference.get("kpts"), cell) == mesh and reference["dispersion"] == "d3bj"


def test_the_checks_kpoints_serve_unless_they_are_gamma_alone():
    def points(kpts):
        engine = {"teacher": {"name": "pyscf", "xc": "pbe"}, "electronic_temperature_K": None}
        cell = filled_cell(["P"] * 64, 1.2, "cubic")
        reference = reference_for(engine | {"checks": {"kpts": read_kpts(kpts)}}, cell)
        return kpoints_of(reference["kpts"], cell).points

    assert np.abs(points("baldereschi")).tolist() == [[0.25] * 3]
    assert len(points("gamma")) == 4


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("studies.0.phases=[{temperature: 2500 K}]", r"phases\.0: give either"),
        ("studies.0.phases=[{temperature: 2500 K, density: 2400 g/cm3}]", "would overlap"),
        ("studies.0.phases=null", r"studies\.0\.phases: list them"),
        ("studies.0.atoms=4", r"studies\.0\.atoms"),
        ("learn=null", "is for a frozen surrogate"),
    ],
)
def test_bad_input_is_refused_before_any_run(load, silicon, override, said):
    with pytest.raises(InputError, match=said):
        make_plan(load(override, text=silicon()))


@pytest.mark.parametrize("native", [True, False])
def test_the_entropy_term_is_minus_t_times_the_slope_of_the_free_energy(
    load, silicon, tmp_path, native
):
    spec = load(text=silicon())
    settings = FrozenSettings.model_validate(spec.engine)
    rng = np.random.default_rng(0)
    weights = [
        own._replace(embedding=own.embedding * [1.0, 1.0, 0.5])
        for own in settings.potential.weights
    ]
    warm = with_potential(
        spec.engine, replace(settings.potential, weights=weights, reference_K=2e3)
    )
    draw_velocities(atoms := settings.potential.labels[0].copy(), 2500.0, rng)

    def first(kelvin, electrons_K=None):
        engine = FrozenEngine(warm | {"electronic_temperature_K": electrons_K}, Resources(1, 1.0))
        if not native:
            engine.declared_dynamics = None
        names = "engine_energy_eV", "entropy_term_eV"
        keys = {"ensemble": "nvt", "timestep_fs": 1.0, "stop": {"steps": 1}}
        run = MDRun(temperature_K=kelvin, observables=names, **keys)
        series = run_md(engine, run, initial_state(atoms, 1), tmp_path).series
        return [series[name][0] for name in names]

    slope = (first(2600.0)[0] - first(2400.0)[0]) / 200
    assert abs(slope) > 1e-4 and first(2500.0)[1] == pytest.approx(-2500 * slope, rel=1e-3)
    assert first(2500.0, electrons_K=2500.0) == [first(2500.0)[0], 0.0]
