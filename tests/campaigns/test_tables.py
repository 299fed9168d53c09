"""A table as people save or type it gives what the clean one gives."""

import random
import time
from pathlib import Path

import pytest

from aimd_flows.errors import InputError
from aimd_flows.studies.ladder.lines.table import lines_in, other_reading
from aimd_flows.studies.ladder.results.rows import COLUMNS
from aimd_flows.studies.ladder.tables import read_table

HEADER = "temperature_K,pressure_GPa,density_g_cm3,density_error_g_cm3,ensemble"
POINTS = [(1500, 0.5, 1.215, 0.005), (1500, 1.25, 1.26, 0.02), (1500, 2.5, 1.845, 0.012)]
ROWS = [f"{T},{P},{density},{error},npt" for T, P, density, error in POINTS]
CLEAN = "\n".join([HEADER, *ROWS])


@pytest.fixture
def read(tmp_path):
    def read(*lines, encoding="utf-8"):
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding)
        said = []
        return read_table(tmp_path / "t.csv", said.append), " ".join(said)

    return read


def points(entries):
    return [
        (x.state.at("temperature"), x.state.at("pressure"), *x.state.values["density"])
        for x in entries
    ]


@pytest.mark.parametrize(
    "header",
    [
        "Temperature (K),Pressure (GPa),Density (g/cm3),Density error (g/cm3),Ensemble",
        "T [K],P [GPa],ρ [g cm⁻³],σ(ρ),ENSEMBLE",
        "T / K,p / GPa,rho / g cm-3,error,ensemble",
        '"Temperature, T (K)",pressure in GPa,Mass density (g/cc),±,ensemble',
        "# T_K,P_GPa,d (g/mL),Uncertainty of density,ensemble",
        "Temperature K,Pressure Gpa,Density G Cm3,Density Error G Cm3,ensemble",
        "targetTemperature(K),Set pressure (GPa),<rho> (10^3 kg/m3),rho_err,ensemble",
    ],
)
def test_headings_in_words(read, header):
    entries, said = read(header, *ROWS)
    assert points(entries) == POINTS
    assert "as density_g_cm3" in said and "not used" not in said


@pytest.mark.parametrize(
    "top",
    [
        ["T (°C);P (kbar);Density (kg/m³);Density error;Ensemble"],
        ["T;P;Density;Density error;Ensemble", "°C;kbar;kg/m³;kg/m³;"],
        ["T;P;Density;Error;Ensemble", "# [deg C];[kbar];[kg m-3];;-"],
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_declared_units_are_converted(read, top, encoding):
    rows = ["1226.85;5;1215;5;npt", "1226.85;12.5;1260;20;npt", "1226.85;25;1845;12;npt"]
    entries, said = read(*top, *rows, encoding=encoding)
    assert points(entries) == POINTS
    assert "pressure_GPa, converted from kbar" in said
    assert ("Windows-1252" in said) == (encoding == "cp1252" and not "".join(top).isascii())


def test_further_columns_are_converted_or_named(read):
    (entry,), said = read(
        f"{HEADER},H (meV/atom),P4 fraction (%),D (1e-9 m²/s),D error,Gap,Enthalpy error (kJ/mol)",
        f"{ROWS[0]},-5300,95,8,0.1,1.2,3",
    )
    assert (entry.state.at("enthalpy"), entry.state.at("p4_fraction")) == (-5.3, 0.95)
    assert entry.state.matter == "liquid"
    assert "gap" not in entry.state.values
    assert "'Gap' is not used. Give its unit" in said
    assert "kJ/mol" in said and "is not among the units of enthalpy" in said


def test_an_error_in_celsius_has_no_offset_and_an_exact_heading_prevails(read):
    (entry,), said = read(f"{HEADER},T error (°C),P (kbar)", f"{ROWS[0]},5,999")
    assert points([entry]) == POINTS[:1]
    assert "'P (kbar)' is not used" in said


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        (f"{HEADER}\nK,GPa,g/cm3,g/cm3,\n" + "\n".join(ROWS), "Line 2 was read as a row of units"),
        (f"{HEADER}\n-,-,-,-,\n" + "\n".join(ROWS), "row of units"),
        (f"Density against pressure, temperature\n\n{CLEAN}", "Skipped line 1, above"),
        (f"State,,Result,,\n{CLEAN}", "Skipped line 1, above"),
        (f"{CLEAN}\nTotal,4.25,4.32,0.037,", "line 5: a total"),
        (f"{CLEAN}\n4500,4.25,4.32,0.037,", "line 5: ensemble is empty"),
        (f"{CLEAN}\n1500,1.4,1.44,0.01,Mean", "line 5: a total or an average"),
        (f"{CLEAN}\n\nSource: our runs", "line 6: a note"),
        (f'{CLEAN}\n# 1500,9,"9,9,npt', "line 5: '#' starts a comment"),
        (CLEAN.replace(ROWS[1], f"{HEADER}\n{ROWS[1]}"), "line 3: the column names"),
        (f"{CLEAN}\n1500,3,,0.01,npt", "line 5: density_g_cm3 is empty"),
        (f"{CLEAN}\n#N/A,3,1.9,0.01,npt", "line 5: temperature_K is empty"),
        (CLEAN.replace("0.02,npt", "0.02,"), "ensemble is empty in line 3, and was taken"),
        (CLEAN.replace("1500", '"1,500"'), "Commas were read as marks of thousands"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"), "points as marks"),
        (CLEAN.replace(",", ";").replace("0.5", "0,5"), "some a decimal comma"),
        (CLEAN.replace("1500", "1\u202f500"), ""),
        (CLEAN.replace("1500", "1'500"), ""),
        (CLEAN.replace("1500", "1.5×10³"), ""),
        (CLEAN.replace("1500", "1.5D+03"), ""),
        (CLEAN.replace("1500", "１５００ K").replace("npt", "ＮＰＴ."), ""),
        (f"```csv\n{CLEAN}\n```", ""),
        (CLEAN.replace(",", "   "), ""),
        ("# T (K)  P (GPa)  rho (g cm-3) err ensemble\n" + "\n".join(ROWS).replace(",", " "), "as"),
        ("\n".join(f"| {x.replace(',', ' | ')} |" for x in [HEADER, "---,:--,--:,-,-", *ROWS]), ""),
    ],
)
def test_other_ways_to_save_it(read, text, saying):
    entries, said = read(text)
    assert points(entries) == POINTS
    assert saying in said if saying else said == ""


def test_errors_and_units_beside_the_values(read):
    rows = ["1500 K,5 kbar,1.215(5),npt", "1500 K,1.25 GPa,1.26 ± 0.02,npt"]
    entries, _ = read("T,P,Density (g/cm3),ensemble", *rows, "1500 K,2500 MPa,1.845+/-.012,npt")
    assert points(entries) == POINTS


def test_a_density_tells_whether_three_decimals_are_thousands(read):
    header = "temperature_K;pressure_GPa;density_g_cm3;ensemble"
    for row in ("1,500;2;1.215;npt", "1.500;2;1,215;npt"):
        (entry,), _ = read(header, row)
        assert (entry.state.at("temperature"), entry.state.at("density")) == (1500, 1.215)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}\nK,kbar,g/cm3,,\n{ROWS[0]}", "'pressure_GPa' has 'kbar' in the row of units"),
        (CLEAN.replace("pressure_GPa", "P (mbar)"), "line 1: .*mbar.* not among the units"),
        (CLEAN.replace("pressure_GPa", "P (1/GPa)"), "line 1: .*not among the units"),
        (CLEAN.replace("pressure_GPa", "Pressure"), r"as in 'Pressure \(GPa\)'"),
        (CLEAN.replace("2.5", "25 kbar"), "line 4: .*'25 kbar'.*Make the two units agree"),
        (CLEAN.replace("2.5", '"2,500"'), "line 4: .*'2,500'.*Write 2500 or 2.500"),
        (CLEAN.replace("2.5", "2.5²"), "line 4: pressure_GPa is '2.5²'"),
        (CLEAN.replace("2.5", "(2.5)"), r"line 4: pressure_GPa is '\(2.5\)'"),
        (CLEAN.replace("2.5", "2.5.1"), "line 4: pressure_GPa is '2.5.1'"),
        (CLEAN.replace("1.26", "1.26(2)"), "line 3: .*an error in two cells"),
        (CLEAN.replace("1500", "1,500"), "line 2: it has 6 cells"),
        (CLEAN.replace(",0.02", "").replace(",", " "), "line 3: it has 4 cells"),
        (CLEAN.replace("\n1500,1", "\n,1").replace("\n1500,2", "\n,2"), "line 3: .*2 of 3 rows"),
        (f'{HEADER},note\n{ROWS[0]},"open\n{ROWS[1]}\n{ROWS[2]}', "line 2: .*is not closed"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("second", "sweeps"),
    [
        ("Müller\u00a0run", 1),
        ("Mu\u0308ller run", 1),
        ("Müller  run\u200b", 1),
        ("Müller run\u200d", 1),
        ("", 1),
        ("Muller run", 2),
    ],
)
def test_campaigns_that_look_alike_are_one_sweep(read, second, sweeps):
    names = ["Müller run", second, "Müller run"]
    entries, _ = read(f"campaign,{HEADER}", *map(",".join, zip(names, ROWS, strict=True)))
    (line,) = lines_in(entries)
    assert len(line.sweeps) == sweeps


def test_the_largest_table_is_read_in_proportion(read):
    def point(i):
        """Every other row is on one long isotherm, and the rest on many short ones."""
        return (500, i / 1000) if i % 2 else (1000 + i // 40, i % 40)

    def seconds(count):
        rng = random.Random(0)
        rows = ["{},{},{:.3f},0.01,npt".format(*point(i), rng.gauss(2, 0.01)) for i in range(count)]
        began = time.process_time()
        lines = lines_in(read(HEADER, *rows)[0])
        assert sum(len(sweep) for line in lines for sweep in line.sweeps) == count
        return time.process_time() - began

    small, large = seconds(2000), seconds(19_999)
    assert large < min(15, 40 * small)  # a cost that grew as the square would be 100 times


def test_the_output_of_query_needs_no_remark_but_on_rungs_that_have_not_run(read):
    waiting = {"ensemble": "npt", "target_temperature_K": 1500, "target_pressure_GPa": 0.5}
    done = waiting | {"temperature_K": 1493.2, "pressure_GPa": 0.47}
    done |= {"density_g_cm3": 1.215, "density_error_g_cm3": 0.005}
    rows = [",".join(str(row.get(key, "")) for key in COLUMNS) for row in (done, waiting, waiting)]
    entries, said = read(",".join(COLUMNS), *rows)
    assert points(entries) == POINTS[:1]
    assert said == "Skipped lines 3, 4: density_g_cm3 is empty."


@pytest.mark.parametrize(
    ("temperatures", "pressures", "other"),
    [(9, 4, "pressure"), (4, 4, "temperature"), (2, 9, None)],
)
def test_a_grid_that_can_be_read_the_other_way_says_so(read, temperatures, pressures, other):
    grid = [f"{1000 + T},{P},1.2,0.01,npt" for T in range(temperatures) for P in range(pressures)]
    entries, _ = read(HEADER, *grid)
    assert other_reading(entries, lines_in(entries)) == other


def test_the_documented_example(read):
    page = (Path(__file__).parents[2] / "docs" / "tables.md").read_text("utf-8")
    entries, _ = read(page.split("```csv\n")[1].split("```")[0])
    assert points(entries)[-1] == (1500, 6.25, 2.3, 0.03)
