"""A worker process: it launches the ready rungs of some campaigns until it is told to stop.

It stops on SIGINT or SIGTERM, or when standard input closes, as it does if the supervisor dies.
"""

import os
import signal
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import chdir
from threading import Thread

from fireworks import FWorker, LaunchPad
from fireworks.core.rocket_launcher import launch_rocket

from aimd_flows.engines.registry import engine_class
from aimd_flows.flows.launchpad import fireworks_of, open_launchpad
from aimd_flows.flows.recovery import WORKER_NAME
from aimd_flows.flows.tasks import stop_requested
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.locks import lock_if_free


def grace_seconds(store: Store, campaign_ids: Iterable[str]) -> float:
    """How long the work in hand may take to reach a checkpoint before it is given up."""
    engines = map(engine_class, store.engines_of(campaign_ids))
    return max((engine.stop_seconds for engine in engines), default=1.0)


def _launch_next(store: Store, launchpad: LaunchPad, homes: Mapping[str, Home]) -> bool:
    ready = fireworks_of(homes) | {"state": "READY"}
    for firework in list(launchpad.fireworks.find(ready, {"fw_id": 1, "spec": 1}).sort("fw_id")):
        identifier = firework["spec"]["rung_id"]
        folder = homes[identifier.partition("/")[0]].rung_path(identifier)
        with lock_if_free(folder) as free, chdir(folder):
            # By query: given an id, FireWorks would also take one that another has reserved.
            only_this = FWorker(WORKER_NAME, query={"fw_id": firework["fw_id"]})
            if free and launch_rocket(launchpad, only_this):
                _note_failure_outside_task(store, launchpad, identifier)
                return True
    return False


def _note_failure_outside_task(store: Store, launchpad: LaunchPad, identifier: str) -> None:
    """Otherwise a rung that FireWorks cannot even begin would be requeued for ever."""
    fizzled = launchpad.fireworks.find_one({"name": identifier, "state": "FIZZLED"})
    if fizzled and not stop_requested.is_set() and store.rung(identifier)["state"] != "failed":
        reason = "FireWorks could not run it. The workers' log says why."
        store.update_rung(identifier, state="failed", live=None, error=reason)


def _stop_when_input_closes() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    stop_requested.set()


def _exit_after_grace(seconds: float) -> None:
    stop_requested.wait()
    time.sleep(seconds)
    os._exit(0)  # safe at any moment: only a whole checkpoint counts


def main(campaign_ids: list[str]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda *_: stop_requested.set())
    Thread(target=_stop_when_input_closes, daemon=True).start()
    home = Home.locate()
    connection = connect(home)
    launchpad = open_launchpad(connection)
    store = Store(connection.database, home)
    homes = store.homes_of(campaign_ids)
    Thread(target=_exit_after_grace, args=[grace_seconds(store, homes)], daemon=True).start()
    while not stop_requested.is_set():
        if not _launch_next(store, launchpad, homes):
            time.sleep(0.2)


if __name__ == "__main__":
    main(sys.argv[1:])
