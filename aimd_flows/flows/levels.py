"""Kohn-Sham levels on sampled frames of any trajectory, with either DFT engine."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.levels import Levels
from aimd_flows.engines.registry import DFT, engine_class, name_in, resolve_block, theory_of
from aimd_flows.errors import InputError
from aimd_flows.flows import machine
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.claims import claiming
from aimd_flows.store.evaluated import Evaluated
from aimd_flows.store.rung_folder import RungFolder


def resolve_engine(block: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """An `engine` block, checked, for a program that is installed here."""
    if theory_of(name := name_in(block)) != DFT:
        raise InputError(f"--engine: {name} has no electrons. Choose pyscf or cpmd.")
    settings = resolve_block(block, atoms, Path.cwd())
    engine_class(name).installation()
    return settings


def evenly(count: int, available: int) -> list[int]:
    """The middles of `count` equal stretches."""
    count = min(count, available)
    return ((np.arange(count) + 0.5) * available / count).astype(int).tolist()


def levels_of(frame: Atoms, engine: dict[str, Any], temperature_K: float, scratch: Path) -> Levels:
    """`scratch` is kept only if the engine fails."""
    shutil.rmtree(scratch, ignore_errors=True)
    evaluator = engine_class(engine["name"])(engine, machine.share(1))
    _, levels = evaluator.evaluate(frame, temperature_K, scratch)
    shutil.rmtree(scratch, ignore_errors=True)
    assert levels is not None
    return levels


def evaluate_rung(
    folder: RungFolder, rung: Rung, engine: dict[str, Any], count: int, say: Callable[[str], None]
) -> None:
    """Frames that these settings have evaluated before are not computed again."""
    with claiming(folder.path):
        steps = [int(frame.info["step"]) for frame in folder.frames(rung.discarded_steps)]
        if not steps:
            raise InputError(f"--levels: {rung.key} has no frames in its production.")
        wanted = [steps[index] for index in evenly(count, len(steps))]
        kept = Evaluated(folder.path, engine)
        for frame in folder.frames(after_step=rung.discarded_steps):
            if (step := frame.info["step"]) in wanted and not kept.has(step):
                say(f"{rung.key}: levels of frame {wanted.index(step) + 1} of {len(wanted)}")
                kept.add(levels_of(frame, engine, rung.point.temperature_K, kept.path / "scratch"))
        kept.finish(wanted)
