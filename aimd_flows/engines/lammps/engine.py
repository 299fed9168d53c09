"""The engine protocol, served by LAMMPS's own integrators."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms

from aimd_flows.analysis.levels import Levels
from aimd_flows.engines.ase_dynamics import default_timestep_fs
from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.description import sentences
from aimd_flows.engines.lammps.potentials import NAMED
from aimd_flows.engines.lammps.settings import LAMMPSBlock, Settings, require_neutral
from aimd_flows.engines.lammps.simulation import Simulation, evaluated
from aimd_flows.engines.protocol import Checkpoint, Estimate, Resources, Segment, clock
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

_THERMOSTAT_STEPS, _BAROSTAT_STEPS, _FRAME_STEPS = 100, 1000, 100
_OWN_STYLE_SECONDS = 1e-5  # for one atom and one step


class LAMMPSEngine:
    packages: ClassVar[tuple[str, ...]] = ("lammps",)
    segment_seconds: ClassVar[float] = 20.0
    stop_seconds: ClassVar[float] = 4.0
    exact_ensembles: ClassVar[tuple[str, ...]] = ("nve", "nvt", "npt")

    def __init__(
        self,
        settings: Mapping[str, Any],
        resources: Resources,
        watcher: tuple[int, Callable[[Atoms], None]] | None = None,
    ) -> None:
        """A `watcher` is shown a frame every so many steps and the last, and may raise."""
        self._settings, self._watcher = Settings.model_validate(settings), watcher

    @staticmethod
    def installation() -> str:
        return f"LAMMPS {_version()}"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        settings = LAMMPSBlock.read(dict(block), "engine").resolved(atoms, beside)
        require_neutral(settings, atoms)
        if settings.potential is None and library.installed():
            _try_out(settings, atoms)
        return settings.model_dump()

    @staticmethod
    def describe(settings: Mapping[str, Any], ensembles: Collection[str]) -> str:
        return " ".join(sentences(settings, ensembles))

    def timescales(self, atoms: Atoms) -> Timescales:
        step_fs = default_timestep_fs(atoms)
        return Timescales(
            step_fs, _THERMOSTAT_STEPS * step_fs, _BAROSTAT_STEPS * step_fs, _FRAME_STEPS
        )

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        named, memory_GB = NAMED.get(self._settings.potential or ""), 0.3 + 2e-5 * len(atoms)
        if named:
            return Estimate(named.seconds * len(atoms), memory_GB, memory_GB)
        warning = "The cost of your own pair style is not known, so the time is a guess."
        return Estimate(_OWN_STYLE_SECONDS * len(atoms), memory_GB, memory_GB, (warning,))

    def advance(
        self,
        start: Checkpoint,
        conditions: Conditions,
        max_steps: int,
        folder: Path,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
        seconds: float = math.inf,
    ) -> Segment:
        deadline, last = time.monotonic() + seconds, start.step + max_steps
        held, notes = conditions.model_dump_json(), []
        restart = start.state.get("restart") if start.step else None
        if restart is not None and str(start.state["conditions"]) != held:
            restart = None
        if restart is not None and int(start.state["version"]) != _version():
            restart, notes = None, ["A new LAMMPS began the thermostat and barostat afresh"]
        sampled, framed = self._settings.sample_interval, conditions.frame_interval_steps
        watched, watch = self._watcher or (framed, None)
        frames, series, step = [], [], start.step
        with closing(Simulation(self._settings, start.atoms, conditions, restart)) as simulation:
            simulation.set_up()
            while step < last:
                count = min(last - step, *(x - step % x for x in (sampled, framed, watched)))
                simulation.step(count)
                step += count
                if watch and (step % watched == 0 or step == last):
                    frame = simulation.frame()
                    frame.info = clock(step, conditions.timestep_fs)
                    watch(frame)
                if step % framed == 0:
                    frames.append(simulation.frame())
                    frames[-1].info = clock(step, conditions.timestep_fs)
                if step % sampled == 0 or step == last:
                    series.append(clock(step, conditions.timestep_fs) | simulation.observe())
                    if not math.isfinite(sum(series[-1].values())):
                        raise RunError(
                            f"The dynamics blew up by step {step}. Shorten the timestep."
                        )
                    on_step(series[-1])
                    seen = not watch or step % watched == 0
                    if seen and (should_stop() or time.monotonic() > deadline):
                        break
            atoms = simulation.frame().copy()
            state = {"restart": simulation.restart(), "conditions": np.array(held)}
        end = Checkpoint(atoms, step, state | {"version": np.array(_version())})
        return Segment(end, frames, series, [], notes)

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Levels | None]:
        raise InputError("engine: LAMMPS has no electrons. Choose pyscf or cpmd.")


@cache
def _version() -> int:
    with closing(library.start()) as instance:
        return instance.version()


def _try_out(settings: Settings, atoms: Atoms) -> None:
    """Let LAMMPS judge the user's words now, on a grid: the real positions may not exist yet."""
    side, trial = math.ceil(len(atoms) ** (1 / 3)), atoms.copy()
    trial.set_scaled_positions(np.indices([side] * 3).reshape(3, -1).T[: len(atoms)] / side)
    try:
        evaluated(settings, trial)
    except RunError as error:
        raise InputError(
            f"engine.pair_style: {error}. Correct it or pair_coeff, whose types are "
            f"{', '.join(settings.elements)}. List any file of your own under engine.files."
        ) from None
