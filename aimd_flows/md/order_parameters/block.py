"""What a user writes under a study's `order_parameter` key."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero, keyword, suggestion
from aimd_flows.text_files import halfwidth

#: The settings of each name that a user can give.
SETTINGS = {
    "density": (),
    "coordination": ("inner_A", "outer_A"),
    "structure_factor": ("k_per_A", "cutoff_A"),
    "molecules": ("size", "inner_A", "outer_A"),
    "bond_order": ("l", "inner_A", "outer_A"),
}
LARGEST_MOLECULE = 17  # an atom, its four neighbours and three more on each of those
_HIGHEST_DEGREE = 12
_WAVENUMBER = units.Dimension("wavenumber", "1.4 1/A", units.WAVE_VECTOR.factors)


def _known_name(given: object) -> str:
    name = re.sub(r"[\s_-]+", "_", keyword(str(given)))
    if name not in SETTINGS:
        raise InputError(f"{given!r} is not known. {suggestion(name, SETTINGS)}")
    return name


def _whole_number(most: int, example: str) -> BeforeValidator:
    def read(given: object) -> int:
        text = halfwidth(str(given)).strip().removesuffix(".0")
        if text not in map(str, range(1, most + 1)):
            raise InputError(f"give a whole number from 1 to {most}, as {example}, not {given!r}.")
        return int(text)

    return BeforeValidator(read)


_Radius = Annotated[float, above_zero(units.LENGTH)]


class OrderParameterBlock(Block):
    """A name alone, or a name with some of its settings. `choose_settings` supplies the rest."""

    name: Annotated[str, BeforeValidator(_known_name)]
    inner_A: _Radius | None = Field(None, alias="inner")
    outer_A: _Radius | None = Field(None, alias="outer")
    k_per_A: Annotated[float, above_zero(_WAVENUMBER)] | None = Field(None, alias="k")
    cutoff_A: _Radius | None = Field(None, alias="cutoff")
    size: Annotated[int, _whole_number(LARGEST_MOLECULE, "4 for P4")] | None = None
    l: Annotated[int, _whole_number(_HIGHEST_DEGREE, "6 for q6")] | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    @field_validator("inner_A", "outer_A", "k_per_A", "cutoff_A", "size", "l", mode="before")
    @classmethod
    def _belongs(cls, given: Any, info: ValidationInfo) -> Any:
        name = info.data.get("name")
        if name is not None and info.field_name not in SETTINGS[name]:
            keys = ", ".join(cls.model_fields[x].alias or x for x in SETTINGS[name])
            raise InputError(f"{name} has no such key. Remove it. It takes {keys or 'no keys'}.")
        return given

    @field_validator("outer_A")
    @classmethod
    def _beyond_inner(cls, outer_A: float, info: ValidationInfo) -> float:
        inner_A = info.data.get("inner_A")
        if inner_A is not None and outer_A <= inner_A:
            raise InputError(f"must be more than inner, which is {inner_A:g} A, not {outer_A:g} A.")
        return outer_A
