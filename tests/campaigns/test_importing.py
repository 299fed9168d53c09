"""Importing CPMD runs: what is stored of an unsound one, and what importing again must keep."""

import shlex
import shutil

import pytest

from aimd_flows.campaigns.cpmd.importing import Import, write_inputs
from aimd_flows.campaigns.earlier_editions import as_stored
from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.campaigns.rebuilding import rebuild
from aimd_flows.errors import InputError
from aimd_flows.spec.units import Duration
from aimd_flows.store.connection import open_store
from aimd_flows.store.home import write_json
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.rung_folder import RungFolder

SMALL_CARBON = ["structure.atoms=8", "engine.pseudopotentials=gth"]


@pytest.fixture(scope="module")
def shared_store(shared_program):
    return open_store(shared_program.home)


@pytest.fixture
def store(shared_store):
    yield shared_store
    for campaign in shared_store.campaigns():
        shared_store.remove_campaign(campaign["_id"])
    shutil.rmtree(shared_store.home.path / "campaigns", ignore_errors=True)


def imported(store, folder, equilibration=None):
    discarded = equilibration and Duration.parse(equilibration)
    name = Import(folder, None, None, discarded).into(store, lambda text: None)
    (rung,) = store.rungs({"campaign": name})
    return rung


def rebuilt(store, rung):
    store.remove_campaign(rung["campaign_id"])
    rebuild(store, None, rung["campaign_id"], lambda text: None)
    return store.rung(rung["_id"])


def test_an_unconverged_run_has_failed_even_after_a_rebuild(store, recorded):
    rung = imported(store, recorded("unconverged"))
    for found in (rung, rebuilt(store, rung)):
        assert found["state"] == "failed" and "DENSITY NOT CONVERGED" in found["error"]


def test_a_killed_run_is_interrupted_until_its_output_has_ended(store, recorded):
    output = recorded("bo-nvt") / "cpmd.out"
    whole = output.read_text()
    output.write_text(whole.partition("PROGRAM CPMD ENDED")[0])
    rung = imported(store, output.parent)
    assert rung["state"] == rebuilt(store, rung)["state"] == "interrupted"
    output.write_text(whole)
    assert imported(store, output.parent)["state"] == "completed"


def test_a_berendsen_run_has_no_heat_capacity(store, recorded):
    rung = imported(store, recorded("berendsen"))
    assert (rung["plan"]["ensemble"], rung["plan"]["point"]["temperature_K"]) == ("nvt", 1500)
    assert any(
        "heat capacity: the thermostat (Berendsen)" in x for x in rung["analysis"]["missing"]
    )
    assert not any("heat_capacity" in name for name in rung["analysis"])


def test_orbitals_as_hot_as_the_ions_are_warned_of(store, recorded):
    path = recorded("berendsen") / "ENERGIES"
    assert "fictitious" not in str(imported(store, path.parent)["summary"]["warnings"])
    first, *rest = path.read_text().splitlines(keepends=True)
    path.write_text("".join([first, *(f"{x[:10]}{0.04:12.8f}{x[22:]}" for x in rest)]))
    assert "fictitious kinetic energy is 1.1 eV" in str(imported(store, path.parent)["summary"])


def test_importing_again_keeps_all_else_in_the_folder(store, recorded):
    folder = recorded("bo-nvt")
    path = store.folder_of(imported(store, folder))
    (path / "evaluated" / "abc").mkdir(parents=True)
    mine = [path / "evaluated" / "abc" / "4.json", path / "notes.txt"]
    for file in mine:
        file.write_text("mine")
    options = store.rungs({})[0]["analysis"]["options"] | {"broadening_eV": 0.4}
    update_rung_file(path, options=options)
    rung = imported(store, folder, "4 steps")
    assert rung["plan"]["equilibration_steps"] == 4
    assert rung["analysis"]["options"] == read_rung_file(path)["options"] == options
    assert [file.read_text() for file in mine] == ["mine", "mine"]


@pytest.mark.parametrize(("gone", "kind"), [("*TRAJECTORY", "frames"), ("STRESS", "pressures")])
def test_a_folder_that_has_lost_files_does_not_replace_the_stored_run(store, recorded, gone, kind):
    folder = recorded("bo-nvt")
    rung = imported(store, folder)
    for path in folder.glob(gone):
        path.unlink()
    with pytest.raises(InputError, match=f"already holds 10 {kind}.*Nothing was changed"):
        imported(store, folder)
    assert store.rung(rung["_id"]) == rung
    assert len(list(RungFolder(store.folder_of(rung)).frames())) == 10


def test_a_kill_between_the_old_folder_and_the_new_loses_neither(store, recorded):
    folder = recorded("bo-nvt")
    path = store.folder_of(imported(store, folder))
    (path / "notes.txt").write_text("mine")
    path.with_name(f".{path.name}.new").mkdir()
    path.rename(path.with_name(f".{path.name}.old"))
    assert imported(store, folder, "4 steps")["frames"] == 10
    assert (path / "notes.txt").read_text() == "mine"
    assert not list(path.parent.glob(f".{path.name}.*"))


def test_inputs_leave_a_folder_of_a_like_name_alone(load, tmp_path):
    (tmp_path / ".job.new").mkdir()
    (tmp_path / ".job.new" / "notes.txt").write_text("mine")
    write_inputs(make_plan(load("engine={name: cpmd}")), tmp_path / "job")
    assert (tmp_path / ".job.new" / "notes.txt").read_text() == "mine"
    assert {path.name for path in tmp_path.iterdir()} == {".job.new", "campaign.yaml", "job"}


def advice_for(spec, folder):
    with pytest.raises(InputError) as refusal:
        write_inputs(make_plan(spec), folder)
    first, _, rest = str(refusal.value).partition("\n")
    return shlex.split(first.partition("Add --set ")[2])[0], rest


def test_the_advised_engine_keeps_a_metals_functional_and_smearing(tmp_path):
    advised, lost = advice_for(load_spec("carbon-6000K", ["structure.atoms=8"]), tmp_path / "job")
    spec = load_spec(
        "carbon-6000K",
        ["structure.atoms=8", "ladders=[{temperature: 6000 K, density: 2 g/cm3}]", advised],
    )
    write_inputs(make_plan(spec), tmp_path / "job")
    text = " ".join(next((tmp_path / "job").glob("*/*/start.inp")).read_text().split())
    assert "FUNCTIONAL BP " in text and "ELECTRON TEMPERATURE 6000 " in text
    assert "basis and cutoff" in lost


def test_the_advice_says_that_smearing_cannot_go_with_a_barostat(load, tmp_path):
    advised, lost = advice_for(load(), tmp_path / "job")
    engine = make_plan(load(advised)).spec.engine
    assert (engine["xc"], engine["method"]) == ("lda", "bo")
    assert "smearing cannot carry over" in lost


def test_carbons_electron_target_follows_its_cell_and_it_melts_first():
    spec = load_spec("carbon-6000K-cpmd", SMALL_CARBON)
    assert spec.engine["electron_target_Ha"] is None
    assert spec.dynamics.melt_steps * spec.dynamics.timestep_fs == pytest.approx(1000, rel=1e-3)
    fixed = make_plan(
        load_spec("carbon-6000K-cpmd", [*SMALL_CARBON, "engine.electron_target=0.25 a.u."])
    )
    assert any("electron_target is 125% of the kinetic energy" in x for x in fixed.warnings)


def test_a_carbon_campaign_from_the_earlier_file_still_resumes(store):
    assert as_stored("carbon-6000K-cpmd", SMALL_CARBON, store.home) == SMALL_CARBON
    then = [
        "engine.electron_target=0.25 a.u.",
        "dynamics={equilibration: 0.5 ps, production: 5 ps}",
    ]
    old = load_spec("carbon-6000K-cpmd", SMALL_CARBON + then)
    write_json(store.home.folder("campaigns", old.id) / "campaign.json", {"spec": old.model_dump()})
    overrides = as_stored("carbon-6000K-cpmd", SMALL_CARBON, store.home)
    assert load_spec("carbon-6000K-cpmd", overrides) == old
