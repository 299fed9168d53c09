"""Plans, keys and batches, run in this process with no database."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import InputError, Interrupted, RunError
from aimd_flows.store.job_folder import JobFolder
from aimd_flows.studies import Summary
from aimd_flows.studies.replay import replay_studies
from aimd_flows.studies.running_job import RunningJob

SPRING = """\
name: spring
structure: {builder: p4-liquid, atoms: 4}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry}
studies:
  - {kind: spring, target_error: 5 %}
  - {kind: period, from: spring}
"""


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).with_name("toys"))


def start(job, path, should_stop=bool):
    path.mkdir(parents=True, exist_ok=True)
    (folder := JobFolder(path)).begin({})
    return folder, RunningJob(job, folder, Resources(1, 1.0), should_stop, lambda state: None)


def run_all(spec, root, rng=None, seconds_per_item=1.0):
    """With `rng`, jobs go in any order and are stopped at random."""
    while True:
        replays = replay_studies(spec, root)
        pending = [(name, job) for name, x in replays.items() for job in x.pending.values()]
        if not pending:
            return replays
        name, job = pending[rng.integers(len(pending)) if rng else 0]
        folder, running = start(
            job, root / name / job.key, lambda: bool(rng) and rng.random() < 0.1
        )
        try:
            result = job.function(running, **job.inputs)
        except Interrupted:
            continue
        folder.finish(job.length, result, job.length * seconds_per_item)


def values(replays):
    return {name: replay.progress.summary["values"] for name, replay in replays.items()}


def test_the_answer_is_right_and_does_not_depend_on_order_or_stops(load, tmp_path):
    spec = load(text=SPRING)
    found = values(run_all(spec, tmp_path / "plain"))
    spring = found["spring"]
    assert spring["compliance_error"] <= 0.05 * spring["compliance"] and spring["blocks"] > 4
    assert spring["compliance"] == pytest.approx(0.5, abs=3 * spring["compliance_error"])
    assert found["period"]["period"] == pytest.approx(2 * np.pi / np.sqrt(2))
    for seed in (1, 2):
        assert values(run_all(spec, tmp_path / str(seed), np.random.default_rng(seed))) == found
    assert values(run_all(load("seed=2", text=SPRING), tmp_path / "other"))["spring"] != spring


def test_a_spent_budget_is_said_and_a_larger_one_goes_on_from_there(load, tmp_path):
    tight = load("studies.0.target_error=3 %", "studies.0.budget=60 s", text=SPRING)
    progress = run_all(tight, tmp_path)["spring"].progress
    assert progress.summary["values"]["compliance_error"] > 0.03 * 0.5
    assert (
        "The budget is spent" in progress.warnings[-1] and "min would do" in progress.warnings[-1]
    )
    kept = {path: path.read_bytes() for path in tmp_path.glob("spring/*/items.jsonl")}

    ample = load("studies.0.target_error=3 %", text=SPRING)
    replays = run_all(ample, tmp_path)
    assert not replays["spring"].progress.warnings
    assert values(replays) == values(run_all(ample, tmp_path / "afresh"))
    assert all(path.read_bytes().startswith(old) for path, old in kept.items())


def test_a_key_follows_the_inputs_the_seed_and_the_model_but_not_the_numerics(load, tmp_path):
    def key(*overrides):
        (found,) = replay_studies(load(*overrides, text=SPRING), tmp_path)["spring"].pending
        return found

    assert key() == key("name=other", "engine.scf_tolerance=1e-3", "studies.0.budget=1 s")
    assert len({key(), key("seed=2"), key("engine.xc=pbe"), key("studies.0.engine=pyscf")}) == 4


def test_a_batch_keeps_arrays_atoms_and_its_random_state(load, tmp_path):
    (job,) = replay_studies(load(text=SPRING), tmp_path)["spring"].pending.values()
    atoms = bulk("Fe", cubic=True)
    folder, running = start(replace(job, length=2), tmp_path / "job")
    running.commit({"draw": running.rng.random(3)}, carry=atoms)
    following = running.rng.random()
    with (folder.path / "items.jsonl").open("a") as file:
        file.write('{"half an ite')  # as a kill leaves it

    resumed = start(replace(job, length=2), folder.path)[1]
    assert next(resumed.remaining()) == 1 and resumed.rng.random() == following
    assert (resumed.items[0]["draw"] == np.random.default_rng(job.seed).random(3)).all()
    assert resumed.carried == atoms and resumed.carried.get_initial_magnetic_moments().all()
    resumed.commit(7)
    assert folder.items()[1:] == [7]


@pytest.mark.parametrize("lost", ["job.json", "items.jsonl"])
def test_a_job_that_has_lost_a_file_refuses_to_go_on(load, tmp_path, lost):
    (job,) = replay_studies(load(text=SPRING), tmp_path)["spring"].pending.values()
    folder, running = start(job, tmp_path / "job")
    running.commit(1.0)
    (folder.path / lost).unlink()
    left = {path: path.read_bytes() for path in folder.path.iterdir()}
    with pytest.raises(RunError, match="Restore it from a backup"):
        start(job, folder.path)
    folder.note_failure("as a worker would")
    with pytest.raises(RunError, match="Restore it from a backup"):
        start(job, folder.path)
    assert lost == "items.jsonl" or left == {x: x.read_bytes() for x in folder.path.iterdir()}


def test_a_ladder_may_be_listed_among_the_studies(load, tiny):
    ladder = "{kind: ladder, name: up, temperature: 1500 K, pressure: [1 GPa, 2 GPa]}"
    both = load(f"studies=[{ladder}, spring, spring]", text=tiny.partition("ladders:")[0])
    assert both.ladders == load().ladders
    assert [study.name for study in both.studies] == ["spring", "spring2"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("studies.0.kind=sprung", "studies.0.kind: 'sprung' .* Did you mean 'spring'"),
        ("studies.0.budgett=1 h", "studies.0: unknown key 'budgett'. Did you mean 'budget'"),
        ("studies.0.pause_s=long", "studies.0.pause_s: must be a valid number"),
        ("studies.0.budget=3", "studies.0.budget: 3 needs a unit"),
        ("studies.0.target_error=1 K", "studies.0.target_error: 'K' is not a unit"),
        ("studies.0.from=period", "studies.0.from: no study above this one is 'period'"),
        ("studies.1.name=SPRING", "studies.1.name: another study"),
        ("studies.1.name=../x", "studies.1.name: it names folders"),
        ("studies.1.engine={xc: b3lyp}", "studies.1.engine.xc"),
        ("studies.1.structure={file: none.xyz}", "studies.1.structure.file"),
        ("studies.1={kind: ladder, from: spring}", "studies.1.from: a ladder takes"),
        ("studies=[]", "studies: give a list of one or more"),
        ("replicas=2", "replicas: this key is for ladders"),
    ],
)
def test_a_bad_study_is_refused_by_its_field(load, change, message):
    with pytest.raises(InputError, match=message):
        make_plan(load(change, text=SPRING))


def test_a_summary_too_large_for_the_database_is_refused():
    assert Summary({"curve": np.zeros(1000)}).stored()["values"]["curve"].size == 1000
    with pytest.raises(RunError, match="Thin its curves"):
        Summary({"curve": np.zeros(10**6)}).stored()
