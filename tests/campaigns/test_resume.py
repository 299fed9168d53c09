"""Real workers, FireWorks and mongod, stopped in the ways that real runs are."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import psutil
import pytest

from aimd_flows import Results
from aimd_flows.store.connection import connect
from aimd_flows.store.home import Home
from aimd_flows.store.rung_folder import RungFolder

FIRST, SECOND = "up_01_1500K_1GPa", "up_02_1500K_2GPa"


@pytest.fixture
def cli(shared_program):
    return shared_program


@pytest.fixture
def database(cli):
    database = connect(Home(cli.home)).database
    yield database
    database.client.close()


def folder(cli, name, key):
    return RungFolder(cli.home / "campaigns" / name / key)


def stored_steps(cli, name, key):
    rung = folder(cli, name, key)
    steps = [frame.info["step"] for frame in ase.io.read(rung.path / "trajectory.extxyz", ":")]
    assert steps == np.loadtxt(rung.path / "series.csv", delimiter=",", skiprows=1)[:, 0].tolist()
    return steps


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_no_way_of_stopping_loses_or_repeats_a_step(cli, wait_until, work_here):
    command = ["run", cli.write(), "--set", "dynamics.production=33 steps", "--set"]
    cli("submit", *command[1:], "name=unbroken")
    work_here(cli.home, "unbroken")

    def steps_saved():
        return sum(folder(cli, "broken", key).last_commit().step for key in (FIRST, SECOND))

    for send, number, status in [
        (os.killpg, signal.SIGINT, 130),  # Ctrl-C
        (os.killpg, signal.SIGKILL, -9),
        (os.kill, signal.SIGTERM, 130),
        (os.kill, signal.SIGKILL, -9),  # leaves the worker an orphan
    ]:
        enough = steps_saved() + 7
        process = cli.start(*command, "name=broken", AIMD_FLOWS_CHECKPOINT_INTERVAL="0.1 s")
        wait_until(lambda enough=enough: steps_saved() >= enough)
        (worker,) = psutil.Process(process.pid).children()
        send(process.pid, number)
        assert process.wait(timeout=30) == status
        assert "Traceback" not in process.stderr.read()
        wait_until(lambda worker=worker: gone(worker), seconds=0 if status == 130 else 30)
        with Results(cli.home) as results:
            assert not results.rungs("broken", state="running")
        assert steps_saved() < 70

    # Two commands at once share what is left.
    together = [cli.start(*command, "name=broken") for _ in range(2)]
    assert [process.wait(timeout=120) for process in together] == [0, 0]
    for key in (FIRST, SECOND):
        assert stored_steps(cli, "broken", key) == list(range(1, 36))
    broken, unbroken = (folder(cli, name, SECOND).checkpoint() for name in ("broken", "unbroken"))
    assert np.allclose(broken.atoms.positions, unbroken.atoms.positions, rtol=0, atol=1e-8)


def test_lpad_and_rlaunch_see_and_run_the_rungs(cli, tmp_path, database, cheap):
    cli("submit", cli.write(cheap), "--set", "name=by-hand")
    launchpad = cli("database", "launchpad").stdout.rstrip("\n")
    assert Path(launchpad).stat().st_mode & 0o077 == 0

    def fireworks(script, *arguments):
        module = f"fireworks.scripts.{script}_run"
        code = f"from {module} import {script}; {script}()"
        command = [sys.executable, "-c", code, "-l", launchpad, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=120)

    assert "READY" in fireworks("lpad", "get_fws", "--name", f"by-hand/{FIRST}")
    fw_id = database.fireworks.find_one({"name": f"by-hand/{FIRST}"})["fw_id"]
    fireworks("rlaunch", "singleshot", "--fw_id", str(fw_id))
    assert [row["state"] for row in cli.json("query", "--campaign", "by-hand")] == [
        "completed",
        "waiting",
    ]
    # A rerun repeats no step, and a workflow lock left by a killed process is cleared.
    fireworks("lpad", "rerun_fws", "-i", str(fw_id))
    database.workflows.update_one(
        {"nodes": fw_id}, {"$set": {"locked": True, "lock_owner": "killed"}}
    )
    assert [row["state"] for row in cli.json("work", "by-hand")] == ["completed"] * 2
    assert stored_steps(cli, "by-hand", FIRST) == list(range(1, 11))


def test_a_failure_holds_up_only_its_descendants_and_is_retried(cli, cheap):
    command = ["run", cli.write(cheap), "--set", "name=failing", "--set", "replicas=2"]
    damaged = folder(cli, "failing", FIRST).path / "checkpoint.npz"
    damaged.parent.mkdir(parents=True)
    damaged.write_text("not a checkpoint")
    assert "checkpoint.npz is missing or damaged" in cli(*command, status=1).stderr
    states = [row["state"] for row in cli.json("query", "--campaign", "failing")]
    assert states == ["failed", "waiting", "completed", "completed"]
    damaged.unlink()
    rows = cli.json(*command)
    assert [(row["state"], row["error"]) for row in rows] == [("completed", None)] * 4
    assert rows[0]["temperature_K"] != rows[2]["temperature_K"]


def test_an_outside_server_is_one_setting(cli, program, database, cheap):
    uri = connect(Home(cli.home)).uri + "/elsewhere"
    rows = program.json("run", program.write(cheap), AIMD_FLOWS_MONGO_URI=uri)
    assert [row["state"] for row in rows] == ["completed"] * 2
    assert database.client.elsewhere.rungs.count_documents({"state": "completed"}) == 2
    assert not (program.home / "database").exists()
    assert not (program.home / "my_launchpad.yaml").exists()

    # The run folders are the record: an empty database is refilled with no step run again.
    assert program.json("run", program.write(cheap), AIMD_FLOWS_MONGO_URI=f"{uri}2") == rows
