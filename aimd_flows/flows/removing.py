"""Remove a campaign: its folder, its documents and its workflow."""

import shutil
from pathlib import Path

from fireworks import LaunchPad

from aimd_flows.errors import InputError
from aimd_flows.flows.submit import campaigns_lock
from aimd_flows.flows.workflow import remove_workflow
from aimd_flows.store.documents import Store


def folder_to_remove(store: Store, campaign_id: str) -> Path | None:
    """Refuses a campaign that is running."""
    store.note_dead_workers()
    if running := store.rungs({"campaign_id": campaign_id, "state": "running"}, ["plan.key"]):
        raise InputError(f"{running[0]['plan']['key']} is running. Use `aimd-flows stop` first.")
    home = store.homes_of([campaign_id]).get(campaign_id)
    return home.campaign_file(campaign_id).parent if home else None


def remove(store: Store, launchpad: LaunchPad, campaign_id: str) -> None:
    """If this is cut short, doing it again finishes it."""
    with campaigns_lock(store.home):
        folder = folder_to_remove(store, campaign_id)
        store.set_stopped(campaign_id, True)
        doomed = (
            folder.parent if folder else store.home.folder("campaigns")
        ) / f".removed-{campaign_id}"
        if folder:
            shutil.rmtree(doomed, ignore_errors=True)
            folder.rename(doomed)  # which shuts out any worker too
        remove_workflow(launchpad, campaign_id)
        shutil.rmtree(doomed, ignore_errors=True)
        store.remove_campaign(campaign_id)
