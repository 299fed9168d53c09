"""What studies share that run a phase on a frozen surrogate, and ask the reference about frames."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from ase import Atoms
from pydantic import Field

from aimd_flows.engines.surrogate.engine import STEPS_PER_LABEL
from aimd_flows.spec.model import is_own_dft
from aimd_flows.spec.rungs import ONE_STEP
from aimd_flows.structures.cells import density_g_cm3, filled_cell
from aimd_flows.studies.correction import phases
from aimd_flows.studies.learning.cells import cell_of_size
from aimd_flows.studies.learning.study import is_crystal
from aimd_flows.studies.protocol import Job, Plan, Study

CellSize = Annotated[int, Field(ge=16, le=100_000)]
_DFT_ATOMS = 64
_TIMED_FRAMES = 2
# Beside a DFT frame the dynamics cost little, so they run long enough for a slow fluid.
_DFT_SETTLING, _DFT_STRETCHES, _MOST_STRETCHES = 2, 16, 64


class FrameStudy(Study):
    """Its keys have `frame_atoms`. A phase is a mapping, as `Correction` describes it."""

    def reference_for(self, cell: Atoms) -> dict[str, Any]:
        """The settings of the engine that is asked about such a cell."""
        raise NotImplementedError

    def settled(self, name: str, phase: dict[str, Any]) -> Plan:
        """Returns what `phases.settle` does."""
        start, crystal = phase.get("frame"), False
        if start is None:
            crystal = is_crystal(self)
            start = self._crystal() if crystal else self.atoms
        keys = {key: x for key, x in phase.items() if key not in ("frame", "name")}
        inputs: dict[str, Any] = {"start": start, "phase": keys, "crystal": crystal}
        return (yield self.job(f"{name}-settle", phases.settle, count=self._settling, **inputs))

    def shrunk(self, name: str, settled: dict[str, Any], temperature_K: float) -> Plan:
        """Returns the same in the cell that the reference is given, or a `fault`."""
        size = self.frame_size(settled["frame"])
        if size == len(settled["frame"]) or settled["crystal"]:
            return settled
        inputs: dict[str, Any] = {"settled": settled, "temperature_K": temperature_K, "atoms": size}
        return (yield self.job(f"{name}-shrink", phases.shrink, count=self._settling, **inputs))

    def first_frames(
        self, name: str, function: Callable[..., Any], ready: dict[str, Any], **inputs: Any
    ) -> Job:
        """Just enough of them to show what one costs."""
        stretches = np.clip(round(ready["memory_stretches"]), self._spacing, _MOST_STRETCHES)
        return self.job(
            f"{name}-frames",
            function,
            length=_TIMED_FRAMES,
            ready=ready,
            reference=self.reference_for(ready["frame"]),
            stretches=int(stretches),
            **inputs,
        )

    def spent_a_frame_s(self, job: Job) -> float:
        return max(self.spent[job.key] / job.length, 1e-6)

    def frame_size(self, atoms: Atoms) -> int:
        """Of the cells for the reference: whole formula units, and no more than there are."""
        wanted = self.keys.frame_atoms or (_DFT_ATOMS if self._on_dft else len(atoms))
        unit = sum(phases.formula_of(atoms).values())
        return min(len(atoms), unit * max(1, round(wanted / unit)))

    def template(self, phase: dict[str, Any]) -> Atoms:
        """A cell like those that the reference will be given, for estimates."""
        formula = phases.formula_of(self.atoms)
        size = len(self._crystal()) if is_crystal(self) else self.frame_size(self.atoms)
        symbols = [x for x, n in formula.items() for _ in range(n * size // sum(formula.values()))]
        density = phase.get("density_g_cm3") or density_g_cm3(self.atoms)
        return filled_cell(symbols, density, "cubic")

    def frame_s(self, cell: Atoms) -> float:
        """An estimate, with the dynamics that lead to it."""
        reference = self.on(self.reference_for(cell)).engine_for_estimates()
        label_s = STEPS_PER_LABEL * reference.estimate(cell, ONE_STEP).seconds_per_step
        return label_s + self._spacing * self._stretch_s(cell)

    def settling_s(self) -> float:
        """An estimate, for one phase."""
        return 5 * self._settling * self._stretch_s(self.atoms)

    @property
    def _on_dft(self) -> bool:
        return is_own_dft(self.engine["teacher"])

    @property
    def _settling(self) -> int:
        return phases.STRETCHES * (_DFT_SETTLING if self._on_dft else 1)

    @property
    def _spacing(self) -> int:
        return _DFT_STRETCHES if self._on_dft else 1

    def _crystal(self) -> Atoms:
        count = self.keys.frame_atoms or _DFT_ATOMS
        return cell_of_size(self.atoms, None, count, np.random.default_rng(0))

    def _stretch_s(self, atoms: Atoms) -> float:
        step_s = self.engine_for_estimates().estimate(atoms, ONE_STEP).seconds_per_step
        return phases.STRETCH_STEPS * step_s
