"""One branched campaign, run once through the real command line, and then read in every way."""

import csv
import io
import json
import subprocess
import sys

import ase.io
import numpy as np
import pytest

from aimd_flows import Results
from aimd_flows.analysis.options import Options
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.connection import open_store
from aimd_flows.store.fencing import FencedStore
from aimd_flows.store.leases import leasing
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.structures import density_g_cm3
from aimd_flows.studies.ladder.pages.terminal import results_tables
from aimd_flows.studies.ladder.results import reanalysis
from aimd_flows.studies.ladder.results.analyses import save_while_running
from aimd_flows.studies.ladder.runs.concluding import conclude

NAME = "=tiny [bold]<b>/é 👩\u200d🔬"
KEYS = ["up_01_1500K_0GPa", "up_02_1500K_2GPa", "fixed_01_2000K_1.3gcm3", "free_01_2000K_1.3gcm3"]
MODEL = "PySCF LDA, gth-szv, 30 Ry, smearing at the ions' T"
BRANCHES = """\
  - {name: fixed, after: {ladder: up, pressure: 0 GPa}, temperature: 2000 K, density: 1.3 g/cm3}
  - {name: free, after: fixed, ensemble: nve}
"""


@pytest.fixture(scope="module")
def ran(shared_program, tiny):
    text = tiny.replace("tiny", f'"{NAME}"').replace("1 GPa", "0 GPa") + BRANCHES
    path = shared_program.write(text)
    shared_program.command = ("run", path, "--set", "dynamics.melt=3 steps")
    shared_program.rows = shared_program.json(*shared_program.command, "--workers", 2)
    return shared_program


@pytest.fixture(scope="module")
def results(ran):
    with Results(ran.home) as results:
        yield results


@pytest.fixture(scope="module")
def store(ran):
    store = open_store(ran.home)
    yield store
    store.database.client.close()


def stored(store, number):
    return store.rungs({"plan.key": KEYS[number]})[0]


def test_query_shows_every_rung_with_errors_and_a_warning(ran):
    rows = ran.json("query")
    assert rows == ran.rows
    assert [(row["rung"], row["state"], row["steps"]) for row in rows] == [
        (key, "completed", steps) for key, steps in zip(KEYS, [13, 10, 10, 10], strict=True)
    ]
    assert [row["target_pressure_GPa"] for row in rows] == [0, 2, None, None]
    for row in rows:
        assert row["too_short"]
        assert min(row["gap_eV"], row["gap_error_eV"], row["temperature_error_K"]) > 0
    assert (rows[2]["density_g_cm3"], rows[2]["density_error_g_cm3"]) == (pytest.approx(1.3), 0)
    for command in (["query", NAME], ["status", NAME]):
        printed = ran(*command).stdout
        assert NAME in printed
        assert "Too short for physics" in printed
        assert MODEL in printed
        assert "1 ps of production" in printed and "--time 1ps" in printed
    table = list(csv.DictReader(io.StringIO(ran("query", "--csv").stdout)))
    assert [float(line["gap_eV"]) for line in table] == [row["gap_eV"] for row in rows]
    assert table[0]["campaign"] == f"'{NAME}"


def test_the_averages_are_those_of_the_trajectory(ran):
    for row in ran.rows:
        frames = ase.io.read(ran.home / row["trajectory"], ":")
        assert [frame.info["time_fs"] for frame in frames] == list(range(1, row["steps"] + 1))
        production = frames[-8:]
        kT = np.array([2 * frame.get_kinetic_energy() / 9 for frame in production])
        volume = np.array([frame.get_volume() for frame in production])
        virial = np.array([-frame.get_stress()[:3].mean() for frame in production])
        pressure_GPa = (4 * kT / volume + virial).mean() / ase.units.GPa
        assert row["temperature_K"] == pytest.approx(kT.mean() / ase.units.kB, rel=1e-6)
        assert row["pressure_GPa"] == pytest.approx(pressure_GPa, abs=1e-5)
        assert row["density_g_cm3"] == pytest.approx(np.mean([*map(density_g_cm3, production)]))
        assert frames[0].get_forces().shape == (4, 3)


def test_each_rung_continues_from_its_parent(results):
    first = results.trajectory(NAME, KEYS[0])
    assert first[0].get_volume() == first[2].get_volume() != first[4].get_volume()  # the melt
    for parent, child in [(0, 1), (0, 2), (2, 3)]:
        before = results.trajectory(NAME, KEYS[parent])[-1]
        after = results.trajectory(NAME, KEYS[child])[0]
        moved = after.get_scaled_positions(wrap=False) - before.get_scaled_positions(wrap=False)
        expected = (before.get_velocities() + after.get_velocities()) / 2 * ase.units.fs
        assert np.abs(moved @ after.cell - expected).max() < 0.05 * np.abs(expected).max()


def test_filters(ran, results):
    def found(**filters):
        return [KEYS.index(row["rung"]) for row in results.rungs(**filters)]

    assert found(campaign=NAME, element="p", engine="pyscf", state="completed") == [0, 1, 2, 3]
    assert found(element="C") == found(engine={"$ne": ""}) == found(gap_eV=(99, None)) == []
    assert found(pressure_GPa=(0, 0)) == [0]
    assert found(temperature_K=(2000, 2000)) == [2]  # the NVE rung is found by its mean
    assert found(temperature_K=(ran.rows[3]["temperature_K"],) * 2) == [3]
    assert found(pressure_GPa=(ran.rows[2]["pressure_GPa"],) * 2) == [2]
    rows = ran.json("query", "--pressure", "19:21kbar", "--temperature", "1500", "--gap", "0:")
    assert [row["rung"] for row in rows] == [KEYS[1]]
    with pytest.raises(InputError, match="is empty"):
        found(gap_eV=(2, 1))
    with pytest.raises(InputError, match="give a range"):
        found(pressure_GPa="12")
    with pytest.raises(InputError, match="Did you mean"):
        found(campaign=NAME[1:])


def test_curves_and_provenance(ran, results):
    series, dos = results.series(NAME, KEYS[1]), results.dos(NAME, KEYS[1])
    assert np.array_equal(series["gap_eV"], results.series(NAME, KEYS[1], full=True)["gap_eV"])
    assert series["gap_eV"][2:].mean() == pytest.approx(ran.rows[1]["gap_eV"])
    assert [levels.step for levels in results.levels(NAME, KEYS[1])] == [4, 8]
    below = dos["energy_eV"] < 0
    electrons = np.trapezoid(dos["states_per_eV"][below], dos["energy_eV"][below])
    assert electrons == pytest.approx(20, abs=0.05)
    provenance = results.provenance(NAME, KEYS[1])
    assert provenance["plan"]["parent"] == KEYS[0]
    assert provenance["spec"]["engine"]["pseudo"] == "gth-pade"
    assert provenance["software"][0]["versions"]["ase"] == ase.__version__


def test_running_again_does_nothing_and_a_change_is_refused(ran):
    assert ran.json(*ran.command, "--memory", "3GB") == ran.rows
    refused = ran(*ran.command, "--set", "engine.cutoff=40 Ry", status=2)
    assert "engine.cutoff_Ry: was 30.0, now 40.0" in refused.stderr
    (campaign,) = ran.json("status")
    assert (campaign["state"], campaign["steps"], campaign["time_left_s"]) == ("completed", 43, 0)


def test_check_needs_no_database(program):
    plan = program.json("check", program.write(), "--set", "replicas=2")
    assert [rung["planned_steps"] for rung in plan["rungs"]] == [10] * 4
    assert min(plan["estimated_time_s"], plan["estimated_memory_GB"]) > 0
    assert not program.home.exists()


def test_bad_input_gives_one_line_and_status_2(program, closed_port):
    assert program("run", "phosphorus-quik", status=2).stderr.endswith("'phosphorus-quick'?\n")
    uri = f"mongodb://me:hunter2@127.0.0.1:{closed_port}"
    refused = program("query", "--json", status=2, AIMD_FLOWS_MONGO_URI=uri)
    (line,) = refused.stderr.splitlines()
    assert f"MongoDB at 127.0.0.1:{closed_port} cannot be reached" in line
    assert refused.stdout == ""


def test_doctor_and_workflows(ran):
    findings = {finding["check"]: finding["status"] for finding in ran.json("doctor")}
    assert findings["database"] == findings["engine pyscf"] == "ok"
    assert {"phosphorus-quick", "carbon-6000K"} <= {w["name"] for w in ran.json("workflows")}


def test_the_command_starts_without_heavy_imports():
    code = "import sys, aimd_flows.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "pymongo", "fireworks", "pyscf", "ase"} & set(loaded)


def test_a_missing_folder_is_not_read_as_an_empty_trajectory(ran, results):
    folder = (ran.home / ran.rows[0]["trajectory"]).parent
    aside = folder.rename(folder.with_name("aside"))
    try:
        with pytest.raises(InputError, match="saved 13 steps.*missing"):
            results.trajectory(NAME, KEYS[0])
    finally:
        aside.rename(folder)
    assert len(results.trajectory(NAME, KEYS[0])) == 13


# The tests below change the campaign, so they come last.


def test_rungs_that_were_analysed_differently_say_so(store, results):
    assert results.differences(results.rungs(NAME)) == []
    rung, said = stored(store, 1), []
    engine = reanalysis.engine_for(store, rung, {"xc": "pbe"}, said.append)
    other = MODEL.replace("LDA", "PBE")
    assert said == [f"The run used {MODEL}. The eigenvalues use {other}."]
    options = Options(broadening_eV=0.4, coordination=2.1)
    reanalysis.reanalyse(store, rung["_id"], options, 1, engine, said.append)

    rows = results.rungs(NAME)
    keys = "model", "levels_model", "broadening_eV", "level_frames", "coordination_rule"
    assert [rows[0][key] for key in keys] == [MODEL, MODEL, 0.1, 2, "first-minimum"]
    assert [rows[1][key] for key in keys] == [MODEL, other, 0.4, 1, "radius"]
    assert rows[0]["coordination_by_element"] == {"P": 3}
    printed = results_tables(rows)
    for words in (other, "0.4 eV", "within 2.1 Å"):
        assert f"{words} ({KEYS[1]})" in printed
    first, second = (results.dos(NAME, key) for key in KEYS[:2])
    assert np.array_equal(first["energy_eV"], second["energy_eV"])
    assert (second["model"], second["broadening_eV"], second["frames"]) == (other, 0.4, 1)
    assert len(first["warnings"]) == 2
    below = second["energy_eV"] < 0
    assert second["states_per_eV"][below].sum() * 0.025 == pytest.approx(20, abs=0.05)

    # An analysis from before the labels were stored gets them from the rung's folder.
    store.database.rungs.update_many({}, {"$unset": {"analysis.levels_model": ""}})
    assert results.rungs(NAME) == rows
    reanalysis.use_own_levels(store, rung)
    reanalysis.reanalyse(store, rung["_id"], Options())
    assert results.differences(results.rungs(NAME)) == []


def test_levels_computed_afterwards_yield_to_the_own_ones_of_a_longer_run(ran, store, results):
    rung = stored(store, 3)
    engine = reanalysis.engine_for(store, rung, {"xc": "pbe"})
    reanalysis.reanalyse(store, rung["_id"], Options(), 1, engine, print)
    latest = store.folder_of(rung) / "evaluated" / "latest.json"
    without_length = {k: v for k, v in json.loads(latest.read_text()).items() if k != "last_step"}

    def levels_now():
        found = results.analysis(NAME, KEYS[3])
        return found["levels_engine"], found["level_frames"], "has run on" in str(found["warnings"])

    def with_an_older_record():
        kept = latest.read_text()
        latest.write_text(json.dumps(without_length))
        reanalysis.reanalyse(store, rung["_id"], Options())
        latest.write_text(kept)
        return levels_now()

    assert levels_now() == with_an_older_record() == ("pyscf, pbe", 1, False)
    ran("extend", NAME, "--rung", KEYS[3], "--time", "6 steps")
    ran("work", NAME)
    assert levels_now() == with_an_older_record() == ("pyscf, lda", 4, True)


def test_an_analysis_begun_earlier_does_not_replace_the_final_one(store, monkeypatch):
    document = stored(store, 2)
    identifier, folder = document["_id"], RungFolder(store.folder_of(document))
    plan = CampaignSpec(**store.campaign(NAME)["spec"]), Rung(**document["plan"])

    def both():
        return store.rung(identifier)["analysis"], store.analysed_curves(identifier)

    reanalysis.reanalyse(store, identifier, Options())
    final, partial = both(), ({"steps": 5}, {"rdf": {}})
    with leasing(folder.path) as lease:
        worker = FencedStore(store, identifier, lease, state="running")
        assert save_while_running(store, store.rung(identifier), *partial)
        assert both() == partial
        running = store.rung(identifier)
        conclude(worker, *plan, folder)
        assert not save_while_running(store, running, *partial)
    assert both() == final

    analyse = reanalysis.analyse_rung

    def overtaken(*arguments):
        report = analyse(*arguments)
        with leasing(folder.path) as lease:
            conclude(FencedStore(store, identifier, lease, state="running"), *plan, folder)
        return report

    monkeypatch.setattr(reanalysis, "analyse_rung", overtaken)
    with pytest.raises(InputError, match="has run on meanwhile"):
        reanalysis.reanalyse(store, identifier, Options(broadening_eV=0.4))
    assert both() == final
