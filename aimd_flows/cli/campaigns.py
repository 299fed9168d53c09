"""`run`, and its parts: `check`, `submit` and `work`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aimd_flows.cli.options import (
    HomeOption,
    JsonOption,
    MemoryOption,
    SetOption,
    SpecArgument,
    WorkersOption,
    note,
    quantity,
)

if TYPE_CHECKING:
    from aimd_flows.campaigns.plan import Plan

_BATCH_IDLE_SECONDS = 60.0


def run(
    spec: SpecArgument,
    workers: WorkersOption = 1,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Run a campaign to its end. Run it again, and it resumes."""
    plan = _plan(spec, overrides, workers, memory, home)

    from aimd_flows.cli.session import Session
    from aimd_flows.engines.registry import engine_class
    from aimd_flows.execution.supervisor import Allocation

    engine_class(plan.spec.engine["name"]).installation()
    if plan.spec.prepare:
        engine_class(plan.spec.prepare.engine["name"]).installation()
    session = Session(home)
    plan = session.submit(plan)
    session.work([plan.spec.id], Allocation(plan.workers, plan.resources), as_json)


def check(
    spec: SpecArgument,
    workers: WorkersOption = 1,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Validate a campaign; show its rungs, time and memory."""
    from aimd_flows.cli.plan_report import plan_record, plan_text
    from aimd_flows.views import formats

    plan = _plan(spec, overrides, workers, memory, home)
    print(formats.as_json(plan_record(plan)) if as_json else plan_text(plan))


def submit(
    spec: SpecArgument,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Queue a campaign for `work` or `rlaunch`."""
    plan = _plan(spec, overrides, 1, memory, home)

    from aimd_flows.cli.session import Session

    Session(home).submit(plan)
    note("Run it with `aimd-flows work`.")


def work(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this one.")] = None,
    workers: WorkersOption = 1,
    memory: MemoryOption = None,
    wall_time: Annotated[
        str | None, typer.Option(metavar="TIME", help="Hand rungs back before this, as in 24h.")
    ] = None,
    batch: Annotated[
        bool, typer.Option("--batch", help="Leave stopped campaigns, and end after a minute idle.")
    ] = False,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Run submitted campaigns until nothing is left."""
    from aimd_flows.cli.session import Session
    from aimd_flows.execution import machine
    from aimd_flows.execution.supervisor import Allocation
    from aimd_flows.spec.units import WALL_TIME

    if workers > machine.cores():
        note(f"Using {machine.cores()} of the {workers} workers: there are no more cores.")
        workers = machine.cores()
    wall_seconds = quantity("--wall-time", wall_time, WALL_TIME) or math.inf
    idle_seconds = _BATCH_IDLE_SECONDS if batch else math.inf
    shift = Allocation(workers, machine.share(workers, memory), wall_seconds, idle_seconds)
    machine.check_settings()
    session = Session(home)
    if name is None and not batch:
        session.catch_up()
    campaign_ids = session.unfinished() if name is None else [session.store.campaign(name)["_id"]]
    if not campaign_ids:
        note("Nothing is waiting. Queue a campaign with `aimd-flows submit`.")
    for campaign_id in () if batch else campaign_ids:
        session.resume(campaign_id, named=name is not None)
    session.work(campaign_ids, shift, as_json)


def _plan(
    spec: str, overrides: list[str] | None, workers: int, memory: str | None, home: Path | None
) -> "Plan":
    from aimd_flows.campaigns.earlier_editions import as_stored
    from aimd_flows.campaigns.plan import plan_file
    from aimd_flows.store.home import Home

    return plan_file(spec, as_stored(spec, overrides or (), Home.locate(home)), workers, memory)
