"""Rows of rungs that version 0.1.0 stored, which lack the keys on models and settings."""

import shlex

import pytest
from ase.data import chemical_symbols

from aimd_flows import Results
from aimd_flows.analysis.liquid import analyse_frames
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.trajectory import load_trajectory
from aimd_flows.store.connection import open_store
from aimd_flows.structures.quartz import geo2_quartz
from aimd_flows.studies.ladder.results.provenance import INCLUDES_TS
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, csv_rows, rung_rows

pytest.importorskip("lammps", reason="needs the lammps extra")


@pytest.fixture(scope="module")
def results(released):
    with Results(released.home) as results:
        yield results


def test_every_rung_names_its_model_and_unlike_ones_are_told_apart(results):
    rows = results.rungs()
    models = {row["campaign"]: row["model"] for row in rows}
    assert models["run"].startswith("PySCF LDA, gth-szv, 30 Ry")
    assert models["search"].startswith("LAMMPS lj/cut")
    assert models["learning"].startswith("surrogate of PySCF")
    assert models["imported"].startswith("CPMD BLYP")
    assert results.differences(rows)[0].startswith("The models differ")
    assert results.differences(results.rungs("search")) == []


def test_a_surrogates_energy_is_marked_as_a_free_energy(results):
    own, learned = results.rungs("run")[0], results.rungs("learning")[-1]
    assert (own["energy_includes_TS"], learned["energy_includes_TS"]) == (False, True)
    assert INCLUDES_TS in learned["warnings"]
    assert any("E − TS" in sentence for sentence in results.differences([own, learned]))


def test_a_solid_has_no_diffusion_in_a_spreadsheet(results):
    rows = results.rungs("search")
    kinds = {
        (row["matter"], shown["diffusion_cm2_s"] is None)
        for row, shown in zip(rows, csv_rows(rows), strict=True)
        if row["matter"] and row["diffusion_cm2_s"] is not None
    }
    assert kinds == {("crystal", True), ("liquid", False)}


def test_each_element_of_a_compound_has_its_own_coordination(released):
    found = analyse_frames(load_trajectory([geo2_quartz(72)]), Options())[0].record()
    store, chosen = open_store(released.home), {"campaign": "imported"}
    compound = {"elements": ["Ge", "O"], "analysis": found}
    store.database.rungs.update_many(chosen, {"$set": compound})
    (row,) = rung_rows(store, store.rungs(chosen, ROW_FIELDS))
    store.database.client.close()
    assert row["coordination_by_element"] == {"Ge": 4, "O": 2}
    assert 1.8 < row["coordination_radius_A"] < 2.7  # between Ge-O and O-O
    assert {f"analysis.coordination_{x}" for x in chemical_symbols[1:]} <= set(ROW_FIELDS)


def test_the_advised_command_gives_the_advised_length(released, results):
    row = next(row for row in results.rungs("search") if row["too_short"])
    assert row["needed_production_ps"] > row["production_ps"]
    assert any(warning.endswith(row["advice"]) for warning in row["warnings"])
    program, *arguments = shlex.split(row["advice"].split("`")[1])
    assert program == "aimd-flows"
    released(*arguments)
    plan = results.provenance("search", row["rung"])["plan"]
    timestep_fs = results.spec("search")["dynamics"]["timestep_fs"]
    planned_ps = plan["production_steps"] * timestep_fs / 1000
    assert planned_ps == pytest.approx(row["needed_production_ps"], rel=0.1)
    assert "extend" not in results.rungs("imported")[0]["advice"]
