"""Hold a stored spec to the rules of a campaign file: an archive may come from anyone."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import MOST_ATOMS, MOST_RUNGS, MOST_STEPS, CampaignSpec
from aimd_flows.spec.engine_files import engines_in
from aimd_flows.spec.rungs import Rung, plan_rungs
from aimd_flows.store.home import ITEMS, RUNG_FILE
from aimd_flows.store.rung_file import read_rung_file

_ANY_RESOURCES = Resources(threads=1, memory_GB=1.0)


def require_valid(spec: CampaignSpec, runnable: bool) -> None:
    """An imported run is not `runnable`, and has only the settings that its input gave."""
    rungs = spec.replicas * sum(len(ladder.points()) for ladder in spec.measuring_ladders)
    if rungs > MOST_RUNGS or not (rungs or spec.studies):
        raise InputError(f"ladders: a campaign has 1 to {MOST_RUNGS} rungs, not {rungs}.")
    if runnable and not 1 <= spec.structure.atoms <= MOST_ATOMS:
        raise InputError(f"structure.atoms: a campaign has 1 to {MOST_ATOMS}.")
    try:
        for rung in plan_rungs(spec):
            _require_valid_plan(spec, rung)
    except ValidationError as error:
        raise InputError(f"ladders: a rung's {_first_fault(error)}") from None
    for settings in engines_in(spec.model_dump()):
        engine = engine_class(str(settings.get("name")))
        if runnable:
            try:
                engine(settings, _ANY_RESOURCES)  # which checks its settings
            except ValidationError as error:
                raise InputError(f"engine.{_first_fault(error)}") from None


def require_valid_rung_file(spec: CampaignSpec, folder: Path) -> None:
    recorded, where = read_rung_file(folder), folder / RUNG_FILE
    own, following = recorded.get("plan"), (recorded.get("decision") or {}).get("plan")
    try:
        plans = [Rung.model_validate(plan) for plan in (own, following) if plan]
    except ValidationError as error:
        raise InputError(f"{where}: {_first_fault(error)}") from None
    if own and plans[0].key != folder.name:
        raise InputError(f"{where} is that of {plans[0].key}. Put its own back.")
    for plan in plans:
        _require_valid_plan(spec, plan)


def calculators_named(folder: Path) -> list[str]:
    """A line on each calculator that a campaign's folder names, with its arguments and files.

    They are looked for everywhere: the campaign file is kept for `extend`, and one study's result
    may hand an engine to another.
    """
    lines: list[str] = []
    for path in [*sorted(folder.rglob("*.json")), *sorted(folder.rglob(ITEMS))]:
        if path.is_file():
            with path.open(errors="replace") as file:
                for text in file if path.name == ITEMS else [file.read()]:
                    lines += _calculators_in(text)
    # The campaign file names the same calculator as its resolved settings, but not their files.
    return [x for x in dict.fromkeys(lines) if not any(y.startswith(f"{x}, from") for y in lines)]


def _calculators_in(value: Any) -> Iterator[str]:
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with suppress(ValueError):
            value = json.loads(value)
    if isinstance(value, dict):
        if value.get("calculator"):
            yield _calculator_line(value)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _calculators_in(item)


def _calculator_line(engine: dict[str, Any]) -> str:
    """As JSON, so that no character can hide another on a terminal."""
    line = json.dumps(engine["calculator"]).strip('"')
    if arguments := engine.get("arguments"):
        line += f" with the arguments {json.dumps(arguments)}"
    if isinstance(files := engine.get("files"), dict) and files:
        line += f", from the archive's own files {json.dumps(list(files))}"
    return line


def _require_valid_plan(spec: CampaignSpec, rung: Rung) -> None:
    if rung.ladder not in spec.ladder_places or not 0 <= rung.revision <= len(spec.earlier):
        raise InputError(f"{rung.key} is no rung of this campaign, as campaign.json has it.")
    stages = rung.melt_steps, rung.equilibration_steps, rung.production_steps
    if not all(0 <= steps <= MOST_STEPS for steps in stages):
        raise InputError(f"{rung.key}: each stage has 0 to {MOST_STEPS:.0e} steps.")


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
    return f"{'.'.join(map(str, fault['loc']))}: {reason}."
