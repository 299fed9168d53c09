"""Everything that can be known, or refused, before any compute is spent."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from aimd_flows.engines.limits import dft_warnings
from aimd_flows.engines.protocol import Estimate, Resources
from aimd_flows.engines.registry import engine_class, resolve_block
from aimd_flows.errors import InputError
from aimd_flows.execution import machine
from aimd_flows.md.dynamics import default_timestep_fs
from aimd_flows.mlip.settings import limits_of, resolve_learning
from aimd_flows.spec.campaign import DENSEST_G_CM3, CampaignSpec
from aimd_flows.spec.campaign_file import (
    CampaignFile,
    campaign_file,
    campaign_tree,
    locate_campaign,
)
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.overrides import dropped_key_warnings
from aimd_flows.spec.resolve import resolve_schedule
from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS, Rung, plan_rungs, wall_seconds
from aimd_flows.spec.yaml_text import with_override
from aimd_flows.structures import scaled_to_density
from aimd_flows.structures.start import resolve_structure, template_atoms
from aimd_flows.studies.ladder.runs.preparing import resolve_preparation
from aimd_flows.studies.ladder.runs.start import MOST_COMPRESSION, require_buildable
from aimd_flows.studies.resolving import StudyEstimate, estimate_studies, resolve_studies
from aimd_flows.text_files import Say, say_nothing

# NPT seldom changes a liquid's or a solid's density by more than this factor.
_USUAL_NPT_FACTOR = 4.0
# Beyond these, a pressure in bar or MPa has probably been typed as GPa, or with a stray sign.
_USUAL_PRESSURES_GPa = (-10.0, 1000.0)


@dataclass(frozen=True)
class Plan:
    spec: CampaignSpec
    rungs: list[Rung]
    workers: int
    resources: Resources  # of one worker
    estimates: dict[str, Estimate]  # by rung key
    warnings: list[str]
    studies: list[StudyEstimate]
    source: "TypedCampaign | None" = None

    @property
    def seconds_per_step(self) -> dict[str, float]:
        return {key: estimate.seconds_per_step for key, estimate in self.estimates.items()}

    def seconds(self, rung: Rung) -> float:
        return rung.steps * self.estimates[rung.key].seconds_per_step

    @property
    def wall_seconds(self) -> float:
        rungs = ((rung.key, rung.parent, self.seconds(rung)) for rung in self.rungs)
        studies_s = sum(study.seconds or 0.0 for study in self.studies)
        return wall_seconds(rungs, self.workers) + studies_s / self.workers

    @property
    def memory_GB(self) -> float:
        """Of one worker."""
        wanted = max((estimate.memory_GB for estimate in self.estimates.values()), default=0.0)
        return min(wanted, self.resources.memory_GB)

    def under_stored_name(self, names: Iterable[str]) -> "Plan":
        """A name that only looks like a stored campaign's must not begin a second one."""
        # Older versions stored a name just as it was typed.
        stored, typed = list(names), self.source.tree["name"] if self.source else None
        name = typed if typed in stored else stored_name(self.spec.name, stored)
        return replace(self, spec=self.spec.model_copy(update={"name": name}))


class TypedCampaign(NamedTuple):
    """A campaign file as it was typed, which is kept so that `--set` can change it later."""

    tree: Any
    beside: str  # the folder of the files that it names

    def with_overrides(self, overrides: Iterable[str]) -> "TypedCampaign":
        return TypedCampaign(reduce(with_override, overrides, self.tree), self.beside)

    def file(self) -> CampaignFile:
        return campaign_file(self.tree)


def read_source(name_or_path: str, say: Say = say_nothing) -> TypedCampaign:
    path = locate_campaign(name_or_path)
    return TypedCampaign(campaign_tree(path, say), str(path.absolute().parent))


def load_spec(name_or_path: str, overrides: Iterable[str] = ()) -> CampaignSpec:
    return resolve_source(read_source(name_or_path).with_overrides(overrides))


def plan_file(
    name_or_path: str, overrides: Iterable[str] = (), workers: int = 1, memory: str | None = None
) -> Plan:
    assumed: list[str] = []
    typed, overrides = read_source(name_or_path, assumed.append), list(overrides)
    source = typed.with_overrides(overrides)
    plan = make_plan(resolve_source(source), workers, memory)
    dropped = dropped_key_warnings(typed.tree, source.tree, overrides)
    return replace(plan, source=source, warnings=assumed + dropped + plan.warnings)


def resolve_source(
    source: TypedCampaign, earlier: tuple[TypedCampaign, CampaignSpec] | None = None
) -> CampaignSpec:
    """A block that reads as it did `earlier` is taken from there: its files may be gone."""
    file, beside = source.file(), Path(source.beside)

    def block(name: str, resolve: Callable[[], Any], *others: str) -> Any:
        then = earlier and earlier[0].file()
        same = then and all(getattr(then, x) == getattr(file, x) for x in (name, *others))
        return getattr(earlier[1], name) if earlier and same else resolve()

    def stepping_engine() -> dict[str, Any]:
        if file.learn is None:
            return resolve_block(file.engine, atoms, beside)
        timestep_fs = file.dynamics.timestep_fs or default_timestep_fs(atoms)
        if earlier and _teaching(earlier[0].file()) == _teaching(file):
            return earlier[1].engine | limits_of(file.learn, timestep_fs)
        teacher = resolve_block(file.engine, atoms, beside)
        return resolve_learning(file, teacher, atoms, beside, timestep_fs)

    first_density = next(iter(file.ladders[0].density_g_cm3), None) if file.ladders else None
    structure = block("structure", lambda: resolve_structure(file.structure, beside, first_density))
    atoms = template_atoms(structure, structure.density_g_cm3)
    settings = block("engine", stepping_engine, "learn")
    timescales = engine_class(settings["name"])(settings, machine.share(1)).timescales(atoms)
    dynamics, ladders = resolve_schedule(file, timescales, structure)
    return CampaignSpec(
        **file.model_dump(include={"description", "seed", "replicas"}),
        name=stored_name(file.name, [earlier[1].name] if earlier else []),
        structure=structure,
        prepare=block(
            "prepare", lambda: file.prepare and resolve_preparation(file.prepare, atoms, beside)
        ),
        engine=settings,
        dynamics=dynamics,
        ladders=ladders,
        studies=resolve_studies(
            file, structure, beside, (earlier[0].file(), earlier[1]) if earlier else None
        ),
    )


def _teaching(file: CampaignFile) -> tuple[Any, ...] | None:
    return (file.engine, file.learn.potential) if file.learn else None


def make_plan(spec: CampaignSpec, workers: int = 1, memory: str | None = None) -> Plan:
    """Raises InputError if the campaign cannot start, or cannot fit in memory."""
    rungs = plan_rungs(spec)
    branches = len({rung.key for rung in rungs} - {rung.parent for rung in rungs})
    if spec.studies:  # how many jobs they will run side by side is not known
        branches = workers + 1
    used = min(workers, branches, machine.cores())
    resources = machine.share(used, memory)
    machine.check_settings()
    engine = engine_class(spec.engine["name"])(spec.engine, resources)

    # An NPT rung is costed at the last density that is known above it in the tree.
    densities: dict[str | None, float] = {None: spec.structure.density_g_cm3}
    for rung in rungs:
        densities[rung.key] = rung.point.density_g_cm3 or densities[rung.parent]
    _require_sane_densities(rungs, spec.structure.density_g_cm3)
    start = template_atoms(spec.structure, spec.structure.density_g_cm3)
    costs: dict[tuple[Any, ...], Estimate] = {}
    estimates = {}
    for rung in rungs:
        density = densities[rung.key]
        if (kind := (density, rung.ensemble, rung.exploring_atoms)) not in costs:
            own, conditions = rung.own_spec(spec), rung.stages(spec.dynamics)[-1][1]
            costing = engine_class(own.engine["name"])(own.engine, resources)
            atoms = template_atoms(own.structure, density) if rung.exploring_atoms else start
            costs[kind] = costing.estimate(scaled_to_density(atoms, density), conditions)
            machine.require_memory(costs[kind], resources, own.structure.atoms, used)
        estimates[rung.key] = costs[kind]
    require_buildable(spec, [rung for rung in rungs if not rung.parent])

    warnings = _likely_slips(rungs, densities)
    warnings += dict.fromkeys(text for cost in costs.values() for text in cost.warnings)
    warnings += spec.structure.warnings + dft_warnings(spec.engine, start)
    if used < workers:
        limit = "independent branches" if used == branches else "cores"
        warnings.append(f"Using {used} of the {workers} workers: there are no more {limit}.")
    usual_fs = engine.timescales(start).timestep_fs
    if spec.dynamics.timestep_fs > 2 * usual_fs:
        warnings.append(
            f"A timestep of {spec.dynamics.timestep_fs:g} fs is long for these atoms, for which "
            f"the default is {usual_fs:g} fs. Watch the conserved energy."
        )
    shortest_steps = 1000 * SHORTEST_PRODUCTION_PS / spec.dynamics.timestep_fs
    if short := sum(r.production_steps < shortest_steps and not r.exploring_atoms for r in rungs):
        warnings.append(
            f"Too short for physics: {short} of {len(rungs)} rungs have under "
            f"{SHORTEST_PRODUCTION_PS:g} ps of production."
        )
    if most := spec.dynamics.max_production_steps:
        factor = sum(r.discarded_steps + most for r in rungs) / sum(r.steps for r in rungs)
        warnings.append(f"Reaching the target errors may take up to {factor:.2g} times as long.")
    for ladder in spec.ladders:
        if ladder.search:
            warnings.append(
                f"{ladder.name!r} is a search. The estimate is for its {len(ladder.points())} "
                f"rungs of climbing, and its budget is {ladder.search.max_rungs} rungs in all."
            )
    if budget_s := spec.engine.get("budget_s"):
        warnings.append(
            "A surrogate does the stepping. Any first labels and those of untrusted frames are not "
            f"in the estimate, and may take up to the budget of {budget_s / 3600:.3g} core hours."
        )
    studies = estimate_studies(spec)
    warnings += [f"{study.name}: {text}" for study in studies for text in study.warnings]
    return Plan(spec, rungs, used, resources, estimates, warnings, studies)


def _likely_slips(rungs: list[Rung], densities: dict[str | None, float]) -> list[str]:
    """Warnings about the first rung of each kind that could run, but is seldom what was meant."""
    lowest, highest = _USUAL_PRESSURES_GPa
    in_npt = {rung.key for rung in rungs if rung.point.density_g_cm3 is None}
    found: dict[str, str] = {}
    for rung in rungs:
        where = f"Rung {rung.index} of {rung.ladder!r} is at {rung.point.label()}"
        pressure_GPa, before = rung.point.pressure_GPa, densities[rung.parent]
        compression = densities[rung.key] / before
        if pressure_GPa is not None and not lowest <= pressure_GPa <= highest:
            found.setdefault(
                "pressure",
                f"{where}, where the cell may collapse or fly apart. Check the sign and the unit.",
            )
        if rung.parent in in_npt:
            if not 1 / _USUAL_NPT_FACTOR <= compression <= _USUAL_NPT_FACTOR:
                found.setdefault(
                    "after NPT",
                    f"{where}, far from the {before:g} g/cm3 at which the NPT before it begins. "
                    "It fails if that ends at under half its density. Check the unit.",
                )
        elif rung.parent and compression < 1 / MOST_COMPRESSION:
            found.setdefault(
                "density",
                f"{where}, under half the {before:g} g/cm3 before it, so scaling the cell may "
                "break bonds. Check the unit, or add rungs in between.",
            )
    return list(found.values())


def _require_sane_densities(rungs: list[Rung], start_g_cm3: float) -> None:
    """The density that an NPT parent reaches is known only when its child starts."""
    held = {rung.key: rung.point.density_g_cm3 for rung in rungs}
    for rung in rungs:
        if rung.parent and held[rung.key] is None:
            continue
        density = held[rung.key] or start_g_cm3
        where = f"density: rung {rung.index} of {rung.ladder!r} is at {density:g} g/cm3"
        if density > DENSEST_G_CM3:
            raise InputError(
                f"{where}, where atoms overlap throughout. Check the number and its unit."
            )
        before = held[rung.parent] if rung.parent else None
        if before and density > MOST_COMPRESSION * before:
            raise InputError(
                f"{where}, over twice the {before:g} g/cm3 before it, so atoms would overlap "
                "when the cell is scaled. Add rungs in between."
            )
