"""Follow a running segment: report its steps, end it in time, and notice lost adiabaticity."""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms, units

from aimd_flows.engines.cpmd.md_files import energy_columns
from aimd_flows.engines.cpmd.outputs import step_line
from aimd_flows.spec.rungs import Conditions

HOT_ELECTRONS = "The electrons' fictitious kinetic energy passed its limit"
ENERGY_DRIFT = "The conserved energy drifted"

_AVERAGED_STEPS = 50  # the thermostat swings the fictitious energy within about 20
# How far the conserved energy may move in one segment, in kT an atom. CPMD's isotropic NPT does not
# conserve what it prints, so there the limit catches only a run that is blowing up.
_DRIFT_KT = {"nve": 0.1, "nvt": 0.1, "npt": 1.0}


class Watch:
    """Call it while CPMD runs. `trouble` then says what, if anything, went wrong."""

    def __init__(
        self,
        output: Path,
        atoms: Atoms,
        conditions: Conditions,
        electron_limit_Ha: float,
        on_step: Callable[[int, float], None],
        should_exit: Callable[[], bool],
    ) -> None:
        self._output, self._on_step, self._should_exit = output, on_step, should_exit
        self._electron_limit_Ha = electron_limit_Ha
        kT = units.kB * conditions.temperature_K / units.Hartree
        self._drift_limit_Ha = _DRIFT_KT[conditions.ensemble] * len(atoms) * kT
        # The idle cell thermostat adds kT ω to the printed energy in each unit of time, or less.
        self._leak_Ha = 3 * kT * conditions.timestep_fs / conditions.barostat_time_fs
        self._leak_Ha *= conditions.ensemble == "npt"
        self._fictitious: deque[float] = deque(maxlen=_AVERAGED_STEPS)
        self._first_energy = self._first_clock = 0.0
        self._position = self.steps = 0
        self.seconds_per_step: float | None = None
        self.steps_before_exit: int | None = None
        self.trouble: str | None = None

    def __call__(self) -> None:
        with self._output.open("rb") as file:
            file.seek(self._position)
            whole = file.read().rpartition(b"\n")[0]
        self._position += len(whole)
        for line in whole.decode(errors="replace").splitlines():
            if (found := step_line(line)) and found[0] == self.steps + 1:
                self._take(found[1])
        # Before the first step, EXIT would cut short the convergence of the electrons.
        if self.steps and self.steps_before_exit is None and (self.trouble or self._should_exit()):
            self.steps_before_exit = self.steps
            self._output.with_name("EXIT").touch()

    def _take(self, numbers: np.ndarray) -> None:
        fictitious, temperature_K, _, conserved = energy_columns(numbers)
        self.steps += 1
        if self.steps == 1:
            self._first_energy, self._first_clock = conserved, time.monotonic()
        else:
            self.seconds_per_step = (time.monotonic() - self._first_clock) / (self.steps - 1)
        self._fictitious.append(fictitious)
        if sum(self._fictitious) / _AVERAGED_STEPS > self._electron_limit_Ha:
            self.trouble = self.trouble or HOT_ELECTRONS
        allowed_Ha = self._drift_limit_Ha + self._leak_Ha * self.steps
        if np.isnan(conserved) or abs(conserved - self._first_energy) > allowed_Ha:
            self.trouble = self.trouble or ENERGY_DRIFT
        self._on_step(self.steps, temperature_K)
