"""The keys of a campaign file, as the user writes them."""

import math
import unicodedata
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from aimd_flows.errors import InputError
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec import units
from aimd_flows.spec.blocks import (
    Block,
    Density,
    Length,
    Pressure,
    Temperature,
    Time,
    TimeConstant,
    above_zero,
    one_of,
    positive,
    suggestion,
)
from aimd_flows.spec.campaign import MOST_ATOMS, MOST_RUNGS, SPEC_FORMAT, CellMotion, Thermostat
from aimd_flows.spec.model import FROZEN, ON_THE_FLY
from aimd_flows.spec.names import appearance, plain_name
from aimd_flows.spec.structure import StructureBlock
from aimd_flows.spec.studies import (
    StudyBlock,
    engine_block,
    folder_name,
    places_as_typed,
    with_ladders_apart,
)
from aimd_flows.spec.yaml_text import read_yaml
from aimd_flows.text_files import Say, say_nothing, typed_path

_FOR_LADDERS = {"replicas", "prepare", "dynamics"}


def quantities(dimension: units.Dimension, signed: bool = False) -> PlainValidator:
    """One quantity, a list of them, or a range."""
    parse: Callable[[object], float] = dimension.parse if signed else partial(positive, dimension)

    def expand(given: object) -> list[float]:
        if isinstance(given, dict):
            return _range(given, parse, dimension)
        if given == []:
            raise InputError(f"the list is empty. Give at least one {dimension.name}.")
        return [parse(item) for item in (given if isinstance(given, list) else [given])]

    return PlainValidator(expand)


def _range(given: dict, parse: Callable[[object], float], unit: units.Dimension) -> list[float]:
    keys = ("from", "to", "step")
    for key in given:
        if key not in keys:
            raise InputError(f"unknown key {key!r}. {suggestion(key, keys)}")
    if missing := [key for key in keys if given.get(key) is None]:
        raise InputError(f"a range needs from, to and step. Add {' and '.join(missing)}.")
    first, last, step = parse(given["from"]), parse(given["to"]), unit.parse(given["step"])
    if step == 0 or (step < 0 and last > first):
        raise InputError(
            f"the range is empty: steps of {given['step']} never lead from {given['from']} "
            f"to {given['to']}. Give a step above zero."
        )
    count = abs((last - first) / step)
    if count >= MOST_RUNGS:
        raise InputError(f"the range has more than {MOST_RUNGS} rungs. Give a larger step.")
    step = math.copysign(step, last - first)
    before_last = (first + i * step for i in range(math.ceil(count - 1e-6)))
    return [units.tidy(x) if abs(x) > 1e-9 * abs(step) else 0.0 for x in before_last] + [last]


class TargetErrorBlock(Block):
    temperature: Temperature | None = None
    pressure: Annotated[float, above_zero(units.PRESSURE)] | None = None
    density: Density | None = None
    energy: Annotated[float, above_zero(units.ENERGY)] | None = None
    enthalpy: Annotated[float, above_zero(units.ENERGY)] | None = None
    gap: Annotated[float, above_zero(units.ENERGY)] | None = None


class DynamicsBlock(Block):
    ensemble: Annotated[str, one_of("nve", "nvt", "npt")] | None = None
    timestep_fs: Time | None = Field(None, alias="timestep")
    melt: Length = units.Duration(0)
    melt_temperature_K: Temperature | None = Field(None, alias="melt_temperature")
    equilibration: Length = units.Duration(1000)
    production: Length = units.Duration(4000)
    thermostat: Annotated[Thermostat, one_of(*get_args(Thermostat))] = "nose-hoover"
    cell: Annotated[CellMotion, one_of(*get_args(CellMotion))] = "isotropic"
    thermostat_time_fs: TimeConstant | None = Field(None, alias="thermostat_time")
    barostat_time_fs: TimeConstant | None = Field(None, alias="barostat_time")
    frame_interval: Length | None = None
    levels_interval: Length | None = None
    target_error: TargetErrorBlock = TargetErrorBlock.model_construct()
    max_production: Length | None = None


class AfterBlock(Block):
    """A rung of an earlier ladder: the one at this state point, or else its last."""

    ladder: str
    temperature_K: Temperature | None = Field(None, alias="temperature")
    pressure_GPa: Pressure | None = Field(None, alias="pressure")
    density_g_cm3: Density | None = Field(None, alias="density")


class SearchBlock(Block):
    resolution: str | None = None  # its unit is that of the ladder's variable
    prolong: Length | None = None
    replicas: int = Field(1, ge=0, le=100)
    hysteresis: bool = True
    max_rungs: int | None = Field(None, ge=2, le=MOST_RUNGS)
    max_time_s: Annotated[float, above_zero(units.WALL_TIME)] | None = Field(None, alias="max_time")


class PrepareBlock(Block):
    engine: dict[str, Any]
    duration: Length
    temperature_K: Temperature | None = Field(None, alias="temperature")


class LadderBlock(Block):
    name: str | None = None
    after: AfterBlock | None = None
    temperature_K: Annotated[list[float], quantities(units.TEMPERATURE)] = Field(
        [], alias="temperature"
    )
    pressure_GPa: Annotated[list[float], quantities(units.PRESSURE, signed=True)] = Field(
        [], alias="pressure"
    )
    density_g_cm3: Annotated[list[float], quantities(units.DENSITY)] = Field([], alias="density")
    ensemble: Annotated[str, one_of("nve", "nvt", "npt")] | None = None
    equilibration: Length | None = None
    production: Length | None = None
    search: SearchBlock | None = None

    _name = field_validator("name")(folder_name)

    @field_validator("search", mode="before")
    @classmethod
    def _switch_alone(cls, given: Any) -> Any:
        switch: dict[str, Any] = {"true": {}, "yes": {}, "false": None, "no": None}
        return switch.get(str(given).lower(), given)

    @field_validator("after", mode="before")
    @classmethod
    def _ladder_name_alone(cls, given: Any) -> Any:
        return {"ladder": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_variable(self) -> Self:
        if self.pressure_GPa and self.density_g_cm3:
            raise InputError("give a pressure (NPT) or a density (NVT), not both.")
        if len(self.temperature_K) > 1 and len(self.pressure_GPa + self.density_g_cm3) > 1:
            raise InputError(
                "a ladder varies one quantity. Split it in two, and join them with 'after'."
            )
        return self


class ExploreBlock(LadderBlock):
    atoms: int | None = Field(None, ge=2, le=MOST_ATOMS)
    repeats: int = Field(1, ge=1, le=1000)
    rewind: bool = False


class LearnBlock(Block):
    budget_s: Annotated[float, above_zero(units.WALL_TIME)] = Field(alias="budget")
    potential: str | None = None
    mode: Annotated[str, one_of(FROZEN, ON_THE_FLY)] | None = None
    pilots: int | None = Field(None, ge=0, le=20)
    check_kpts: Any = None  # as `engine.kpts`
    explore: list[ExploreBlock] | None = None
    label_interval: Length = units.Duration(1000, in_steps=True)
    trusted_grade: float = Field(3.0, ge=1)
    force_tolerance_eV_per_A: Annotated[float, above_zero(units.FORCE)] = Field(
        0.4, alias="force_tolerance"
    )
    pressure_tolerance_GPa: Annotated[float, above_zero(units.PRESSURE)] = Field(
        0.5, alias="pressure_tolerance"
    )


class CampaignFile(Block):
    format: int = SPEC_FORMAT
    name: str = Field(min_length=1, max_length=100)
    description: str = Field("", max_length=2000)
    seed: int = Field(1, ge=0, lt=2**63)
    replicas: int = Field(1, ge=1, le=MOST_RUNGS)
    structure: StructureBlock
    prepare: PrepareBlock | None = None
    engine: dict[str, Any] = {}  # checked by the engine that it names
    learn: LearnBlock | None = None
    dynamics: DynamicsBlock = DynamicsBlock.model_construct()
    ladders: list[LadderBlock] = []
    studies: list[StudyBlock] = []

    _engine = field_validator("engine", mode="before")(engine_block)

    @field_validator("description")
    @classmethod
    def _composed(cls, text: str) -> str:
        return unicodedata.normalize("NFC", text)

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if _has_controls(name):
            raise InputError("use printable characters on one line.")
        if not appearance(name):
            raise InputError("use some characters that can be seen.")
        return plain_name(name)

    @field_validator("ladders", "studies", mode="before")
    @classmethod
    def _some(cls, given: Any, info: ValidationInfo) -> Any:
        if not (isinstance(given, list) and given):
            what = info.field_name
            raise InputError(f"give a list of one or more {what}, each starting with '- '.")
        return given


def checked_name(name: str) -> str:
    """A campaign's name that did not come from a campaign file."""
    if not appearance(name) or len(name.strip()) > 100 or _has_controls(name):
        raise InputError("name: give --name 1 to 100 printable characters.")
    return plain_name(name)


def _has_controls(name: str) -> bool:
    return any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name)


def ready_campaigns() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in shipped_folder("workflows").glob("*.yaml")))


def locate_campaign(name_or_path: str) -> Path:
    path, ready = typed_path(name_or_path), ready_campaigns()
    if path.exists() and not path.is_dir():
        return path
    if name_or_path in ready:
        return ready[name_or_path]
    raise InputError(
        f"{name_or_path}: there is no such file or ready campaign. "
        + suggestion(name_or_path, ready)
    )


def read_campaign_file(path: Path) -> CampaignFile:
    return campaign_file(campaign_tree(path))


def campaign_tree(path: Path, say: Say = say_nothing) -> Any:
    if (tree := read_yaml(path, say)) is None:
        raise InputError(f"{path}: the file is empty. `aimd-flows workflows` lists examples.")
    return tree


def campaign_file(tree: Any) -> CampaignFile:
    # Before any key is judged: another format may have other keys.
    if isinstance(tree, dict) and tree.get("format") not in (None, str(SPEC_FORMAT)):
        raise InputError(
            f"format: this version of aimd-flows reads format {SPEC_FORMAT}, not "
            f"{tree['format']}. Upgrade aimd-flows, or correct the key."
        )
    apart = with_ladders_apart(tree)
    with places_as_typed(tree):
        file = CampaignFile.read(apart)
    if not (file.ladders or file.studies):
        raise InputError("ladders: this key is required, unless there are `studies`.")
    if not file.ladders and (idle := file.model_fields_set & _FOR_LADDERS):
        raise InputError(f"{min(idle)}: this key is for ladders, and there are none. Remove it.")
    return file
