"""`queue`: run a campaign in batch jobs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, SetOption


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
    workers: Annotated[int, _count("Workers side by side in each job.")] = 1,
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
    from aimd_flows import Campaign, Results
    from aimd_flows.campaigns.queueing import JobOptions, batch_job, require_shared_server
    from aimd_flows.cli.terminal import Terminal

    options = JobOptions(
        scheduler=scheduler,
        cores=cores,
        workers=workers,
        ranks=ranks,
        memory=memory,
        partition=partition,
        account=account,
        directives=directive,
        setup=setup,
        template=template,
    )
    # Mistakes are refused before a database is started to look the name up.
    batch_job(wall_time, options)
    if not (this_host or dry_run):
        require_shared_server(None)
    submitted = not (Path(campaign).is_file() or overrides)
    if submitted:
        with Results(home) as results:
            submitted = any(known["campaign"] == campaign for known in results.campaigns())
    if submitted:
        chosen = Campaign.stored(campaign, home=home, say=Terminal(as_json))
    else:
        chosen = Campaign.from_file(campaign, overrides, home=home, say=Terminal(as_json))
    if dry_run:
        print(chosen.job_script(wall_time, **options), end="")
    else:
        chosen.queue(wall_time, jobs, this_host, **options).close()
