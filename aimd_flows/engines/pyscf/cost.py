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
from aimd_flows.engines.pyscf.system import System

# Typical of MD at the default tolerance: an insulator takes 2 and 6, a hot metal 3 and 10.
_CYCLES = 2.5
_COARSE_ITERATIONS = 8
_OCCUPIED_SHARE = 0.72  # of the free atoms' orbitals
# The pointwise work of one cycle, mostly libxc, in units of one FFT of the same grid.
_POINTWISE_FFTS = 100
_PARALLEL_SHARE = 0.85
_SLOWER_THAN_PEAK = 1.3  # the rates are of arrays that fit in a cache
_OVERHEAD_S = 0.04


@dataclass(frozen=True)
class Cost:
    seconds_per_step: float
    memory_GB: float
    minimum_memory_GB: float


def estimate_cost(
    atoms: Atoms, method: Method, threads: int = 1, max_memory_GB: float | None = None
) -> Cost:
    sizes = Sizes.of(System(atoms, method), method.cutoff_Ry)
    n, orbitals = sizes.functions, _OCCUPIED_SHARE * sizes.orbitals
    blocked = max_memory_GB is not None and sizes.capacity(max_memory_GB) < orbitals
    transforms = 3 * _CYCLES + 2 if blocked else 2 * _CYCLES
    ffts = (transforms * orbitals + _POINTWISE_FFTS * (_CYCLES + 1)) * sizes.points
    # Multiplying out the basis costs as much as 40 more orbitals would.
    fine = (transforms + 2) * 4 * n * (orbitals + 40) * sizes.waves
    coarse = n * (n + 4 * (_COARSE_ITERATIONS + _CYCLES) * orbitals) * sizes.coarse_points
    dense = (2 * _CYCLES + 4) * 30 * n**3
    per_flop, per_fft_point = _rates()
    serial = _SLOWER_THAN_PEAK * (per_flop * (fine + coarse + dense) + per_fft_point * ffts)
    seconds = _OVERHEAD_S + serial * (1 - _PARALLEL_SHARE + _PARALLEL_SHARE / threads)
    return Cost(seconds, sizes.full_speed_GB, sizes.minimum_GB)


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
