"""A range of one quantity, as people type it into a filter."""

import re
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


def parse_ranges(typed: Mapping[str, str | None], prefix: str = "") -> dict[str, Range | None]:
    """From text by quantity to ranges by key, as `Results.rungs` takes them."""
    return {
        key: parse_range(prefix + name, typed.get(name), dimension)
        for name, (key, dimension) in FILTERED.items()
    }


def parse_range(option: str, text: str | None, dimension: Dimension) -> Range | None:
    """A unit at only one end, as in 10:30kbar, holds for both."""
    if text is None:
        return None
    ends = [end.strip() for end in text.replace("..", ":").split(":")]
    if len(ends) > 2 or not any(ends) or re.fullmatch(r"[\d.]+ *[-\u2013] *[\d.]+[^:]*", text):
        raise InputError(f"{option}: write LOW:HIGH, LOW:, :HIGH or one value, not {text!r}.")
    bare = [end for end in ends if _is_number(end)]
    try:
        typed = [dimension.split(end)[1] for end in ends if end and end not in bare]
        unit = typed[0] if typed else dimension.unit
        values = [
            dimension.parse(f"{end} {unit}" if end in bare else end) if end else None
            for end in ends
        ]
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    return values[0], values[-1]


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
