"""The `ase` engine in one process: its keys, its model's identity, and its dynamics."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from aimd_flows.engines.ase import trial
from aimd_flows.engines.protocol import Checkpoint, Resources
from aimd_flows.engines.registry import engine_class, fingerprint, resolve_block
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.model import model_label
from aimd_flows.spec.rungs import Conditions
from aimd_flows.spec.yaml_text import parse_yaml
from aimd_flows.store.rung_folder import RungFolder

EMT_PATH = "ase.calculators.emt.EMT"
NVT = Conditions(
    ensemble="nvt",
    temperature_K=600,
    pressure_GPa=None,
    timestep_fs=2,
    thermostat_time_fs=20,
    barostat_time_fs=200,
    frame_interval_steps=2,
    levels_interval_steps=2,
)
NPT = NVT.model_copy(update={"ensemble": "npt", "pressure_GPa": 1.0})


@pytest.fixture
def copper():
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=1)
    draw_velocities(atoms, 600, np.random.default_rng(1))
    return atoms


@pytest.fixture
def engine_for(tmp_path, copper):
    shutil.copy(Path(__file__).with_name("springs.py"), tmp_path)
    np.save(tmp_path / "model.npy", [0.5])

    def engine_for(calculator=EMT_PATH, **block):
        block |= {"name": "ase", "calculator": calculator}
        return engine_class("ase")(resolve_block(block, copper, tmp_path), Resources(1, 1.0))

    return engine_for


def springs(engine_for, numerical=(), **arguments):
    arguments = {"model": "model.npy"} | arguments
    return engine_for("springs.Springs", arguments=arguments, numerical=list(numerical))


def advance(engine, start, conditions, steps, folder):
    return engine.advance(start, conditions, steps, folder, lambda row: None, lambda: False)


def test_it_gives_the_numbers_of_the_calculator_itself(engine_for, copper, tmp_path):
    block = parse_yaml("engine: {arguments: {asap_cutoff: false}}", "")["engine"]
    frame, levels = engine_for(**block).evaluate(copper, 300, tmp_path)
    copper.calc = EMT(asap_cutoff=False)
    assert frame.get_potential_energy(force_consistent=True) == copper.get_potential_energy()
    assert np.array_equal(frame.get_forces(), copper.get_forces())
    assert np.array_equal(frame.get_stress(), copper.get_stress())
    assert levels is None
    other, _ = engine_for(arguments={"asap_cutoff": True}).evaluate(copper, 300, tmp_path)
    assert other.get_potential_energy() != copper.get_potential_energy()


def test_a_resumed_run_follows_the_unbroken_one(engine_for, copper, tmp_path):
    unbroken = advance(engine_for(), Checkpoint(copper), NPT, 6, tmp_path)
    folder = RungFolder(tmp_path)
    folder.commit(advance(engine_for(), Checkpoint(copper), NPT, 3, tmp_path), 0.0)
    resumed = advance(engine_for(), folder.checkpoint(), NPT, 3, tmp_path)
    assert resumed.series[-1] == pytest.approx(unbroken.series[-1], rel=1e-11)


def test_moments_charges_and_tags_reach_it_after_a_checkpoint(engine_for, copper, tmp_path):
    copper.set_initial_magnetic_moments([2, 0, 0, 0])
    copper.set_initial_charges([0, 0.25, 0, 0])
    copper.set_tags([0, 0, 4, 0])
    folder = RungFolder(tmp_path)
    folder.commit(advance(springs(engine_for), Checkpoint(copper), NVT, 2, tmp_path), 0.0)
    advance(springs(engine_for), folder.checkpoint(), NVT, 2, tmp_path)
    assert np.loadtxt(tmp_path / "calculator" / "springs.log").tolist() == [0.5 * 7.25] * 6


def test_with_no_stress_there_is_no_pressure_and_no_npt(engine_for, copper, tmp_path, capsys):
    engine = springs(engine_for)
    segment = advance(engine, Checkpoint(copper), NVT, 2, tmp_path)
    assert not engine.capabilities.stress
    assert np.isnan(segment.series[-1]["pressure_GPa"]) and "no stress" in segment.notes[0]
    assert not capsys.readouterr().out
    for without in (engine, engine_for(stress=False)):
        with pytest.raises(InputError, match="no stress here, and NPT needs it"):
            without.estimate(copper, NPT)


def test_eigenvalues_are_kept_if_the_analysis_can_use_them(engine_for, copper, tmp_path):
    segment = advance(springs(engine_for), Checkpoint(copper), NVT, 2, tmp_path)
    assert [(x.step, x.electrons, x.fermi_eV) for x in segment.levels] == [(2, 4, -0.25)]
    assert segment.series[0]["gap_eV"] == 1.5
    segment = advance(springs(engine_for, spins=2), Checkpoint(copper), NVT, 2, tmp_path)
    assert not segment.levels and "one spin" in segment.notes[-1]


def test_the_model_is_its_arguments_and_the_content_of_its_files(engine_for, copper, tmp_path):
    first = springs(engine_for)
    (tmp_path / "moved").mkdir()
    shutil.copy(tmp_path / "model.npy", tmp_path / "moved")
    (tmp_path / "out.txt").write_text("the log of an earlier run")
    same = [
        springs(engine_for, model="moved/model.npy"),
        springs(engine_for, txt="out.txt", numerical=["txt"]),
    ]
    others = [springs(engine_for, scale=2), springs(engine_for, scale=False)]
    np.save(tmp_path / "model.npy", [0.75])
    others.append(springs(engine_for))
    for identity in (fingerprint, model_label):
        assert len({identity(engine.settings) for engine in (first, *same)}) == 1
        assert len({identity(engine.settings) for engine in (first, *others)}) == 4
    for name in ("model.npy", "springs.py"):
        (tmp_path / name).unlink()
    frame, _ = first.evaluate(copper, 300, tmp_path)
    away = copper.positions - copper.positions.mean(axis=0)
    assert frame.get_forces() == pytest.approx(-0.5 * away)


@pytest.mark.parametrize(
    ("calculator", "block", "said"),
    [
        ("EMT()", {}, "engine.calculator: 'EMT..' is no import path"),
        ("ase.calculators.emt.EMTT", {}, "engine.calculator: .* cannot be imported"),
        ("no_such_package.Calculator", {}, "No module named 'no_such_package'"),
        ("ase.calculators.emt", {}, "is a module"),
        ("ase.Atoms", {}, "gave an object of type Atoms"),
        ("springs.Springs", {}, "engine.arguments: .*'model'"),
        ("springs.Springs", {"arguments": {"model": "lost.npy"}}, "engine.arguments: .*lost.npy"),
        (EMT_PATH, {"arguments": {"x": object()}}, "engine.arguments: give only"),
        ("ase.calculators.lj.LennardJones", {"arguments": {"cutoff": 8}}, "ignore 'cutoff'.* rc,"),
        (EMT_PATH, {"numerical": ["txt"]}, "engine.numerical: 'txt' is not among"),
    ],
)
def test_a_bad_block_is_refused_by_its_key(engine_for, calculator, block, said):
    with pytest.raises(InputError, match=said):
        engine_for(calculator, **block)


def test_an_element_that_it_lacks_is_found_by_the_trial(engine_for, tmp_path):
    with pytest.raises(InputError, match="engine.calculator: .*No EMT-potential for Si"):
        engine_for().estimate(bulk("Si"), NVT)
    with pytest.raises(RunError, match="No EMT-potential for Si"):
        engine_for().evaluate(bulk("Si"), 300, tmp_path)


def test_a_trial_outlives_a_crash_and_does_not_wait_for_ever(engine_for, copper, monkeypatch):
    with pytest.raises(InputError, match="ended its process with status 7"):
        engine_for("springs.Crashing").estimate(copper, NVT)
    assert engine_for("springs.Endless", seconds_per_step=600).estimate(copper, NVT)[0] == 600
    monkeypatch.setattr(trial, "LONGEST_SECONDS", 0.2)
    assert "a lower limit" in engine_for("springs.Endless").estimate(copper, NVT).warnings[-1]
