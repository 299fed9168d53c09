"""What this machine offers, and how workers share it."""

import math
import os
from pathlib import Path

import psutil

from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import positive
from aimd_flows.store.claims import lost_after_seconds

MEMORY_VARIABLE = "AIMD_FLOWS_MEMORY"
CHECKPOINT_VARIABLE = "AIMD_FLOWS_CHECKPOINT_INTERVAL"
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL")
USABLE_SHARE_OF_MEMORY = 0.8
_CGROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    return min([allowed or 1, *quotas])


def memory_GB(given: str | None = None) -> float:
    """For all workers together: what was asked for, or else most of what is free now."""
    if asked := _setting(units.MEMORY, MEMORY_VARIABLE, given, "--memory"):
        return asked
    limits = [limit for (limit,) in _cgroup_limits("memory.max")]
    return USABLE_SHARE_OF_MEMORY * min([psutil.virtual_memory().available, *limits]) / 1e9


def checkpoint_seconds() -> float | None:
    return _setting(units.WALL_TIME, CHECKPOINT_VARIABLE)


def check_settings() -> None:
    """Refuses a mistyped variable now, not in a worker."""
    checkpoint_seconds()
    lost_after_seconds()


def share(workers: int, memory: str | None = None) -> Resources:
    """One worker's part. OMP_NUM_THREADS, if set, caps its threads."""
    threads = max(1, cores() // workers)
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if cap.isdecimal() and int(cap) > 0:
        threads = min(threads, int(cap))
    return Resources(threads, memory_GB(memory) / workers)


def worker_environment(resources: Resources) -> dict[str, str]:
    """The variables under which `share(1)` gives these resources, and libraries keep to them."""
    threads = {f"{name}_NUM_THREADS": str(resources.threads) for name in _THREAD_VARIABLES}
    return threads | {MEMORY_VARIABLE: f"{resources.memory_GB} GB"}


def _setting(
    dimension: units.Dimension, variable: str, given: str | None = None, option: str = ""
) -> float | None:
    text = given or os.environ.get(variable)
    try:
        return positive(dimension, text) if text else None
    except InputError as error:
        raise InputError(f"{option if given else variable}: {error}") from None


def _cgroup_limits(name: str) -> list[list[int]]:
    """The limits that a container or a batch job sets on this process (cgroup v2)."""
    try:
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        files = [_CGROUPS / group / name for group in (own, *own.parents)]
        limits = [file.read_text().split() for file in files if file.exists()]
    except OSError:
        return []
    return [[int(word) for word in words] for words in limits if words[0] != "max"]
