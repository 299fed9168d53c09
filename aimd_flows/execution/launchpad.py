"""FireWorks' side of the database, which it shares with the results."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from fireworks import LaunchPad

from aimd_flows.execution.workflow_lock import update_workflow
from aimd_flows.store.connection import Connection
from aimd_flows.store.home import Home, replacing


class _LaunchPad(LaunchPad):
    def _refresh_wf(self, fw_id: int) -> None:
        """FireWorks calls this as each launch starts and ends. Its own takes an ownerless lock."""
        update_workflow(self, {"nodes": fw_id}, lambda workflow: workflow.refresh(fw_id))


JOB_ID = "rung_id"  # in a firework's spec; stored fireworks have it by this name


def open_launchpad(connection: Connection) -> LaunchPad:
    patience = 1000 * connection.database.client.options.server_selection_timeout
    options = {"serverSelectionTimeoutMS": patience}
    launchpad = _LaunchPad(**_settings(connection), mongoclient_kwargs=options, strm_lvl="CRITICAL")
    # What `lpad reset` sets up, without the erasing.
    if launchpad.fw_id_assigner.find_one() is None:
        launchpad.tuneup()
        launchpad.fireworks.create_index(f"spec.{JOB_ID}")
        counters = {"next_fw_id": 1, "next_launch_id": 1}
        launchpad.fw_id_assigner.update_one({"_id": -1}, {"$setOnInsert": counters}, upsert=True)
    return launchpad


def write_launchpad_file(connection: Connection, home: Home) -> Path:
    """The file for `lpad -l` and `rlaunch -l`. Only its owner can read it."""
    path = home.folder() / "my_launchpad.yaml"
    with replacing(path, mode=0o600) as file:
        file.write(yaml.safe_dump(_settings(connection)).encode())
    return path


def fireworks_of(campaign_ids: Iterable[str]) -> dict[str, Any]:
    """A query for the jobs of these campaigns, which leaves anybody else's fireworks alone."""
    return {f"spec.{JOB_ID}": {"$in": [re.compile(f"^{re.escape(c)}/") for c in campaign_ids]}}


def workflows_of(campaign_ids: Iterable[str]) -> dict[str, Any]:
    return {"metadata.campaign_folder": {"$in": [campaign_folder(c) for c in campaign_ids]}}


def campaign_folder(campaign_id: str) -> str:
    """Names a workflow. FireWorks would turn a bare id that looks like a date into one."""
    return f"campaigns/{campaign_id}"


def _settings(connection: Connection) -> dict[str, Any]:
    return {"host": connection.uri, "name": connection.database.name, "uri_mode": True}
