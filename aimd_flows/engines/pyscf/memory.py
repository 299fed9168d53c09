"""The sizes of a calculation's arrays, and the blocking that keeps them within a limit."""

from dataclasses import dataclass
from math import prod

import numpy as np
import psutil

from aimd_flows.engines.pyscf.mesh import mesh_shape
from aimd_flows.engines.pyscf.system import System
from aimd_flows.errors import InputError

# The coarse grid resolves the sharpest local pseudopotential: 27 Ry for P, 44 Ry for C.
_COARSE_RESOLUTION = 5.0
_SMALLEST_BLOCK = 8
# Peak use beyond the arrays counted by name, as measured by benchmarks/speed/run.py.
_INTERPRETER_BYTES = 0.3e9
_BYTES_A_GRID_POINT = 300
_BYTES_A_MATRIX_ELEMENT = 280


@dataclass(frozen=True)
class Sizes:
    atoms: int
    functions: int
    orbitals: int  # those of the free atoms, which outnumber the liquid's occupied ones
    points: int
    waves: int
    coarse_cutoff_Ry: float
    coarse_points: int
    precision: type[np.floating]

    @classmethod
    def of(
        cls,
        system: System,
        cutoff_Ry: float,
        coarse_refinement: float = 1.0,
        precision: type[np.floating] = np.float32,
    ) -> "Sizes":
        groups = system.groups
        sharpest = min(group.species.local_radius for group in groups)
        coarse_cutoff_Ry = min(cutoff_Ry, coarse_refinement * _COARSE_RESOLUTION / sharpest**2)
        filled = [len(g.atoms) * np.count_nonzero(g.species.atomic_occupations()) for g in groups]
        return cls(
            atoms=system.size,
            functions=system.functions,
            orbitals=int(sum(filled)),
            points=prod(mesh_shape(system.cell, cutoff_Ry)),
            waves=round(abs(np.linalg.det(system.cell)) * cutoff_Ry**1.5 / (12 * np.pi**2)),
            coarse_cutoff_Ry=coarse_cutoff_Ry,
            coarse_points=prod(mesh_shape(system.cell, coarse_cutoff_Ry)),
            precision=precision,
        )

    @property
    def _fixed_GB(self) -> float:
        real = np.dtype(self.precision).itemsize
        phases_and_forms = 2 * real * self.waves * (self.atoms + 2 * self.functions / self.atoms)
        return 1e-9 * (
            _INTERPRETER_BYTES
            + _BYTES_A_GRID_POINT * self.points
            + _BYTES_A_MATRIX_ELEMENT * self.functions**2
            + real * self.coarse_points * (self.functions + 2 * self.orbitals)
            + 2 * phases_and_forms
        )

    @property
    def _orbital_GB(self) -> float:
        return 1e-9 * np.dtype(self.precision).itemsize * (self.points + 4 * self.waves)

    @property
    def minimum_GB(self) -> float:
        return self._fixed_GB + min(self.orbitals, _SMALLEST_BLOCK) * self._orbital_GB

    @property
    def full_speed_GB(self) -> float:
        return self._fixed_GB + self.orbitals * self._orbital_GB

    def capacity(self, memory_GB: float) -> int:
        """How many orbitals may be on the fine grid at once."""
        return max(_SMALLEST_BLOCK, int((memory_GB - self._fixed_GB) / self._orbital_GB))


def memory_budget_GB(sizes: Sizes, max_memory_GB: float | None) -> float:
    """The limit given, or else what is free now. Refuses a calculation that cannot fit in it."""
    budget = max_memory_GB
    if budget is None:
        budget = 1e-9 * (psutil.virtual_memory().available + psutil.Process().memory_info().rss)
    if not sizes.minimum_GB <= budget:
        raise InputError(
            f"memory: {sizes.atoms} atoms at this cutoff need at least {sizes.minimum_GB:.2f} GB, "
            f"and {budget:.2f} GB is allowed. Allow more, or use fewer atoms or a lower cutoff."
        )
    return budget
