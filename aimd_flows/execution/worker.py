"""A worker process: it launches the ready jobs of some campaigns until it is told to stop.

On SIGINT or SIGTERM, or when standard input closes, as it does if the supervisor dies, it has a few
seconds to reach a checkpoint. On SIGUSR1 it takes as long as that needs.
"""

import logging
import os
import signal
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import chdir, suppress
from threading import Event, Thread

from fireworks import FWorker, LaunchPad
from fireworks.core.rocket_launcher import launch_rocket

from aimd_flows.engines.registry import engine_class
from aimd_flows.execution import machine
from aimd_flows.execution.launchpad import fireworks_of, open_launchpad
from aimd_flows.execution.recovery import WORKER_NAME
from aimd_flows.execution.workflow import stop_requested
from aimd_flows.store.connection import DatabaseError, connect
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.store.leases import lease_if_free

_POLL_SECONDS, _LONGEST_POLL_SECONDS, _CANDIDATES = 0.1, 2.0, 200
_hurry = Event()


def grace_seconds(store: Store, campaign_ids: Iterable[str]) -> float:
    """How long the work in hand may take to reach a checkpoint before it is given up."""
    engines = map(engine_class, store.engines_of(campaign_ids))
    return max((engine.stop_seconds for engine in engines), default=1.0)


def _launch_next(store: Store, launchpad: LaunchPad, homes: Mapping[str, Home]) -> bool:
    ready = fireworks_of(homes.keys() - store.stopped(homes)) | {"state": "READY"}
    found = launchpad.fireworks.find(ready, ["fw_id", "name"], sort=[("fw_id", 1)])
    for firework in list(found.limit(_CANDIDATES)):
        if not launchpad.workflows.count_documents({"nodes": firework["fw_id"]}):
            continue  # not yet added in full
        folder = homes[firework["name"].partition("/")[0]].job_path(firework["name"])
        with lease_if_free(folder) as lease, chdir(folder):
            # By query: given an id, FireWorks would also take one that another has reserved.
            only_this = FWorker(WORKER_NAME, query={"fw_id": firework["fw_id"]})
            if lease and not stop_requested.is_set() and launch_rocket(launchpad, only_this):
                return True
    return False


def _stop_soon(*_: object) -> None:
    stop_requested.set()
    _hurry.set()


def _stop_when_input_closes() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    _stop_soon()


def _exit_after_grace(seconds: float) -> None:
    _hurry.wait()
    time.sleep(seconds)
    os._exit(0)  # safe at any moment: only a whole checkpoint counts


def main(campaign_ids: list[str]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _stop_soon)
    signal.signal(signal.SIGUSR1, lambda *_: stop_requested.set())
    Thread(target=_stop_when_input_closes, daemon=True).start()
    sys.path[:] = machine.module_folders()
    home = Home.locate()
    connection = connect(home)
    launchpad = open_launchpad(connection)
    store = Store(connection.database, home)
    homes = store.homes_of(campaign_ids)
    Thread(target=_exit_after_grace, args=[grace_seconds(store, homes)], daemon=True).start()
    idle_since = time.monotonic()
    while not stop_requested.is_set():
        try:
            if _launch_next(store, launchpad, homes):
                idle_since = time.monotonic()
                continue
        except DatabaseError, OSError, RuntimeError:  # FireWorks wraps some in the last
            with suppress(OSError):
                logging.exception("A launch broke off, and will be tried again.")
            time.sleep(1.0)
        idle = time.monotonic() - idle_since
        time.sleep(min(max(_POLL_SECONDS, idle / 20), _LONGEST_POLL_SECONDS))


if __name__ == "__main__":
    main(sys.argv[1:])
