"""Stopping, extending, retrying, moving and removing real campaigns."""

import json
import shutil
import zipfile

import ase.io
import pytest
from ase.build import bulk
from fireworks import FWorker

from aimd_flows import Results
from aimd_flows.campaigns.archive import unpack_archive
from aimd_flows.errors import InputError
from aimd_flows.execution.launchpad import open_launchpad
from aimd_flows.execution.recovery import MOST_TRIES, WORKER_NAME, recover
from aimd_flows.spec.revision import longer_by, replanned, revised
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.store.connection import connect, open_store
from aimd_flows.store.home import Home
from aimd_flows.studies.ladder.pages.methods import methods_paragraph

pytest.importorskip("lammps", reason="needs the lammps extra")
ARGON = """\
name: argon
structure: {file: argon.xyz}
engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: "* * 0.0104 3.4"}
dynamics: {timestep: 10 fs, equilibration: 1 ps, production: 4 ps}
ladders:
  - {name: warm, temperature: [50 K, 60 K]}
  - {name: find, temperature: [20 K, 22 K, 24 K, 26 K], search: {max_rungs: 2}}
"""
ONE_LADDER = ARGON.partition("  - {name: find")[0]


@pytest.fixture(scope="module")
def cli(shared_program):
    atoms = bulk("Ar", a=5.3, cubic=True).repeat(2)
    ase.io.write(shared_program.folder / "argon.xyz", atoms)
    return shared_program


def rows_of(cli, name):
    with Results(cli.home) as results:
        return results.rungs(name)


def series_file(cli, row):
    return (cli.home / row["trajectory"]).with_name("series.csv")


@pytest.fixture(scope="module")
def extended(cli, work_here):
    """The rows before and after, and the first rung's series before."""
    cli("submit", cli.write(ARGON))
    before = work_here(cli.home, "argon")
    series = series_file(cli, before[0]).read_text()
    edited = ARGON.replace("60 K]", "60 K, 70 K]").replace("max_rungs: 2", "max_rungs: 3")
    assert "exists with other settings" in cli("run", cli.write(edited), status=2).stderr
    assert "1 rung(s) added, 1 search(es) reopened" in cli("extend", "campaign.yaml").stderr
    cli("extend", "argon", "--time", "2 ps", "--rung", before[0]["rung"])
    evidence = [text for x in cli.json("transitions", "argon") for text in x["evidence"]]
    assert f"It lacks what is being run longer: {before[0]['rung']}." in evidence
    return before, cli.json("run", "campaign.yaml"), series


def test_extending_keeps_every_step_and_adds_what_was_asked(cli, extended):
    before, after, series = extended
    assert [(row["ladder"], row["steps"]) for row in after] == [
        *(("warm", steps) for steps in (700, 500, 500)),
        *[("find", 500)] * 3,
    ]
    assert after[0]["production_ps"] == 6
    assert series_file(cli, after[0]).read_text().startswith(series)
    assert after[1] == before[1]


def test_the_methods_tell_what_ran_and_not_what_was_last_set(cli, extended):
    store = open_store(cli.home)
    campaign, rungs = store.campaign("argon"), store.rungs({"campaign": "argon"})
    campaign["spec"]["ladders"][0]["equilibration_steps"] = 900
    text = methods_paragraph(campaign, rungs)
    assert "1 ps of equilibration and 4 to 6 ps of production" in text
    assert "20 to 24 K, in 3 run" in text


def test_added_time_outlasts_a_change_of_timestep(load):
    old = load()
    new = revised(old, load("dynamics.timestep=0.5 fs", "dynamics.production=8 fs"), retrying=True)
    assert replanned(old, new, longer_by(plan_rungs(old)[0], 100)).production_steps == 16 + 200


def test_an_archive_and_a_moved_home_give_the_same_results(cli, extended, program):
    rows, decisions = extended[1], cli.json("decisions", "argon")
    archive = cli.folder / cli("export", "--campaign", "argon", "--archive").stdout.strip()
    assert program.json("import", archive) == rows
    assert "Give a new --name" in program("import", archive, status=2).stderr

    program("database", "stop")
    shutil.rmtree(program.home / "database")
    moved = program.home.rename(program.folder / "moved home")
    program.home, program.environment["AIMD_FLOWS_HOME"] = moved, str(moved)
    program("database", "rebuild")
    assert program.json("query") == rows
    assert program.json("decisions", "argon") == decisions
    program("extend", "argon", "--set", "dynamics.production=5 ps")
    assert [row["steps"] for row in program.json("work")] == [700, *[600] * 5]


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"campaign.json": '{"schema": 2}'}, "upgrade aimd-flows"),
        ({"campaign.json": "{}", "../outside": ""}, "no file of a campaign"),
        ({"notes.txt": ""}, "is not from"),
    ],
)
def test_a_bad_archive_leaves_nothing_behind(cli, members, complaint):
    with zipfile.ZipFile(path := cli.folder / "bad.zip", "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    before = set(cli.home.glob("campaigns/*"))
    with pytest.raises(InputError, match=complaint):
        unpack_archive(open_store(cli.home), path, None)
    assert set(cli.home.glob("campaigns/*")) == before


def test_a_retry_with_a_shorter_step_changes_only_what_had_not_run(cli, work_here):
    text = ONE_LADDER.replace("argon\n", "hot\n", 1).replace("60 K]", "1e7 K]")
    assert "did not complete" in cli("run", cli.write(text, "hot.yaml"), status=1).stderr
    done, failed = rows_of(cli, "hot")
    assert (done["state"], failed["state"]) == ("completed", "failed")
    assert "Use `retry`" in cli("extend", "hot", "--set", "dynamics.timestep=1fs", status=2).stderr
    changes = "dynamics={timestep: 0.1 fs, equilibration: 10 fs, production: 40 fs}"
    assert "1 failed rung(s) set aside" in cli("retry", "hot", "--set", changes).stderr
    same, retried = work_here(cli.home, "hot")
    assert same == done
    assert retried["production_ps"] == pytest.approx(0.04)
    assert "timestep_fs: was 10.0, now 0.1" in " ".join(retried["warnings"])
    kept = json.loads(next(cli.home.glob("campaigns/hot/failed/*/rung.json")).read_text())
    assert kept["error"] == failed["error"]
    assert cli.json("analyze", "--campaign", "hot")[0]["frame_interval_fs"] == 1000


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("engine.xc=pbe", "engine.xc: was"),
        ("seed=2", "cannot change"),
        ("ladders.0.pressure=[1 GPa, 1.5 GPa, 2 GPa]", "must begin with the 2 state points"),
        ("ladders.0.name=other", "has gone"),
    ],
)
def test_what_would_falsify_finished_rungs_is_refused(load, change, complaint):
    with pytest.raises(InputError, match=complaint):
        revised(load(), load(change), retrying=True)


def test_an_engine_key_that_is_not_known_to_be_harmless_cannot_change(load):
    old = load()
    new = old.model_copy(update={"engine": old.engine | {"kpts": [2, 2, 2]}})
    with pytest.raises(InputError, match=r"cannot change: engine\.kpts"):
        revised(old, new, retrying=True)


def test_stop_wall_time_and_remove(cli, wait_until):
    text = ONE_LADDER.replace("argon\n", "endless\n", 1).replace("4 ps}", "1000 ns}")
    running = cli.start("run", cli.write(text, "endless.yaml"))
    store = open_store(cli.home)
    wait_until(lambda: store.rungs({"campaign": "endless", "live.step": {"$gt": 200}}))
    assert "is running" in cli("remove", "endless", "--yes", status=2).stderr
    cli("stop", "endless")
    assert running.wait(timeout=60) == 1
    assert "endless was stopped" in running.stderr.read()
    (stopped, _), (status,) = rows_of(cli, "endless"), cli.json("status", "endless")
    assert (status["state"], stopped["state"]) == ("stopped", "interrupted")
    assert stopped["steps"] > 200  # no checkpoint was due, so this is the one made for the stop

    assert "handed back" in cli("work", "endless", "--wall-time", "12 s").stderr
    assert rows_of(cli, "endless")[0]["steps"] > stopped["steps"]
    assert (
        store.database.fireworks.find_one({"name": f"endless/{stopped['rung']}"})["state"]
        == "READY"
    )

    assert "nothing was removed" in cli("remove", "endless", status=2).stderr
    cli("remove", "endless", "--yes")
    assert not [path for path in cli.home.glob("campaigns/*") if "endless" in path.name]
    for name in store.database.list_collection_names():
        assert "endless" not in str(list(store.database[name].find())), name


def test_a_rung_that_always_loses_its_worker_is_given_up(cli):
    cli("submit", cli.write(ONE_LADDER.replace("argon\n", "deadly\n", 1), "deadly.yaml"))
    store, launchpad = open_store(cli.home), open_launchpad(connect(Home(cli.home)))
    worker, launches = FWorker(WORKER_NAME, query={"name": {"$regex": "^deadly/"}}), 0
    while launchpad.checkout_fw(worker, str(cli.folder))[0]:  # and is never heard of again
        launches += 1
        assert launches <= MOST_TRIES
        recover(store, launchpad, {"deadly": store.home})
    first, second = rows_of(cli, "deadly")
    assert (launches, first["state"], second["state"]) == (MOST_TRIES, "failed", "waiting")
    assert "Given up after 8 tries" in first["error"]
