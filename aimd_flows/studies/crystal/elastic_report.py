"""The figures, tables and methods text of `elastic`, from its points."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from aimd_flows.studies.crystal.strains import VOIGT
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.figures.style import colours
from aimd_flows.views.table import Table

Point = dict[str, Any]
_DIFFERENCE = "dft_elastic_difference_GPa"  # of a surrogate from its reference
_MOST_CURVES = 9  # as many as an orthorhombic crystal has


def distinct_constants(points: list[Point]) -> list[tuple[int, int]]:
    """The first of each set of constants that are equal, up to a sign, at every point."""
    tensors = np.array([point["elastic_GPa"] for point in points])
    places: list[tuple[int, int]] = []
    seen = [np.zeros(len(points))]
    for i, j in sorted(combinations_with_replacement(range(6), 2), key=_customary_order):
        if not any(np.allclose(abs(tensors[:, i, j]), x, rtol=0, atol=1e-4) for x in seen):
            places.append((i, j))
            seen.append(abs(tensors[:, i, j]))
    return places


def _customary_order(place: tuple[int, int]) -> tuple[bool, bool]:
    row, column = place
    return row != column and column > 2, row > 2


def tables(points: list[Point]) -> list[Table]:
    rows = [
        [point["pressure_GPa"], *row] if len(points) > 1 else row
        for point in points
        for row in _rows(point, any(_DIFFERENCE in x for x in points))
    ]
    columns = ["Constant", "Value (GPa)"]
    if any(_DIFFERENCE in point for point in points):
        columns.append("Less the reference's (GPa)")
    return [
        Table(
            "Elastic constants",
            ["Pressure (GPa)", *columns] if len(points) > 1 else columns,
            rows,
            "In Voigt's notation, along the structure's own x, y and z. The others are zero or, "
            "up to a sign, equal to one of these. Errors are numerical, not those of the model.",
        )
    ]


def _rows(point: Point, compared: bool) -> Iterator[list[Any]]:
    for i, j in distinct_constants([point]):
        row = [f"C{i + 1}{j + 1}", (point["elastic_GPa"][i][j], point["elastic_error_GPa"][i][j])]
        difference = float(f"{point[_DIFFERENCE][i][j]:.2g}") if _DIFFERENCE in point else None
        yield [*row, difference] if compared else row
    row = ["Bulk modulus", (point["bulk_modulus_GPa"], point["bulk_modulus_error_GPa"])]
    yield [*row, None] if compared else row


def figures(points: list[Point], first_items: list[dict[str, Any]]) -> list[Figure]:
    stresses = _stress_figure(first_items, points[0]["pressure_GPa"])
    return [_pressure_figure(points), stresses] if len(points) > 1 else [stresses]


def _pressure_figure(points: list[Point]) -> Figure:
    points = sorted(points, key=lambda point: point["pressure_GPa"])
    places = distinct_constants(points)[:_MOST_CURVES]

    def column(key: str) -> Any:
        return np.array([point[key] for point in points])

    def trace(label: str, y: np.ndarray, error: np.ndarray, **style: Any) -> Trace:
        x = column("pressure_GPa").tolist()
        return Trace(label, x, y.tolist(), error.tolist(), kind=POINTS, **style)

    values, errors = column("elastic_GPa"), column("elastic_error_GPa")
    curves = [
        trace(f"C{i + 1}{j + 1}", values[:, i, j], errors[:, i, j], colour=colour)
        for (i, j), colour in zip(places, colours(len(places)), strict=True)
    ]
    least = trace(
        "Least eigenvalue",
        column("least_eigenvalue_GPa"),
        column("least_eigenvalue_error_GPa"),
        colour=colours(len(places) + 1)[-1],
    )
    return Figure(
        "constants",
        "Elastic constants under pressure",
        "The crystal is elastically stable while the tensor's least eigenvalue is above zero.",
        Axis("pressure", "GPa"),
        [
            Panel(Axis("elastic", "GPa", "Elastic constant (GPa)"), curves),
            Panel(Axis("least_eigenvalue", "GPa", "Least eigenvalue (GPa)"), [least]),
        ],
    )


def _stress_figure(items: list[dict[str, Any]], pressure_GPa: float) -> Figure:
    components = sorted({item["component"] for item in items})
    traces = []
    for component, colour in zip(components, colours(len(components)), strict=True):
        hydrostatic_GPa = pressure_GPa if component < 3 else 0.0
        curve = sorted(
            (item["strain"], float(item["stress_GPa"][component]) + hydrostatic_GPa)
            for item in items
            if item["component"] == component
        )
        x, y = zip(*curve, strict=True)
        traces.append(Trace(VOIGT[component], x, y, kind=POINTS, colour=colour))
    return Figure(
        "stress-strain",
        f"Stress against strain at {pressure_GPa:g} GPa",
        "The change in each stress under its own strain, with the atoms relaxed. The slopes are "
        "the diagonal constants.",
        Axis("strain", "", "Strain"),
        [Panel(Axis("stress", "GPa", "Stress (GPa)"), traces)],
    )


def methods(points: list[Point]) -> str:
    strains = " or ".join(
        f"±{100 * strain:g}% and ±{200 * strain:g}%"
        for strain in sorted({point["strain"] for point in points})
    )
    return (
        "Elastic constants are the derivatives of the Cauchy stress with respect to strain about "
        "the relaxed state. Under pressure these are the stress-strain coefficients that govern "
        "sound speeds and stability (Barron and Klein, Proc. Phys. Soc. 85, 523, 1965). Central "
        f"differences at strains of {strains}, with the atoms relaxed in every strained cell, were "
        "extrapolated to zero strain, and the tensor was completed with the crystal's point group. "
        "Errors are numerical, chiefly the difference between the two strains. The bulk modulus "
        "is the Reuss average, which is that of a single crystal under hydrostatic pressure."
    )
