"""A potential that Python evaluates, for LAMMPS's integrators, through `fix external`."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from ase import Atoms

from aimd_flows.engines.lammps.failures import BlowUp
from aimd_flows.spec.rungs import Conditions

_COMPONENTS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]  # in LAMMPS's order


class Model(Protocol):
    def __call__(
        self, step: int, positions: np.ndarray, cell: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the forces, and the energy's derivative by a strain, along LAMMPS's axes.

        Atoms are in their first order, and may have been wrapped into the cell.
        """

    def columns(self) -> dict[str, float]:
        """What a row of the series gains, at the last positions."""


ModelFor = Callable[[Atoms, Conditions], Model]


class External:
    COMMANDS = ("fix model all external pf/callback 1 1", "fix_modify model energy yes virial yes")

    def __init__(self, model: Model, atoms: int) -> None:
        self.model, self._atoms = model, atoms
        self.stress = np.zeros((3, 3))  # the latest, in ASE's units

    def attach(self, lammps: Any) -> None:
        lammps.set_fix_external_callback("model", self._add_forces, lammps)

    def _add_forces(
        self, lammps: Any, step: int, count: int, ids: np.ndarray, x: np.ndarray, added: np.ndarray
    ) -> None:
        added[:] = 0  # LAMMPS ends the step even if this fails
        if count != self._atoms:
            raise BlowUp("atoms moved too far in one step")
        low, high, xy, yz, xz, *_ = lammps.extract_box()
        a, b, c = (top - bottom for bottom, top in zip(low, high, strict=True))
        order, positions = ids.ravel() - 1, np.empty_like(x)
        positions[order] = x
        cell = np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]])
        energy, forces, slope = self.model(step, positions, cell)
        added[:], self.stress = forces[order], slope / (a * b * c)
        lammps.fix_external_set_energy_global("model", energy)
        lammps.fix_external_set_virial_global("model", (-slope[_COMPONENTS]).tolist())
