"""Ladders on a frozen surrogate, under FireWorks, with cheap teachers and short fits."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk

from aimd_flows import Campaign, PySCFCalculator, Results
from aimd_flows.campaigns.plan import plan_file
from aimd_flows.campaigns.session import Session
from aimd_flows.engines.protocol import Checkpoint, Resources
from aimd_flows.engines.registry import engine_class, resolve_block
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution.recovery import recover
from aimd_flows.execution.worker import _launch_next
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.structures import p4_liquid
from aimd_flows.studies.ladder.pages.methods import methods_paragraph
from aimd_flows.studies.ladder.runs import redoing
from aimd_flows.studies.learning import onward, study

pytest.importorskip("lammps", reason="needs the lammps extra")
SILICON = """\
name: silicon
structure: {builder: liquid, formula: Si, atoms: 32, density: 2.45 g/cm3}
prepare: {engine: {name: lammps, pair_style: sw, pair_coeff: "* * Si.sw Si"}, duration: 1 ps}
engine: {name: lammps, pair_style: sw, pair_coeff: "* * Si.sw Si"}
dynamics: {timestep: 2 fs, equilibration: 0, production: 100 steps}
learn: {budget: 1 h}
ladders: [{name: up, temperature: 2500 K, density: [2.45 g/cm3, 2.5 g/cm3]}]
"""
ALONE = Resources(1, 2.0)


@pytest.fixture(autouse=True)
def short_fits(monkeypatch, shared_program):
    """So jobs must run in this process."""
    monkeypatch.setattr(study, "STEPS", 150)
    monkeypatch.setattr(onward, "_STEPS", 100)
    monkeypatch.setenv("AIMD_FLOWS_HOME", str(shared_program.home))


@pytest.fixture
def submit(shared_program):
    def submit(name, *overrides, text=SILICON):
        path = shared_program.write(text, f"{name}.yaml")
        (campaign := Campaign.from_file(path, [f"name={name}", *overrides])).submit()
        return campaign

    return submit


def work(name, launches=1000, until=bool):
    """As a batch job's worker and its monitor do, which resume nothing. Gives the rungs' rows."""
    with Session(None) as session:
        homes = {name: session.home}
        for _ in range(launches):
            recover(session.store, session.launchpad, homes)
            if not _launch_next(session.store, session.launchpad, homes) or until():
                break
    with Results() as results:
        return results.rungs(campaign=name)


def lose_database():
    with Session(None) as session:
        session.store.database.client.drop_database(session.store.database.name)
    with Session(None) as session:
        session.rebuild()


def test_checks_are_the_teachers_own_numbers_and_an_archive_holds_all(submit, silicon_potential):
    campaign = submit("given", f"learn.potential={silicon_potential}")
    rows = work("given")
    digest = unpack_potential(silicon_potential.read_bytes(), "").digest
    assert all(x["potential"] == digest and digest in x["model"] for x in rows)
    with Results() as results:
        frames = results.trajectory("given", rows[1]["rung"])
        series = results.series("given", rows[1]["rung"], full=True)
    block = {"name": "lammps", "pair_style": "sw", "pair_coeff": "* * Si.sw Si"}
    teacher = engine_class("lammps")(resolve_block(block, frames[0], Path()), ALONE)
    pairs = [(x, teacher.evaluate(x, 0, Path())[0]) for x in frames if x.info["step"] % 50 == 0]
    expected = np.mean(
        [
            [
                np.sqrt(np.mean((ours.get_forces() - true.get_forces()) ** 2)),
                (true.get_stress() - ours.get_stress())[:3].mean() / units.GPa,
                (ours.get_potential_energy() - true.get_potential_energy()) / 32,
            ]
            for ours, true in pairs
        ],
        axis=0,
    )
    found = [rows[1][f"dft_{key}"] for key in labels.Differences._fields]
    assert len(pairs) == 2 and found == pytest.approx(expected, abs=1e-4)
    assert rows[1]["agrees_with_dft"] == (expected[0] < 0.4 and abs(expected[1]) < 0.5)
    assert rows[1]["gap_eV"] is None and not rows[1]["energy_includes_TS"]
    assert series["step"][~np.isnan(series["grade"])].tolist() == [50, 100]

    archive = campaign.export_archive(silicon_potential.with_name("given.zip"))
    Campaign.import_from(archive, name="copy")
    keys = ("rung", "state", "model", "potential", "dft_energy_difference_eV_per_atom")
    for old, new in zip(rows, work("copy"), strict=True):
        assert [old[key] for key in keys] == [new[key] for key in keys]


def test_a_rung_does_not_depend_on_where_the_clock_ends_its_segments(
    load, silicon_potential, tmp_path
):
    spec = load(
        f"learn.potential={silicon_potential}", "dynamics.production=300 steps", text=SILICON
    )
    conditions = plan_rungs(spec)[0].stages(spec.dynamics)[-1][1]
    start = unpack_potential(silicon_potential.read_bytes(), "").labels[15].copy()
    draw_velocities(start, 2500, np.random.default_rng(0))
    (folder := tmp_path / "rung").mkdir()

    def run(seconds):
        engine, at, ends = engine_class("surrogate")(spec.engine, ALONE), Checkpoint(start), []
        while at.step < 300:
            at = engine.advance(at, conditions, 300 - at.step, folder, id, bool, seconds).checkpoint
            ends.append(at.step)
        return ends, at.atoms.positions

    (few, whole), (many, pieces) = run(np.inf), run(0.0)
    assert few == [150, 300] and len(many) == 6 and np.array_equal(whole, pieces)


def test_a_rung_that_leaves_has_all_redone_through_a_kill_and_a_spent_budget(
    submit, silicon_potential, shared_program, monkeypatch
):
    values = "{from: 2.4 g/cm3, to: 2.5 g/cm3, step: 0.05 g/cm3}"
    search = f"{{name: find, temperature: 2500 K, density: {values}, search: {{max_rungs: 3}}}}"
    far = "{name: far, temperature: 2500 K, density: [2.45 g/cm3, 3.6 g/cm3, 4.8 g/cm3]}"
    changes = f"learn.potential={silicon_potential}", "learn.budget=1e-6 s", f"ladders=[{search}]"
    campaign = submit("left", *changes)
    before, folder = work("left"), shared_program.home / "campaigns" / "left"
    saved = {x["rung"]: (folder / x["rung"] / "series.csv").read_bytes() for x in before}
    assert len(saved) > 1 and {x["state"] for x in before} == {"completed"}
    campaign.extend([f"ladders=[{search}, {far}]"])

    def dying(*_):
        monkeypatch.setattr(redoing, "_plan_anew", real)
        raise KeyboardInterrupt

    real = redoing._plan_anew
    monkeypatch.setattr(redoing, "_plan_anew", dying)
    work("left", until=lambda: redoing._plan_anew is real)
    assert len(list(folder.glob("failed/*"))) == 1
    lose_database()
    work("left")
    for key, series in saved.items():
        assert (folder / "failed" / f"{key}.1" / "series.csv").read_bytes() == series

    with Session(None) as session, pytest.raises(RunError, match="far_0.* budget is spent"):
        session._conclude(session._monitor(["left"]))
    campaign.retry(["learn.budget=1 h", "learn.trusted_grade=1000"])  # so that it is the last
    rows = work("left")
    (digest,) = {row["potential"] for row in rows}
    assert digest != before[0]["potential"] and {x["state"] for x in rows} == {"completed"}
    assert {json.loads(x.read_text())["potential"] for x in folder.glob("*/rung.json")} == {digest}
    with Results() as results:
        decided = [decision["after"] for decision in results.decisions("left")]
        assert decided == [row["rung"] for row in rows if row["role"]]
    with Session(None) as session:
        assert digest in methods_paragraph(session.store.campaign("left"), [])


def test_rungs_wait_for_the_potential_even_after_a_rebuild(submit, shared_program):
    campaign = submit("pupil", "studies=[{kind: learn, temperature: 2500 K, labels: 8}]",
                      "learn.trusted_grade=1000")  # fmt: skip
    assert {row["state"] for row in work("pupil", launches=3)} == {"waiting"}
    lose_database()
    rows = work("pupil")
    with Results() as results:
        learned = next(x for x in results.studies("pupil") if x["kind"] == "learn")
    assert {(x["state"], x["potential"]) for x in rows} == {("completed", learned["potential"])}
    shutil.rmtree(shared_program.home / "campaigns" / "pupil" / "learning")
    campaign.extend(time="50 steps")
    assert {(x["steps"], x["potential"]) for x in work("pupil")} == {(150, learned["potential"])}


def test_dft_gives_gaps_and_can_take_over_and_energy_is_without_the_entropy(submit, tiny, tmp_path):
    changes = ["learn={budget: 1 h, trusted_grade: 1e6}", "engine.scf_tolerance=1e-3"]
    changes += ["engine.kpts=[1, 1, 2]", "ladders=[{temperature: 9000 K}]"]
    (tmp_path / "tiny.yaml").write_text(tiny)
    teacher = plan_file(str(tmp_path / "tiny.yaml"), changes).spec.engine["teacher"]
    dft, frames = engine_class("pyscf")(teacher, ALONE), []
    for seed, kelvin in enumerate((7000, 9000, 11_000)):
        frame = p4_liquid(4, 1.2, "cubic", np.random.default_rng(seed))
        frame.rattle(0.15, seed=seed)
        label, levels = dft.label(frame, kelvin, tmp_path)
        label.info = labels.electronic_terms(levels, kelvin)
        frames.append(label)
    (tmp_path / "hot.npz").write_bytes(train(frames, teacher, steps=200).packed())
    changes[2] = f"learn.potential={tmp_path / 'hot.npz'}"  # which brings its k-points
    changes += ["dynamics.levels_interval=5 steps", "learn.check_kpts=[2, 1, 1]"]
    campaign = submit("hot", *changes, text=tiny)
    (row,) = work("hot")
    assert "1×1×2" in row["model"].replace(" ", "") and "2×1×1" in row["levels_model"].replace(
        " ", ""
    )
    with Results() as results:
        series, last = (
            results.series("hot", row["rung"], full=True),
            results.levels("hot", row["rung"])[-1],
        )
        ours = results.trajectory("hot", row["rung"])[-1]
    true = Atoms(ours.numbers, ours.positions, cell=ours.cell, pbc=True)
    true.calc = PySCFCalculator(
        xc="lda", basis="gth-szv", cutoff_Ry=30, electronic_temperature_K=9000, kpts=[2, 1, 1]
    )
    energy = (ours.get_potential_energy() - true.get_potential_energy(force_consistent=True)) / 4
    assert series["dft_energy_difference_eV_per_atom"][-1] == pytest.approx(energy, abs=2e-3)
    bands = np.array(
        [true.calc.get_eigenvalues(k)[9:11] for k in range(len(true.calc.get_k_point_weights()))]
    )
    gap = max(0, bands[:, 1].min() - bands[:, 0].max())
    assert last.step == 10 and series["gap_eV"][-1] == pytest.approx(gap, abs=0.01)
    terms = [series[f"{x}_eV"] for x in ("potential_energy", "kinetic_energy", "entropy_term")]
    assert terms[2].min() > 0 and row["energy_includes_TS"] is False
    assert row["energy_eV_per_atom"] == pytest.approx(np.sum(terms, axis=0)[1:].mean() / 4)

    (confirming,) = campaign.confirm(row["rung"], submit_only=True)
    engine = confirming.check()["spec"]["engine"]
    assert (engine["kpts"], engine["electronic_temperature_K"]) == (teacher["kpts"], None)


def test_a_teacher_with_no_stress_is_compared_in_its_forces(submit, shared_program, tmp_path):
    (shared_program.folder / "forces_only.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class Copper(EMT):\n"
        "    implemented_properties = ['energy', 'free_energy', 'forces']\n"
    )
    crystal, frames = bulk("Cu", a=3.6, cubic=True), []
    block = {"name": "ase", "calculator": "forces_only.Copper"}
    teacher = resolve_block(block, crystal, shared_program.folder)
    for seed in range(6):
        (frame := crystal.copy()).rattle(0.1, seed=seed)
        frames.append(engine_class("ase")(teacher, ALONE).evaluate(frame, 300, tmp_path)[0])
    (tmp_path / "copper.npz").write_bytes(train(frames, teacher, steps=100).packed())
    changes = [f"engine={json.dumps(block)}", "ladders=[{temperature: [300 K, 400 K]}]"]
    changes += [f"learn={{budget: 1 h, potential: {tmp_path / 'copper.npz'}, trusted_grade: 99}}"]
    text = "structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.6 A}\nname: x\n"
    submit("copper", *changes, text=text + "dynamics: {equilibration: 0, production: 20 steps}")
    for row in work("copper"):
        assert row["dft_pressure_difference_GPa"] is None and row["agrees_with_dft"]
        assert any("gives no stress" in warning for warning in row["warnings"])
    with Results() as results:
        assert "forces differ" in json.dumps(results.transitions("copper"))


def test_with_no_potential_it_adds_a_study_over_its_states_and_keeps_that(submit, load):
    explore = "learn.explore=[{temperature: 3000 K, density: 2.2 g/cm3}]"
    campaign = submit("added", explore)
    (added,) = (checked := campaign.check())["spec"]["studies"]
    assert added["keys"] == {"temperature_K": [2500, 3000], "density_g_cm3": [2.2, 2.5]}
    assert checked["warnings"][0].startswith("learn.explore: a frozen surrogate runs no training")
    campaign.extend(["ladders.0.density=[2.45 g/cm3, 2.5 g/cm3, 3 g/cm3]"])
    assert campaign.check()["spec"]["studies"] == [added]
    diamond = "{builder: crystal, formula: C, lattice: diamond, a: 3.6 A}"
    other = f"studies=[{{kind: learn, structure: {diamond}}}]"
    with pytest.raises(InputError, match="studies.0.structure: .* has no Si"):
        load(other, text=SILICON)


def test_check_counts_the_references_time_and_memory_for_ladders_alone(tiny, tmp_path):
    (path := tmp_path / "tiny.yaml").write_text(tiny)
    learning = ["learn={budget: 1 h}", "engine.kpts=gamma"]
    dft, frozen = (plan_file(str(path), x) for x in (learning[1:], learning))
    key = frozen.rungs[0].key
    assert frozen.seconds_per_step[key] > dft.seconds_per_step[key] / 4  # a check each 4 steps
    for change, said in [
        ("learn={budget: 1 h, check_kpts: balderesci}", "learn.check_kpts: .*baldereschi"),
        ("learn={budget: 1 h, check_kpts: gamma, mode: on-the-fly}", "for `mode: frozen`"),
    ]:
        with pytest.raises(InputError, match=said):
            plan_file(str(path), [change])
    with pytest.raises(InputError, match="GB"):
        plan_file(str(path), [*learning, "structure.atoms=4000"], memory="2 GB")
