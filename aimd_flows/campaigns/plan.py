"""Everything that can be known, or refused, before any compute is spent."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from aimd_flows.campaigns.first_defaults import Begun, begun_in, kept_learning, with_first_defaults
from aimd_flows.campaigns.magnetism import refuse_magnetic_start, with_stored_structure
from aimd_flows.campaigns.sampling import SamplingCost, sampling_cost, step_cost
from aimd_flows.engines.protocol import Estimate, Resources
from aimd_flows.engines.registry import engine_class, resolve_block
from aimd_flows.errors import InputError
from aimd_flows.execution import machine
from aimd_flows.md.dynamics import default_timestep_fs
from aimd_flows.mlip.settings import frozen_limits_of, limits_of, resolve_learning
from aimd_flows.spec.campaign import CampaignSpec, StudySpec
from aimd_flows.spec.campaign_file import (
    CampaignFile,
    campaign_file,
    campaign_tree,
    locate_campaign,
)
from aimd_flows.spec.model import is_frozen
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.overrides import dropped_key_warnings
from aimd_flows.spec.resolve import resolve_schedule, typed_exploration
from aimd_flows.spec.rungs import Rung, plan_rungs, wall_seconds
from aimd_flows.spec.studies import is_ladder, places_as_typed
from aimd_flows.spec.yaml_text import with_override
from aimd_flows.store.home import Home
from aimd_flows.structures.start import resolve_structure, template_atoms
from aimd_flows.studies.ladder.learning import learning_notices, with_learning
from aimd_flows.studies.ladder.planning import estimate_rungs
from aimd_flows.studies.ladder.runs.preparing import resolve_preparation
from aimd_flows.studies.resolving import (
    StudyEstimate,
    estimate_studies,
    first_density,
    resolve_studies,
)
from aimd_flows.text_files import Say, say_nothing


@dataclass(frozen=True)
class Plan:
    spec: CampaignSpec
    rungs: list[Rung]
    workers: int
    resources: Resources  # of one worker
    estimates: dict[str, Estimate]  # by rung key
    warnings: list[str]
    studies: list[StudyEstimate]
    studies_memory_GB: float  # of one worker
    source: TypedCampaign | None = None
    samplings: tuple[SamplingCost, ...] = ()  # of the ladders and each study, on our own DFT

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
        wanted = [self.studies_memory_GB, *(x.memory_GB for x in self.estimates.values())]
        return min(max(wanted), self.resources.memory_GB)

    @property
    def engine_names(self) -> list[str]:
        """Of those that it will start."""
        spec = self.spec
        engines = [spec.engine_of(study) for study in spec.studies]
        if spec.ladders:
            engines.insert(0, spec.engine)
        if spec.prepare:
            engines.append(spec.prepare.engine)
        engines += [engine["teacher"] for engine in engines if "teacher" in engine]
        return list(dict.fromkeys(engine["name"] for engine in engines))

    def under_stored_name(self, names: Iterable[str]) -> Plan:
        """A name that only looks like a stored campaign's must not begin a second one."""
        # Older versions stored a name just as it was typed.
        stored, typed = list(names), self.source.tree["name"] if self.source else None
        name = typed if typed in stored else stored_name(self.spec.name, stored)
        return replace(self, spec=self.spec.model_copy(update={"name": name}))


class TypedCampaign(NamedTuple):
    """A campaign file as it was typed, which is kept so that `--set` can change it later."""

    tree: Any
    beside: str  # the folder of the files that it names

    def with_overrides(self, overrides: Iterable[str]) -> TypedCampaign:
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
    typed = read_source(name_or_path, assumed.append)
    return plan_source(typed, list(overrides), workers, memory, assumed)


def plan_source(
    typed: TypedCampaign,
    overrides: list[str],
    workers: int,
    memory: str | None,
    assumed: list[str],
    home: Home | None = None,
) -> Plan:
    """`assumed` says what was taken for granted in reading its file. `home` may hold it already."""
    source = typed.with_overrides(overrides)
    spec = resolve_source(source, begun=begun_in(home, source.file().name) if home else None)
    if home:
        spec = with_stored_structure(spec, source.tree["name"], home)
    with places_as_typed(source.tree):
        plan = make_plan(spec, workers, memory)
    dropped = dropped_key_warnings(typed.tree, source.tree, overrides)
    notices = learning_notices(source.file(), spec)
    return replace(plan, source=source, warnings=assumed + dropped + notices + plan.warnings)


def resolve_source(
    source: TypedCampaign,
    earlier: tuple[TypedCampaign, CampaignSpec] | None = None,
    begun: Begun | None = None,
) -> CampaignSpec:
    """A block that reads as it did `earlier` is taken from there: its files may be gone.

    From `begun` it takes only the defaults that have changed since.
    """
    begun = (earlier[0].file(), earlier[1]) if earlier else begun
    file, beside = with_first_defaults(source.file(), begun), Path(source.beside)
    first = with_first_defaults(begun[0], begun) if earlier and begun else None

    def block(name: str, resolve: Callable[[], Any], *others: str) -> Any:
        same = first and all(getattr(first, x) == getattr(file, x) for x in (name, *others))
        return getattr(earlier[1], name) if earlier and same else resolve()

    def stepping_engine() -> dict[str, Any]:
        if file.learn is None:
            return resolve_block(file.engine, atoms, beside)
        timestep_fs = file.dynamics.timestep_fs or default_timestep_fs(atoms)
        if earlier and first and _training(first) == _training(file):
            stored = earlier[1].engine
            if is_frozen(stored):
                return stored | frozen_limits_of(file.learn, stored["teacher"], atoms)
            return stored | limits_of(file.learn, timestep_fs)
        teacher = resolve_block(file.engine, atoms, beside)
        kept = kept_learning(file, beside, begun, revising=earlier is not None)
        return resolve_learning(file, teacher, atoms, beside, timestep_fs, kept)

    with places_as_typed(source.tree):
        density = first_density(file)
    structure = block(
        "structure", lambda: resolve_structure(file.structure, beside, density, file.engine)
    )
    atoms = template_atoms(structure, structure.density_g_cm3)
    settings = block("engine", stepping_engine, "learn")
    timescales = engine_class(settings["name"])(settings, machine.share(1)).timescales(atoms)
    before = (first, earlier[1]) if earlier and first else None
    with places_as_typed(source.tree):
        dynamics, ladders = resolve_schedule(file, timescales, structure, is_frozen(settings))
        studies = resolve_studies(file, structure, beside, before, is_frozen(settings))
        for place, study in enumerate(studies):
            if any(ladder.name == study.name for ladder in ladders):
                raise InputError(
                    f"studies.{place}.name: a ladder is called {study.name!r} too. Rename one."
                )
    spec = CampaignSpec(
        **file.model_dump(include={"description", "seed", "replicas"}),
        name=stored_name(file.name, [earlier[1].name] if earlier else []),
        structure=structure,
        prepare=block(
            "prepare", lambda: file.prepare and resolve_preparation(file.prepare, atoms, beside)
        ),
        engine=settings,
        dynamics=dynamics,
        ladders=ladders,
        studies=_in_their_places(studies, source.tree.get("studies") or []),
    )
    exploring = typed_exploration(file, dynamics.timestep_fs, structure)
    with places_as_typed(source.tree):
        return with_learning(spec, exploring, begun[1] if begun else None)


def _in_their_places(studies: list[StudySpec], listed: list[Any]) -> list[StudySpec]:
    """A spec keeps ladders apart from other studies, though a file may mix them."""
    ladders = [is_ladder(study) for study in listed]
    counts = [sum(ladders[place:]) for place, ladder in enumerate(ladders) if not ladder]
    pairs = zip(studies, counts, strict=True)
    return [study.model_copy(update={"ladders_after": count}) for study, count in pairs]


def _training(file: CampaignFile) -> tuple[Any, ...] | None:
    return (file.engine, file.learn.potential, file.learn.mode) if file.learn else None


def make_plan(spec: CampaignSpec, workers: int = 1, memory: str | None = None) -> Plan:
    """Raises InputError if the campaign cannot start, or cannot fit in memory."""
    refuse_magnetic_start(spec)
    rungs = plan_rungs(spec)
    branches = len({rung.key for rung in rungs} - {rung.parent for rung in rungs})
    working = [study for study in spec.studies if not study.is_idle]
    if working:  # how many jobs they will run side by side is not known
        branches = workers + 1
    used = min(workers, branches, machine.cores())
    resources = machine.share(used, memory)
    machine.check_settings()
    estimates, warnings = estimate_rungs(spec, rungs, resources, used)
    if used < workers:
        limit = "independent branches" if used == branches else "cores"
        warnings.append(f"Using {used} of the {workers} workers: there are no more {limit}.")
    samplings = []
    if rungs:
        start = template_atoms(spec.structure, spec.structure.density_g_cm3)
        samplings.append(sampling_cost(None, spec.engine, start, resources))
    studies, studies_GB = [], 0.0
    for own, study in zip(working, estimate_studies(spec), strict=True):
        structure, atoms = spec.structure_of(own), study.engine_atoms
        if atoms is None:  # a supercell that the study makes of it will need more
            atoms = template_atoms(structure, structure.density_g_cm3)
        cost = step_cost(study.engine, atoms, resources)
        machine.require_memory(cost, resources, len(atoms), used)
        if not study.varies_kpts:
            samplings.append(sampling_cost(study.name, study.engine, atoms, resources))
        texts = [
            *(own.structure.warnings if own.structure else []),
            *cost.warnings,
            *study.warnings,
        ]
        studies.append(study._replace(warnings=list(dict.fromkeys(texts))))
        studies_GB = max(studies_GB, cost.memory_GB)
    warnings += [f"{study.name}: {text}" for study in studies for text in study.warnings]
    warnings = spec.structure.warnings + warnings
    plan = Plan(spec, rungs, used, resources, estimates, warnings, studies, studies_GB)
    return replace(plan, samplings=tuple(filter(None, samplings)))
