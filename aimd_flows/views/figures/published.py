"""Published results as traces, for the materials of which we know some."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from aimd_flows.analysis.phosphorus import published as phosphorus
from aimd_flows.views.figures.model import POINTS, Trace
from aimd_flows.views.figures.style import BLACK, GREY

CREDIT = (
    "Published points are Car-Parrinello BLYP results for 64 atoms (L. M. Ghiringhelli, PhD "
    "thesis, Amsterdam, 2006)."
)
EXPERIMENT_CREDIT = "The experimental point is approximate, as quoted there."


def transitions(elements: Sequence[str]) -> list[Trace]:
    if list(elements) != ["P"]:
        return []
    return [
        _points("published limit of stability", phosphorus.STABILITY_LIMITS, BLACK, "x"),
        _points("experiment", [phosphorus.EXPERIMENT], BLACK, "cross", "experiment"),
    ]


def liquid_liquid_line(elements: Sequence[str]) -> tuple[list[Trace], str]:
    """As pressures against temperature, and their credits."""
    if list(elements) != ["P"]:
        return [], ""
    measured = [(kelvin, GPa) for GPa, kelvin, _ in phosphorus.MEASURED]
    limits = [(kelvin, GPa) for GPa, kelvin in phosphorus.STABILITY_LIMITS]
    pressures, kelvins, source = phosphorus.CRITICAL_POINT
    end = _points("published critical point", [(fmean(kelvins), fmean(pressures))], GREY, "star")
    end.x_range, end.y_range = [kelvins], [pressures]
    traces = [
        _points("experiment", measured, BLACK, "cross", "experiment"),
        _points("published limit of stability", limits, GREY, "x"),
        end,
    ]
    credits = (
        f"Experiment: {'; '.join(x[2] for x in phosphorus.MEASURED)}. Published limits: "
        f"Ghiringhelli, PhD thesis, Amsterdam (2006). Published critical point: {source}."
    )
    return traces, credits


def densities(elements: Sequence[str], tints: Mapping[float, str]) -> list[Trace]:
    """At those of the temperatures, given with their colours, for which there are any."""
    return [
        _points(f"{kelvin:g} K, published", phosphorus.DENSITIES[int(kelvin)], colour, "x")
        for kelvin, colour in tints.items()
        if list(elements) == ["P"] and kelvin in phosphorus.DENSITIES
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
