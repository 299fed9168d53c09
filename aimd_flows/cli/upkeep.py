"""`stop`, `extend`, `retry` and `remove`."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, MemoryOption, NameArgument, SetOption, note
from aimd_flows.errors import DiskFull, InputError, RunError

_STOP_PATIENCE_SECONDS = 600
CampaignArgument = Annotated[
    str, typer.Argument(metavar="NAME|FILE", help="A campaign, or its file after editing.")
]


def stop(
    name: NameArgument,
    wait: Annotated[bool, typer.Option(help="Until its rungs have saved a checkpoint.")] = True,
    home: HomeOption = None,
) -> None:
    """Stop a campaign on every host, losing no step."""
    from aimd_flows.store.connection import open_store

    store = open_store(home)
    campaign = store.campaign(name)
    store.set_stopped(campaign["_id"], True)
    deadline, said = time.monotonic() + _STOP_PATIENCE_SECONDS, False
    while wait:
        store.note_dead_workers()
        if not (running := store.rungs({"campaign_id": campaign["_id"], "state": "running"}, [])):
            break
        if time.monotonic() > deadline:
            raise RunError(f"{running[0]['_id']} is still in a step, and will stop after it.")
        if not said:
            note(f"Waiting for {len(running)} rung(s) to finish a step and save it.")
        said = True
        time.sleep(0.2)
    note(f"{campaign['name']} is stopped. `run`, `work` with its name, or `queue` resumes it.")


def extend(
    campaign: CampaignArgument,
    more: Annotated[
        str | None, typer.Option("--time", metavar="TIME", help="More production, as in 2ps.")
    ] = None,
    rung: Annotated[str | None, typer.Option(metavar="KEY", help="Only this one.")] = None,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Give a campaign more time, rungs, ladders or replicas."""
    from aimd_flows.spec.units import Duration

    if rung and not more:
        raise InputError("--rung: also say how much longer, as in --time 2ps.")
    try:
        duration = None if more is None else Duration.parse(more)
    except InputError as error:
        raise InputError(f"--time: {error}") from None
    options = {"retrying": False, "more": duration, "only": rung, "memory": memory}
    _revise(home, campaign, overrides, "Give --time, --set or an edited file.", **options)


def retry(
    campaign: CampaignArgument,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Queue failed rungs again, perhaps with new settings."""
    _revise(home, campaign, overrides, "No rung has failed.", retrying=True, memory=memory)


def _revise(
    home: Path | None, campaign: str, overrides: list[str] | None, hint: str, **options: Any
) -> None:
    from aimd_flows.campaigns.revising import revise
    from aimd_flows.cli.session import Session

    session = Session(home, finish_revisions=False)  # this may be the same command again
    try:
        done = revise(
            session.store, session.launchpad, campaign, overrides or [], say=note, **options
        )
    except KeyboardInterrupt:
        note("Interrupted. Repeat this command to finish it. Nothing will be added twice.")
        raise
    counts = {
        "rung(s) added": done.added,
        "rung(s) lengthened": done.lengthened,
        "waiting rung(s) planned anew": done.replanned,
        "failed rung(s) set aside, to start anew": done.restarted,
        "failed rung(s) to go on from their checkpoints": done.retried,
        "rung(s) without a folder to run anew": done.lost,
        "search(es) reopened": done.searches,
    }
    if done.repeated:
        note("Nothing was added twice. Run it with `aimd-flows work` or `queue`.")
    elif summary := ", ".join(f"{count} {what}" for what, count in counts.items() if count):
        note(f"{done.name}: {summary}. Run it with `aimd-flows work` or `queue`.")
    elif done.new_settings:
        note(f"No rung of {done.name} has changed. The new settings hold for any that are added.")
    else:
        note(f"No rung of {done.name} has changed. {hint}")


def remove(
    name: NameArgument,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    home: HomeOption = None,
) -> None:
    """Delete a campaign with its results and trajectories."""
    from aimd_flows.campaigns import removing
    from aimd_flows.cli.session import Session

    try:
        session = Session(home, finish_revisions=False)
    except DiskFull:
        if (identifier := _remove_files_first(name, yes, home)) is None:
            raise
        session = Session(home, finish_revisions=False)
        removing.remove(session.store, session.launchpad, identifier)
        note(f"Removed {name} from the database too.")
        return
    campaign = session.store.campaign(name)
    folder = removing.folder_to_remove(session.store, campaign["_id"])
    if folder and (original := session.store.other_home_of(campaign["_id"])):
        _confirm(f"the copy in {folder}", yes)
        removing.remove_files(session.home, campaign["_id"])
        note(f"Removed {folder}. The database keeps the campaign that is in {original.path}.")
        return
    rungs = session.store.rungs({"campaign_id": campaign["_id"]}, ["steps"])
    what = f"{campaign['name']}: {len(rungs)} rung(s) with {sum(x['steps'] for x in rungs)} steps"
    if folder is None:
        what += f" (it has no files in {session.home.path}, and any elsewhere stay)"
    elif folder.is_symlink():
        what += f", and the link {folder} (the files in {folder.resolve()} stay)"
    else:
        what += f", and {folder}"
    _confirm(what, yes)
    removing.remove(session.store, session.launchpad, campaign["_id"])
    note(f"Removed {what}.")


def _remove_files_first(name: str, yes: bool, home: Path | None) -> str | None:
    """On a disk too full for the database. Gives the id, if the home has such a campaign."""
    from aimd_flows.campaigns.removing import remove_files
    from aimd_flows.spec.campaign import campaign_id
    from aimd_flows.store.home import Home

    located = Home.locate(home)
    if (identifier := campaign_id(name)) not in located.campaign_ids():
        return None
    folder = located.campaign_folder(identifier)
    _confirm(f"{name}, with its results and {folder}", yes)
    remove_files(located, identifier)
    note(f"Removed {folder}. If the database still has no room, free more and repeat this command.")
    return identifier


def _confirm(what: str, yes: bool) -> None:
    if not yes:
        print(f"Delete {what}? This cannot be undone. [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise InputError("nothing was removed. Answer y, or give --yes.")
