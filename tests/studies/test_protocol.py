"""Plans, keys and batches, run in this process with no database."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import InputError, Interrupted, RunError
from aimd_flows.store.job_folder import JobFolder, encode
from aimd_flows.studies import Study, Summary
from aimd_flows.studies.replay import Replay, new_study, replay_studies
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


def count(job, atoms=None):
    for _ in job.remaining():
        job.commit(job.rng.random(), carry=(job.carried or 0) + 1)
    return atoms.cell.volume if atoms else job.items


@pytest.fixture
def with_plan(load, monkeypatch):
    """A campaign of one study, `spring`, with this plan."""

    def campaign(plan, *overrides):
        class Trial(Study):
            kind = "trial"

            def summarise(self, job, **found):
                return Summary(found | {"aim": self.target_error.value})

        Trial.plan = plan
        monkeypatch.setattr("aimd_flows.studies.replay.study_class", lambda kind: Trial)
        return load(*overrides, text=SPRING.rpartition("  - ")[0])

    return campaign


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


def test_keys_outlast_the_rounding_and_the_builders_of_another_machine(
    with_plan, tmp_path, monkeypatch
):
    def keys(shift=0.0, scale=1.0, keep=False):
        def plan(study):
            crystal = bulk("Cu", cubic=True)
            crystal.positions += shift
            yield study.job("one", count, atoms=study.atoms, crystal=crystal, tiny=1e-20 * scale)

        return list(replay_studies(with_plan(plan), tmp_path, keep)["spring"].pending)

    (first,) = keys(keep=True)
    monkeypatch.setattr(
        "aimd_flows.studies.study_folder._built", lambda *_: encode(bulk("P", "sc", 3))
    )
    assert keys() == keys(shift=-4e-16, scale=1 + 4e-16) == [first]
    assert len({first, *keys(shift=1e-6), *keys(scale=1 + 1e-8)}) == 3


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


def test_the_branches_beside_a_failed_one_run_to_their_end(with_plan, tmp_path):
    from toy_studies import Fit

    def branch(study, number):
        yield study.job(f"first{number}", count)
        if number in (0, 2):
            raise RunError(f"Branch {number} collapsed.")
        yield study.part(Fit, f"fit{number}")
        yield study.job(f"last{number}", count)

    def plan(study):
        yield [branch(study, 0), [branch(study, 1), branch(study, 2)], branch(study, 3)]

    spec = with_plan(plan)
    first = next(iter(replay_studies(spec, tmp_path)["spring"].pending.values()))
    start(first, tmp_path / "spring" / first.key)[0].finish(1, None, 1.0)
    midway = replay_studies(spec, tmp_path)["spring"]
    assert midway.progress.error is None and "Branch 0" in midway.progress.warnings[0]
    assert len(midway.pending) == 3 and not midway.is_whole

    end = run_all(spec, tmp_path)["spring"]
    assert end.progress.error == "Branch 0 collapsed. Branch 2 collapsed."
    assert end.progress.summary is None and not end.progress.warnings
    assert {"last1", "last3"} <= {job.name for job in end.jobs.values()}
    parts = [(x.name, x.summary["values"], x.error) for x in end.progress.parts]
    assert parts == [(name, {"stiffness": 1}, None) for name in ("fit1", "fit3")]


def test_a_failed_part_is_marked_and_a_check_meets_the_failure_of_any_branch(with_plan, tmp_path):
    class Refusing(Study):
        kind = "refusing"

        def plan(self):
            raise InputError("pressure: too high.")
            yield

    def plan(study):
        yield [study.job("fine", count), study.part(Refusing, "bad")]

    spec = with_plan(plan)
    (part,) = replay_studies(spec, tmp_path)["spring"].progress.parts
    assert part.error == "pressure: too high."
    study = new_study(spec, spec.studies[0])
    with pytest.raises(InputError, match="too high"):
        Replay(spec.studies[0], study.engine, None).run(study)


def test_plans_side_by_side_share_the_budget(with_plan, tmp_path):
    def measure(results):
        return 1.0, 0.5 / len(results[0]) ** 0.5  # so that 5 % takes 100 items

    def plan(study):
        yield study.job("start", count, length=20)
        jobs = [study.job(f"point{number}", count, length=4) for number in range(3)]
        yield [study.extend_to_target([job], measure) for job in jobs]

    tight = run_all(with_plan(plan, "studies.0.budget=65 s"), tmp_path)["spring"]
    assert 50 < sum(state.seconds for state in tight.states.values()) <= 65
    advised = tight.progress.warnings[0].partition("about ")[2].partition(" would")[0]
    ample = run_all(with_plan(plan, f"studies.0.budget={advised}"), tmp_path)["spring"]
    assert ample.progress.summary and not ample.progress.warnings


def test_a_job_keeps_its_inputs_and_a_summary_follows_the_target(with_plan, tmp_path):
    def plan(study):
        atoms, jobs = bulk("Cu"), []
        for side in (2, 3):
            atoms.set_cell([side] * 3)
            jobs.append(study.job(f"cube{side}", count, atoms=atoms))
        return {"volumes": (yield jobs)}

    found = values(run_all(with_plan(plan), tmp_path))["spring"]
    assert found["volumes"] == pytest.approx([8, 27]) and found["aim"] == 0.05
    tighter = with_plan(plan, "studies.0.target_error=1 %")
    assert values(run_all(tighter, tmp_path))["spring"]["aim"] == 0.01


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda study: [study.job("replica", count) for _ in range(2)], "Number them"),
        (lambda study: study.job("hidden", lambda job: study.keys), "top of a module"),
        (lambda study: study.job("hidden", study.check), "top of a module"),
        (lambda study: study.job("hidden", partial(count)), "top of a module"),
        (lambda study: study.job("summary", count), "another name"),
    ],
)
def test_a_plan_whose_keys_would_mislead_is_refused(with_plan, tmp_path, step, message):
    def plan(study):
        yield step(study)

    assert message in replay_studies(with_plan(plan), tmp_path)["spring"].progress.error


def test_a_job_has_a_seed_and_refuses_what_would_be_miscounted(load, tmp_path):
    (job,) = replay_studies(load(text=SPRING), tmp_path)["spring"].pending.values()
    first = start(job, tmp_path / "job")[1]
    count(first)
    resumed = start(job, tmp_path / "job")[1]
    other = start(replace(job, seed=job.seed + 1), tmp_path / "other")[1]
    assert 0 < first.seed == resumed.seed < 2**31 and other.seed != first.seed
    with pytest.raises(RuntimeError, match="count some twice"):
        resumed.commit(1.0)
    with pytest.raises(RunError, match="has not finished"):
        other.items_of(job)

    shorter = start(replace(job, length=2), tmp_path / "job")[1]
    assert count(shorter) == first.items[:2]
    with pytest.raises(RunError, match="Ask for at least 4"):
        _ = shorter.carried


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


@pytest.mark.parametrize("value", [bulk("Cu"), 1j, 2**70])
def test_a_value_that_the_database_cannot_hold_fails_the_summary_and_not_the_planner(value):
    with pytest.raises(RunError, match="hold only numbers"):
        Summary({"value": value}).stored()
