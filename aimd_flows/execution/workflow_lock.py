"""FireWorks' lock on a workflow, with an owner and a heartbeat.

FireWorks only sets `locked`, so a slow holder cannot be told from a dead one, and anybody's unlock
frees anybody's lock. The fields added here are ignored by `lpad` and `rlaunch`.
"""

import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from threading import Event, Thread
from typing import Any

from fireworks import LaunchPad, Workflow

from aimd_flows.store.connection import DatabaseError

_BEAT_SECONDS, _SILENT_SECONDS = 1.0, 5.0
_OWNERLESS_SECONDS = 30.0  # for the locks of `lpad` and `rlaunch`, which give no sign of life
_POLL_SECONDS = 0.05
_UNLOCK = {"$unset": {"locked": True, "lock_owner": True, "lock_beats": True}}

Query = Mapping[str, Any]
#: Changes a workflow in memory, and gives the ids of the fireworks that it changed.
Change = Callable[[Workflow], set[int]]


def update_workflow(launchpad: LaunchPad, which: Query, change: Change) -> bool:
    """Load, change and save under the lock, again if that was lost. False if there is none."""
    while True:
        lock = _Lock(launchpad)
        if (node := lock.acquire(which)) is None:
            return False
        try:
            workflow = launchpad.get_wf_by_fw_id_lzyfw(node)
            if lock.save(workflow, change(workflow)):
                return True
        finally:
            lock.release()


def clear_if_stale(launchpad: LaunchPad, which: Query) -> None:
    """Wait for any sign of life from the lock's holder, and free the lock if none comes."""
    signs = ("_id", "updated_on", "lock_owner", "lock_beats")
    if (seen := launchpad.workflows.find_one({**which, "locked": True}, signs)) is None:
        return
    unchanged = {"locked": True} | {field: seen.get(field) for field in signs}
    deadline = time.monotonic() + (_SILENT_SECONDS if "lock_owner" in seen else _OWNERLESS_SECONDS)
    while launchpad.workflows.count_documents(unchanged):
        if time.monotonic() > deadline:
            launchpad.workflows.update_one(unchanged, _UNLOCK)
        time.sleep(_POLL_SECONDS)


class _Lock:
    def __init__(self, launchpad: LaunchPad) -> None:
        self._launchpad, self._workflows = launchpad, launchpad.workflows
        self._ours: dict[str, Any] = {"locked": True, "lock_owner": secrets.token_hex(8)}
        self._released = Event()

    def acquire(self, which: Query) -> int | None:
        """Gives the id of one of the workflow's fireworks."""
        free, first_node = {**which, "locked": {"$exists": False}}, {"nodes": {"$slice": 1}}
        while True:
            found = self._workflows.find_one_and_update(
                free, {"$set": self._ours}, first_node | {"_id": True}
            )
            if found:
                self._ours["_id"] = found["_id"]
                Thread(target=self._keep_beating, daemon=True).start()
                return found["nodes"][0]
            if not self._workflows.count_documents(which):
                return None
            clear_if_stale(self._launchpad, which)

    def save(self, workflow: Workflow, changed: set[int]) -> bool:
        """What FireWorks' `_update_wf` does, but only for the lock's owner. It also unlocks."""
        if not self._beat():
            return False
        new_ids = self._launchpad._upsert_fws([workflow.id_fw[fw_id] for fw_id in changed])
        workflow._reassign_ids(new_ids)
        if self._workflows.replace_one(self._ours, workflow.to_db_dict()).matched_count:
            self._released.set()
        return self._released.is_set()

    def release(self) -> None:
        if not self._released.is_set():
            self._released.set()
            self._workflows.update_one(self._ours, _UNLOCK)

    def _beat(self) -> bool:
        beat = self._workflows.update_one(self._ours, {"$inc": {"lock_beats": 1}})
        return bool(beat.matched_count)

    def _keep_beating(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with suppress(DatabaseError):
                self._beat()
