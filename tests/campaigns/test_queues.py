"""Feeding a queue, with stand-ins for the schedulers' programs, and FireWorks' lock."""

import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from fireworks import Firework, ScriptTask
from fireworks.core.launchpad import LockedWorkflowError, WFLock

from aimd_flows.campaigns.plan import plan_file
from aimd_flows.campaigns.submit import submit
from aimd_flows.errors import RunError
from aimd_flows.execution import machine, queue_launcher, workflow_lock
from aimd_flows.execution.launchpad import open_launchpad
from aimd_flows.execution.monitor import Monitor
from aimd_flows.execution.scheduler import Job, Queue
from aimd_flows.execution.workflow_lock import clear_if_stale, update_workflow
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home

# One program under four names. Jobs are lines of a file, and are never run. As in Slurm, those of
# a hidden partition are listed only with --all, and SQUEUE_PARTITION filters them.
SCHEDULER = """#!/bin/sh
cd "$(dirname "$0")"
name=$(basename "$0")
[ "$1" = --version ] && { cat version; exit; }
[ -e "$name.down" ] && { echo "$name: error: Can't reach the server" >&2; exit 1; }
job=$(echo "$@" | grep -o 'aimd-[0-9a-f]\\{8\\}' | head -n 1)
case $name in
  sbatch|qsub) echo "$job" >> jobs; echo "$(grep -c . jobs).server" ;;
  squeue) [ "$1" = --all ] && [ -z "$SQUEUE_PARTITION" ] && grep -n "$job" jobs; true ;;
  qselect) grep -n "$job" jobs; true ;;
esac
"""
CAMPAIGN = """\
name: fed
structure: {builder: carbon-liquid, atoms: 8, density: 2.5 g/cm3}
engine: {name: lammps, potential: lcbop}
dynamics: {equilibration: 10 steps, production: 10 steps}
replicas: 3
ladders: [{name: up, temperature: 5000 K, pressure: 1 GPa}]
"""


@pytest.fixture
def scheduler(tmp_path, monkeypatch):
    folder = tmp_path / "it's a bin"
    folder.mkdir()
    for name in ("sbatch", "squeue", "qsub", "qselect"):
        (folder / name).write_text(SCHEDULER)
        (folder / name).chmod(0o755)
    (folder / "jobs").write_text("another-job\n")
    (folder / "version").write_text("pbs_version = 23.06.06\n")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    monkeypatch.setattr(queue_launcher, "_POLL_SECONDS", 0)
    monkeypatch.setattr(queue_launcher, "_REFUSAL_PAUSE_SECONDS", 0)
    monkeypatch.setattr("aimd_flows.execution.monitor._PAUSE_PER_CPU_TIME", 0)
    return folder


@pytest.fixture(scope="module")
def connection(shared_program):
    connection = connect(Home(shared_program.home))
    yield connection
    connection.database.client.close()


@pytest.fixture(scope="module")
def launchpad(connection):
    launchpad = open_launchpad(connection)
    yield launchpad
    launchpad.connection.close()


@pytest.fixture
def feed(shared_program, connection, launchpad, scheduler):
    """Feeds three ready rungs. `events` happen one a round, and then the campaign is stopped."""
    pytest.importorskip("lammps", reason="needs the lammps extra")
    home = Home(shared_program.home)
    store = Store(connection.database, home)
    if not store.find_campaign("fed"):
        submit(plan_file(str(shared_program.write(CAMPAIGN)), ()), store, launchpad)

    def set_stopped(stopped):
        connection.database.campaigns.update_one({"_id": "fed"}, {"$set": {"stopped": stopped}})

    def feed(events, name="slurm", most_jobs=2, workers=1):
        said, queue = [], Queue(Job(name, 600), home, "fed")
        rounds = iter(events)
        set_stopped(False)
        monitor = Monitor(connection, store, launchpad, {"fed": home}, said.append)
        queue_launcher.feed(
            monitor, queue, most_jobs, workers, lambda _: next(rounds, lambda: set_stopped(True))()
        )
        return said, queue

    return feed


def nothing():
    pass


@pytest.mark.parametrize("name", ["slurm", "pbs"])
def test_the_queue_is_filled_once_and_found_again(feed, name, connection):
    said, queue = feed([nothing] * 3, name)
    assert said == [f"Submitted job {number} ({queue.name})." for number in (2, 3)]
    assert queue.uri_file.read_text() == connection.uri
    assert queue.uri_file.stat().st_mode & 0o777 == 0o600
    assert feed([nothing], name)[0] == []
    assert feed([nothing], name, most_jobs=9, workers=2)[0] == []
    assert len(feed([nothing], name, most_jobs=9)[0]) == 1  # for the third rung


@pytest.mark.parametrize("program", ["sbatch", "squeue"])
def test_a_first_refusal_ends_it_and_a_later_one_is_waited_out(feed, scheduler, program):
    down = scheduler / f"{program}.down"
    with pytest.raises(RunError, match=f"^{program} .*Can't reach the server"):
        feed([down.touch])

    def lose_the_jobs():
        (scheduler / "jobs").write_text("")
        down.touch()

    said, _ = feed([down.unlink, lose_the_jobs, nothing, down.unlink], most_jobs=1)
    assert [line.split()[0] for line in said] == ["Submitted", program, "Submitted"]


def test_jobs_that_get_nothing_done_are_not_submitted_for_ever(feed, scheduler):
    with pytest.raises(RunError, match="Jobs keep ending"):
        feed([lambda: (scheduler / "jobs").write_text("")] * 20, most_jobs=1)


def test_pbs_pro_and_torque_are_each_asked_in_their_own_form(scheduler, tmp_path):
    def requests(**more):
        queue = Queue(Job("pbs", 600, 8, 2, memory_GB=8, **more), Home(tmp_path), "name")
        lines = [line for line in queue.script().splitlines() if line.startswith("#PBS -l")]
        return [line.split()[-1] for line in lines if "walltime" not in line], queue.warning()

    assert requests() == (["select=1:ncpus=8:mpiprocs=2:ompthreads=4:mem=7630mb"], None)
    assert requests(directives=["-l vmem=9gb"])[0] == ["nodes=1:ppn=8", "mem=7630mb", "vmem=9gb"]
    (scheduler / "version").write_text("Version: 6.1.3\n")
    asked, warning = requests()
    assert asked == ["nodes=1:ppn=8", "mem=7630mb"] and "-np 2" in warning


@pytest.mark.parametrize(
    ("name", "ranks", "workers", "expected"),
    [("slurm", 1, 1, "16 16"), ("slurm", 4, 1, "4 4"), ("slurm", 1, 2, "8 16"), ("pbs", 4, 1, "4")],
)
def test_a_job_has_its_own_threads_and_the_submitters_path(
    scheduler, tmp_path, name, ranks, workers, expected
):
    probe = "command -v qselect; echo $OMP_NUM_THREADS $SRUN_CPUS_PER_TASK; exit"
    script = Queue(Job(name, 600, 16, ranks, workers, setup=[probe]), Home(tmp_path), "x").script()
    on_the_node = {"PATH": os.defpath, "OMP_NUM_THREADS": "1"}
    ended = subprocess.run(["bash"], input=script, env=on_the_node, capture_output=True, text=True)
    assert ended.stdout.splitlines() == [str(scheduler / "qselect"), expected]


V1 = "7:cpu,cpuacct:/slurm/job_1/step_batch\n4:memory:/slurm/job_1/step_batch\n0::/\n"


@pytest.mark.parametrize(
    ("groups", "files", "variables"),
    [
        (
            V1,
            {
                "memory/slurm/job_1/memory.limit_in_bytes": "104857600",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "cpu/slurm/job_1/cpu.cfs_quota_us": "300000",
                "cpu/slurm/job_1/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
            {},
        ),
        (
            "0::/job/step\n",
            {"job/memory.max": "104857600", "job/step/memory.max": "max", "job/cpu.max": "3 1"},
            {},
        ),
        (V1, {}, {"SLURM_MEM_PER_NODE": "100", "SLURM_CPUS_ON_NODE": "3"}),
        (
            V1,
            {"cpu/cpu.cfs_quota_us": "3", "cpu/cpu.cfs_period_us": "1"},
            {"SLURM_MEM_PER_CPU": "25", "SLURM_CPUS_ON_NODE": "4"},
        ),
    ],
)
def test_workers_keep_within_a_jobs_limits(tmp_path, monkeypatch, groups, files, variables):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert machine.share(1) == (3, pytest.approx(0.8 * 100 * 2**20 / 1e9))


@pytest.fixture
def workflow(launchpad, monkeypatch):
    """The query for a new one, under a quicker clock."""
    monkeypatch.setattr(workflow_lock, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(workflow_lock, "_SILENT_SECONDS", 0.5)
    (fw_id,) = launchpad.add_wf(Firework(ScriptTask.from_str("true"))).values()
    return {"nodes": fw_id}


def signing(name, first=nothing):
    def change(workflow):
        first()
        workflow.metadata.setdefault("signed", []).append(name)
        return set()

    return change


def test_a_slow_update_keeps_its_lock(launchpad, workflow):
    holding, tried = Event(), Event()

    def dawdle():
        holding.set()
        assert tried.wait(60)
        time.sleep(0.8)

    with ThreadPoolExecutor() as pool:
        pool.submit(update_workflow, launchpad, workflow, signing("slow", dawdle))
        assert holding.wait(60)
        with pytest.raises(LockedWorkflowError), WFLock(launchpad, workflow["nodes"], 0):
            pass  # FireWorks' own programs respect it too
        tried.set()
        update_workflow(launchpad, workflow, signing("next"))
    assert launchpad.workflows.find_one(workflow)["metadata"]["signed"] == ["slow", "next"]


def test_a_holder_that_was_given_up_neither_writes_nor_unlocks(launchpad, workflow, monkeypatch):
    monkeypatch.setattr(workflow_lock, "_BEAT_SECONDS", 1000)  # as if it were suspended
    asleep, woken, lock_kept = Event(), Event(), []

    def sleep():
        asleep.set()
        assert woken.wait(60)

    def wake_it():
        owned = launchpad.workflows.find_one(workflow, ["locked", "lock_owner"])
        woken.set()
        time.sleep(0.2)
        lock_kept.append(launchpad.workflows.count_documents(owned))

    with ThreadPoolExecutor() as pool:
        pool.submit(update_workflow, launchpad, workflow, signing("sleeper", sleep))
        assert asleep.wait(60)
        update_workflow(launchpad, workflow, signing("next", wake_it))
    stored = launchpad.workflows.find_one(workflow)
    assert lock_kept[0] and stored["metadata"]["signed"] == ["next", "sleeper"]
    assert "locked" not in stored


def test_the_lock_of_a_killed_lpad_is_cleared_after_longer(launchpad, workflow, monkeypatch):
    monkeypatch.setattr(workflow_lock, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(workflow_lock, "_OWNERLESS_SECONDS", 0.3)
    WFLock(launchpad, workflow["nodes"]).__enter__()
    began = time.monotonic()
    clear_if_stale(launchpad, workflow)
    assert time.monotonic() - began > 0.3
    assert "locked" not in launchpad.workflows.find_one(workflow)
