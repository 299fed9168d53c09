"""The figures, tables and methods text of `bands`, from its points and its jobs' results."""

from typing import Any

import numpy as np

from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import BLUE, GREY, VERMILION, colours
from aimd_flows.views.table import Table

Point = dict[str, Any]
# So that a summary fits in the database.
_MOST_PRESSURES_DRAWN, _MOST_LEVELS_DRAWN = 8, 50_000
_ZERO = "Energies are from the top of the valence band, or from a metal's Fermi level."


def tables(points: list[Point]) -> list[Table]:
    keys = ("valence_maximum_at", "conduction_minimum_at", "direct_gap_at")
    gaps = Table(
        "Band gaps",
        [
            *("Pressure (GPa)", "Gap (eV)", "Direct gap (eV)", "Character"),
            *("Valence maximum", "Conduction minimum", "Direct gap at"),
        ],
        [
            [x["pressure_GPa"], round(x["gap_eV"], 3), round(x["direct_gap_eV"], 3), x["character"]]
            + [x[key] for key in keys]
            for x in points
        ],
        "Kohn-Sham gaps, each the least over the whole Brillouin zone.",
    )
    rows = [
        [x["pressure_GPa"], name, round(gap_eV, 3), round(x["gaps_from_gamma_eV"][name], 3)]
        for x in points
        for name, gap_eV in x["direct_gaps_eV"].items()
    ]
    special = Table(
        "Gaps at the special points",
        ["Pressure (GPa)", "Point", "Direct gap (eV)", "From Γ (eV)"],
        rows,
        "The lowest empty level at each point, less the highest filled one there, and at Γ.",
    )
    return [gaps, special] if rows else [gaps]


def figures(points: list[Point], results: list[Point]) -> list[Figure]:
    results = sorted(results, key=lambda result: result["pressure_GPa"])
    size = max(result["bands_eV"].size for result in results)
    count = max(1, min(len(results), _MOST_PRESSURES_DRAWN, _MOST_LEVELS_DRAWN // size))
    drawn = [results[round(place)] for place in np.linspace(0, len(results) - 1, count)]
    found = [*map(_bands_figure, drawn), _dos_figure(drawn)]
    return [_pressure_figure(points), *found] if len(points) > 1 else found


def _pressure_figure(points: list[Point]) -> Figure:
    points = sorted(points, key=lambda point: point["pressure_GPa"])
    pressures = [point["pressure_GPa"] for point in points]
    traces = [
        Trace(label, pressures, [point[key] for point in points], kind=POINTS, marker=marker)
        for label, key, marker in (
            ("Least direct gap", "direct_gap_eV", "ring"),
            ("Gap", "gap_eV", "circle"),
        )
    ]
    return Figure(
        "gaps",
        "Band gaps under pressure",
        "Kohn-Sham gaps. The two are equal where the gap is direct.",
        Axis("pressure", "GPa"),
        [Panel(Axis("gap", "eV"), traces)],
    )


def _bands_figure(result: Point) -> Figure:
    numbers, distances = result["band_numbers"], result["distances_per_A"]
    # A band ends, and the path jumps, at a gap in the curve.
    gaps = [*result["breaks"], len(distances)]
    x = np.insert(distances, gaps, np.nan).round(4)
    bands = np.insert(result["bands_eV"], gaps, np.nan, axis=1).round(3)
    # Of a cell with very many bands, those nearest to the gap.
    nearness = np.abs(numbers - result["electrons"] / 2 - 0.5)
    kept, filled = nearness <= _MOST_LEVELS_DRAWN / len(x) / 2, 2 * numbers <= result["electrons"]
    groups = [("Bands", kept, BLUE)]
    if result["edges"]:
        groups = [("Valence", kept & filled, BLUE), ("Conduction", kept & ~filled, VERMILION)]
    traces = [
        Trace(label, np.tile(x, own.sum()).tolist(), bands[own].ravel(), colour=colour)
        for label, own, colour in groups
    ]
    for trace in traces:
        trace.x = [None if place != place else place for place in trace.x]
    ends = [0.0, float(distances[-1])]
    level = "Valence maximum" if result["edges"] else "Fermi level"
    zero = Trace(level, ends, [0.0, 0.0], colour=GREY, dash="dot", guide=True)
    ticks = [(round(place, 4), name) for place, name in result["ticks"]]
    limits = [float(result["dos_energy_eV"][end]) for end in (0, -1)]
    return Figure(
        f"bands-{result['pressure_GPa']:.6g}GPa",
        f"Band structure at {result['pressure_GPa']:.4g} GPa",
        f"{_ZERO} Along the path, in Å⁻¹: {', '.join(f'{name} {x:.3f}' for x, name in ticks)}.",
        Axis("distance", "per_A", "Wave vector", limits=ends, ticks=ticks),
        [Panel(Axis("energy", "eV", limits=limits), [*traces, zero])],
    )


def _dos_figure(results: list[Point]) -> Figure:
    traces = [
        Trace(
            f"{result['pressure_GPa']:.4g} GPa",
            result["dos_energy_eV"].round(3),
            (result["dos_per_eV"] / len(result["cell"])).round(5) + 0.0,
            colour=colour,
        )
        for result, colour in zip(results, colours(len(results)), strict=True)
    ]
    return Figure(
        "dos",
        "Density of states",
        f"With both spins, by the linear tetrahedron method. {_ZERO}",
        Axis("energy", "eV"),
        [Panel(Axis("dos", "per_eV_atom", "DoS (states/eV/atom)"), traces)],
    )


def methods(results: list[Point]) -> str:
    paths = " or ".join(dict.fromkeys(result["path"] for result in results))
    meshes = " or ".join(dict.fromkeys(" × ".join(map(str, x["dos_mesh"])) for x in results))
    return (
        "Kohn-Sham bands of the primitive cell were found in the self-consistent potential along "
        f"{paths} (Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299, 2010), and on a Γ-centred "
        f"mesh of {meshes} points. That mesh gave the density of states by the linear tetrahedron "
        "method (Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223, 1994). Any band edges were "
        "refined over the whole zone by the simplex method, from the extrema of the path and the "
        "mesh. Spin-orbit coupling and quasiparticle corrections are not included."
    )
