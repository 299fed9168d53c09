"""Phosphorus as others found it, to be drawn beside our own results. Nothing is fitted to these.

From L. M. Ghiringhelli, On the nature of phase transitions in covalent liquids, PhD thesis,
University of Amsterdam, 2006: chapters 4 and 5, and table 5.1.
"""

from collections.abc import Mapping, Sequence

from aimd_flows.views.figures.model import POINTS, Trace
from aimd_flows.views.figures.style import BLACK

CREDIT = (
    "Published points are Car-Parrinello BLYP results for 64 atoms (L. M. Ghiringhelli, PhD "
    "thesis, Amsterdam, 2006)."
)
EXPERIMENT_CREDIT = "The experimental point is approximate, as quoted there."
# The first pressure (GPa) and temperature (K) at which the molecular fluid transformed.
_STABILITY_LIMITS = [(6.25, 1500), (2.0, 2500), (1.5, 2700), (1.0, 3100), (0.5, 3500)]
_EXPERIMENT = 1.0, 1300
# By temperature: pressures (GPa) with densities (g/cm3), of the molecular fluid and the network.
_DENSITIES = {
    1500: [(1.0, 1.26), (2.2, 1.56), (6.25, 2.30), (6.25, 2.70)],
    2000: [(1.0, 1.17), (2.0, 1.45)],
    2500: [(0.5, 0.86), (1.0, 1.11), (1.5, 1.28), (2.0, 1.43)]
    + [(0.5, 0.81), (1.0, 1.28), (1.5, 1.66), (2.0, 1.88)],
    2700: [(0.5, 0.83), (1.0, 1.08), (1.5, 1.25), (2.0, 1.42), (1.5, 1.58), (2.0, 1.81)],
    3000: [(0.5, 0.83), (1.0, 1.04), (0.5, 0.85)],
    3100: [(1.0, 1.04), (1.0, 1.07)],
    3500: [(0.5, 0.75)],
}


def transitions(elements: Sequence[str]) -> list[Trace]:
    if list(elements) != ["P"]:
        return []
    return [
        _points("published limit of stability", _STABILITY_LIMITS, BLACK, "x"),
        _points("experiment", [_EXPERIMENT], BLACK, "cross", "experiment"),
    ]


def densities(elements: Sequence[str], tints: Mapping[float, str]) -> list[Trace]:
    """At those of the temperatures, given with their colours, for which there are any."""
    return [
        _points(f"{kelvin:g} K, published", _DENSITIES[int(kelvin)], colour, "x")
        for kelvin, colour in tints.items()
        if list(elements) == ["P"] and kelvin in _DENSITIES
    ]


def _points(
    label: str,
    points: Sequence[tuple[float, float]],
    colour: str,
    marker: str,
    model: str = "published",
) -> Trace:
    x, y = zip(*points, strict=True)
    source = {"model": model}
    return Trace(
        label, x, y, kind=POINTS, colour=colour, dash=None, marker=marker, made_with=source
    )
