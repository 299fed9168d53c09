"""Quantities as people type them. The field's dimension decides what a unit such as a.u. means."""

import math
import re
import unicodedata
from dataclasses import dataclass

from aimd_flows.errors import InputError
from aimd_flows.text_files import halfwidth

# CODATA 2018.
_HARTREE_eV = 27.211386245988
_KELVIN_PER_eV = 11604.518121550082
_BOHR_A = 0.529177210903
_ATOMIC_TIME_fs = 2.4188843265857e-2
_ATOMIC_PRESSURE_GPa = 29421.015697
_LIGHT_cm_PER_fs = 2.99792458e-5

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)
_OTHER_SPELLINGS = {
    "au": "a.u.", "a.u": "a.u.", "kelvin": "K", "ryd": "Ry", "rydberg": "Ry", "hartree": "Ha",
    "g/cc": "g/cm3", "g/ml": "g/cm3", "gcm-3": "g/cm3", "kgm-3": "kg/m3", "step": "steps",
    "1/cm": "cm-1", "/cm": "cm-1", "å": "A", "ang": "A", "angstrom": "A", "bohr": "a.u.",
    "ev/atom": "eV", "mev/atom": "meV", "ev/å": "eV/A", "day": "days", "d": "days",
    "/a": "1/A", "/å": "1/A", "1/å": "1/A", "a-1": "1/A", "å-1": "1/A", "1/ang": "1/A",
    "1/angstrom": "1/A", "/angstrom": "1/A", "angstrom-1": "1/A", "/nm": "1/nm", "nm-1": "1/nm",
    "/bohr": "1/bohr", "bohr-1": "1/bohr",
}  # fmt: skip
# In another letter case these are milli-units, or the reverse.
_CASE_MATTERS = {"MPa", "Mbar", "meV"}


@dataclass(frozen=True)
class Dimension:
    name: str
    example: str
    factors: dict[str, float]  # to the first unit, which is the one that is stored

    @property
    def unit(self) -> str:
        return next(iter(self.factors))

    def parse(self, value: object) -> float:
        """The value in the stored unit. Only zero may be written without a unit."""
        number, unit = self.split(value)
        converted = tidy(number * self.factors[unit])
        if not math.isfinite(converted):
            raise InputError(f"{value!r} is too large.")
        return converted

    def split(self, value: object) -> tuple[float, str]:
        scalar = isinstance(value, str | int | float)
        text = re.sub("[\u2212\u2013]", "-", halfwidth(str(value))).strip()
        if not (scalar and (match := _QUANTITY.fullmatch(text))):
            shown = f"{text[:60]!r} is not" if scalar else "expected"
            raise InputError(f"{shown} a {self.name}. Write one such as {self.example}.")
        number, unit = float(match[1]), unicodedata.normalize("NFKC", match[2]).strip()
        if not math.isfinite(number):
            raise InputError(f"{text[:60]!r} is too large.")
        if re.match(r"(?!1/\D)[,.']?\d", unit):
            raise InputError(
                f"{text!r} is ambiguous. Write one number, with a decimal point and no commas "
                f"or spaces in it, such as {self.example}."
            )
        if unit:
            return number, self._known(unit)
        if number != 0:
            raise InputError(f"{text} needs a unit, as in {text} {self.unit}. {self._choices()}")
        return 0.0, self.unit

    def _known(self, typed: str) -> str:
        unit = re.sub(r"[\s^*·]", "", typed).replace("\u2212", "-").removesuffix(".")
        unit = _OTHER_SPELLINGS.get(unit.lower(), unit)
        for known in self.factors:
            if unit.lower() == known.lower() and (
                known not in _CASE_MATTERS or unit[0] == known[0]
            ):
                return known
        raise InputError(f"{typed!r} is not a unit of {self.name}. {self._choices()}")

    def _choices(self) -> str:
        return f"Use one of: {', '.join(self.factors)}"


def tidy(number: float) -> float:
    """Drop rounding noise, so that 22 kbar and 2.2 GPa are the same number."""
    return float(f"{number:.12g}") + 0.0


TEMPERATURE = Dimension("temperature", "1500 K", {"K": 1.0})
#: Beyond these, a pressure in bar or MPa has probably been typed as GPa, or with a stray sign.
USUAL_PRESSURES_GPa = (-10.0, 1000.0)
PRESSURE = Dimension(
    "pressure",
    "2.2 GPa",
    {"GPa": 1.0, "MPa": 1e-3, "kPa": 1e-6, "Pa": 1e-9, "bar": 1e-4, "kbar": 0.1, "Mbar": 100.0}
    | {"atm": 1.01325e-4, "a.u.": _ATOMIC_PRESSURE_GPa},
)
DENSITY = Dimension("density", "1.56 g/cm3", {"g/cm3": 1.0, "kg/m3": 1e-3})
TIME = Dimension("time", "2 fs", {"fs": 1.0, "ps": 1e3, "ns": 1e6, "a.u.": _ATOMIC_TIME_fs})
DURATION = Dimension("duration", "4 ps", TIME.factors | {"steps": 1.0})
CUTOFF = Dimension(
    "cutoff energy", "100 Ry", {"Ry": 1.0, "Ha": 2.0, "a.u.": 2.0, "eV": 2 / _HARTREE_eV}
)
SMEARING = Dimension(
    "temperature or kT",
    "1500 K",
    {"K": 1.0, "eV": _KELVIN_PER_eV, "meV": 1e-3 * _KELVIN_PER_eV}
    | {"Ry": _HARTREE_eV * _KELVIN_PER_eV / 2}
    | dict.fromkeys(["Ha", "a.u."], _HARTREE_eV * _KELVIN_PER_eV),
)
ENERGY = Dimension(
    "energy", "0.5 eV", {"eV": 1.0, "meV": 1e-3, "Ry": _HARTREE_eV / 2, "Ha": _HARTREE_eV}
)
HARTREES = Dimension(
    "energy", "0.03 a.u.", {"a.u.": 1.0, "Ha": 1.0, "Ry": 0.5, "eV": 1 / _HARTREE_eV}
)
LENGTH = Dimension("length", "2.8 A", {"A": 1.0, "nm": 10.0, "pm": 0.01, "a.u.": _BOHR_A})
WAVE_VECTOR = Dimension(
    "spacing of k-points", "0.2 1/A", {"1/A": 1.0, "1/nm": 0.1, "1/bohr": 1 / _BOHR_A}
)
FORCE = Dimension("force", "0.4 eV/A", {"eV/A": 1.0, "meV/A": 1e-3})
ELECTRON_MASS = Dimension("mass", "400 a.u.", {"a.u.": 1.0})
WAVENUMBER = Dimension("frequency", "300 cm-1", {"cm-1": 1.0, "THz": 1e-3 / _LIGHT_cm_PER_fs})
MEMORY = Dimension(
    "memory", "8 GB", {"GB": 1.0, "MB": 1e-3, "TB": 1e3, "GiB": 2**30 / 1e9, "MiB": 2**20 / 1e9}
)


class _WallTime(Dimension):
    def split(self, value: object) -> tuple[float, str]:
        """Also as schedulers write it: [DAYS-]HOURS:MINUTES:SECONDS."""
        if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,4}):(\d\d):(\d\d)", str(value).strip()):
            days, hours, minutes, seconds = map(int, clock.groups("0"))
            return ((24 * days + hours) * 60 + minutes) * 60 + seconds, "s"
        return super().split(value)


WALL_TIME = _WallTime("wall time", "20 s", {"s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0})


def wavenumber_per_cm(time_fs: float) -> float:
    """Of the angular frequency 1/time. The relation is its own inverse."""
    return 1 / (2 * math.pi * _LIGHT_cm_PER_fs * time_fs)


class _TimeConstant(Dimension):
    def parse(self, value: object) -> float:
        number = super().parse(value)
        is_frequency = self.split(value)[1] in WAVENUMBER.factors
        return tidy(wavenumber_per_cm(number)) if is_frequency and number > 0 else number


TIME_CONSTANT = _TimeConstant("time or frequency", "20 fs", TIME.factors | WAVENUMBER.factors)


@dataclass(frozen=True)
class Duration:
    """A stretch of dynamics, given as a time or as a number of steps."""

    amount: float  # fs, or steps
    in_steps: bool = False

    @classmethod
    def parse(cls, value: object) -> Duration:
        in_steps = DURATION.split(value)[1] == "steps"
        amount = DURATION.parse(value)
        if amount < 0:
            raise InputError(f"{value} is negative. Give zero or more.")
        if in_steps and not amount.is_integer():
            raise InputError(f"{value} is not a whole number of steps.")
        return cls(amount, in_steps)

    def steps(self, timestep_fs: float) -> int:
        return round(min(self.amount if self.in_steps else self.amount / timestep_fs, 1e18))
