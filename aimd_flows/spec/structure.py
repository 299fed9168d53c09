"""The keys of a `structure` block, as the user writes them."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import Block, Density, Keyword, one_of
from aimd_flows.spec.campaign import MOST_ATOMS

_BUILDERS = ("p4-liquid", "carbon-liquid", "geo2-quartz")


class StructureBlock(Block):
    builder: Annotated[str, one_of(*_BUILDERS)] | None = None
    atoms: int | None = Field(None, ge=2, le=MOST_ATOMS)
    cell: Annotated[str, one_of("cubic", "fcc")] | None = None
    density_g_cm3: Density | None = Field(None, alias="density")
    file: str | None = None
    format: Keyword | None = None
    elements: list[str] | None = None

    @field_validator("elements", mode="before")
    @classmethod
    def _symbols_on_one_line(cls, given: Any) -> Any:
        return given.replace(",", " ").split() if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.builder is None) == (self.file is None):
            raise InputError(f"give either a builder ({', '.join(_BUILDERS)}) or a file.")
        if self.builder and self.atoms is None:
            raise InputError("a builder needs the number of atoms, as in atoms: 64.")
        if self.builder == "geo2-quartz" and self.cell:
            raise InputError("a crystal has its own cell. Remove that key.")
        if self.file is not None and (self.atoms or self.cell):
            raise InputError("a file brings its own atoms and cell. Remove those keys.")
        if self.builder and (self.format or self.elements):
            raise InputError("format and elements describe a file. Remove those keys.")
        return self
