"""The keys that every entry of a campaign file's `studies` has. Its kind checks the rest."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from pydantic import Field, field_validator, model_validator

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, Keyword, above_zero, keyword
from aimd_flows.spec.campaign import FOLDER_NAME
from aimd_flows.spec.structure import StructureBlock

LADDER = "ladder"
COMMON_KEYS = ("kind", "name", "from", "structure", "engine", "target_error", "budget")


def engine_block(given: Any) -> Any:
    """An engine's name alone stands for its block."""
    block = {"name": given} if isinstance(given, str) else given
    if isinstance(block, dict) and isinstance(block.get("name"), str):
        return block | {"name": keyword(block["name"])}
    return block


def folder_name(name: str) -> str:
    if not re.fullmatch(FOLDER_NAME, name):
        raise InputError("it names folders: use up to 40 letters, digits, '-', '_' and '.'.")
    return name


class StudyBlock(Block):
    kind: Keyword
    name: str | None = None
    source: str | None = Field(None, alias="from")
    structure: StructureBlock | None = None
    engine: dict[str, Any] | None = None
    target_error: str | None = None  # its unit is that of the study's answer
    budget_s: Annotated[float, above_zero(units.WALL_TIME)] | None = Field(None, alias="budget")
    own_keys: dict[str, Any] = {}

    _engine = field_validator("engine", mode="before")(engine_block)
    _name = field_validator("name")(folder_name)

    @model_validator(mode="before")
    @classmethod
    def _own_keys_apart(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"kind": given}
        if not isinstance(given, dict):
            raise InputError("expected 'key: value' pairs, as in {kind: relax}.")
        common = {key: value for key, value in given.items() if key in COMMON_KEYS}
        return common | {"own_keys": {k: x for k, x in given.items() if k not in COMMON_KEYS}}


def is_ladder(study: Any) -> bool:
    """Of an entry of `studies`, as it was typed."""
    return isinstance(study, dict) and keyword(str(study.get("kind"))) == LADDER


@contextmanager
def places_as_typed(tree: Any) -> Iterator[None]:
    """An error counts ladders and other studies apart. This names their places in the file."""
    try:
        yield
    except InputError as error:
        listed = tree.get("studies") if isinstance(tree, dict) else None
        if not (isinstance(listed, list) and any(map(is_ladder, listed))):
            raise
        places: dict[str, list[int]] = {"ladders": [], "studies": []}
        for place, study in enumerate(listed):
            places["ladders" if is_ladder(study) else "studies"].append(place)

        def typed(field: re.Match[str]) -> str:
            own, number = places[field[1]], int(field[2])
            return f"studies.{own[number]}" if number < len(own) else field[0]

        raise InputError(re.sub(r"(?m)^(ladders|studies)\.(\d+)", typed, str(error))) from None


def with_ladders_apart(tree: Any) -> Any:
    """A campaign file in which each study of kind `ladder` has become one of its `ladders`."""
    if not (isinstance(tree, dict) and isinstance(tree.get("studies"), list)):
        return tree
    ladders, others = [], []
    for place, study in enumerate(tree["studies"]):
        if not is_ladder(study):
            others.append(study)
            continue
        if refused := [key for key in COMMON_KEYS[2:] if key in study]:
            raise InputError(
                f"studies.{place}.{refused[0]}: a ladder takes the campaign's structure and "
                "engine, and its `dynamics` sets the target errors. Remove this key."
            )
        ladders.append({key: value for key, value in study.items() if key != "kind"})
    if not ladders:
        return tree
    if tree.get("ladders"):
        raise InputError("ladders: list them all here, or all under `studies`.")
    return tree | {"ladders": ladders, "studies": others or None}
