"""Remove a campaign: its folder, its documents and its workflow."""

import shutil
from contextlib import suppress
from pathlib import Path

from fireworks import LaunchPad

from aimd_flows.errors import InputError
from aimd_flows.execution.workflow import remove_workflow
from aimd_flows.store.connection import DatabaseError
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.leases import is_leased


def folder_to_remove(store: Store, campaign_id: str) -> Path | None:
    """Refuses a campaign that is running, or whose files are in another home."""
    store.note_dead_workers()
    if running := store.jobs({"campaign_id": campaign_id, "state": "running"}, ["plan.key"]):
        raise InputError(f"{running[0]['plan']['key']} is running. Use `aimd-flows stop` first.")
    if not store.homes_of([campaign_id]):
        return None
    store.require_own(campaign_id)
    return store.home.campaign_folder(campaign_id)


def remove(store: Store, launchpad: LaunchPad, campaign_id: str) -> None:
    """If this is cut short, doing it again finishes it."""
    with store.home.campaigns_lock():
        folder_to_remove(store, campaign_id)
        with suppress(DatabaseError):  # it may have no room until the files are gone
            store.set_stopped(campaign_id, True)
        _delete_folder(store.home, campaign_id)
        remove_workflow(launchpad, campaign_id)
        store.remove_campaign(campaign_id)


def remove_files(home: Home, campaign_id: str) -> None:
    """Only the folder, with no word to the database."""
    with home.campaigns_lock():
        if running := next(filter(is_leased, home.campaign_folder(campaign_id).iterdir()), None):
            raise InputError(f"{running.name} is running. End its `run` or `work` first.")
        _delete_folder(home, campaign_id)


def _delete_folder(home: Home, campaign_id: str) -> None:
    folder = home.campaign_folder(campaign_id)
    doomed = folder.with_name(f".removed-{campaign_id}")
    with suppress(FileNotFoundError):
        shutil.rmtree(doomed)
    if folder.is_symlink():  # what it leads to is outside the home
        folder.unlink()
    elif home.campaign_file(campaign_id).exists():
        folder.rename(doomed)  # which shuts out any worker too
        shutil.rmtree(doomed)
