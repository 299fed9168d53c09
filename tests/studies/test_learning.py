"""Learning, freezing and producing, with classical potentials as the reference."""

from pathlib import Path

import numpy as np
import pytest
from ase import units

from aimd_flows.campaigns.plan import make_plan, plan_file
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.engines.surrogate.guard import LeftTrustedRegion
from aimd_flows.errors import InputError
from aimd_flows.md.declared import Bias, MDRun, Stop
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.studies.learning.exploring import Region

pytest.importorskip("lammps")
SILICON = """\
name: silicon
structure: {builder: crystal, formula: Si, lattice: diamond, a: 5.43 A}
engine: {name: lammps, pair_style: sw, pair_coeff: "* * Si.sw Si"}
learn: {budget: 10 min}
studies:
  - {kind: relax}
"""
ALLOY = """\
name: alloy
structure: {builder: liquid, formula: CuZr, atoms: 64, density: 6.8 g/cm3}
engine: {name: lammps, pair_style: eam/fs, pair_coeff: "* * CuZr_mm.eam.fs Cu Zr"}
learn: {budget: 10 min}
studies:
  - {kind: learn, temperature: 1800 K, pressure: 0 GPa, atoms: 24, labels: 20}
"""


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr("aimd_flows.studies.learning.study.STEPS", 250)
    monkeypatch.setattr("aimd_flows.studies.learning.study._ROUND_FIT_STEPS", 100)


@pytest.fixture
def engine(load, silicon_potential):
    settings = load(f"learn.potential={silicon_potential}", text=SILICON).engine
    return engine_class(settings["name"])(settings, Resources(1, 1.0))


@pytest.fixture
def liquid(engine):
    """In a cell that LAMMPS must turn and untilt."""
    atoms = engine.potential.labels[15].copy()
    atoms.set_cell([[1, 0, 0], [1, 1, 0], [0, 0, 1]] @ atoms.cell.array)
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    draw_velocities(atoms, 2500.0, np.random.default_rng(0))
    return atoms


def series(engine, atoms, steps, observables, **keys):
    keys = {"timestep_fs": 1.0, "temperature_K": 2500.0, "stop": Stop(steps=steps)} | keys
    return run_md(engine, MDRun(observables=observables, **keys), initial_state(atoms, 1), Path())


def test_lammps_moves_the_atoms_by_the_calculators_energy_and_conserves_it(engine, liquid):
    names = "conserved_energy_eV", "kinetic_energy_eV", "potential_energy_eV", "pressure_GPa"
    result = series(engine, liquid, 400, (*names, "temperature_K"), ensemble="nve")
    total, kinetic, potential, pressure = (result.series[name] for name in names)
    assert total.std() < 0.003 * kinetic.std()
    end = result.state["atoms"]
    end.calc = engine.calculator(end, Path())
    assert potential[-1] == pytest.approx(end.get_potential_energy(), abs=1e-4)
    ideal = len(end) * units.kB * result.series["temperature_K"][-1] / end.cell.volume
    assert pressure[-1] == pytest.approx(
        (ideal - end.get_stress()[:3].mean()) / units.GPa, abs=1e-4
    )


def test_the_barostat_and_a_bias_both_feel_its_virial(engine, liquid):
    bias = Bias(order_parameter="density_g_cm3", centre=2.5, stiffness=300.0)
    keys = {"ensemble": "npt", "pressure_GPa": 1.0, "thermostat": "nose-hoover", "bias": bias}
    names = "conserved_energy_eV", "kinetic_energy_eV", "volume_A3"
    found = series(engine, liquid, 400, names, barostat_time_fs=200.0, **keys).series
    assert np.ptp(np.log(found["volume_A3"])) > 0.01
    assert found["conserved_energy_eV"].std() < 0.01 * found["kinetic_energy_eV"].std()


def test_a_run_ends_at_its_first_frame_outside_the_trusted_region(engine, liquid):
    with pytest.raises(LeftTrustedRegion, match="extrapolation grade") as left:
        series(engine, liquid, 2000, (), ensemble="npt", pressure_GPa=60.0, barostat_time_fs=500.0)
    assert 3 < left.value.visit.grade < 4
    assert left.value.visit.atoms.cell.volume < liquid.cell.volume
    assert engine.guard.typical.grade <= engine.guard.highest.grade <= 3


def test_states_fill_their_region_and_pass_its_ends():
    region = Region([1000.0, 2000.0], [0.0, 9.0], None, crystal=False)
    kelvins, pressures = np.transpose([region.state(number) for number in range(60)])
    assert kelvins.min() < 1000 and kelvins.max() > 2000 and pressures.max() > 9
    assert np.histogram2d(kelvins, np.sqrt(pressures), 3)[0].min() >= 4


def test_two_elements_are_learned_from_nothing_with_their_atoms_and_dimers(run_studies, tmp_path):
    summary = run_studies(text=ALLOY, folder="campaign/studies")["learn"].progress.summary
    digest = summary["values"]["potential"]
    potential = unpack_potential((tmp_path / f"campaign/learning/{digest}.npz").read_bytes(), "it")
    assert potential.digest == digest == summary["engine"]["digest"]
    reasons = [label.info["reason"] for label in potential.labels]
    assert (reasons.count("atom"), reasons.count("dimer"), len(reasons)) == (6, 42, 68)
    assert "only 570 atoms" in summary["warnings"][0]
    assert summary["engine"]["budget_s"] < 600


def test_a_study_that_leaves_the_trusted_region_learns_more_and_starts_again(
    run_studies, silicon_potential
):
    given = f"learn.potential={silicon_potential}", "learn.trusted_grade=1.5"
    replay = run_studies(*given, "studies.0.pressure=70 GPa", text=SILICON)["relax"]
    first = unpack_potential(silicon_potential.read_bytes(), "it").digest
    assert replay.progress.summary, replay.progress.error
    runs = [job.engine["digest"] for job in replay.jobs.values() if job.name[:5] != "learn"]
    assert runs[0] == first != runs[-1] == replay.progress.engine["digest"]
    reference = run_studies(
        "studies.0.pressure=70 GPa", text=SILICON.replace("learn:", "#"), folder="sw"
    )
    cells = [
        x["relax"].progress.summary["values"]["cell_A"][0] for x in ({"relax": replay}, reference)
    ]
    assert cells[0] == pytest.approx(cells[1], rel=0.02)


def test_a_crystal_on_a_surrogate_is_compared_with_the_reference(run_studies, silicon_potential):
    """The potential knows only the liquid. Stillinger-Weber's cell is at rest at 5.431 Å."""
    given = f"learn.potential={silicon_potential}", "learn.trusted_grade=1000"
    progress = run_studies(*given, "studies=[elastic]", text=SILICON)["elastic"].progress
    (point,), relaxed = progress.summary["values"]["points"], progress.parts[0].summary["values"]
    own = f"studies=[{{kind: elastic, pressure: {-relaxed['dft_pressure_difference_GPa']} GPa}}]"
    reference = run_studies(own, text=SILICON.replace("learn:", "#"), folder="sw")["elastic"]
    (true,) = reference.progress.summary["values"]["points"]
    assert true["cell_A"] == pytest.approx(point["cell_A"], rel=1e-5)
    expected = np.subtract(point["clamped_elastic_GPa"], true["clamped_elastic_GPa"])
    assert np.abs(expected).max() > 10
    assert point["dft_elastic_difference_GPa"] == pytest.approx(expected, abs=0.3)
    assert any("reference's constants differ" in text for text in progress.summary["warnings"])


def test_check_counts_learning_once_and_says_what_the_ladders_potential_lacks(tmp_path):
    def plan(*overrides):
        (path := tmp_path / "silicon.yaml").write_text(SILICON)
        return plan_file(str(path), ["learn.budget=20 s", *overrides])

    def lessons(second):
        return f"studies=[{{kind: learn, name: a}}, {{kind: learn, name: b{second}}}]"

    assert plan().studies[0].seconds > plan("learn=null").studies[0].seconds + 10
    first, second = plan(lessons(", from: a")).studies
    assert second.seconds < first.seconds
    warnings = plan(lessons(", temperature: 300 K"), "ladders=[{temperature: 900 K}]").warnings
    assert all(x in " ".join(warnings) for x in ("not know what a learns", "goes to 900 K"))


@pytest.mark.parametrize(
    "change, message",
    [
        ("studies.0.density=7 g/cm3", "studies.0.density: give a range of pressures or"),
        ("studies.0.temperature={from: 1 K, to: 9 K, step: 1 K}", "chooses its own states"),
        ("studies.0.temperature={from: 1500 K}", "needs `from` and `to`"),
        ("studies.0.target_error=1 %", "studies.0.target_error: it ends by"),
        (
            "studies=[{kind: learn, temperature: 1800 K, density: 6800 g/cm3}]",
            "studies.0.density: the atoms would overlap",
        ),
        (
            "studies=[{kind: learn, structure: {builder: crystal, formula: Cu, lattice: fcc, "
            "a: 3.6 A}}, {kind: learn, from: learn, temperature: 1800 K, structure: "
            "{builder: liquid, formula: CuZr, atoms: 64, density: 6.8 g/cm3}}]",
            "studies.1.structure: the surrogate is for Cu, not Zr",
        ),
        ("studies=[{kind: learn, temperature: 9 K}, {kind: correction, from: learn}]", "list them"),
        ("studies.0.atoms=2", "studies.0.atoms: give 4 to 2000"),
        ("learn.mode=on-the-fly", "on the fly it takes one element"),
        ("learn.potential=carbon", "it is for C, not Cu"),
    ],
)
def test_bad_input_names_its_field(load, change, message):
    with pytest.raises(InputError, match=message):
        make_plan(load(change, text=ALLOY))
