"""One grid of energies for all densities of states, so that their arrays can be compared."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

SPACING_eV = 0.025
DEPTH_eV = 40.0  # holds the valence bands of most materials; semicore levels take a multiple


def curve_broadening_eV(energy_eV: np.ndarray, asked_eV: float) -> float:
    """Of a stored curve, whose Gaussians are never narrower than its spacing."""
    return max(asked_eV, round(float(energy_eV[1] - energy_eV[0]), 4))


def common_grid(lowest_eV: float, highest_eV: float, broadening_eV: float) -> np.ndarray:
    """Energies from the Fermi level. Two grids of equal length are the same."""
    spacing_eV = SPACING_eV
    while spacing_eV > broadening_eV:
        spacing_eV /= 2
    bottom_eV = DEPTH_eV * math.floor(lowest_eV / DEPTH_eV)
    last = math.floor(highest_eV / spacing_eV + 1e-6)
    return spacing_eV * np.arange(round(bottom_eV / spacing_eV), last + 1)


def on_grid(dos: Mapping[str, np.ndarray], grid_eV: np.ndarray) -> dict[str, np.ndarray]:
    """There are no states below a stored curve. The grid must end within a spacing of its top."""
    energy = dos["energy_eV"]
    moved = {"energy_eV": grid_eV}
    inside = grid_eV >= energy[0]
    for name in (name for name in dos if name != "energy_eV"):
        moved[name] = np.zeros(len(grid_eV))
        moved[name][inside] = CubicSpline(energy, dos[name])(grid_eV[inside]).clip(min=0)
    return moved
