import csv
import io
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.analysis.snapshot import MOST_ATOMS_SHOWN, snapshot
from aimd_flows.structures import p4_liquid
from aimd_flows.studies.ladder.diagram.phase_diagram import phase_diagram
from aimd_flows.studies.ladder.figures import phases
from aimd_flows.studies.ladder.figures.along import along_ladders
from aimd_flows.studies.ladder.figures.axes import AXES
from aimd_flows.studies.ladder.lines.table import lines_in
from aimd_flows.studies.ladder.pages.methods import methods_paragraph
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.studies.ladder.tables import read_table
from aimd_flows.studies.ladder.verdicts.classify import verdict_records
from aimd_flows.views.figures.drawing import rendered
from aimd_flows.views.figures.model import Axis, Figure, Panel, Trace
from aimd_flows.views.studies import _add_transitions

TABLE = Path(__file__).parents[1] / "data" / "phosphorus-densities.csv"


@pytest.fixture(scope="module")
def study():
    lines = lines_in(read_table(TABLE, print))
    return Findings(lines, verdict_records(lines, {}), phase_diagram(lines))


def test_an_equation_of_state_has_both_legs_and_the_bracket(study):
    figure = next(along_ladders(study, {}, ["P"]))
    rows = list(csv.DictReader(io.StringIO(figure.csv())))

    def points(series):
        own = (row for row in rows if row["series"] == series)
        return [(float(row["pressure_GPa"]), float(row["density_g_cm3"])) for row in own]

    assert points("2500 K, up") == [(0.5, 0.86), (1, 1.11), (1.5, 1.28), (2, 1.43), (2, 1.88)]
    assert points("2500 K, down")[-3:] == [(1.5, 1.66), (1, 1.28), (0.5, 0.81)]
    assert set(points("2500 K, published")) == {*points("2500 K, up"), *points("2500 K, down")}
    (span,) = (span for span in figure.spans if "2500 K" in span.label)
    assert 1.5 <= span.start <= span.end == 2
    assert "published" not in next(along_ladders(study, {}, ["As"])).csv()


def test_the_phase_diagram_of_the_published_table_meets_the_published_limits(study):
    figure = phases.phase_diagram(study, ["P"])
    places = {x.label: set(zip(x.x, x.y, strict=True)) for x in figure.panels[0].traces}
    ours = places["first-order: stability limit"]
    assert len(ours) == 3 and ours < places["published limit of stability"]
    assert {"critical point", "experiment"} <= places.keys()
    figure.panels[0].traces[0].label = r"_$\no such command$"
    assert rendered(figure, ["pdf"])["pdf"].startswith(b"%PDF")


def test_a_snapshot_keeps_molecules_whole_across_the_faces():
    atoms = p4_liquid(64, 1.56, "fcc", np.random.default_rng(0))
    atoms.positions += 1.7
    found = snapshot(atoms, {})
    assert (set(found["molecule"]), set(found["coordination"])) == ({"P4"}, {3})
    places = np.array(found["positions_A"])
    ends = places[found["bond_atoms"]] + found["bond_vectors_A"]
    assert np.linalg.norm(ends[:, None] - places, axis=-1).min(axis=1).max() < 0.03


def test_a_large_snapshot_is_cut_after_its_bonds_are_counted():
    found = snapshot(bulk("C", cubic=True).repeat(6), {})
    assert found["coordination"] == [4] * MOST_ATOMS_SHOWN
    assert set(found["molecule"]) == {"larger cluster"}


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        (
            ["engine={name: cpmd, method: cp, cutoff: 25 Ry}", "dynamics.timestep=5 a.u."],
            ["Car-Parrinello", "25 Ry", "1000 a.u.", "0.1209 fs", "basis of 35 Ry"],
        ),
        (
            ["engine.electronic_temperature=300 K", "ladders.0.pressure=[1 GPa, 2 GPa, 3 GPa]"]
            + ["ladders.0.search=true"],
            ["Fermi-Dirac distribution at 300 K", "and 1 to 3 GPa", "to 0.25 GPa", "reverse sweep"],
        ),
        (
            ["ladders=[{ensemble: nve, density: 1 g/cm3, temperature: [60 K, 200 K, 100 K]}]"],
            ["in turn 60, 200 and 100 K", "at 1 g/cm³", "during the equilibration alone"],
        ),
        (
            ["engine={name: lammps, potential: lcbop}", "structure.builder=carbon-liquid"],
            ["classical", "LCBOP", "4 atoms of C"],
        ),
    ],
)
def test_the_methods_follow_the_settings(load, changes, phrases):
    text = methods_paragraph({"spec": load(*changes).model_dump()}, [])
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_band_stops_at_zero_and_a_bracket_is_drawn_from_end_to_end():
    trace = Trace("a", [7.0, 8.0], [0.1, 2.0], [0.3, 0.3], [0.1, 0.1], x_range=[(6.8, 7.0), None])
    assert trace.bars("y", never_negative=True) == [[0.1, 0.3], [0.3, 0.3]]
    assert np.array(trace.bars("x")) == pytest.approx(np.array([[0.2, 0.1], [0, 0.1]]))
    figure = Figure("f", "F", "", AXES["pressure"], [Panel(AXES["gap"], [trace])])
    first, second = csv.DictReader(io.StringIO(figure.csv()))
    assert (first["pressure_low_GPa"], first["pressure_high_GPa"]) == ("6.8", "7.0")
    assert second["pressure_low_GPa"] == ""


def test_the_rounding_noise_of_a_constant_is_not_magnified():
    panel = Panel(AXES["density"], [Trace("a", [1, 2], [2.0, 2.0 + 1e-15])])
    assert panel.limits == [1.5, 2.5]


def test_a_line_of_coexistence_gets_the_limits_of_ladders_on_the_same_model(study):
    def limits(model):
        axes = Axis("temperature", "K"), Axis("pressure", "GPa")
        line = Panel(axes[1], [Trace("Coexistence", [2000], [1.0])])
        figure = Figure("line", "", "", axes[0], [line], made_with={"model": model})
        _add_transitions(figure, phases.stability_limits(study, ["BLYP"]))
        return {point for x in line.traces[1:] for point in zip(x.x, x.y, strict=True)}

    assert {(2500, 2.0), (2700, 1.5)} <= limits("BLYP") and not limits("PBE")
