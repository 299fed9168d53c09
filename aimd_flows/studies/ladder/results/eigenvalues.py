"""Kohn-Sham eigenvalues on sampled frames of any trajectory, with any engine that gives them."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.carrying import carried_over
from aimd_flows.engines.registry import capabilities_of, engine_class, name_in, resolve_block
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import machine
from aimd_flows.spec.model import is_own_dft, model_differences, model_label, teacher_of
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.leases import leasing
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.evaluated import Evaluated


def resolve_engine(block: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """An `engine` block, checked, for a program that is installed here."""
    name = name_in(block)
    # LAMMPS would first ask for a potential, which cannot help.
    settings = None if name == "lammps" else resolve_block(block, atoms, Path.cwd())
    if settings is None or not capabilities_of(settings).eigenvalues:
        raise InputError(f"--engine: {name} gives no eigenvalues. Choose pyscf or cpmd.")
    engine_class(name).installation()
    return settings


def engine_like(
    run: Mapping[str, Any] | None,
    block: Mapping[str, Any] | None,
    atoms: Atoms,
    say: Callable[[str], None],
) -> dict[str, Any]:
    """The settings for eigenvalues on a run's frames: its model, wherever `block` does not differ.

    `run` is the engine that made the frames, if it is known. With no block, it is used again.
    """
    if run is None:
        return resolve_engine(block or {}, atoms)
    run = teacher_of(run)
    if not is_own_dft(run):
        if block is not None:
            return resolve_engine(block, atoms)
        if capabilities_of(run).eigenvalues:
            return run
        raise InputError("--engine: this run has no eigenvalues. Choose one, as in --engine pyscf.")
    imported = "scf_tolerance" not in run
    if block is None and imported:
        raise InputError("--engine: this run was imported. Choose one, as in --engine pyscf.")
    block = dict(block or {}) | {"name": name_in(block or {}, run["name"])}
    if block == {"name": run["name"]} and not imported:
        engine_class(run["name"]).installation()
        return run
    if not is_own_dft(block):
        return resolve_engine(block, atoms)  # no setting carries over to it
    block, lost = carried_over(run, block)
    if "xc" not in block:
        raise InputError(
            f"--engine: the run's functional, {run['xc']}, is not available. Choose another, as in "
            f"--engine '{{name: {block['name']}, xc: pbe}}'."
        )
    settings = resolve_engine(block, atoms)
    if model_differences(run, settings):
        say(f"The run used {model_label(run)}. The eigenvalues use {model_label(settings)}.")
    for sentence in lost:
        say(sentence)
    return settings


def evenly(count: int, available: int) -> list[int]:
    """The middles of `count` equal stretches."""
    count = min(count, available)
    return ((np.arange(count) + 0.5) * available / count).astype(int).tolist()


def levels_of(
    frame: Atoms, engine: dict[str, Any], temperature_K: float, scratch: Path
) -> Eigenvalues:
    """`scratch` is kept only if the engine fails."""
    shutil.rmtree(scratch, ignore_errors=True)
    evaluator = engine_class(engine["name"])(engine, machine.share(1))
    _, levels = evaluator.evaluate(frame, temperature_K, scratch)
    shutil.rmtree(scratch, ignore_errors=True)
    if levels is None:
        raise RunError(
            "The calculator gave no eigenvalues of one spin, with empty states. Use --engine pyscf."
        )
    return levels


def evaluate_rung(
    folder: RungFolder, rung: Rung, engine: dict[str, Any], count: int, say: Callable[[str], None]
) -> None:
    """Frames that these settings have evaluated before are not computed again."""
    with leasing(folder.path):
        steps = [int(frame.info["step"]) for frame in folder.frames(rung.discarded_steps)]
        if not steps:
            raise InputError(f"--levels: {rung.key} has no frames in its production.")
        wanted = [steps[index] for index in evenly(count, len(steps))]
        kept = Evaluated(folder.path, engine)
        for frame in folder.frames(after_step=rung.discarded_steps):
            if (step := frame.info["step"]) in wanted and not kept.has(step):
                say(f"{rung.key}: eigenvalues of frame {wanted.index(step) + 1} of {len(wanted)}")
                kept.add(levels_of(frame, engine, rung.point.temperature_K, kept.path / "scratch"))
        kept.finish(wanted, folder.last_commit().step)
