"""A range of one quantity, as people type it into a filter."""

import math
import re
import unicodedata
from collections.abc import Mapping

from aimd_flows.errors import InputError
from aimd_flows.spec.units import DENSITY, ENERGY, PRESSURE, TEMPERATURE, Dimension

Range = tuple[float | None, float | None]
FILTERED = {
    "temperature": ("temperature_K", TEMPERATURE),
    "pressure": ("pressure_GPa", PRESSURE),
    "density": ("density_g_cm3", DENSITY),
    "gap": ("gap_eV", ENERGY),
}
_SPELLINGS = {"≥": ">=", "⩾": ">=", "=>": ">=", "≤": "<=", "⩽": "<=", "=<": "<=", "\u2212": "-"}
_COMPARISON = re.compile(r"([<>]=?)\s*([^<>=:]+?)\s*(?:(?:,|;|&+|and)\s*)?(?=[<>]|$)")
_STARTS_WITH_A_NUMBER = re.compile(r"[-+]?\.?\d")


def parse_ranges(typed: Mapping[str, str | None], prefix: str = "") -> dict[str, Range | None]:
    """From text by quantity to ranges by key, as `Results.rungs` takes them."""
    return {
        key: parse_range(prefix + name, typed.get(name), dimension)
        for name, (key, dimension) in FILTERED.items()
    }


def parse_range(option: str, text: str | None, dimension: Dimension) -> Range | None:
    """Both ends of the result are included. A unit at one end, as in 10:30kbar, holds for both."""
    if text is None:
        return None
    plain = unicodedata.normalize("NFKC", text).strip()
    for other, usual in _SPELLINGS.items():
        plain = plain.replace(other, usual)
    ends = _comparisons(plain) if plain.startswith(("<", ">")) else _between(plain)
    if not ends or not all(_STARTS_WITH_A_NUMBER.match(end) for end in ends.values()):
        raise InputError(
            f"{option}: write LOW:HIGH, LOW:, :HIGH, a comparison such as >1 or <=2, or one value, "
            f"not {text[:60]!r}."
        )
    bare = [end for end in ends.values() if _is_number(end)]
    try:
        typed = [dimension.split(end)[1] for end in ends.values() if end not in bare]
        unit = typed[0] if typed else dimension.unit
        values = {
            sign: dimension.parse(f"{end} {unit}" if end in bare else end)
            for sign, end in ends.items()
        }
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    low = math.nextafter(values[">"], math.inf) if ">" in values else values.get(">=")
    high = math.nextafter(values["<"], -math.inf) if "<" in values else values.get("<=")
    return low, high


def _comparisons(text: str) -> dict[str, str]:
    """Each end by its sign, from text such as ">1, <=2". Empty if it cannot be read."""
    found = _COMPARISON.findall(text)
    sides = {sign[0] for sign, _ in found}
    return dict(found) if len(sides) == len(found) and not _COMPARISON.sub("", text) else {}


def _between(text: str) -> dict[str, str]:
    """The same, from text such as "1:2", "1 to 2" or "1"."""
    ends = [end.strip() for end in re.split(r":|\.\.|\bto\b", text.lstrip("= "))]
    if len(ends) > 2 or re.fullmatch(r"[\d.]+ *[-\u2013] *[\d.]+[^:]*|.*[<>].*", text):
        return {}
    return {sign: end for sign, end in ((">=", ends[0]), ("<=", ends[-1])) if end}


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
