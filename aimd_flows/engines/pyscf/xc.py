"""Exchange and correlation on the grid, through PySCF's libxc, with gradients by FFT."""

from dataclasses import dataclass

import numpy as np
from pyscf.dft import libxc

from aimd_flows.engines.pyscf.functionals import Functional
from aimd_flows.engines.pyscf.mesh import Grid
from aimd_flows.engines.pyscf.threads import chunks, parallel_map

# In voids the density's gradient is grid ripple, which a GGA amplifies. The gradient correction
# is therefore faded out, smoothly so that forces stay exact, below this density.
_VOID_DENSITY = 1e-6
_POINTS_AT_A_TIME = 8192


@dataclass(frozen=True)
class ExchangeCorrelation:
    energy: float
    potential: np.ndarray  # a spectrum
    strain: np.ndarray  # dE/dε at fixed values of the density on the grid


def exchange_correlation(
    functional: Functional, grid: Grid, density: np.ndarray, void: float = _VOID_DENSITY
) -> ExchangeCorrelation:
    """Of a density that is given as its spectrum."""
    mesh = grid.mesh
    factors = [1.0, *(1j * grid.g)] if functional.uses_gradient else [1.0]
    variables = np.reshape(
        parallel_map(lambda x: mesh.to_real(x * density), factors), (-1, mesh.points)
    )
    derivatives = np.empty_like(variables)

    def evaluate(part: slice) -> float:
        energy, derivatives[:, part] = _pointwise(functional, variables[:, part], void)
        return energy

    energy = grid.point_volume * sum(parallel_map(evaluate, chunks(mesh.points, _POINTS_AT_A_TIME)))
    potential, *flux = parallel_map(mesh.to_reciprocal, derivatives.reshape(-1, *mesh.shape))
    strain = energy * np.eye(3)
    if functional.uses_gradient:
        potential -= 1j * sum(g * component for g, component in zip(grid.g, flux, strict=True))
        strain -= grid.point_volume * derivatives[1:] @ variables[1:].T
    return ExchangeCorrelation(energy, potential, strain)


def _pointwise(
    functional: Functional, variables: np.ndarray, void: float
) -> tuple[float, np.ndarray]:
    """Σ e(ρ, ∇ρ) over the points, and e's derivatives by ρ and by each component of ∇ρ."""
    density, slopes = np.maximum(variables[0], 0.0), variables[1:]
    if not functional.uses_gradient:
        per_electron, (by_density, *_), *_ = libxc.eval_xc(functional.libxc, density)
        return per_electron @ density, by_density[None]
    denominator = density**2 + void**2
    fade = density**2 / denominator
    faded = np.vstack([density, fade * slopes])
    per_electron, (by_density, by_sigma, *_), *_ = libxc.eval_xc(functional.libxc, faded)
    fade_slope = 2 * density * (void / denominator) ** 2
    by_density += 2 * by_sigma * fade * fade_slope * np.einsum("xp,xp->p", slopes, slopes)
    return per_electron @ density, np.vstack([by_density, 2 * by_sigma * fade**2 * slopes])
