"""The job of `bands`: one SCF, then levels along the path and over the zone, and the band edges."""

from collections.abc import Callable
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from scipy.ndimage import minimum_filter
from scipy.optimize import brentq, minimize

from aimd_flows.errors import RunError
from aimd_flows.studies.crystal.tetrahedra import Tetrahedra
from aimd_flows.studies.crystal.zone import Mesh, Zone
from aimd_flows.studies.running_job import RunningJob

Levels = Callable[[np.ndarray], np.ndarray]  # from [points, 3] to [points, bands], in eV

#: The real-space grid splits degenerate levels a little, so a smaller gap counts as none.
LEAST_GAP_eV = 0.01
#: About how many single points the searches for the three edges take.
SEARCH_POINTS = 400
# A valley that the samples put this far above the lowest may yet be the deepest.
_RIVAL_eV, _MOST_VALLEYS = 0.5, 4
_PRECISION_eV, _PRECISION_PER_A = 2e-4, 1e-3
_POINTS_AT_A_TIME = 64
# What is kept for figures, below the valence band's top and above the conduction band's bottom.
_DEPTH_eV, _HEIGHT_eV, _BIN_eV = 25.0, 10.0, 0.05


class Extremum(NamedTuple):
    energy_eV: float
    point: np.ndarray


class Samples(NamedTuple):
    """The levels along the path, and those of a mesh."""

    path_points: np.ndarray
    on_path: np.ndarray
    mesh: Mesh
    on_mesh: np.ndarray


def band_structure(
    job: RunningJob, atoms: Atoms, path_spacing_per_A: float, dos_mesh: list[int]
) -> dict[str, Any]:
    """Of a primitive cell. Energies are from the valence band's top, or a metal's Fermi level."""
    for _ in job.remaining():
        atoms = atoms.copy()
        atoms.calc = calculator = job.calculator(atoms)
        pressure_GPa = float(-atoms.get_stress()[:3].mean() / units.GPa)

        def levels(points: np.ndarray, calculator: Any = calculator) -> np.ndarray:
            rows = []
            for start in range(0, len(points), _POINTS_AT_A_TIME):
                job.stop_if_asked()
                rows.extend(calculator.get_bands(points[start : start + _POINTS_AT_A_TIME]))
            fewest = min(map(len, rows))  # some of the basis may be redundant at some points
            return np.array([row[:fewest] for row in rows])

        electrons = atoms.calc.get_number_of_electrons()
        found = survey(levels, Zone(atoms), electrons, path_spacing_per_A, dos_mesh)
        job.commit(found | {"pressure_GPa": pressure_GPa})
    return job.items[0]


def survey(
    levels: Levels, zone: Zone, electrons: int, path_spacing_per_A: float, dos_mesh: list[int]
) -> dict[str, Any]:
    path, mesh = zone.path(path_spacing_per_A), zone.mesh(dos_mesh)
    special = np.array(list(zone.special.values()))
    every = levels(np.vstack([special, path.points, mesh.points]))
    at_special, on_path, on_mesh = np.split(every, [len(special), len(special) + len(path.points)])
    if 2 * every.shape[1] <= electrons:
        raise RunError("engine.basis: it has no empty band. Choose a larger one, or leave it out.")
    filled, tetrahedra = electrons // 2, Tetrahedra(mesh.rows, zone.reciprocal)
    samples = Samples(path.points, on_path, mesh, on_mesh)
    edges = None if electrons % 2 else _edges(levels, zone, samples, filled)
    found: dict[str, Any] = {"electrons": electrons, "edges": None}
    if edges is None:
        zero_eV, gap_eV = _fermi_level_eV(tetrahedra, on_mesh, electrons), 0.0
    else:
        top, bottom, direct = edges
        zero_eV, gap_eV = top.energy_eV, bottom.energy_eV - top.energy_eV
        frontier = at_special[:, filled - 1 : filled + 1] - zero_eV
        found["edges"] = {
            "gap_eV": gap_eV,
            "direct_gap_eV": max(direct.energy_eV, gap_eV),
            "places": [zone.name(edge.point) for edge in edges],
            "points": [edge.point - np.rint(edge.point) for edge in edges],
            "special": dict(zip(zone.special, frontier.tolist(), strict=True)),
        }
    on_path, on_mesh = on_path - zero_eV, on_mesh - zero_eV
    shown = (on_path.max(axis=0) > -_DEPTH_eV) & (on_path.min(axis=0) < gap_eV + _HEIGHT_eV)
    lowest_eV = max(on_mesh[on_mesh > -_DEPTH_eV].min() - 1, -_DEPTH_eV)
    walls = _BIN_eV * np.arange(floor(lowest_eV / _BIN_eV), ceil((gap_eV + _HEIGHT_eV) / _BIN_eV))
    return found | {
        "path": zone.path_name,
        "distances_per_A": path.distances_per_A,
        "breaks": path.breaks,
        "ticks": path.ticks,
        "band_numbers": np.flatnonzero(shown) + 1,
        "bands_eV": on_path[:, shown].T.copy(),
        "dos_energy_eV": walls[:-1] + _BIN_eV / 2,
        "dos_per_eV": np.diff(tetrahedra.states_below(on_mesh, walls)) / _BIN_eV,
    }


def _edges(
    levels: Levels, zone: Zone, samples: Samples, filled: int
) -> tuple[Extremum, Extremum, Extremum] | None:
    """The valence band's top, the conduction band's bottom and the least direct gap, if any."""
    sampled = np.vstack([samples.on_path, samples.on_mesh])
    if sampled[:, filled].min() - sampled[:, filled - 1].max() < LEAST_GAP_eV:
        return None
    top = _least(lambda x: -x[:, filled - 1], levels, zone, samples)
    bottom = _least(lambda x: x[:, filled], levels, zone, samples)
    direct = _least(lambda x: x[:, filled] - x[:, filled - 1], levels, zone, samples)
    if min(bottom.energy_eV + top.energy_eV, direct.energy_eV) < LEAST_GAP_eV:
        return None
    return Extremum(-top.energy_eV, top.point), bottom, direct


def _least(
    quantity: Callable[[np.ndarray], np.ndarray], levels: Levels, zone: Zone, samples: Samples
) -> Extremum:
    """Over the whole zone: the simplex method goes down each valley that the samples show."""
    mesh, on_path, on_mesh = samples.mesh, quantity(samples.on_path), quantity(samples.on_mesh)
    grid = on_mesh[mesh.rows]
    valleys = np.unique(mesh.rows[grid <= minimum_filter(grid, size=3, mode="wrap")])
    best = Extremum(float(on_path.min()), samples.path_points[on_path.argmin()])
    starts = [best]
    for place in valleys[np.argsort(on_mesh[valleys])][:_MOST_VALLEYS]:
        if (
            abs(on_mesh[place] - best.energy_eV) > 1e-6
            and on_mesh[place] < best.energy_eV + _RIVAL_eV
        ):
            starts.append(Extremum(float(on_mesh[place]), mesh.points[place]))
    inverse = np.linalg.inv(zone.reciprocal)
    step_per_A = np.cbrt(abs(np.linalg.det(zone.reciprocal)) / grid.size) / 2
    for start in starts:
        origin = start.point @ zone.reciprocal
        found = minimize(
            lambda k: quantity(levels(k[None] @ inverse))[0],
            origin,
            method="Nelder-Mead",
            options={
                "initial_simplex": origin + step_per_A * np.eye(4, 3, -1),
                "xatol": _PRECISION_PER_A,
                "fatol": _PRECISION_eV,
            },
        )
        # Noise must not move an edge off a special point.
        if found.fun < best.energy_eV - _PRECISION_eV:
            best = Extremum(float(found.fun), found.x @ inverse)
    return best


def _fermi_level_eV(tetrahedra: Tetrahedra, levels_eV: np.ndarray, electrons: int) -> float:
    def excess(energy_eV: float) -> float:
        return tetrahedra.states_below(levels_eV, np.array([energy_eV]))[0] - electrons

    return brentq(excess, levels_eV.min() - 1, levels_eV.max() + 1, xtol=1e-5)
