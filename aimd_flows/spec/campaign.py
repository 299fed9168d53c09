"""A resolved campaign: every default filled in, every quantity in the unit that its key names."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from aimd_flows.spec.engine_files import short_digest, with_files

SPEC_FORMAT = 1
LEARN = "learn"  # the kind of study that makes a frozen surrogate's potential
MOST_RUNGS = 10_000
MOST_ATOMS = 50_000
MOST_STEPS = 10**9
# Several times denser than any solid element: a slip of the unit, or of the decimal point.
DENSEST_G_CM3 = 100.0
_KEYS = {"temperature": "temperature_K", "pressure": "pressure_GPa", "density": "density_g_cm3"}
_SAMPLING = {
    "frame_interval_steps",
    "levels_interval_steps",
    "target_errors",
    "max_production_steps",
}
#: What atoms may carry for a calculator: our key, and the name of ASE's array.
ATOM_PROPERTIES = {
    "magnetic_moments": "initial_magmoms",
    "charges": "initial_charges",
    "tags": "tags",
}
_DIGESTED = ("numbers", "positions_A", "cell_A", "masses_amu", "momenta")
FOLDER_NAME = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,39}$"
# These reach engines' commands, and a stored spec may come from anyone.
Ensemble = Annotated[str, Field(pattern=r"^[a-z][a-z-]*$")]
Thermostat = Literal["nose-hoover", "csvr", "langevin"]
CellMotion = Literal["isotropic", "anisotropic", "flexible"]
Symbol = Annotated[str, Field(pattern=r"^[A-Z][a-z]{0,2}$")]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class StoredAtoms(Record):
    """The atoms of a file, a crystal or an `Atoms` object, in ASE's units."""

    numbers: list[int]
    positions_A: list[list[float]]
    cell_A: list[list[float]]
    masses_amu: list[float]
    momenta: list[list[float]] | None
    magnetic_moments: list[float] | list[list[float]] | None = None  # initial, in μB
    charges: list[float] | None = None  # initial, in e
    tags: list[int] | None = None
    pbc: list[bool] | None = None  # None: periodic along all three axes


class StructureSpec(Record):
    builder: str | None
    atoms: int
    elements: list[Symbol]
    cell: str | None
    density_g_cm3: float
    file: str | None
    content: StoredAtoms | None
    notes: list[str] = []  # on how it was read or built
    warnings: list[str] = []  # what it holds that the engine leaves out
    formula: dict[Symbol, int] | None = None  # of a liquid: the atoms in one formula unit
    by_element: dict[str, dict[Symbol, float]] | None = None  # a liquid's ATOM_PROPERTIES

    @property
    def source(self) -> str:
        """Where it came from, in a few words."""
        return self.file or self.builder or "given atoms"

    @property
    def formula_atoms(self) -> int:
        """A liquid of another size needs a multiple of this."""
        if self.formula:
            return sum(self.formula.values())
        return 4 if self.builder == "p4-liquid" else 1

    def properties_digest(self) -> str | None:
        """Of the atoms' magnetic moments, charges and tags. None if they have none."""
        held = self.by_element
        if self.content:
            held = self.content.model_dump(include=set(ATOM_PROPERTIES), exclude_none=True)
        return _digest(json.dumps(held, sort_keys=True)) if held else None


class DynamicsSpec(Record):
    timestep_fs: float
    thermostat_time_fs: float
    barostat_time_fs: float
    melt_steps: int
    melt_temperature_K: float | None  # None: that of the rung which melts
    frame_interval_steps: int
    levels_interval_steps: int
    target_errors: dict[str, float] = {}  # in the units of the averages
    max_production_steps: int = 0
    thermostat: Thermostat = "nose-hoover"
    cell: CellMotion = "isotropic"  # how a barostat may change it


class StatePoint(Record):
    temperature_K: float
    pressure_GPa: float | None
    density_g_cm3: float | None

    def label(self) -> str:
        if self.pressure_GPa is not None:
            return f"{self.temperature_K:g} K, {self.pressure_GPa:g} GPa"
        return f"{self.temperature_K:g} K, {self.density_g_cm3:g} g/cm3"


class PrepareSpec(Record):
    engine: dict[str, Any]
    steps: int
    temperature_K: float | None  # None: that of the first rung
    timestep_fs: float
    thermostat_time_fs: float


class SearchSpec(Record):
    resolution: float  # in the unit of the ladder's variable
    prolong_steps: int
    replicas: int
    hysteresis: bool
    max_rungs: int
    max_time_s: float | None


class LadderSpec(Record):
    name: str
    after_ladder: str | None
    after_index: int | None  # counted from 1
    ensemble: Ensemble
    temperature_K: list[float]
    pressure_GPa: list[float]  # empty at fixed volume
    density_g_cm3: list[float]  # empty in NPT
    equilibration_steps: int
    production_steps: int
    search: SearchSpec | None = None
    exploring_atoms: int | None = None  # set if it only gathers labels, in a cell of so many
    rewind: bool = False  # it learns how molecules break, and goes on from before they did

    def varied(self) -> tuple[str, list[float]]:
        """The name of the quantity with the most values, and those."""
        return max(((x, getattr(self, key)) for x, key in _KEYS.items()), key=lambda x: len(x[1]))

    def direction(self) -> int:
        """Of a search, whose values all rise (1) or all fall (-1)."""
        first, second = self.varied()[1][:2]
        return 1 if second > first else -1

    def point_at(self, value: float) -> StatePoint:
        return self.points()[0].model_copy(update={_KEYS[self.varied()[0]]: value})

    def points(self) -> list[StatePoint]:
        """A list of one value holds for every rung."""

        def at(values: list[float], index: int) -> Any:
            return values[min(index, len(values) - 1)] if values else None

        count = max(len(self.temperature_K), len(self.pressure_GPa), len(self.density_g_cm3))
        return [
            StatePoint(
                temperature_K=at(self.temperature_K, i),
                pressure_GPa=at(self.pressure_GPa, i),
                density_g_cm3=at(self.density_g_cm3, i),
            )
            for i in range(count)
        ]


class TargetError(Record):
    value: float
    relative: bool

    def of(self, answer: float) -> float:
        """The error that an answer may have."""
        return self.value * abs(answer) if self.relative else self.value


class StudySpec(Record):
    kind: str
    name: Annotated[str, Field(pattern=FOLDER_NAME)]
    keys: dict[str, Any]  # the kind's own
    source: str | None  # the study that `from` names
    structure: StructureSpec | None  # None: the source's, or else the campaign's
    engine: dict[str, Any] | None  # likewise
    target_error: TargetError | None
    budget_s: float | None  # of one core
    ladders_after: int = 0  # how many ladders the file lists below it, for the order of results
    added: bool = False  # by the campaign, to learn for its ladders; its file does not list it

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to do until a rung leaves the potential that was given."""
        return self.added and not self.keys


class Settings(Record):
    """What `retry` and `extend` may change for rungs that have not begun."""

    engine: dict[str, Any]
    dynamics: DynamicsSpec

    def differences_from(self, old: Settings) -> list[str]:
        """Those that act on the dynamics, and not only on its length or on what is saved."""
        labelling = {"budget_s", "exploring", "rewind", "label_interval_steps"}
        left_out: Any = {"dynamics": _SAMPLING, "engine": labelling}
        return differences(old.model_dump(exclude=left_out), self.model_dump(exclude=left_out))


class CampaignSpec(Record):
    format: int = SPEC_FORMAT
    name: str
    description: str
    seed: int
    replicas: int
    structure: StructureSpec
    prepare: PrepareSpec | None = None
    engine: dict[str, Any]
    dynamics: DynamicsSpec
    ladders: list[LadderSpec]
    studies: list[StudySpec] = []
    earlier: list[Settings] = []  # oldest first; a rung's `revision` says which it has

    @property
    def settings(self) -> Settings:
        return Settings(engine=self.engine, dynamics=self.dynamics)

    @cached_property
    def ladder_places(self) -> dict[str, int]:
        """Those that explore come before zero, so that either kind can be added to."""
        places = {x.name: n - MOST_RUNGS for n, x in enumerate(self.exploring_ladders)}
        return places | {ladder.name: n for n, ladder in enumerate(self.measuring_ladders)}

    @property
    def exploring_ladders(self) -> list[LadderSpec]:
        return [ladder for ladder in self.ladders if ladder.exploring_atoms]

    @property
    def measuring_ladders(self) -> list[LadderSpec]:
        return [ladder for ladder in self.ladders if not ladder.exploring_atoms]

    @property
    def ladders_study(self) -> StudySpec | None:
        """The one whose frozen potential the ladders run on."""
        learning = [study for study in self.studies if study.kind == LEARN]
        return learning[-1] if learning and self.ladders and "teacher" in self.engine else None

    def ladder(self, name: str) -> LadderSpec:
        return next(ladder for ladder in self.ladders if ladder.name == name)

    def study(self, name: str) -> StudySpec:
        return next(study for study in self.studies if study.name == name)

    def sources_of(self, study: StudySpec) -> list[StudySpec]:
        """The one that it takes `from`, then the one that that takes from, and so on."""
        if study.source is None:
            return []
        source = self.study(study.source)
        return [source, *self.sources_of(source)]

    def structure_of(self, study: StudySpec) -> StructureSpec:
        """Before any study has changed it."""
        if study.structure:
            return study.structure
        return self.structure_of(self.study(study.source)) if study.source else self.structure

    def engine_of(self, study: StudySpec) -> dict[str, Any]:
        """Before any study has handed on another."""
        if study.engine:
            return study.engine
        return self.engine_of(self.study(study.source)) if study.source else self.engine

    @property
    def id(self) -> str:
        return campaign_id(self.name)

    def changes_from(self, stored: CampaignSpec) -> list[str]:
        """One line for each setting that differs. Wording and file names are not settings."""
        return differences(stored.comparable(), self.comparable())

    def comparable(self) -> dict[str, Any]:
        settings = self.with_files_digested()
        del settings["description"], settings["earlier"]
        for structure in filter(None, (x["structure"] for x in (settings, *settings["studies"]))):
            for key in ("file", "notes", "warnings", "by_element"):
                del structure[key]
            if content := structure.pop("content"):
                digested = {key: content[key] for key in _DIGESTED}
                structure["file"] = f"content {_digest(json.dumps(digested))}"
        # These count only where an engine reads them. Older campaigns did not store them.
        label = "moments, charges and tags"
        if reads_atom_properties(self.engine):
            settings["structure"][label] = self.structure.properties_digest()
        for study, compared in zip(self.studies, settings["studies"], strict=True):
            del compared["ladders_after"]
            if reads_atom_properties(self.engine_of(study)):
                compared[label] = self.structure_of(study).properties_digest()
        return settings

    def with_files_digested(self) -> dict[str, Any]:
        """As a dictionary, without the megabytes of a potential."""
        return with_files(self.model_dump(), short_digest)


def reads_atom_properties(engine: Mapping[str, Any]) -> bool:
    """Whether magnetic moments, charges and tags reach this engine, or its reference DFT."""
    name = engine.get("teacher", engine).get("name") or "pyscf"
    return str(name).strip().lower() not in ("pyscf", "cpmd", "lammps", "surrogate")


def campaign_id(name: str) -> str:
    """The name itself if it is safe as a folder's name, or else its safe part and a digest."""
    safe = re.sub(r"[^A-Za-z0-9._-]+", "-", name).strip(".-")
    return name if safe == name else f"{safe or 'campaign'}-{_digest(name)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:12]


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return list(_differences(old, new, ""))


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if path in (".ladders", ".studies"):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}")
    elif old != new:
        was, now = ("nothing" if value is None else json.dumps(value)[:200] for value in (old, new))
        yield f"{path[1:]}: was {was}, now {now}"
