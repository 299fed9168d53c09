"""The sizes of a calculation's arrays, and the memory that they take."""

import threading
from dataclasses import dataclass
from math import prod

import numpy as np
import psutil

from aimd_flows.engines.pyscf.mesh import mesh_shape
from aimd_flows.engines.pyscf.splitting import (
    COARSE_TAIL,
    FIELDS_AT_A_TIME,
    FINE_TAIL,
    Split,
    best_split,
    coarse_cutoff_Ry,
)
from aimd_flows.engines.pyscf.system import System
from aimd_flows.errors import InputError
from aimd_flows.spec.kpoints import KPoints

# The most that is spent on holding orbitals on grids of so many points. The rest are made again.
_ROOM_GB, _ROOM_POINTS = (0.2, 0.8), (1e6, 2e6)
# Peak use beyond the arrays counted by name, as measured by benchmarks/speed/run.py.
_INTERPRETER_BYTES = 0.25e9
_BYTES_A_GRID_POINT = 250
_BYTES_A_MATRIX_ELEMENT = 130
_BYTES_A_WAVE = 150
_this_thread = threading.local()


@dataclass(frozen=True)
class Sizes:
    atoms: int
    electrons: int
    functions: int
    orbitals: int  # those of the free atoms, which outnumber the liquid's occupied ones
    real_kpoints: int
    complex_kpoints: int
    shape: tuple[int, ...]
    fine: Split
    coarse: Split
    coarse_cutoff_Ry: float
    precision: type[np.floating]

    @classmethod
    def of(
        cls,
        system: System,
        cutoff_Ry: float,
        kpoints: KPoints,
        coarse_refinement: float = 1.0,
        precision: type[np.floating] = np.float32,
    ) -> Sizes:
        groups, cell = system.groups, system.cell
        needed_Ry = max(coarse_cutoff_Ry(group.species) for group in groups)
        coarse_Ry = min(cutoff_Ry, coarse_refinement * needed_Ry)
        filled = [len(g.atoms) * np.count_nonzero(g.species.atomic_occupations()) for g in groups]
        shape, real = mesh_shape(cell, cutoff_Ry), int(kpoints.real.sum())
        return cls(
            atoms=system.size,
            electrons=system.electrons,
            functions=system.functions,
            orbitals=max(int(sum(filled)), system.electrons // 2 + 4),
            real_kpoints=real,
            complex_kpoints=len(kpoints.points) - real,
            shape=shape,
            fine=best_split(system, cell, cutoff_Ry, FINE_TAIL[precision]),
            coarse=best_split(system, cell, coarse_Ry, COARSE_TAIL),
            coarse_cutoff_Ry=coarse_Ry,
            precision=precision,
        )

    @property
    def points(self) -> int:
        return prod(self.shape)

    @property
    def parts(self) -> int:
        """Real and imaginary ones, of a quantity at every k-point."""
        return self.real_kpoints + 2 * self.complex_kpoints

    @property
    def memory_GB(self) -> float:
        real = np.dtype(self.precision).itemsize
        functions_an_atom = self.functions / self.atoms
        rows = sum(self.fine.rows) + sum(self.coarse.rows)
        waves = self.fine.waves + self.coarse.waves
        at_each_kpoint = _BYTES_A_MATRIX_ELEMENT * self.functions**2 + waves * (
            _BYTES_A_WAVE + real * (2 * self.orbitals + self.atoms)
        )
        return 1e-9 * (
            _INTERPRETER_BYTES
            + _BYTES_A_GRID_POINT * self.points
            + self.parts * at_each_kpoint
            + real * rows * (1.5 * functions_an_atom + 4)
            + 2 * real * FIELDS_AT_A_TIME * self.shape[0] * prod(self.fine.box[1:])
        )

    @property
    def full_speed_GB(self) -> float:
        orbitals = self.parts * (self.orbitals + FIELDS_AT_A_TIME)  # with the padding
        orbitals_GB = 1e-9 * np.dtype(self.precision).itemsize * orbitals * self.points
        most_GB = np.interp(self.points, _ROOM_POINTS, _ROOM_GB)
        return self.memory_GB + min(orbitals_GB, float(most_GB))


def room(sizes: Sizes, memory_GB: float) -> np.ndarray:
    """Bytes in which one SCF may hold orbitals. Fresh pages would cost as much as they save."""
    size = int(1e9 * (min(memory_GB, sizes.full_speed_GB) - sizes.memory_GB))
    if len(getattr(_this_thread, "room", [])) <= size:
        _this_thread.room = np.empty(size + 1, np.uint8)
    return _this_thread.room[:size]


def memory_budget_GB(sizes: Sizes, max_memory_GB: float | None) -> float:
    """The limit given, or else what is free now. Refuses a calculation that cannot fit in it."""
    budget = max_memory_GB
    if budget is None:
        budget = 1e-9 * (psutil.virtual_memory().available + psutil.Process().memory_info().rss)
    if not sizes.memory_GB <= budget:
        raise InputError(
            f"memory: {sizes.atoms} atoms with these settings need at least "
            f"{sizes.memory_GB:.2f} GB, and {budget:.2f} GB is allowed. Allow more, or use fewer "
            "atoms, fewer k-points or a lower cutoff."
        )
    return budget
