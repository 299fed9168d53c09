"""Keep worker processes going until some campaigns have nothing left to run."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from socket import gethostname

from fireworks import LaunchPad

from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import RunError
from aimd_flows.flows import machine
from aimd_flows.flows.launchpad import fireworks_of, workflows_of
from aimd_flows.flows.recovery import requeue_lost
from aimd_flows.flows.worker import grace_seconds
from aimd_flows.store.documents import Store
from aimd_flows.store.home import HOME_VARIABLE, Home

_POLL_SECONDS = 0.5
_MOST_DEATHS_PER_WORKER = 3


def work(
    store: Store,
    launchpad: LaunchPad,
    homes: Mapping[str, Home],
    workers: int,
    resources: Resources,
    on_poll: Callable[[], None],
) -> None:
    """Run the campaigns in `homes`. However this ends, no worker outlives it."""
    log_file = store.home.folder("logs") / f"workers-{gethostname()}.log"
    processes: list[subprocess.Popen] = []
    deaths, grace = 0, grace_seconds(store, homes)
    try:
        while True:
            began = time.process_time()
            requeue_lost(store, launchpad, homes)
            on_poll()
            if not _work_remains(store, launchpad, homes):
                return
            for ended in [process for process in processes if process.poll() is not None]:
                processes.remove(ended)
                deaths += 1
                if deaths >= _MOST_DEATHS_PER_WORKER * workers:
                    raise RunError(
                        f"Workers keep dying, the last with status {ended.returncode} (-9 often "
                        f"means too little memory). Their output is in {log_file}."
                    )
            while len(processes) < workers:
                processes.append(_spawn(store.home, list(homes), resources, log_file))
            # Watching thousands of rungs must not take a core from the workers.
            time.sleep(min(max(_POLL_SECONDS, 50 * (time.process_time() - began)), 10.0))
    except KeyboardInterrupt:
        _stop(processes, grace)
        requeue_lost(store, launchpad, homes)
        raise
    finally:
        _stop(processes, grace)


def _work_remains(store: Store, launchpad: LaunchPad, homes: Mapping[str, Home]) -> bool:
    def in_hand() -> bool:
        interrupted = store.rungs({"campaign_id": {"$in": list(homes)}, "state": "interrupted"})
        to_requeue = {"state": "FIZZLED", "name": {"$in": [rung["_id"] for rung in interrupted]}}
        active = {"state": {"$in": ["READY", "RESERVED", "RUNNING"]}}
        return bool(
            launchpad.fireworks.find_one(fireworks_of(homes) | {"$or": [active, to_requeue]})
        )

    # Between a parent's end and its child becoming ready, only the workflow's lock shows work.
    changing = workflows_of(homes) | {"locked": True}
    return in_hand() or bool(launchpad.workflows.count_documents(changing)) or in_hand()


def _spawn(
    home: Home, campaign_ids: list[str], resources: Resources, log_file: Path
) -> subprocess.Popen:
    settings = machine.worker_environment(resources) | {HOME_VARIABLE: str(home.path)}
    with log_file.open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "aimd_flows.flows.worker", *campaign_ids],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=os.environ | settings,
        )


def _stop(processes: list[subprocess.Popen], grace: float) -> None:
    """Let each finish its step and save a checkpoint, unless Ctrl-C comes again."""
    deadline = time.monotonic() + grace + 1
    try:
        for process in processes:
            if process.stdin:
                process.stdin.close()
        while time.monotonic() < deadline and any(p.poll() is None for p in processes):
            time.sleep(0.05)
    finally:
        for process in processes:
            process.kill()
            process.wait()
        processes.clear()
