"""Tersoff's bond-order potential for carbon, Phys. Rev. Lett. 61, 2879 (1988).

It only gives starting structures covalent bond lengths and angles. No result comes from it.
"""

import numpy as np

from aimd_flows.structures.pairs import pairs_within, sum_by_atom

_A_eV, _B_eV = 1393.6, 346.74
_LAMBDA_PER_A, _MU_PER_A = 3.4879, 2.2119
_BETA, _N = 1.5724e-7, 0.72751
_C, _D, _H = 38049.0, 4.3484, -0.57058
_FADE_FROM_A, _CUTOFF_A = 1.8, 2.1


def tersoff_carbon(positions: np.ndarray, cell: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy in eV and its gradient [atoms, 3] in eV/Å."""
    count = len(positions)
    pairs = pairs_within(positions, cell, _CUTOFF_A)
    pairs = pairs.select(np.argsort(pairs.first, kind="stable"))
    r, bonds = pairs.distances, len(pairs.first)
    direction = pairs.vectors / r[:, None]
    rate = np.pi / (_CUTOFF_A - _FADE_FROM_A)
    phase = rate * np.maximum(r - _FADE_FROM_A, 0)
    fade, fade_slope = (1 + np.cos(phase)) / 2, -rate * np.sin(phase) / 2

    ij, ik = _angles(pairs.first, count)
    cosine = np.einsum("ax,ax->a", direction[ij], direction[ik])
    denominator = _D**2 + (_H - cosine) ** 2
    g = 1 + _C**2 / _D**2 - _C**2 / denominator
    g_slope = -2 * _C**2 * (_H - cosine) / denominator**2
    zeta = np.maximum(np.bincount(ij, fade[ik] * g, bonds), 1e-12)
    crowding = (_BETA * zeta) ** _N
    order = (1 + crowding) ** (-0.5 / _N)

    repulsion = _A_eV * np.exp(-_LAMBDA_PER_A * r)
    attraction = order * _B_eV * np.exp(-_MU_PER_A * r)
    by_zeta = fade * attraction * crowding / (4 * zeta * (1 + crowding))
    by_length = (
        fade_slope * (repulsion - attraction) / 2
        + fade * (_MU_PER_A * attraction - _LAMBDA_PER_A * repulsion) / 2
        + fade_slope * np.bincount(ik, by_zeta[ij] * g, bonds)
    )
    # Each angle is listed in both orders, and bends the bond ij in both.
    by_cosine = (by_zeta[ij] * fade[ik] + by_zeta[ik] * fade[ij]) * g_slope
    bend = by_cosine[:, None] * (direction[ik] - cosine[:, None] * direction[ij])
    by_vector = by_length[:, None] * direction + sum_by_atom(ij, bend, bonds) / r[:, None]
    gradient = sum_by_atom(pairs.second, by_vector, count)
    gradient -= sum_by_atom(pairs.first, by_vector, count)
    return float(fade @ (repulsion - attraction) / 2), gradient


def _angles(first: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Every ordered pair of different bonds from one atom. `first` must be sorted."""
    degree = np.bincount(first, minlength=count)
    ij, slot = np.nonzero(np.arange(degree.max()) < degree[first, None])
    ik = (np.cumsum(degree) - degree)[first[ij]] + slot
    return ij[ij != ik], ik[ij != ik]
