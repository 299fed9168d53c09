"""Stop a campaign's workers, or the embedded server."""

import time

from aimd_flows.errors import InputError, RunError
from aimd_flows.store.connection import open_store
from aimd_flows.store.documents import Store
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import Home
from aimd_flows.text_files import Say

_PATIENCE_SECONDS = 600


def stop_campaign(store: Store, name: str, wait: bool, say: Say) -> None:
    campaign = store.campaign(name)
    store.set_stopped(campaign["_id"], True)
    deadline, said = time.monotonic() + _PATIENCE_SECONDS, False
    while wait:
        store.note_dead_workers()
        if not (running := store.jobs({"campaign_id": campaign["_id"], "state": "running"}, [])):
            break
        if time.monotonic() > deadline:
            raise RunError(f"{running[0]['_id']} is still in a step, and will stop after it.")
        if not said:
            what = "job(s)" if campaign["spec"].get("studies") else "rung(s)"
            say(f"Waiting for {len(running)} {what} to finish a step and save it.")
        said = True
        time.sleep(0.2)
    say(f"{campaign['name']} is stopped. `run`, `work` with its name, or `queue` resumes it.")


def stop_server(home: Home) -> bool:
    """Say whether it was running. Refuses while a job runs on it."""
    server = EmbeddedServer(home)
    if server.is_running():
        store = open_store(home.path, server.uri())
        with store.database.client:
            store.note_dead_workers()
            if running := store.jobs({"state": "running"}, ["campaign"]):
                raise InputError(
                    f"database: {running[0]['campaign']} is running on it. Stop its workers first."
                )
    return server.stop()
