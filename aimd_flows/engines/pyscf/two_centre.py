"""Integrals between the shells of two atoms, tabulated once against their distance.

For shells a and b a vector R apart, and an operator K(G²),

    <a|K|b> = Σ_LM i^(la-lb-L) Gaunt(a, b, LM) h_abL(R) R^L Y_LM(R̂)
    h_abL(R) = 1/(2π²) ∫ G^(2+la+lb) radial_a radial_b K j_L(GR) / R^L dG

as in Soler et al., J. Phys.: Condens. Matter 14, 2745 (2002). A lattice sum then costs a spline
look-up per image, whatever the number of primitives.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse import csc_array
from scipy.special import factorial2, spherical_jn

from aimd_flows.engines.pyscf.harmonics import gaunt, solid_harmonic_gradients, solid_harmonics
from aimd_flows.engines.pyscf.species import Shell

_SPACING = 0.02
_NEGLIGIBLE = 1e-11
_DECAY = 40.0  # Gaussians are followed down to exp(-_DECAY)


@dataclass(frozen=True)
class _Multipole:
    """All pairs of shells ("channels") that contribute to one L."""

    l: int
    radial: BSpline  # distance -> (channels,)
    slope: BSpline
    coupling: np.ndarray  # (channels × M, functions of a × functions of b)


@dataclass(frozen=True)
class IntegralTable:
    multipoles: tuple[_Multipole, ...]
    reach: float

    def blocks(self, vectors: np.ndarray, summing: csc_array) -> np.ndarray:
        """The pairs' integrals, summed by a matrix (blocks, pairs), one flattened block a row."""
        distances = np.linalg.norm(vectors, axis=1)
        terms = np.hstack(
            [
                (
                    pole.radial(distances)[:, :, None] * solid_harmonics(pole.l, vectors).T[:, None]
                ).reshape(len(vectors), len(pole.coupling))
                for pole in self.multipoles
            ]
        )
        coupling = np.vstack([pole.coupling for pole in self.multipoles])
        if len(vectors) < summing.shape[0]:
            return summing @ (terms @ coupling)
        return summing @ terms @ coupling

    def derivatives(
        self, vectors: np.ndarray, summing: csc_array, weights: np.ndarray
    ) -> np.ndarray:
        """The derivative of Re Σ conj(weights) × blocks by each pair's vector, shape (pairs, 3)."""
        distances = np.linalg.norm(vectors, axis=1)
        directions = vectors / np.where(distances > 0, distances, 1.0)[:, None]
        result = np.zeros_like(vectors)
        for pole in self.multipoles:
            w = (summing.T @ (weights.conj() @ pole.coupling.T)).real
            w = w.reshape(len(vectors), len(pole.coupling) // (2 * pole.l + 1), 2 * pole.l + 1)
            radial = np.einsum("pc,pcm->mp", pole.slope(distances), w)
            angular = np.einsum("pc,pcm->mp", pole.radial(distances), w)
            result += directions * (radial * solid_harmonics(pole.l, vectors)).sum(0)[:, None]
            result += np.einsum("mp,xmp->px", angular, solid_harmonic_gradients(pole.l, vectors))
        return result


@cache
def integral_table(
    left: tuple[Shell, ...], right: tuple[Shell, ...], kinetic: bool = False
) -> IntegralTable:
    """Overlap integrals between two sets of shells, or their kinetic-energy integrals."""
    a, b = (np.concatenate([shell.exponents for shell in side]) for side in (left, right))
    r = np.arange(0, np.sqrt(_DECAY * (1 / a.min() + 1 / b.min())), _SPACING)
    # The integrand is even and smooth, so that equal steps converge exponentially.
    step = np.pi / r[-1]
    g = np.arange(step, np.sqrt(4 * _DECAY / (1 / a.max() + 1 / b.max())), step)
    measure = step * g**2 / (2 * np.pi**2) * (g**2 / 2 if kinetic else 1.0)

    multipoles, reach = [], _SPACING
    for l in range(max(s.l for s in left) + max(s.l for s in right) + 1):
        channels = _channels(left, right, l)
        if not channels:
            continue
        bessel = np.empty((len(r), len(g)))
        bessel[0] = g**l / factorial2(2 * l + 1)
        bessel[1:] = spherical_jn(l, np.outer(r[1:], g)) / r[1:, None] ** l
        products = [g ** (p.l + q.l) * p.radial(g**2) * q.radial(g**2) for p, q, _ in channels]
        h = bessel @ (measure * np.array(products)).T
        reach = max([reach, *r[np.abs(h).max(axis=1) * r**l > _NEGLIGIBLE]])
        spline = make_interp_spline(r, h, k=5)
        coupling = np.concatenate([matrix for _, _, matrix in channels])
        multipoles.append(_Multipole(l, spline, spline.derivative(), coupling))
    return IntegralTable(tuple(multipoles), reach)


def _channels(
    left: tuple[Shell, ...], right: tuple[Shell, ...], l: int
) -> list[tuple[Shell, Shell, np.ndarray]]:
    """The pairs of shells that couple to this L, each with its (M, flattened block) matrix."""
    rows, columns = (np.cumsum([0] + [shell.size for shell in side]) for side in (left, right))
    channels = []
    for (i, p), (j, q) in product(enumerate(left), enumerate(right)):
        if l in range(abs(p.l - q.l), p.l + q.l + 1, 2):
            block = np.zeros((2 * l + 1, rows[-1], columns[-1]))
            sign = (-1.0) ** ((p.l - q.l - l) // 2)
            block[:, rows[i] : rows[i + 1], columns[j] : columns[j + 1]] = sign * gaunt(l, p.l, q.l)
            channels.append((p, q, block.reshape(2 * l + 1, -1)))
    return channels
