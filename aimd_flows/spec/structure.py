"""The keys of a `structure` block, as the user writes them. docs/structures.md describes them."""

import re
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, Density, Keyword, above_zero, one_of
from aimd_flows.spec.campaign import MOST_ATOMS, StoredAtoms
from aimd_flows.text_files import halfwidth

_DEGREES = units.Dimension("angle", "98.5 deg", dict.fromkeys(["deg", "degrees", "°"], 1.0))


def _angle(given: object) -> float:
    """In degrees, which need not be written."""
    degrees = _DEGREES.parse(f"{given} deg" if re.search(r"\d$", str(given)) else given)
    if not 10 <= degrees <= 170:
        raise InputError(f"give an angle of 10 to 170 degrees, not {given}.")
    return degrees


def _site(given: object) -> tuple[str, float, float, float]:
    """An element and its fractional coordinates, as a list or on one line."""
    words = given if isinstance(given, list | tuple) else str(given).replace(",", " ").split()
    try:
        element, *numbers = (halfwidth(str(word)).replace("\u2212", "-") for word in words)
        x, y, z = (_coordinate(number) for number in numbers)
    except ValueError, ZeroDivisionError:
        raise InputError(
            f"give an element and three fractional coordinates, as in [Mg, 1/3, 2/3, 0.25], not "
            f"{str(given)[:60]!r}."
        ) from None
    return element, x, y, z


def _coordinate(text: str) -> float:
    number = float(Fraction(text)) if "/" in text else float(text)
    if not abs(number) <= 2:  # probably in Å
        raise ValueError(text)
    return number


CellLength = Annotated[float, above_zero(units.LENGTH)]
Angle = Annotated[float, PlainValidator(_angle)]
Site = Annotated[tuple[str, float, float, float], PlainValidator(_site)]
Repeats = Annotated[int, Field(ge=1, le=MOST_ATOMS)]


class StructureBlock(Block):
    """Which keys go with which builder is in structures/builders.py."""

    builder: Keyword | None = None
    file: str | None = None
    inline: StoredAtoms | None = None

    format: Keyword | None = None
    elements: list[str] | None = None

    formula: str | None = None
    atoms: int | None = Field(None, ge=2, le=MOST_ATOMS)
    cell: Annotated[str, one_of("cubic", "fcc")] | None = None

    lattice: Keyword | None = None
    space_group: int | str | None = None
    origin: int | None = Field(None, ge=1, le=2)
    sites: list[Site] | None = Field(None, min_length=1, max_length=1000)
    a_A: CellLength | None = Field(None, alias="a")
    b_A: CellLength | None = Field(None, alias="b")
    c_A: CellLength | None = Field(None, alias="c")
    alpha_deg: Angle | None = Field(None, alias="alpha")
    beta_deg: Angle | None = Field(None, alias="beta")
    gamma_deg: Angle | None = Field(None, alias="gamma")
    u: float | None = Field(None, gt=0, lt=0.5)

    density_g_cm3: Density | None = Field(None, alias="density")
    repeat: tuple[Repeats, Repeats, Repeats] | None = None
    # By element, or one for each atom before any repeat.
    magnetic_moments: dict[str, float] | list[float] | None = None
    charges: dict[str, float] | list[float] | None = None
    tags: dict[str, int] | list[int] | None = None

    @field_validator("elements", mode="before")
    @classmethod
    def _symbols_on_one_line(cls, given: Any) -> Any:
        return given.replace(",", " ").split() if isinstance(given, str) else given

    @field_validator("repeat", mode="before")
    @classmethod
    def _three_repeats(cls, given: Any) -> Any:
        counts = re.split(r"\s*[x×, ]\s*", given.strip()) if isinstance(given, str) else given
        counts = counts if isinstance(counts, list | tuple) else [counts]
        if len(counts) not in (1, 3):
            raise InputError("give one whole number or three, as in [4, 4, 2].")
        return counts if len(counts) == 3 else [counts[0]] * 3

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.builder, self.file, self.inline)) != 1:
            raise InputError("give either a builder, such as crystal or liquid, or a file.")
        return self

    def given_keys(self) -> list[str]:
        """As they are written in the file."""
        fields = type(self).model_fields
        return [x.alias or name for name, x in fields.items() if getattr(self, name) is not None]
