"""No command loses or harms what is stored: real folders, mongod and FireWorks, in one process."""

import errno
import json
import re
import shutil
import zipfile

import ase.io
import bson
import pytest
from ase.build import bulk

from aimd_flows.campaigns import revision_file
from aimd_flows.campaigns.archive import unpack_archive, write_archive
from aimd_flows.campaigns.plan import plan_file
from aimd_flows.campaigns.rebuilding import rebuild
from aimd_flows.campaigns.removing import remove
from aimd_flows.campaigns.revising import revise
from aimd_flows.campaigns.session import Session
from aimd_flows.campaigns.submit import submit
from aimd_flows.cli import maintenance
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution.worker import _launch_next
from aimd_flows.execution.workflow import remove_workflow
from aimd_flows.spec.units import Duration
from aimd_flows.store import home as home_module
from aimd_flows.store import migration
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.decisions import decisions
from aimd_flows.studies.ladder.results.transitions import being_extended
from aimd_flows.studies.ladder.runs.runner import run_rung

pytest.importorskip("lammps", reason="needs the lammps extra")
ARGON = """\
structure: {file: argon.xyz}
engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: "* * 0.0104 3.4", files: [notes.txt]}
dynamics: {timestep: 10 fs, equilibration: 0, production: 20 steps, frame_interval: 10 steps}
ladders: [{name: warm, temperature: [50 K]}]
"""
TEN_STEPS = Duration.parse("10 steps")


@pytest.fixture(scope="module")
def session(shared_program):
    ase.io.write(shared_program.folder / "argon.xyz", bulk("Ar", a=5.3, cubic=True).repeat(2))
    (shared_program.folder / "notes.txt").write_text("stands in for a potential\n")
    shared_program.write(ARGON)
    return Session(shared_program.home)


class Campaign:
    def __init__(self, session, name, file):
        self.session, self.store, self.name, self.file = session, session.store, name, file
        self.folder, self.said = session.home.campaign_folder(name), []

    def submit(self, *overrides):
        plan = plan_file(self.file, [f"name={self.name}", *overrides])
        submit(plan, self.store, self.session.launchpad, self.said.append)
        return self

    def work(self):
        self.session.resume(self.name)
        while _launch_next(self.store, self.session.launchpad, {self.name: self.store.home}):
            pass
        return self

    def revise(self, *overrides, retrying=False, **options):
        launchpad, say = self.session.launchpad, self.said.append
        return revise(self.store, launchpad, self.name, overrides, retrying, say=say, **options)

    def rebuild(self):
        return rebuild(self.store, self.session.launchpad, self.name, self.said.append)

    def forget(self):
        remove_workflow(self.session.launchpad, self.name)
        self.store.remove_campaign(self.name)

    def rungs(self, field=None):
        found = self.store.rungs({"campaign_id": self.name})
        return [rung[field] for rung in found] if field else found

    def path(self, name=""):
        return self.store.home.job_path(self.rungs()[0]["_id"]) / name

    def document(self):
        return self.store.database.campaigns.find_one({"_id": self.name})

    def archive(self):
        with (path := self.folder.parent / f".{self.name}.zip").open("wb") as file:
            write_archive(self.store, self.name, file)
        return path


@pytest.fixture
def campaign(session, shared_program, request):
    name = re.sub(r"\W", "-", request.node.name)[-60:].strip("-")
    return Campaign(session, name, str(shared_program.folder / "campaign.yaml"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def dump(store):
    database = store.database
    return {name: list(database[name].find()) for name in database.list_collection_names()}


def restore(store, saved):
    for name in store.database.list_collection_names():
        store.database[name].delete_many({})
        if saved.get(name):
            store.database[name].insert_many(saved[name])


def fail_once(monkeypatch, module, name, at_call=1):
    """As if the process were killed there."""
    real, calls = getattr(module, name), []

    def failing(*arguments, **options):
        calls.append(name)
        if len(calls) == at_call:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, failing)


def as_format_1(campaign, in_file, in_database):
    """With the engine's files inside the spec, and again for each of so many revisions."""
    spec = campaign.store.home.spec(campaign.name).model_dump()

    def revised(times):
        engines = [spec["engine"] | {"budget_s": 3600.0 * (n + 1)} for n in range(times + 1)]
        earlier = [{"engine": engine, "dynamics": spec["dynamics"]} for engine in engines[:-1]]
        return spec | {"engine": engines[-1], "earlier": earlier} if times else spec

    path = campaign.folder / "campaign.json"
    old = json.loads(path.read_text()) | {"schema": 1, "spec": revised(in_file)}
    path.write_text(json.dumps(old))
    shutil.rmtree(campaign.folder / "files")
    changes = {"$set": {"schema": 1, "spec": revised(in_database)}}
    campaign.store.database.campaigns.update_one({"_id": campaign.name}, changes)
    return spec


def test_a_campaign_too_large_for_its_document_is_repaired_and_never_grows_again(
    campaign, released_potentials
):
    campaign.file = str(released_potentials.with_name("phosphorus-llpt.yaml"))
    campaign.submit("structure.atoms=8", f"learn.potential={released_potentials / 'phosphorus'}")
    spec = as_format_1(campaign, in_file=3, in_database=2)
    assert (campaign.folder / "campaign.json").stat().st_size > 20e6

    Session(campaign.store.home.path)
    repaired = campaign.document()
    assert (repaired["schema"], repaired["spec"]["engine"]["budget_s"]) == (2, 4 * 3600)
    assert len(bson.encode(repaired)) < 100e3
    assert (campaign.folder / "campaign.json").stat().st_size < 200e3
    assert len(list((campaign.folder / "files").iterdir())) == 1
    files = campaign.store.spec_with_files(repaired)["engine"]["files"]
    assert files == spec["engine"]["files"]

    for hours in (5, 6, 7):
        campaign.revise(f"learn.budget={hours} h", retrying=True)
    assert campaign.document()["spec"]["engine"]["budget_s"] == 7 * 3600
    assert len(bson.encode(campaign.document())) == len(bson.encode(repaired))


def test_a_migration_that_is_killed_at_any_step_loses_nothing(campaign, monkeypatch):
    campaign.submit()
    for module, step in [(migration, "upgrade_campaign"), (Store, "replace_spec")]:
        spec = as_format_1(campaign, 0, 0)
        fail_once(monkeypatch, module, step)
        with pytest.raises(KeyboardInterrupt):
            migration.migrate(campaign.store)
        assert campaign.store.home.spec(campaign.name).model_dump() == spec
        assert campaign.store.spec_with_files(campaign.document()) == spec
        migration.migrate(campaign.store)
        assert "stands in" not in str(campaign.document())
    assert campaign.submit().work().rungs("state") == ["completed"]


def test_format_1_is_read_without_its_folder_and_from_an_archive(campaign, tmp_path):
    spec = as_format_1(campaign.submit(), 0, 0)
    archive = campaign.archive()
    campaign.folder.rename(tmp_path / "away")
    migration.migrate(campaign.store)
    assert campaign.store.spec_with_files(campaign.document()) == spec  # the only copy in reach
    campaign.forget()
    unpack_archive(campaign.store, archive, None)
    assert campaign.rebuild() == 0
    assert "stands in" not in str(campaign.document())
    assert campaign.store.home.spec(campaign.name).model_dump() == spec


def test_a_damaged_engine_file_is_named_and_run_mends_it(campaign):
    (stored,) = (campaign.submit().folder / "files").iterdir()
    stored.write_text("something else")
    with pytest.raises(RunError, match=f"{stored.name}.* missing or damaged"):
        campaign.archive()
    assert campaign.submit().work().rungs("state") == ["completed"]


def test_commands_in_a_copied_home_leave_the_original_alone(campaign, tmp_path):
    campaign.submit()
    original = Home(tmp_path / "original")
    shutil.move(campaign.folder, original.folder("campaigns"))
    before, here = contents(original.path), campaign.store.home.path

    def as_copied():
        recorded = {"$set": {"home": str(original.path)}}
        campaign.store.database.campaigns.update_one({"_id": campaign.name}, recorded)

    as_copied()
    with pytest.raises(InputError, match="are not found"):
        maintenance.extend(campaign.name, more="1 ps", home=here)
    as_copied()
    maintenance.remove(campaign.name, yes=True, home=here)
    assert contents(original.path) == before
    assert campaign.document() is None


def test_on_a_shared_server_only_workers_reach_into_another_home(campaign, tmp_path, monkeypatch):
    campaign.submit()
    other = Store(campaign.store.database, Home(tmp_path / "other"))
    run_rung(other, campaign.rungs()[0]["_id"], lambda: False)
    assert campaign.rungs("state") == ["completed"]
    before, launchpad = contents(campaign.folder), campaign.session.launchpad
    with pytest.raises(InputError, match="name that folder with --home"):
        revise(other, launchpad, campaign.name, [], False, TEN_STEPS)
    with pytest.raises(InputError, match="name that folder with --home"):
        remove(other, launchpad, campaign.name)

    copy = shutil.copytree(campaign.folder, other.home.campaign_folder(campaign.name))
    monkeypatch.setenv("AIMD_FLOWS_MONGO_URI", connect(campaign.store.home).uri)
    maintenance.remove(campaign.name, yes=True, home=other.home.path)
    assert not copy.exists()
    assert (contents(campaign.folder), campaign.rungs("state")) == (before, ["completed"])


def test_a_missing_checkpoint_never_empties_the_trajectory(campaign, tmp_path):
    campaign.submit().work().revise(more=TEN_STEPS)
    trajectory = campaign.path("trajectory.extxyz").read_bytes()
    campaign.path("checkpoint.npz").rename(tmp_path / "away")
    campaign.path("evaluated").mkdir()
    (rung,) = campaign.work().rungs()
    assert (rung["state"], rung["steps"]) == ("failed", 20)
    assert "checkpoint.npz is missing" in rung["error"]
    assert campaign.path("trajectory.extxyz").read_bytes() == trajectory

    # With the database lost as well, nothing tells this from a kill before the first checkpoint.
    campaign.forget()
    assert campaign.rebuild() == 1
    campaign.revise(retrying=True)
    (rung,) = campaign.work().rungs()
    assert (rung["state"], rung["steps"]) == ("completed", 30)
    assert "kept in set-aside.1" in " ".join(rung["summary"]["warnings"])
    assert campaign.path("set-aside.1/evaluated").is_dir()
    assert campaign.path("set-aside.1/trajectory.extxyz").read_bytes() == trajectory


def test_steps_beyond_a_restored_checkpoint_are_kept(campaign):
    old = campaign.submit().work().path("checkpoint.npz").read_bytes()
    campaign.revise(more=TEN_STEPS)
    series = campaign.work().path("series.csv").read_text()
    campaign.path("checkpoint.npz").write_bytes(old)
    campaign.revise(more=TEN_STEPS)
    assert RungFolder(campaign.work().path()).series()["step"].tolist() == [10, 20, 30, 40]
    assert campaign.path("set-aside.1/series.csv").read_text() == series


def test_a_cut_file_is_not_exported_and_a_deleted_rung_runs_anew(campaign):
    campaign.submit(
        "ladders.0={name: find, temperature: [20 K, 22 K, 24 K], search: {max_rungs: 2}}"
    )
    before, decided = campaign.work().rungs(), decisions(campaign.store, campaign_id=campaign.name)
    campaign.path("series.csv").write_text("step\n")
    with pytest.raises(RunError, match=r"series.csv is shorter.*delete the rung's folder"):
        campaign.archive()

    shutil.rmtree(campaign.path())
    assert campaign.rebuild() == 0
    assert "run the rung anew with `aimd-flows retry`" in campaign.said[-1]
    assert campaign.rungs("summary") == [rung["summary"] for rung in before]
    assert campaign.revise(retrying=True).lost == 1
    assert campaign.rungs("state") == ["waiting", "completed"]
    (kept,) = campaign.folder.glob("failed/*/documents.json")
    assert json.loads(kept.read_text())["rungs"][0]["steps"] == 20
    assert campaign.work().rungs("state") == ["completed"] * 2
    assert RungFolder(campaign.path()).last_commit().step == 20

    campaign.forget()
    campaign.rebuild()
    again = decisions(campaign.store, campaign_id=campaign.name)
    assert [x["reason"] for x in again] == [x["reason"] for x in decided]


def test_the_folder_wins_over_a_restored_database(campaign):
    backup = dump(campaign.submit().work().store)
    campaign.revise("ladders.0.temperature=[50 K, 60 K]", more=TEN_STEPS)
    expected = campaign.work().rungs("summary")
    assert campaign.rungs("steps") == [30, 20]
    for mend in (campaign.rebuild, campaign.work):
        restore(campaign.store, backup)
        mend()
        assert campaign.rungs("state") == ["completed"] * 2
        assert campaign.rungs("summary") == expected


def test_a_restored_folder_wins_only_when_asked_and_the_results_are_kept(campaign):
    old = (campaign.submit().folder / "campaign.json").read_text()
    campaign.revise("ladders.0.temperature=[50 K, 60 K]")
    (campaign.folder / "campaign.json").write_text(old)
    with pytest.raises(InputError, match="database rebuild"):
        campaign.work()
    assert (campaign.rebuild(), len(campaign.rungs())) == (0, 1)
    kept = json.loads((campaign.folder / "failed/database.1/documents.json").read_text())
    assert len(kept["rungs"]) == 2


def test_an_interrupted_extend_counts_once_for_every_rung(campaign, monkeypatch):
    campaign.submit("ladders.0.temperature=[50 K, 60 K, 70 K]")
    kills = [
        (revision_file, "write_json", 1),
        (revision_file, "write_campaign", 1),
        (revision_file, "update_rung_file", 3),
        (revision_file, "register", 1),
        (revision_file, "resume", 1),
    ]
    for times, kill in enumerate(kills, start=1):
        fail_once(monkeypatch, *kill)
        with pytest.raises(KeyboardInterrupt):
            campaign.revise(more=TEN_STEPS)
        assert len(set(campaign.rungs("planned_steps"))) == 1
        campaign.revise(more=TEN_STEPS)
        assert campaign.rungs("planned_steps") == [20 + 10 * times] * 3

    fail_once(monkeypatch, revision_file, "update_rung_file", 2)
    with pytest.raises(KeyboardInterrupt):
        campaign.revise(more=TEN_STEPS)
    Session(campaign.store.home.path)  # as any other command does
    assert campaign.rungs("planned_steps") == [80] * 3


def test_only_a_rung_that_had_completed_counts_as_being_extended(campaign):
    def extended():
        return [rung["plan"]["index"] for rung in being_extended(campaign.store, campaign.name)]

    campaign.submit().work().revise("ladders.0.temperature=[50 K, 60 K]", more=TEN_STEPS)
    rungs, own = campaign.store.database.rungs, {"campaign_id": campaign.name}
    rungs.update_many(own | {"analysis": None}, {"$set": {"analysis": {}}})  # as `analyze` does
    assert extended() == [1]
    rungs.update_many(own, {"$unset": {"extended": ""}})  # as before there was a mark
    assert extended() == [1]
    campaign.forget()
    campaign.rebuild()
    assert extended() == [1]
    assert campaign.work().rungs("extended") == [False, False]
    assert json.loads(campaign.path("rung.json").read_text())["extended"] is False


def test_an_archive_is_held_to_the_rules_of_a_campaign_file(campaign, tmp_path):
    with zipfile.ZipFile(campaign.submit().work().archive()) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    rung_file = f"{campaign.path().name}/rung.json"
    for member, keys, value, complaint in [
        ("campaign.json", ("spec", "engine", "pair_style"), "lj/cut ${x}", "engine.pair_style"),
        ("campaign.json", ("spec", "engine", "elements"), ["Ar\nclear"], "engine.elements"),
        ("campaign.json", ("spec", "engine", "name"), "other", "is not an engine"),
        ("campaign.json", ("spec", "ladders", 0, "name"), "../up", "ladders: a rung's key"),
        ("campaign.json", ("spec", "ladders", 0, "ensemble"), "nve\nclear", "is damaged"),
        ("campaign.json", ("spec", "replicas"), 10**9, "1 to 10000 rungs"),
        ("campaign.json", ("schema",), 3, "upgrade aimd-flows"),
        (rung_file, ("plan", "parent"), "../other", "rung.json: parent"),
        (rung_file, ("plan", "key"), "other", "is that of other"),
        (rung_file, ("plan", "revision"), 5, "no rung of this campaign"),
    ]:
        part = changed = json.loads(members[member])
        for key in keys[:-1]:
            part = part[key]
        part[keys[-1]] = value
        with zipfile.ZipFile(tmp_path / "changed.zip", "w") as archive:
            for name, content in (members | {member: json.dumps(changed)}).items():
                archive.writestr(name, content)
        with pytest.raises(InputError, match=complaint):
            unpack_archive(campaign.store, tmp_path / "changed.zip", "changed")
    assert "changed" not in campaign.store.home.campaign_ids()


def test_a_full_disk_is_named_and_remove_frees_it(campaign, monkeypatch):
    """Here the server cannot start until the campaign's files are gone."""
    campaign.submit()
    real = home_module.Home.folder

    def folder(home, *parts, **options):
        if parts == ("database",) and campaign.folder.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(home, *parts, **options)

    monkeypatch.setattr(home_module.Home, "folder", folder)
    with pytest.raises(RunError, match=r"The disk that holds .* is full.*aimd-flows remove"):
        Session(campaign.store.home.path)
    maintenance.remove(campaign.name, yes=True, home=campaign.store.home.path)
    assert (campaign.folder.exists(), campaign.document()) == (False, None)


def test_a_rebuild_follows_a_folder_that_is_put_back_after_its_rung_ran_anew(campaign, tmp_path):
    campaign.submit("ladders.0.temperature=[50 K, 60 K]").work()
    parent, child = campaign.rungs()
    folder = campaign.store.home.job_path(child["_id"])
    campaign.revise(more=TEN_STEPS, only=parent["plan"]["key"])  # which gives it another start
    shutil.move(folder, tmp_path / "backup")
    campaign.revise(retrying=True)
    anew = campaign.work().rungs()[1]
    assert anew["steps"] == child["steps"] and anew["summary"] != child["summary"]
    shutil.rmtree(folder)
    shutil.move(tmp_path / "backup", folder)
    campaign.rebuild()
    assert campaign.rungs()[1]["summary"] == child["summary"]


def test_runs_without_their_campaign_json_are_not_adopted(campaign):
    campaign.submit().work().forget()
    (campaign.folder / "campaign.json").unlink()
    before = contents(campaign.folder)
    with pytest.raises(InputError, match="holds earlier runs"):
        campaign.submit("engine.pair_coeff='* * 0.0204 3.4'")
    assert contents(campaign.folder) == before


def test_a_rung_can_be_extended_though_another_was_deleted(campaign):
    campaign.submit("ladders.0.temperature=[50 K, 60 K]").work()
    shutil.rmtree(campaign.path())
    with pytest.raises(InputError, match="is missing"):
        campaign.revise(more=TEN_STEPS)
    campaign.revise(more=TEN_STEPS, only=campaign.rungs("plan")[1]["key"])
    assert campaign.rungs("planned_steps") == [20, 30]
