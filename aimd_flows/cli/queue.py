"""`queue`: run a campaign in batch jobs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, SetOption, note, quantity
from aimd_flows.errors import InputError


def _count(help: str) -> Any:
    return typer.Option(min=1, metavar="N", help=help)


def queue(
    campaign: Annotated[
        str, typer.Argument(metavar="SPEC|NAME", help="A campaign file, or a submitted campaign.")
    ],
    wall_time: Annotated[str, typer.Option(metavar="TIME", help="Of each job, as in 24h.")],
    scheduler: Annotated[str, typer.Option(metavar="NAME", help="slurm or pbs.")] = "slurm",
    jobs: Annotated[int, _count("The most at once.")] = 4,
    cores: Annotated[int, _count("Of each job, on one node.")] = 1,
    workers: Annotated[int, _count("Rungs side by side in each job.")] = 1,
    ranks: Annotated[int, _count("MPI ranks among those cores, for CPMD.")] = 1,
    memory: Annotated[str | None, typer.Option(metavar="SIZE", help="Of each job.")] = None,
    partition: Annotated[str | None, typer.Option(metavar="NAME", help="Or PBS queue.")] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="To charge.")] = None,
    directive: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="As in --directive=--qos=long.")
    ] = None,
    setup: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="A shell line to run first.")
    ] = None,
    template: Annotated[Path | None, typer.Option(metavar="FILE", help="Your job script.")] = None,
    this_host: Annotated[
        bool, typer.Option("--this-host", help="Jobs run here, so the embedded server will do.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the job script.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Keep a Slurm or PBS queue fed until a campaign ends."""
    from aimd_flows.campaigns.earlier_editions import as_stored
    from aimd_flows.campaigns.plan import plan_file
    from aimd_flows.cli.session import Session
    from aimd_flows.execution import machine
    from aimd_flows.execution.scheduler import Job, Queue
    from aimd_flows.spec import units
    from aimd_flows.store.connection import URI_VARIABLE, given_uri

    memory_GB = quantity("--memory", memory, units.MEMORY)
    job = Job(
        scheduler.strip().lower(),
        quantity("--wall-time", wall_time, units.WALL_TIME) or 0.0,
        *(cores, ranks, workers, memory_GB, partition, account),
        *(directive or [], setup or [], template),
    )
    machine.check_settings()
    if not (given_uri() or this_host or dry_run):
        raise InputError(
            f"{URI_VARIABLE}: jobs on other hosts cannot reach the embedded server. Set this to a "
            "shared one, or give --this-host if they all run here."
        )
    session, plan = Session(home), None
    names = [found["name"] for found in session.store.campaigns()]
    if Path(campaign).is_file() or overrides or campaign not in names:
        each = memory_GB and f"{machine.USABLE_SHARE_OF_MEMORY * memory_GB / workers} GB"
        changes = as_stored(campaign, overrides or (), session.home)
        plan = plan_file(campaign, changes, memory=each or None).under_stored_name(names)
    campaign_id = plan.spec.id if plan else session.store.campaign(campaign)["_id"]
    session.refuse_imported([campaign_id])
    own_home = session.store.homes_of([campaign_id]).get(campaign_id, session.home)
    batch = Queue(job, own_home, campaign_id)
    script = batch.script()
    if warning := batch.warning():
        note(warning)
    if dry_run:
        print(script, end="")
        return
    batch.require_programs()
    if plan:
        session.submit(plan)
    session.resume(campaign_id)
    session.feed(campaign_id, batch, jobs, workers, as_json)
