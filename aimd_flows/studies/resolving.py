"""A campaign file's `studies`, checked and costed before any compute is spent."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

from aimd_flows.engines.registry import resolve_block
from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import positive, suggestion
from aimd_flows.spec.campaign import LEARN, CampaignSpec, StructureSpec, StudySpec, TargetError
from aimd_flows.spec.campaign_file import CampaignFile
from aimd_flows.spec.model import is_frozen, model_label
from aimd_flows.spec.studies import COMMON_KEYS, StudyBlock
from aimd_flows.spec.units import Dimension
from aimd_flows.structures.start import resolve_structure, template_atoms
from aimd_flows.studies.learning.producing import first_learning_cost, learns, require_elements
from aimd_flows.studies.protocol import Study
from aimd_flows.studies.registry import study_class
from aimd_flows.studies.replay import Replay, new_study

_PERCENT = Dimension("percentage", "1 %", {"%": 0.01})


class StudyEstimate(NamedTuple):
    kind: str
    name: str
    model: str
    atoms: int
    source: str | None
    seconds: float | None  # of one core; None if it is not known before its source has run
    warnings: list[str]
    engine: dict[str, Any]  # with any settings that the study chose
    engine_atoms: Atoms | None  # None: its structure
    varies_kpts: bool


def resolve_studies(
    file: CampaignFile,
    structure: StructureSpec,
    beside: Path,
    earlier: tuple[CampaignFile, CampaignSpec] | None = None,
    learning: bool = False,
) -> list[StudySpec]:
    """A structure or engine that reads as it did `earlier` is taken from there.

    In a campaign that is `learning`, only an engine of a study's own takes it off the surrogate.
    """
    listed = [study for study in earlier[1].studies if not study.added] if earlier else []
    before = list(zip(earlier[0].studies, listed, strict=True)) if earlier else []
    studies: dict[str, StudySpec] = {}
    starts: dict[str | None, tuple[StructureSpec, dict[str, Any]]] = {}
    starts[None] = structure, file.engine
    for place, block in enumerate(file.studies):
        density = _starting_density(place, block) if block.structure else None
        with _naming(f"studies.{place}"):
            kind, name = study_class(block.kind), _name(block, list(studies))
            if block.source not in starts:
                hint = suggestion(str(block.source), studies)
                raise InputError(f"from: no study above this one is {block.source!r}. {hint}")
            old_block, old = next((x for x in before if x[1].name == name), (None, None))
            inherited, engine_block = starts[block.source]
            if old and old_block and _inputs(old_block) == _inputs(block):
                own_structure, engine = old.structure, old.engine
            else:
                own_structure, engine = None, None
                if block.structure:
                    own_structure = resolve_structure(
                        block.structure,
                        beside,
                        density,
                        block.engine or engine_block,
                    )
                # Defaults such as the basis depend on the elements, so a structure has its own.
                on_surrogate = learning and engine_block is file.engine
                if block.engine is not None or (own_structure and not on_surrogate):
                    start = own_structure or inherited
                    atoms = template_atoms(start, start.density_g_cm3)
                    engine = resolve_block(block.engine or engine_block, atoms, beside)
            starts[name] = own_structure or inherited, block.engine or engine_block
            target_error = _target_error(block.target_error, kind)
        studies[name] = StudySpec(
            kind=block.kind,
            name=name,
            keys=_own_keys(block, kind, f"studies.{place}"),
            source=block.source,
            structure=own_structure,
            engine=engine,
            target_error=target_error,
            budget_s=block.budget_s,
        )
    return list(studies.values())


def first_density(file: CampaignFile) -> float | None:
    """For a liquid that gives none: that of the first ladder, or else of a study that has one."""
    if file.ladders:
        return next(iter(file.ladders[0].density_g_cm3), None)
    sharing_first = sorted(enumerate(file.studies), key=lambda x: x[1].structure is not None)
    return next(filter(None, (_starting_density(*x) for x in sharing_first)), None)


def estimate_studies(campaign: CampaignSpec) -> list[StudyEstimate]:
    """Of all but an idle one. Raises InputError if one cannot start."""
    estimates: list[StudyEstimate] = []
    for place, spec in enumerate(campaign.studies):
        if spec.is_idle:
            continue
        with nullcontext() if spec.added else _naming(f"studies.{place}"):
            study = new_study(campaign, spec)
            if is_frozen(study.engine):
                require_elements(study, campaign, spec)
                earlier = {x.name for x in campaign.sources_of(spec) if x.kind == LEARN}
                spent_s = sum(x.seconds or 0 for x in estimates if x.name in earlier)
                left_s = max(study.engine["budget_s"] - spent_s, 1.0)
                study = study.on(study.engine | {"budget_s": left_s})
            warnings, seconds = study.check(), study.estimate()
            cell = study.engine_atoms()
            if spec.source is None:
                replay = Replay(spec, study.engine, None)
                replay.run(study)
                first_s = sum(job.length * job.seconds_per_item for job in replay.jobs.values())
                seconds = first_s if seconds is None else seconds
            if learns(study):
                learning_s, notices = first_learning_cost(study, spec.source)
                warnings += notices
                seconds = None if seconds is None else seconds + learning_s
        finds_mesh = any(x.name == spec.source and x.varies_kpts for x in estimates)
        if spec.engine is None and finds_mesh and not is_frozen(study.engine):
            warnings = [
                f"It will run on the cutoff and k-points that {spec.source} finds. Those shown "
                "here serve only the estimate.",
                *(text for text in warnings if text not in study.warnings),
            ]
        if spec.structure:
            warnings = [*spec.structure.notes, *spec.structure.warnings, *warnings]
        if study.target_error and math.isfinite(study.budget_s):
            warnings = [*warnings, _may_take_longer(study)]
        model, atoms = model_label(study.engine), len(study.atoms)
        estimates.append(
            StudyEstimate(
                spec.kind,
                spec.name,
                model,
                atoms,
                spec.source,
                seconds,
                warnings,
                study.engine,
                cell,
                study.varies_kpts,
            )
        )
    return estimates


def _may_take_longer(study: Study) -> str:
    return f"Reaching its target error may take up to its budget of {study.budget_s / 60:.3g} min."


@contextmanager
def _naming(where: str) -> Iterator[None]:
    """An error that begins with a field gets the study's place before it."""
    try:
        yield
    except InputError as error:
        first_word = str(error).partition(" ")[0]
        raise InputError(f"{where}{'.' if first_word.endswith(':') else ': '}{error}") from None


def _starting_density(place: int, block: StudyBlock) -> float | None:
    with _naming(f"studies.{place}"):
        kind = study_class(block.kind)
    return kind.starting_density(_own_keys(block, kind, f"studies.{place}"))


def _inputs(block: StudyBlock) -> tuple[Any, ...]:
    return block.structure, block.engine, block.source


def _name(block: StudyBlock, earlier: Sequence[str]) -> str:
    taken = {name.lower() for name in earlier}
    if block.name and block.name.lower() in taken:
        raise InputError(f"name: another study is called {block.name!r}. Rename one.")
    numbered = (f"{block.kind}{number}" for number in range(2, len(taken) + 3))
    return block.name or next(x for x in (block.kind, *numbered) if x not in taken)


def _own_keys(block: StudyBlock, kind: type[Study], where: str) -> dict[str, Any]:
    known = [field.alias or name for name, field in kind.Keys.model_fields.items()]
    for key in block.own_keys.keys() - known:
        hint = suggestion(str(key), [*known, *COMMON_KEYS])
        raise InputError(f"{where}: unknown key {key!r}. {hint}")
    return kind.Keys.read(block.own_keys, where).model_dump(mode="json")


def _target_error(text: str | None, kind: type[Study]) -> TargetError | None:
    if text is None:
        return None
    try:
        if text.endswith("%") or kind.error_dimension is None:
            return TargetError(value=positive(_PERCENT, text), relative=True)
        return TargetError(value=positive(kind.error_dimension, text), relative=False)
    except InputError as error:
        raise InputError(f"target_error: {error}") from None
