"""The study's figures: while it runs, and in its summary."""

from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.free_energy.critical_point import GRID, ising_distribution
from aimd_flows.analysis.report import keys
from aimd_flows.md.order_parameters import label
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.coexistence.sampling import Family
from aimd_flows.views.figures import published
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import colours

Point = dict[str, Any]
UMBRELLA, GIBBS_DUHEM = "umbrella sampling", "Gibbs-Duhem"
_DENSITY = Axis("density", "g_cm3")
_PRESSURE, _TEMPERATURE = Axis("pressure", "GPa"), Axis("temperature", "K")
_LATENT_HEAT = Axis("latent_heat", "eV_per_atom")
_GAP = Axis("gap", "eV", "HOMO-LUMO gap (eV)", never_negative=True)
_GIBBS_ENERGY = Axis("gibbs_energy", "kT", "Gibbs energy (kT)")


def of_family(family: Family, atoms: Atoms) -> Figure:
    """Its survey until there are windows, and then their histograms under the profile."""
    setup, found = family.setup, family.found
    if not found:
        return _survey(family, atoms)
    groups = {"Odd windows": found["used"][::2], "Even windows": found["used"][1::2]}
    groups["Frozen, or beyond"] = sorted(set(range(len(found["means"]))) - set(found["used"]))
    traces = [_histograms(name, windows, family, atoms) for name, windows in groups.items()]
    panels = [Panel(Axis("count", "", "Histogram, over its peak"), traces)]
    caption = "Each window's histogram must overlap its neighbours'."
    if "values" in found:
        values, errors = found["values"]["profile_kT"]
        profile = Trace(
            "Profile", _shown(setup, found["profile_coordinates"], atoms), values, errors
        )
        panels.insert(0, Panel(_GIBBS_ENERGY, [profile]))
        caption = (
            f"The cell's Gibbs energy at {family.value('pressure_GPa'):.4g} GPa, where the fluid "
            f"is nearest to two phases of equal weight. {caption}"
        )
    warnings = ["It failed its checks, so read no numbers from it."] if family.fault else []
    title = f"Free energy and windows at {setup.temperature_K:g} K"
    return Figure(f"profile-{setup.name}", title, caption, _axis(setup), panels, warnings=warnings)


def of_profiles(families: list[Family], atoms: Atoms) -> list[Figure]:
    """Of those that passed their checks, if there are several."""
    known = [family for family in families if "values" in family.found]
    if len(known) < 2:
        return []
    traces = []
    for family, colour in zip(known, colours(len(known), ordered=True), strict=True):
        x = _shown(family.setup, family.found["profile_coordinates"], atoms)
        values, errors = family.found["values"]["profile_kT"]
        traces.append(Trace(f"{family.setup.temperature_K:g} K", x, values, errors, colour=colour))
    caption = "Each is at the pressure where the fluid is nearest to two phases of equal weight."
    panels = [Panel(_GIBBS_ENERGY, traces)]
    return [Figure("profiles", "Free-energy profiles", caption, _axis(known[0].setup), panels)]


def of_line(points: list[Point], critical: Point | None, elements: list[str]) -> list[Figure]:
    """From points that have two phases."""
    points = sorted(points, key=lambda point: point["temperature_K"])
    corrected = [x for x in points if x.get("corrected_pressure_GPa") is not None]
    if len(points) + bool(critical) < 2 and not corrected:
        return []
    own = "Surrogate" if corrected else "Coexistence"
    line = _with_band(own, points, "pressure", critical)
    if corrected:
        line += _corrected_line(corrected, critical or {})
    fluids = _pairs(points, "densities", "g_cm3")
    if critical:
        for traces, name, unit in ((line, "pressure", "GPa"), (fluids, "density", "g_cm3")):
            y = [critical[f"{name}_{unit}"]], [critical[f"{name}_error_{unit}"]]
            x, x_error = [critical["temperature_K"]], [critical["temperature_error_K"]]
            traces.append(Trace("Critical point", x, *y, x_error, kind=POINTS, marker="diamond"))
    compared, credits = published.liquid_liquid_line(elements)
    panels = [
        Panel(_PRESSURE, line + compared),
        Panel(_DENSITY, fluids),
        Panel(_LATENT_HEAT, [_trace(own, points, *keys("latent_heat", "eV_per_atom"))]),
        Panel(_GAP, _pairs(points, "gaps", "eV")),
    ]
    caption = (
        "The band is one standard error. Hollow points are from Gibbs-Duhem integration, the "
        f"others from umbrella sampling. {credits}"
    )
    return [Figure("line", "The line of coexistence", caption.strip(), _TEMPERATURE, panels)]


def _trace(name: str, points: list[Point], key: str, error_key: str, **style: Any) -> Trace:
    columns = ([point[x] for point in points] for x in ("temperature_K", key, error_key))
    kelvins, values, errors = columns
    methods = [point["method"] for point in points]
    hollow = [method != UMBRELLA for method in methods]
    return Trace(name, kelvins, values, errors, kind=POINTS, notes=methods, hollow=hollow, **style)


def _with_band(
    name: str, points: list[Point], quantity: str, end: Point | None, marker: str = "circle"
) -> list[Trace]:
    key, error_key = keys(quantity, "GPa")
    along = sorted([*points, end] if end else points, key=lambda point: point["temperature_K"])
    x, y, errors = ([point[x] for point in along] for x in ("temperature_K", key, error_key))
    return [
        Trace(name, x, y, errors, guide=True),
        _trace(name, points, key, error_key, dash=None, marker=marker),
    ]


def _corrected_line(points: list[Point], critical: Point) -> list[Trace]:
    if (kelvin := critical.get("corrected_temperature_K")) is None:
        return _with_band("Corrected", points, "corrected_pressure", None, "square")
    end = critical | {"temperature_K": kelvin}
    y, y_error = ([end[key]] for key in keys("corrected_pressure", "GPa"))
    x_error = [end["corrected_temperature_error_K"]]
    return [
        *_with_band("Corrected", points, "corrected_pressure", end, "square"),
        Trace(
            "Corrected critical point", [kelvin], y, y_error, x_error, kind=POINTS, marker="star"
        ),
    ]


def _pairs(points: list[Point], quantity: str, unit: str) -> list[Trace]:
    both = keys(quantity, unit)
    known = [point for point in points if point.get(both[0]) is not None]
    return [
        _trace(name, [point | {key: point[key][k] for key in both} for point in known], *both)
        for k, name in enumerate(("Less dense", "Denser"))
    ]


def of_critical_point(fit: dict[str, Any]) -> Figure:
    traces = [
        Trace("3D Ising model", GRID.tolist(), ising_distribution().tolist()),
        Trace("This cell", GRID.tolist(), fit["distribution"], kind=POINTS, dash=None),
    ]
    return Figure(
        "critical-point",
        "Fluctuations at the critical point",
        "The distribution of the order parameter mixed with the energy, at the fitted temperature "
        "and pressure.",
        Axis("ordering_operator", "", "Ordering operator (standard deviations)"),
        [Panel(Axis("probability", "", "Probability density"), traces)],
    )


def _survey(family: Family, atoms: Atoms) -> Figure:
    setup, found = Setup(*family.setup[:2]), family.surveyed
    densities = setup.order(found["log_volumes"], atoms)
    traces = [
        Trace(name, densities, pressures, kind=POINTS)
        for name, pressures in zip(
            ("Compressing", "Expanding"), found["pressures_GPa"], strict=True
        )
    ]
    return Figure(
        f"survey-{setup.name}",
        f"Survey at {setup.temperature_K:g} K",
        "Short runs at fixed volume, which only place the windows. They are not at equilibrium.",
        _DENSITY,
        [Panel(_PRESSURE, traces)],
    )


def _axis(setup: Setup) -> Axis:
    if setup.coordinate == LOG_VOLUME:
        return Axis("log10_density", "g_cm3", "log₁₀ of the density in g/cm³")
    return Axis(setup.coordinate, "", label(setup.coordinate))


def _shown(setup: Setup, coordinates: Any, atoms: Atoms) -> Any:
    order = setup.order(coordinates, atoms)
    return np.log10(order) if setup.coordinate == LOG_VOLUME else order


def _histograms(name: str, windows: list[int], family: Family, atoms: Atoms) -> Trace:
    """As one trace with gaps, since there may be a hundred."""
    gap = np.full((2, 1), np.nan)
    parts = [part for k in windows for part in (family.found["histograms"][k], gap)]
    x, y = np.concatenate([gap, *parts], axis=1)[:, 1:-1]
    return Trace(name, _shown(family.setup, x, atoms), y)
