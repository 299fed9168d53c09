"""A campaign as a folder of inputs and a script, for a machine that has CPMD and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase import Atoms

from aimd_flows.engines.cpmd import physics
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.layout import Layout
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.shipped import render_template
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Conditions, Rung
from aimd_flows.structures import scaled_to_density

SCRIPT = "run.sh"
DYNAMICS_INPUT = "start.inp"


@dataclass(frozen=True)
class Stage:
    """A part of a rung under one set of conditions, which has a folder of its own."""

    folder: str
    first_step: int  # the rung's steps before it
    steps: int
    conditions: Conditions


def stages(spec: CampaignSpec, rung: Rung) -> list[Stage]:
    ends: list[tuple[int, Conditions]] = []
    for last_step, conditions in rung.stages(spec.dynamics):
        if ends and ends[-1][1] == conditions:
            ends.pop()
        if last_step > (ends[-1][0] if ends else 0):
            ends.append((last_step, conditions))
    firsts = [0] + [last_step for last_step, _ in ends]
    return [
        Stage(f"{rung.key}/{number}-{conditions.ensemble}", first, last - first, conditions)
        for number, (first, (last, conditions)) in enumerate(zip(firsts, ends, strict=False), 1)
    ]


def write_folder(
    spec: CampaignSpec, rungs: list[Rung], start_of: Callable[[Rung], Atoms], folder: Path
) -> None:
    """`start_of` gives the atoms of a rung that has no parent."""
    settings = Settings.stored(spec.engine)
    calls: list[dict[str, Any]] = []
    # By rung: its last stage, and atoms that stand in for those with which it will end.
    ends: dict[str | None, tuple[str | None, Atoms]] = {}
    for rung in rungs:
        before, atoms = ends.get(rung.parent) or (None, start_of(rung))
        density = rung.point.density_g_cm3
        atoms = atoms if density is None else scaled_to_density(atoms, density)
        for stage in stages(spec, rung):
            inputs = Inputs.first(settings, atoms, stage.conditions)
            _write_stage(inputs, stage, before, folder / stage.folder)
            calls.append(_call(inputs, stage, before, keeps_cell=density is None))
            before = stage.folder
        ends[rung.key] = before, atoms
    inputs.write_pseudopotentials(folder)
    script = render_template("cpmd/run.sh.j2", calls=calls, margin=physics.REFERENCE_MARGIN)
    (folder / SCRIPT).write_text(script)
    (folder / SCRIPT).chmod(0o755)


def _write_stage(inputs: Inputs, stage: Stage, before: str | None, folder: Path) -> None:
    settings, atoms, conditions = inputs.settings, inputs.atoms, stage.conditions
    target_Ha = physics.planned_electron_target_Ha(settings, atoms, conditions.temperature_K)

    def dynamics(restart: list[str], quench: list[str]) -> str:
        sample = conditions.frame_interval_steps
        return inputs.dynamics(conditions, stage.steps, restart, target_Ha, quench, sample)

    texts = {
        "wavefunction.inp": inputs.wavefunction(["GEOFILE"] if before else []),
        DYNAMICS_INPUT: dynamics(inputs.first_start, ["ELECTRONS"]),
        "continue.inp": dynamics([*inputs.continuation(conditions.ensemble), "ACCUMULATORS"], []),
        "refine.inp": inputs.wavefunction(inputs.electrons_and_atoms),
        "levels.inp": inputs.levels(),
    }
    if settings.pulay_cutoff_Ry and inputs.reference_a is None:
        texts["pulay.inp"] = inputs.converged_wavefunction(["COORDINATES"])
    if before is None:
        texts["GEOMETRY.start"] = Layout(atoms).geometry(atoms)
    folder.mkdir(parents=True)
    for name, text in texts.items():
        (folder / name).write_text(text)


def _call(inputs: Inputs, stage: Stage, before: str | None, keeps_cell: bool) -> dict[str, Any]:
    """What the script needs to know about a stage."""
    conditions, atoms = stage.conditions, inputs.atoms
    a = Layout(atoms).cell(atoms)[0, 0]
    target_GPa = conditions.pressure_GPa or 0.0
    offset_GPa = target_GPa - physics.input_pressure_GPa(inputs.settings, atoms, conditions)
    return {
        "stage": stage,
        "before": before or "-",
        "a": "-" if keeps_cell else f"{a:.10f}",
        "longest": physics.longest_segment_steps(conditions, 0),
        "target_kbar": 10 * target_GPa,
        "offset_kbar_bohr3": 10 * offset_GPa * a**3,
    }
