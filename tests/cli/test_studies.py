"""The commands, on a campaign that has studies and no ladder."""

import csv
import io
import shutil
from pathlib import Path

import pytest

from aimd_flows import Campaign, Results
from aimd_flows.campaigns.stopping import stop_server
from aimd_flows.campaigns.study_records import flat_rows
from aimd_flows.errors import InputError
from aimd_flows.store.connection import open_store
from aimd_flows.store.home import Home
from aimd_flows.store.leases import leasing

TOYS = Path(__file__).parents[1] / "studies" / "toys"
SPRING = """\
name: spring
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.6 A}
engine: {name: ase, calculator: ase.calculators.emt.EMT, seconds_per_step: 0.01}
studies:
  - {kind: spring, temperatures: [1]}
  - {kind: period, from: spring}
"""


@pytest.fixture(scope="module")
def cli(shared_program):
    """Whatever it prints is searched for the word that only ladders should bring up."""

    def run(*arguments, **options):
        ended = shared_program(*arguments, **options)
        assert "rung" not in ended.stdout + ended.stderr
        return ended

    paths = [str(TOYS), *filter(None, [shared_program.environment.get("PYTHONPATH")])]
    shared_program.environment["PYTHONPATH"] = ":".join(paths)
    run.printed = run("run", shared_program.write(SPRING)).stdout
    return run


@pytest.fixture
def campaign(cli, shared_program, monkeypatch):
    monkeypatch.syspath_prepend(TOYS)
    return Campaign.stored("spring", home=shared_program.home)


def test_results_are_printed_as_text_json_and_csv(cli, shared_program):
    spring, period = shared_program.json("results", "spring")
    assert [(x["kind"], x["state"]) for x in (spring, period, *spring["parts"])] == [
        (kind, "completed") for kind in ("spring", "period", "spring-fit")
    ]
    assert period["period"] == pytest.approx(4.442883)  # 2π/√2
    assert "4.44288" in cli.printed and cli.printed in cli("status", "spring").stdout
    assert cli("results", "spring").stdout == cli.printed
    rows = list(csv.DictReader(io.StringIO(cli("results", "spring", "--csv").stdout)))
    assert [row["name"] for row in rows] == ["spring", "spring.fit", "period"]
    assert float(rows[0]["compliance_error"]) == spring["compliance_error"]


def test_a_csv_has_a_row_for_each_point_and_a_column_for_each_number():
    points = [{"pressure_GPa": x, "elastic_GPa": [[1, 2], [3, x]]} for x in (0, 5)]
    study = {"kind": "k", "name": "n", "warnings": ["a", "b"], "points": points, "best": {"x": 1}}
    _, second = flat_rows([study])
    assert second == {"kind": "k", "name": "n", "warnings": ["a", "b"], "best.x": 1} | {
        "pressure_GPa": 5,
        **{"elastic_GPa.1.1": 1, "elastic_GPa.1.2": 2, "elastic_GPa.2.1": 3, "elastic_GPa.2.2": 5},
    }


def test_a_point_with_two_phases_is_found_by_the_density_and_gap_of_one(campaign, shared_program):
    point = {"temperature_K": 1800, "densities_g_cm3": [1.2, 1.9], "gaps_eV": [1.4, 0.1]}
    point["gaps_error_eV"] = [0.21, 0.012]
    store = open_store(shared_program.home)
    with store.database.client, campaign.results() as results:
        store.database.studies.update_one({"name": "period"}, {"$set": {"values.points": [point]}})
        printed = shared_program("points", "--gap=>1", "--temperature=1800").stdout
        counts = [len(results.points(gap_eV=(1, 2), density_g_cm3=x)) for x in ((1, 1.5), (1.5, 2))]
        store.database.studies.update_one({"name": "period"}, {"$unset": {"values.points": 1}})
    assert counts == [1, 0] and "1.40 ± 0.21" in printed and "0.100 ± 0.012" in printed


def test_check_lists_each_study_and_what_is_not_installed(campaign, tmp_path, monkeypatch):
    checked = campaign.check()
    assert [(x["name"], x["from"], x["atoms"]) for x in checked["studies"]] == [
        ("spring", None, 4),
        ("period", "spring", 4),
    ]
    assert "EMT" in str(checked) and "2 studies" in str(checked) and "rung" not in str(checked)
    assert checked["estimated_memory_GB"] > 0 and checked["missing_engines"] == {}

    monkeypatch.setenv("AIMD_FLOWS_CPMD", str(tmp_path / "absent"))
    structure, study = {"builder": "p4-liquid", "atoms": 64}, {"kind": "spring", "engine": "cpmd"}
    on_cpmd = Campaign("dft", structure=structure, studies=[study], home=tmp_path)
    assert list(on_cpmd.check(memory="64 GB")["missing_engines"]) == ["cpmd"]
    with pytest.raises(InputError, match="AIMD_FLOWS_CPMD"):
        on_cpmd.run(memory="64 GB")
    with pytest.raises(InputError, match="memory: 64 atoms"):
        Campaign("dft", structure=structure, studies=["spring"]).check(memory="10 MB")


def test_what_is_only_for_ladders_says_so(cli, campaign, tmp_path):
    with campaign.results() as results:
        readers = results.transitions, results.decisions, results.phase_diagram
        for read in (*readers, lambda name: results.series(name, "x")):
            with pytest.raises(InputError, match="for ladders, and spring has none"):
                read("spring")
    with pytest.raises(InputError, match="for ladders, and spring has none"):
        campaign.analyze()
    with pytest.raises(InputError, match="lengthens ladders, and spring has none"):
        campaign.extend(time="1 ps")
    with pytest.raises(InputError, match="can run only ladders"):
        campaign.cpmd_inputs(tmp_path / "inputs")
    assert "spring has none" in cli("query", "spring").stderr
    assert "it has none" in cli("export", "--campaign=spring", "--trajectory", status=2).stderr


def test_a_running_job_keeps_its_campaign_and_its_server(campaign, shared_program):
    store = open_store(shared_program.home)
    identifier = store.jobs({"state": "completed"}, [])[0]["_id"]
    with store.database.client, leasing(store.home.job_path(identifier)):
        store.update_job(identifier, state="running")
        with pytest.raises(InputError, match="spring is running on it"):
            stop_server(Home(shared_program.home))
        with pytest.raises(InputError, match="is running"):
            campaign.remove()
        store.update_job(identifier, state="completed")


# The tests below change the campaign, so they come last.


def test_extending_failing_retrying_rebuilding_and_removing(cli, shared_program):
    def studies():
        with Results(shared_program.home) as results:
            return results.studies("spring")

    before = studies()
    changes = ["studies.0.target_error=7 %", "studies.2={kind: spring, temperatures: [-1]}"]
    said = cli("extend", "spring", *(f"--set={change}" for change in changes)).stderr
    assert "study spring2 added, study spring changed, 2 job(s) queued" in said
    failed = cli("work", "spring", status=1)
    assert "Unfinished studies: spring2" in failed.stderr and "nonnegative input" in failed.stderr
    assert "spring2 (spring): failed" in failed.stdout
    longer, _, broken = studies()
    assert longer["blocks"] > before[0]["blocks"] and "nonnegative input" in broken["error"]
    assert longer["compliance_error"] <= 0.07 * longer["compliance"]

    assert "1 failed job(s) to try again" in cli("retry", "spring").stderr
    cli("retry", "spring", "--set", "studies.2.temperatures=[2]")
    after = shared_program.json("work")
    assert [study["state"] for study in after] == ["completed"] * 3

    cli("database", "stop")
    shutil.rmtree(shared_program.home / "database")
    cli("database", "rebuild")
    assert studies() == after
    assert "the study spring2" in cli("remove", "spring", "--yes").stderr
    assert not list(shared_program.home.glob("campaigns/*spring*"))
