"""The study's figures: while it runs, and in its summary."""

from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.free_energy.critical_point import GRID, ising_distribution
from aimd_flows.md.order_parameters import label
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.coexistence.sampling import Family
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace

Point = dict[str, Any]
UMBRELLA, GIBBS_DUHEM = "umbrella sampling", "Gibbs-Duhem"
_DENSITY = Axis("density", "g_cm3")
_PRESSURE, _TEMPERATURE = Axis("pressure", "GPa"), Axis("temperature", "K")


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
        panels.insert(0, Panel(Axis("gibbs_energy", "kT", "Gibbs energy (kT)"), [profile]))
        caption = (
            f"The cell's Gibbs energy at {family.value('pressure_GPa'):.4g} GPa, where the fluid "
            f"is nearest to two phases of equal weight. {caption}"
        )
    warnings = ["It failed its checks, so read no numbers from it."] if family.fault else []
    title = f"Free energy and windows at {setup.temperature_K:g} K"
    return Figure(f"profile-{setup.name}", title, caption, _axis(setup), panels, warnings=warnings)


def of_line(points: list[Point], critical: Point | None) -> list[Figure]:
    """From points that have two phases."""
    corrected = [x for x in points if x.get("corrected_pressure_GPa") is not None]
    if len(points) + bool(critical) < 2 and not corrected:
        return []
    points = sorted(points, key=lambda point: point["temperature_K"])

    def column(key: str) -> Any:
        return np.array([point[key] for point in points])

    kelvin, methods = column("temperature_K"), column("method").tolist()
    style: dict[str, Any] = {"kind": POINTS, "notes": methods}
    style["hollow"] = [method != UMBRELLA for method in methods]
    own = "Surrogate" if corrected else "Coexistence"
    line = [Trace(own, kelvin, column("pressure_GPa"), column("pressure_error_GPa"), **style)]
    if corrected:
        pressures = column("corrected_pressure_GPa"), column("corrected_pressure_error_GPa")
        line.append(Trace("Corrected", kelvin, *pressures, marker="square", **style))
    values, errors = column("densities_g_cm3").T, column("densities_error_g_cm3").T
    fluids = [
        Trace(name, kelvin, value, error, **style)
        for name, value, error in zip(("Less dense", "Denser"), values, errors, strict=True)
    ]
    if critical:
        for traces, name, unit in ((line, "pressure", "GPa"), (fluids, "density", "g_cm3")):
            y = [critical[f"{name}_{unit}"]], [critical[f"{name}_error_{unit}"]]
            x, x_error = [critical["temperature_K"]], [critical["temperature_error_K"]]
            traces.append(Trace("Critical point", x, *y, x_error, kind=POINTS, marker="diamond"))
    return [
        Figure(
            "line",
            "The line of coexistence, and the two densities",
            "Hollow points are from Gibbs-Duhem integration, the others from umbrella sampling.",
            _TEMPERATURE,
            [Panel(_PRESSURE, line), Panel(_DENSITY, fluids)],
        )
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
