"""Remove a campaign: its folder, its documents and its workflow."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fireworks import LaunchPad

from aimd_flows.campaigns.session import Session
from aimd_flows.errors import DiskFull, InputError
from aimd_flows.execution.workflow import remove_workflow
from aimd_flows.spec.campaign import campaign_id
from aimd_flows.store.connection import DatabaseError
from aimd_flows.store.documents import Store
from aimd_flows.store.home import STUDIES, Home
from aimd_flows.store.leases import is_leased
from aimd_flows.text_files import Say


def remove_named(
    name: str, home: Home, connect: Callable[[], Session], confirm: Say, say: Say
) -> None:
    """`confirm` is told what would be deleted, and raises to prevent that."""
    try:
        session = connect()
    except DiskFull:  # the files go first, to make room for the database
        if (identifier := campaign_id(name)) not in home.campaign_ids():
            raise
        folder = home.campaign_folder(identifier)
        confirm(f"{name}, with its results and {folder}")
        remove_files(home, identifier)
        say(f"Removed {folder}. If the database still has no room, free more and repeat this.")
        with connect() as session:
            remove(session.store, session.launchpad, identifier)
        say(f"Removed {name} from the database too.")
        return
    with session:
        _remove_stored(session.store, session.launchpad, name, confirm, say)


def _remove_stored(store: Store, launchpad: LaunchPad, name: str, confirm: Say, say: Say) -> None:
    campaign = store.campaign(name)
    folder = folder_to_remove(store, campaign["_id"])
    if folder and (original := store.other_home_of(campaign["_id"])):
        confirm(f"the copy in {folder}")
        remove_files(store.home, campaign["_id"])
        say(f"Removed {folder}. The database keeps the campaign that is in {original.path}.")
        return
    contents = []
    if rungs := store.rungs({"campaign_id": campaign["_id"]}, ["steps"]):
        contents.append(f"{len(rungs)} rung(s) with {sum(x['steps'] for x in rungs)} steps")
    contents += [f"the study {study['name']}" for study in campaign["spec"].get("studies", ())]
    what = f"{campaign['name']}: {', '.join(contents)}"
    if folder is None and (left := store.home.campaign_folder(campaign["_id"])).is_dir():
        what += f" ({left} stays, since it has no campaign.json)"
    elif folder is None:
        what += f" (it has no files in {store.home.path}, and any elsewhere stay)"
    elif folder.is_symlink():
        what += f", and the link {folder} (the files in {folder.resolve()} stay)"
    else:
        what += f", and {folder}"
    confirm(what)
    remove(store, launchpad, campaign["_id"])
    say(f"Removed {what}.")


def folder_to_remove(store: Store, identifier: str) -> Path | None:
    """Refuses a campaign that is running, or whose files are in another home."""
    store.note_dead_workers()
    if running := store.jobs({"campaign_id": identifier, "state": "running"}, ["plan.key"]):
        raise InputError(f"{running[0]['plan']['key']} is running. Use `aimd-flows stop` first.")
    if not store.homes_of([identifier]):
        return None
    store.require_own(identifier)
    return store.home.campaign_folder(identifier)


def remove(store: Store, launchpad: LaunchPad, identifier: str) -> None:
    """If this is cut short, doing it again finishes it."""
    with store.home.campaigns_lock():
        folder_to_remove(store, identifier)
        with suppress(DatabaseError):  # it may have no room until the files are gone
            store.set_stopped(identifier, True)
        _delete_folder(store.home, identifier)
        remove_workflow(launchpad, identifier)
        store.remove_campaign(identifier)


def remove_files(home: Home, identifier: str) -> None:
    """Only the folder, with no word to the database."""
    with home.campaigns_lock():
        folder = home.campaign_folder(identifier)
        jobs = [*folder.iterdir(), *folder.glob(f"{STUDIES}/*/*")]
        if running := next(filter(is_leased, jobs), None):
            raise InputError(f"{running.name} is running. End its `run` or `work` first.")
        _delete_folder(home, identifier)


def _delete_folder(home: Home, identifier: str) -> None:
    folder = home.campaign_folder(identifier)
    doomed = folder.with_name(f".removed-{identifier}")
    with suppress(FileNotFoundError):
        shutil.rmtree(doomed)
    if folder.is_symlink():  # what it leads to is outside the home
        folder.unlink()
    elif home.campaign_file(identifier).exists():
        folder.rename(doomed)  # which shuts out any worker too
        shutil.rmtree(doomed)
