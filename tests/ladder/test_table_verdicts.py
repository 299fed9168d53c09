"""From a table's text to the words that a user reads."""

import json

import pytest

from aimd_flows.studies.ladder.diagram.phase_diagram import phase_diagram
from aimd_flows.studies.ladder.lines.table import lines_in
from aimd_flows.studies.ladder.pages.transitions import diagram_text
from aimd_flows.studies.ladder.tables import read_table

HEADER = "temperature_K,pressure_GPa,density_g_cm3,ensemble"


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "t.csv").write_text("\n".join(lines))
        said = []
        return read_table(tmp_path / "t.csv", said.append), " ".join(said)

    return read


def test_an_outlier_with_no_error_bar_is_left_out_of_a_diagram(read):
    rows = (f"1500,{P},{1.2 + 0.01 * P + 0.3 * (P == 6):.3f},npt" for P in range(1, 15))
    diagram = phase_diagram(lines_in(read(HEADER, *rows)[0]))
    (outlier,) = json.loads(json.dumps(diagram["left_out"], allow_nan=False))
    assert (outlier["from"], outlier["density_error_g_cm3"]) == ("line 7", None)
    assert "line 7, 1.56" in diagram_text({"theory": None} | diagram)


def test_a_column_of_lattices_names_crystals_but_lattice_constants_do_not(read):
    rows = ("300,1,8.0,npt,FCC", "300,2,8.1,npt,bcc", "300,3,8.2,npt,3.61", "300,4,8.3,npt,")
    entries, said = read(f"{HEADER},lattice", *rows)
    phases = [(entry.state.matter, entry.state.lattice) for entry in entries]
    assert phases == [("crystal", "fcc"), ("crystal", "bcc"), (None, None), (None, None)]
    assert "not used in line 4." in said


@pytest.mark.parametrize(("power", "matter"), [("-5", "solid"), ("5", None)])
def test_a_diffusion_multiplied_by_a_power_of_ten_makes_no_liquid_of_a_solid(read, power, matter):
    (entry,), said = read(f"{HEADER},D (10^{power} cm2/s)", "300,1,8.0,npt,0.001")
    assert entry.state.matter == matter
    assert ("If its unit is 1e-5" in said) is (matter is None)
