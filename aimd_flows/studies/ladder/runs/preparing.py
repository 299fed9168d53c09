"""Equilibrate the starting atoms with a cheaper engine, before the campaign's own takes over."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase import Atoms

from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.engines.registry import SURROGATE, engine_class, name_in, resolve_block
from aimd_flows.errors import InputError, Interrupted
from aimd_flows.execution import machine
from aimd_flows.spec.campaign import MOST_STEPS, CampaignSpec, PrepareSpec
from aimd_flows.spec.campaign_file import PrepareBlock
from aimd_flows.spec.model import is_own_dft
from aimd_flows.spec.rungs import Conditions, Rung
from aimd_flows.studies.ladder.runs.start import draw_first_velocities, starting_atoms


def resolve_preparation(block: PrepareBlock, atoms: Atoms, beside: Path) -> PrepareSpec:
    try:
        name = name_in(block.engine, "lammps")
        if is_own_dft({"name": name}) or name == SURROGATE:
            raise InputError("engine.name: use lammps or ase. For a DFT start, use dynamics.melt.")
        settings = resolve_block(block.engine, atoms, beside, name)
    except InputError as error:
        raise InputError(f"prepare.{error}") from None
    times = engine_class(name)(settings, machine.share(1)).timescales(atoms)
    if not 1 <= (steps := block.duration.steps(times.timestep_fs)) <= MOST_STEPS:
        raise InputError(f"prepare.duration: give 1 to {MOST_STEPS:.0e} steps, as in 20 ps.")
    return PrepareSpec(
        engine=settings,
        steps=steps,
        temperature_K=block.temperature_K,
        timestep_fs=times.timestep_fs,
        thermostat_time_fs=times.thermostat_time_fs,
    )


def prepared_atoms(
    spec: CampaignSpec, rung: Rung, should_stop: Callable[[], bool] = lambda: False
) -> Atoms:
    """For a rung that has no parent. Nothing is kept of the way there."""
    atoms, plan = starting_atoms(spec, rung), spec.prepare
    if plan is None:
        return atoms
    conditions = Conditions(
        ensemble="nvt",
        temperature_K=plan.temperature_K or rung.point.temperature_K,
        pressure_GPa=None,
        timestep_fs=plan.timestep_fs,
        thermostat_time_fs=plan.thermostat_time_fs,
        barostat_time_fs=spec.dynamics.barostat_time_fs,
        frame_interval_steps=plan.steps,
        levels_interval_steps=plan.steps,
    )
    engine = engine_class(plan.engine["name"])(plan.engine, machine.share(1))
    with TemporaryDirectory() as folder:
        start = Checkpoint(atoms)
        end = engine.advance(start, conditions, plan.steps, Path(folder), _ignore, should_stop)
    if end.checkpoint.step < plan.steps:
        raise Interrupted("Stopped while preparing the first atoms.")
    atoms = end.checkpoint.atoms
    atoms.wrap()
    draw_first_velocities(atoms, spec, rung, np.random.default_rng(rung.seed))
    return atoms


def _ignore(row: dict[str, float]) -> None:
    pass
