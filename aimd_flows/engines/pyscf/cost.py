"""What an MD step will cost on this machine: counted operations, at rates measured on the spot."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from statistics import median
from timeit import repeat

import numpy as np
from ase import Atoms
from scipy import fft
from threadpoolctl import threadpool_limits

from aimd_flows.engines.pyscf.memory import Sizes
from aimd_flows.engines.pyscf.method import Method
from aimd_flows.engines.pyscf.splitting import Split
from aimd_flows.engines.pyscf.system import System
from aimd_flows.spec.kpoints import KPoints

# Typical of MD at the default tolerance: an insulator takes 2 and 6, a hot metal 3 and 10.
_CYCLES = 2.5
_COARSE_ITERATIONS = 8
_OCCUPIED_SHARE = 0.72  # of the free atoms' orbitals
# The pointwise work of one cycle, mostly libxc, in units of one FFT of the same grid.
_POINTWISE_FFTS = 100
_PARALLEL_SHARE = 0.85
_SLOWER_THAN_PEAK = 1.3  # the rates are of arrays that fit in a cache
_DENSE_FLOPS = 40  # for a diagonalisation and its products, over the cube of the basis
_OVERHEAD_S = 0.04
_KPOINT_OVERHEAD_S = 0.008


@dataclass(frozen=True)
class Cost:
    seconds_per_step: float
    memory_GB: float
    minimum_memory_GB: float


def estimate_cost(atoms: Atoms, method: Method, kpoints: KPoints, threads: int = 1) -> Cost:
    sizes = Sizes.of(System(atoms, method), method.cutoff_Ry, kpoints)
    n, orbitals = sizes.functions, max(_OCCUPIED_SHARE * sizes.orbitals, sizes.electrons / 2 + 4)
    # A product of complex numbers is four real ones.
    products = sizes.real_kpoints + 4 * sizes.complex_kpoints

    def on_grid(split: Split, to_spectra: float, to_grid: float) -> float:
        """Of that many transforms of an orbital at every k-point."""
        return (
            products * to_spectra * split.product_flops + sizes.parts * to_grid * split.grid_flops
        )

    fine = on_grid(sizes.fine, (2 * _CYCLES + 2) * orbitals, (3 * _CYCLES + 2) * orbitals)
    answers = 3 * (_COARSE_ITERATIONS + _CYCLES) * orbitals
    coarse = on_grid(sizes.coarse, 2 * n + answers, 2 * n + answers)
    dense = products * (_CYCLES + 2) * _DENSE_FLOPS * n**3
    ffts = _POINTWISE_FFTS * (_CYCLES + 1) * sizes.points
    per_flop, per_fft_point = _rates()
    serial = _SLOWER_THAN_PEAK * (per_flop * (fine + coarse + dense) + per_fft_point * ffts)
    seconds = serial * (1 - _PARALLEL_SHARE + _PARALLEL_SHARE / threads)
    seconds += _OVERHEAD_S + _KPOINT_OVERHEAD_S * len(kpoints.points)
    return Cost(seconds, sizes.full_speed_GB, sizes.memory_GB)


@cache
def _rates() -> tuple[float, float]:
    """Seconds on one core for a single-precision flop, and for one point of an FFT."""

    def usual(work: Callable[[], object]) -> float:
        """Over intervals long enough to feel whatever else shares the core."""
        return median(repeat(work, number=20, repeat=5)) / 20

    matrix, field = np.ones((400, 400), np.float32), np.ones((48, 48, 48), np.float32)
    with threadpool_limits(1):
        product = usual(lambda: matrix @ matrix) / (2 * 400**3)
    return product, usual(lambda: fft.rfftn(field)) / field.size
