import pytest
from scipy import constants

from aimd_flows.errors import InputError
from aimd_flows.spec import units


@pytest.mark.parametrize(
    ("dimension", "text", "expected"),
    [
        (units.PRESSURE, "22 kbar", 2.2),
        (units.PRESSURE, "2.2gpa", 2.2),
        (units.PRESSURE, "\u22120.5 GPa", -0.5),
        (units.PRESSURE, "\u20130.5 GPa.", -0.5),
        (units.PRESSURE, "２．２ ＧＰａ", 2.2),
        (units.PRESSURE, "1e3 MPa", 1.0),
        (units.PRESSURE, "0", 0.0),
        (units.PRESSURE, "1 atm", constants.atm / 1e9),
        (units.PRESSURE, "1 a.u.", constants.value("Hartree energy") / 5.29177210903e-11**3 / 1e9),
        (units.TIME, "5 a.u.", 5e15 * constants.value("atomic unit of time")),
        (units.TIME, ".002 ps", 2.0),
        (units.CUTOFF, "50 au", 100.0),
        (units.CUTOFF, "400 eV", 400 / constants.value("Rydberg constant times hc in eV")),
        (units.SMEARING, "0.1 eV", 0.1 * constants.e / constants.k),
        (units.DENSITY, "1.56 g/cm³", 1.56),
        (units.DENSITY, "1.56 g cm⁻³", 1.56),
        (units.DENSITY, "1560 kg/m^3", 1.56),
        (units.TEMPERATURE, "1500\u00a0K", 1500.0),
    ],
)
def test_quantities_convert(dimension, text, expected):
    assert dimension.parse(text) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("2.2", "needs a unit"),
        ("2 K", "not a unit of pressure"),
        ("2 mbar", "not a unit of pressure"),
        ("2 mPa", "not a unit of pressure"),
        ("2,2 GPa", "ambiguous"),
        ("1 500 bar", "ambiguous"),
        ("10³ bar", "ambiguous"),
        ("nan GPa", "is not a pressure"),
        ("1e999 GPa", "too large"),
        (["2 GPa"], "expected a pressure"),
    ],
)
def test_nothing_is_guessed(text, complaint):
    with pytest.raises(InputError, match=complaint):
        units.PRESSURE.parse(text)


def test_durations_count_whole_steps():
    assert units.Duration.parse("1 ps").steps(2.0) == 500
    assert units.Duration.parse("0.3 fs").steps(0.1) == 3
    assert units.Duration.parse("40 steps").steps(2.0) == 40
    with pytest.raises(InputError, match="whole number"):
        units.Duration.parse("2.5 steps")


def test_a_wall_time_may_be_written_as_schedulers_write_it():
    assert units.WALL_TIME.parse("24:00:00") == units.WALL_TIME.parse("24 h")
    assert units.WALL_TIME.parse("1-02:03:04") == 93784
