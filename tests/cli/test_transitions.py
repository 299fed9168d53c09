import random
from pathlib import Path

import pytest

from aimd_flows.errors import InputError
from aimd_flows.studies.ladder.tables import read_table

PUBLISHED = Path(__file__).parents[1] / "data" / "phosphorus-densities.csv"
HEADER = "temperature_K,pressure_GPa,density_g_cm3,ensemble"


@pytest.mark.parametrize("bare", [False, True])
def test_the_published_phosphorus_densities(program, bare):
    header, *rows = (x for x in PUBLISHED.read_text().splitlines() if not x.startswith("#"))
    if bare:  # no errors, no directions and no order
        header, rows = HEADER, [",".join([*row.split(",")[:3], "NPT"]) for row in rows]
        rows.append("2700,2.0,1.42,NPT")
        random.Random(0).shuffle(rows)
    table = program.write("\n".join([header, *rows]), "p.csv")
    found = program.json("transitions", "--table", table)
    jumps = {x["temperature_K"]: x for x in found if x["verdict"] == "first-order"}
    assert {T: x["pressure_GPa"] for T, x in jumps.items()} == {
        1500: 6.25,
        2500: 2.0,
        2700: 2.0 if bare else 1.5,
    }
    assert jumps[2500]["jumps"]["density_g_cm3"] == pytest.approx(0.45)
    assert jumps[2500]["meaning"] == ("both phases persist" if bare else "stability limit")
    diagram = program.json("phase-diagram", "--table", table)
    assert 2900 < diagram["critical_point"]["temperature_K"] < 3600
    slope = diagram["transition_lines"][0]["slope_GPa_per_K"]
    assert slope is None if bare else slope < 0
    assert "stability limit going up at 6.25 GPa" in program("transitions", "--table", table).stdout
    assert "critical point: " in program("phase-diagram", "--table", table).stdout


def test_a_phase_diagram_lists_the_jumps_that_it_leaves_out(program):
    rows = [
        f"{T},{P},{1 + 0.03 * P + 0.5 * (limit < P):.2f},npt,0.005,{ps}"
        for T, limit, ps in ((1500, 6, 4), (2000, 3, 0.2))
        for P in range(1, 10)
    ]
    table = program.write(
        "\n".join([f"{HEADER},density_error_g_cm3,production_ps", *rows]), "p.csv"
    )
    diagram = program.json("phase-diagram", "--table", table)
    assert [point["temperature_K"] for point in diagram["transition_lines"][0]["points"]] == [1500]
    assert [x["bracket"] for x in diagram["inconclusive"]] == [{"pressure_GPa": [3, 4]}]
    left_out = "2000 K, 1 to 9 GPa: Perhaps a change within 3 to 4 GPa. The rungs are too short"
    assert left_out in program("phase-diagram", "--table", table).stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must name the columns"),
        (HEADER, "no rows"),
        ("T,pressure_GPa,density_g_cm3,ensemble\n1,1,1,npt", "Add temperature_K.*Give its unit"),
        (f"{HEADER},ensemble\n1,1,1,npt,nvt", "two columns"),
        (f"{HEADER}\n1500,1,1.2,npt\n1500,1,5,1.3,npt", "line 3: it has 5 cells"),
        (f"{HEADER}\n1500,1,,npt", "density_g_cm3 is empty"),
        (f"{HEADER}\n1500,1 K,1.2,npt", "pressure_GPa is '1 K'"),
        (f"{HEADER}\n1500,1,-1.2,npt", "more than zero"),
        (f"{HEADER}\n1500,1,1.2,nph", "Use one of: npt, nvt"),
        (f"{HEADER},direction\n1500,1,1.2,npt,left", "Use one of: up, down"),
        (f"{HEADER}\n1500,1,1650,npt", "Give it in g/cm3"),
        (f"{HEADER},role,parent\n1500,1,1.2,npt,bisect,a", "from a search"),
        ("\n".join([HEADER, *(f"150{i},{i},1.{i},npt" for i in range(5))]), "target_temperature"),
        (f"{HEADER},p4_fraction\n1500,1,1.2,npt,95", "from 0 to 1"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", print)


def test_a_spreadsheets_table_is_read_and_a_misspelt_column_is_named(tmp_path):
    text = f"{HEADER},density_eror_g_cm3\r\n1500,1,1.2,npt,0.1\r\n,,,,\r\n".replace(",", ";")
    (tmp_path / "t.csv").write_text(text, encoding="utf-8-sig")
    said = []
    (entry,) = read_table(tmp_path / "t.csv", said.append)
    assert entry.state.at("density") == 1.2
    assert "Did you mean 'density_error_g_cm3'?" in said[0]
