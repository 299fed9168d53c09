"""Fill in what a campaign file leaves out, and check what its blocks say about each other."""

from collections.abc import Sequence
from typing import NamedTuple

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import (
    MOST_RUNGS,
    MOST_STEPS,
    DynamicsSpec,
    LadderSpec,
    StatePoint,
    StructureSpec,
)
from aimd_flows.spec.campaign_file import AfterBlock, CampaignFile, ExploreBlock, LadderBlock
from aimd_flows.spec.exploring import default_exploration
from aimd_flows.spec.search import resolve_search
from aimd_flows.spec.units import Duration

_FEWEST_SAMPLES, _CHECKS = 4, 2
_LANGEVIN_STEPS = 500  # its friction acts on every atom, and a stronger one would stop a liquid


class Timescales(NamedTuple):
    """An engine's defaults for the given atoms."""

    timestep_fs: float
    thermostat_time_fs: float
    barostat_time_fs: float
    frame_interval_steps: int = 1
    levels_interval_steps: int = 50


def resolve_schedule(
    file: CampaignFile, defaults: Timescales, structure: StructureSpec, frozen: bool = False
) -> tuple[DynamicsSpec, list[LadderSpec]]:
    """A `frozen` surrogate learns in a study, and has no training ladders."""
    timestep_fs = file.dynamics.timestep_fs or defaults.timestep_fs
    ladders = _ladders(file, file.ladders, "ladders", timestep_fs, structure)
    dynamics = _dynamics(file, defaults, timestep_fs, ladders)
    if file.learn is None or frozen:
        return dynamics, ladders
    exploring = typed_exploration(file, timestep_fs, structure)
    if file.learn.explore is None and file.learn.potential is None:
        exploring = default_exploration(ladders, structure)
    if twice := {x.name.lower() for x in ladders} & {x.name.lower() for x in exploring}:
        raise InputError(f"ladders: an exploring one is called {min(twice)!r} too. Rename one.")
    return dynamics, exploring + ladders


def typed_exploration(
    file: CampaignFile, timestep_fs: float, structure: StructureSpec
) -> list[LadderSpec]:
    blocks = file.learn.explore if file.learn else None
    return _ladders(file, blocks or [], "learn.explore", timestep_fs, structure)


def _ladders(
    file: CampaignFile,
    blocks: Sequence[LadderBlock],
    field: str,
    timestep_fs: float,
    structure: StructureSpec,
) -> list[LadderSpec]:
    ladders: dict[str, LadderSpec] = {}
    rungs = 0
    for position, block in enumerate(blocks):
        where, exploring = f"{field}.{position}", isinstance(block, ExploreBlock)
        name = block.name or f"{'explore' if exploring else 'ladder'}{position + 1}"
        if exploring and block.search:
            raise InputError(f"{where}.search: a training run gives no verdict. Remove this key.")
        ladder = _ladder(file, where, name, block, ladders, timestep_fs, structure.density_g_cm3)
        if isinstance(block, ExploreBlock):
            atoms = _exploring_atoms(block, ladders, structure, where)
            ladder = ladder.model_copy(update={"exploring_atoms": atoms, "rewind": block.rewind})
        repeats = block.repeats if isinstance(block, ExploreBlock) else 1
        for copy in [name, *(f"{name}.{number}" for number in range(2, repeats + 1))]:
            if copy.lower() in map(str.lower, ladders):
                raise InputError(f"{where}.name: another ladder is called {copy!r}. Rename one.")
            ladders[copy] = ladder.model_copy(update={"name": copy})
        rungs += repeats * file.replicas * len(ladder.points())
        if rungs > MOST_RUNGS:
            raise InputError(f"{field}: more than {MOST_RUNGS} rungs in all. Split the campaign.")
    return list(ladders.values())


def _exploring_atoms(
    block: ExploreBlock, earlier: dict[str, LadderSpec], structure: StructureSpec, where: str
) -> int | None:
    if block.atoms and (block.after or structure.content):
        raise InputError(f"{where}.atoms: only a builder's first ladder can choose. Remove it.")
    if block.rewind and block.after:
        raise InputError(f"{where}.rewind: it needs the first molecules whole. Remove `after`.")
    if block.atoms and block.atoms % (unit := structure.formula_atoms):
        raise InputError(
            f"{where}.atoms: whole formula units need a multiple of {unit}, not {block.atoms}."
        )
    return (
        earlier[block.after.ladder].exploring_atoms
        if block.after
        else block.atoms or structure.atoms
    )


def _dynamics(
    file: CampaignFile, defaults: Timescales, timestep_fs: float, ladders: list[LadderSpec]
) -> DynamicsSpec:
    block = file.dynamics
    usual_fs = defaults.thermostat_time_fs
    if block.thermostat == "langevin":
        usual_fs = _LANGEVIN_STEPS * timestep_fs
    thermostat_fs = block.thermostat_time_fs or usual_fs
    barostat_fs = block.barostat_time_fs or defaults.barostat_time_fs
    for key, time_fs in (("thermostat_time", thermostat_fs), ("barostat_time", barostat_fs)):
        if time_fs < 2 * timestep_fs:
            raise InputError(
                f"dynamics.timestep: {timestep_fs:g} fs is too long to follow a {key} of "
                f"{time_fs:g} fs. Shorten the timestep ({defaults.timestep_fs:g} fs suits these "
                f"atoms), or lengthen dynamics.{key}."
            )
    shortest = min((ladder.production_steps for ladder in ladders), default=MOST_STEPS)

    def interval(key: str, usual_steps: int) -> int:
        if (duration := getattr(block, key)) is None:
            if file.learn and key == "levels_interval":  # each is a costly check by DFT
                return max(1, shortest // _CHECKS)
            return min(usual_steps, max(1, shortest // _FEWEST_SAMPLES))
        steps = _steps(duration, timestep_fs, f"dynamics.{key}", least=1)
        if steps > shortest:
            raise InputError(
                f"dynamics.{key}: {steps} steps is longer than a production of {shortest} steps, "
                "which would hold no sample. Shorten it."
            )
        return steps

    melt_steps = _steps(block.melt, timestep_fs, "dynamics.melt")
    if block.melt_temperature_K and "melt" not in block.model_fields_set:
        raise InputError("dynamics.melt_temperature: also say for how long, as in melt: 5 ps.")
    targets = block.target_error.model_dump(exclude_none=True)
    if bool(targets) != (block.max_production is not None):
        raise InputError(
            "dynamics: target_error and max_production go together, as in target_error: "
            "{density: 0.01 g/cm3} and max_production: 20 ps."
        )
    most = _steps(block.max_production or Duration(0), timestep_fs, "dynamics.max_production")
    if targets and most < (longest := max(ladder.production_steps for ladder in ladders)):
        raise InputError(
            f"dynamics.max_production: {most} steps is less than a production of {longest} steps. "
            "Lengthen it."
        )
    return DynamicsSpec(
        target_errors=targets,
        max_production_steps=most,
        timestep_fs=timestep_fs,
        thermostat=block.thermostat,
        cell=block.cell,
        thermostat_time_fs=thermostat_fs,
        barostat_time_fs=barostat_fs,
        melt_steps=melt_steps,
        melt_temperature_K=block.melt_temperature_K,
        frame_interval_steps=interval("frame_interval", defaults.frame_interval_steps),
        levels_interval_steps=interval("levels_interval", defaults.levels_interval_steps),
    )


def _ladder(
    file: CampaignFile,
    where: str,
    name: str,
    block: LadderBlock,
    earlier: dict[str, LadderSpec],
    timestep_fs: float,
    start_density_g_cm3: float,
) -> LadderSpec:
    temperatures, pressures = block.temperature_K, block.pressure_GPa
    densities, after_index = block.density_g_cm3, None
    if block.after:
        after_index, parent = _parent(block.after, earlier, f"{where}.after")
        temperatures = temperatures or [parent.temperature_K]
        if not (pressures or densities):
            pressures = [] if parent.pressure_GPa is None else [parent.pressure_GPa]
            densities = [] if parent.density_g_cm3 is None else [parent.density_g_cm3]
    elif not temperatures:
        raise InputError(f"{where}.temperature: this key is required, as in temperature: 1500 K.")
    elif not (pressures or densities):
        densities = [start_density_g_cm3]

    ensemble = block.ensemble or file.dynamics.ensemble or ("npt" if pressures else "nvt")
    if (ensemble == "npt") != bool(pressures):
        needed = "a pressure" if ensemble == "npt" else "a density, not a pressure"
        raise InputError(f"{where}: the {ensemble} ensemble needs {needed}.")

    def steps(key: str, least: int) -> int:
        own = getattr(block, key)
        field = f"{where if own else 'dynamics'}.{key}"
        return _steps(own or getattr(file.dynamics, key), timestep_fs, field, least)

    ladder = LadderSpec(
        name=name,
        after_ladder=block.after.ladder if block.after else None,
        after_index=after_index,
        ensemble=ensemble,
        temperature_K=temperatures,
        pressure_GPa=pressures,
        density_g_cm3=densities,
        equilibration_steps=steps("equilibration", 0),
        production_steps=steps("production", 1),
    )
    if block.search is None:
        return ladder
    search = resolve_search(block.search, ladder, timestep_fs, f"{where}.search")
    return ladder.model_copy(update={"search": search})


def _parent(
    after: AfterBlock, earlier: dict[str, LadderSpec], where: str
) -> tuple[int, StatePoint]:
    if after.ladder not in earlier:
        raise InputError(
            f"{where}: no ladder above this one is called {after.ladder!r}. "
            + suggestion(after.ladder, earlier)
        )
    if earlier[after.ladder].search:
        raise InputError(
            f"{where}: {after.ladder!r} is a search, whose rungs are not known yet. Follow a "
            "ladder that is not."
        )
    points = list(enumerate(earlier[after.ladder].points(), start=1))
    wanted = after.model_dump(exclude={"ladder"}, exclude_none=True)
    if not wanted:
        return points[-1]
    found = [item for item in points if wanted.items() <= item[1].model_dump().items()]
    if len(found) != 1:
        raise InputError(
            f"{where}: {len(found)} rungs of {after.ladder!r} match, and one must. They are at "
            + "; ".join(point.label() for _, point in points[:30])
            + "."
        )
    return found[0]


def _steps(duration: Duration, timestep_fs: float, field: str, least: int = 0) -> int:
    steps = duration.steps(timestep_fs)
    if steps < least:
        raise InputError(f"{field}: must last at least one timestep ({timestep_fs:g} fs).")
    if steps > MOST_STEPS:
        raise InputError(f"{field}: more than {MOST_STEPS:.0e} steps. Check its unit.")
    return steps
