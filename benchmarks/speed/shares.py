"""Where a warm MD step's time goes, and how fast its products on the grid run against the peak.

python benchmarks/speed/shares.py [CASE]
"""

import cProfile
import pstats
import sys
from timeit import repeat

import numpy as np
from cases import CASES

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf import orbitals, waves
from aimd_flows.md.dynamics import Dynamics

PARTS = {
    "fine grid: density and Fock columns": ("kohn_sham.py", "__init__"),
    "coarse grid: the rest of the Fock matrix": ("kohn_sham.py", "focks"),
    "coarse grid: the response": ("scf.py", "_screened"),
    "forces and stress": ("kohn_sham.py", "gradient"),
    "diagonalising Fock matrices": ("scf.py", "_corrected"),
    "one-electron matrices and orthogonalising": ("kohn_sham.py", "spaces_of"),
}
operations = []


def count(owner, name, flops):
    original = getattr(owner, name)

    def counted(*arguments, **keywords):
        operations.append(flops(*arguments, **keywords))
        return original(*arguments, **keywords)

    setattr(owner, name, counted)


def count_products():
    """Of real orbitals: those with the basis, along the three axes, and with the tiles."""
    from aimd_flows.engines.pyscf.bloch import BlochSums

    count(BlochSums, "expand", lambda b, c: 4 * len(b._q) * c.size)
    count(BlochSums, "project", lambda b, s: 2 * b._system.functions * s.size)
    count(BlochSums, "gradient", lambda b, c, s: 2 * len(c) * s.size)
    count(waves, "_multiply", lambda small, wide, out: 2 * len(small) * wide.size)

    def y_and_z(own, planes):
        return planes.size * own.shape[1] * (1 + own.shape[2] / planes.shape[1])

    count(waves.Waves, "to_points", lambda own, planes, out=None: y_and_z(own, planes))
    count(waves.Waves, "from_points", lambda own, values, weights, out: y_and_z(own, out))
    for name in ("add_to_slab", "add_to_coefficients", "add_to_values"):
        count(orbitals, name, lambda values, *rest: 2 * values.size * rest[-1].shape[-1])


def main(name="p64"):
    case = CASES[name]
    atoms = case.start()
    atoms.calc = PySCFCalculator(case.xc, case.basis, case.cutoff_Ry, case.temperature_K)
    dynamics = Dynamics(atoms, "npt", case.timestep_fs, case.temperature_K, case.pressure_GPa)
    for _ in range(5):
        dynamics.step()
    count_products()
    with cProfile.Profile() as profile:
        dynamics.step()
    stats = pstats.Stats(profile)
    for label, (file, function) in PARTS.items():
        # Of several functions of one name, the evaluation's is the longest.
        seconds = max(
            row[3]
            for (path, _, own), row in stats.stats.items()
            if path.endswith(file) and own == function
        )
        print(f"{label}: {seconds / stats.total_tt:.0%}")
    matrix = np.ones((2000, 2000), np.float32)
    peak = 2 * 2000**3 / min(repeat(lambda: matrix @ matrix, number=1, repeat=5)) / 1e9
    total = sum(operations) / 1e9
    print(f"{stats.total_tt:.2f} s for {total:.0f} Gflop of products on the grid")
    print(f"{total / stats.total_tt:.0f} Gflop/s, against {peak:.0f} for one large product")


if __name__ == "__main__":
    main(*sys.argv[1:])
