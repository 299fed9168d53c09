"""What this machine offers, and how workers share it."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from socket import gethostname
from typing import Any

import psutil

from aimd_flows.engines.protocol import Estimate, Resources
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import positive
from aimd_flows.store.leases import lost_after_seconds

MEMORY_VARIABLE = "AIMD_FLOWS_MEMORY"
CHECKPOINT_VARIABLE = "AIMD_FLOWS_CHECKPOINT_INTERVAL"
#: Not PYTHONPATH, which would mislead any other Python that a calculator starts.
MODULES_VARIABLE = "AIMD_FLOWS_SYS_PATH"
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL")
USABLE_SHARE_OF_MEMORY = 0.8
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares = _cgroup_limits("", "cpu.max")
    shares += _cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = [math.ceil(quota / period) for quota, period in shares]
    granted = filter(None, map(_count_in, ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN")))
    return min([allowed or 1, *quotas, *granted])


def memory_GB(given: str | None = None) -> float:
    """For all workers together: what was asked for, or else most of what is free now."""
    if asked := _setting(units.MEMORY, MEMORY_VARIABLE, given, "--memory"):
        return asked
    found = _cgroup_limits("", "memory.max") + _cgroup_limits("memory", "memory.limit_in_bytes")
    limits = [limit for (limit,) in found]
    by_core_MiB = _count_in("SLURM_MEM_PER_CPU") * _count_in("SLURM_CPUS_ON_NODE")
    if granted_MiB := _count_in("SLURM_MEM_PER_NODE") or by_core_MiB:
        limits.append(granted_MiB * 2**20)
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


def module_folders() -> list[str]:
    """Where workers look for calculators and studies: wherever their submitter would."""
    handed_on = filter(None, os.environ.get(MODULES_VARIABLE, "").split(os.pathsep))
    return list(dict.fromkeys(map(os.path.abspath, [*handed_on, *sys.path])))


def _setting(
    dimension: units.Dimension, variable: str, given: str | None = None, option: str = ""
) -> float | None:
    text = given or os.environ.get(variable)
    try:
        return positive(dimension, text) if text else None
    except InputError as error:
        raise InputError(f"{option if given else variable}: {error}") from None


def _count_in(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits(controller: str, *names: str) -> list[list[int]]:
    """The numbers in these files, for each group of this process that sets a limit.

    In cgroup v1 each controller has a tree of its own. The one tree of v2 has no name.
    """
    limits = []
    for group in _cgroups(controller):
        with suppress(OSError):
            words = [word for name in names for word in (group / name).read_text().split()]
            if all(word.isdecimal() for word in words):  # no limit is "max" or -1
                limits.append([int(word) for word in words])
    return limits


def _cgroups(controller: str) -> list[Path]:
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                return [_CGROUPS / controller / group for group in (own, *own.parents)]
    return []


def require_memory(estimate: Estimate, resources: Resources, atoms: int, workers: int = 1) -> None:
    if estimate.minimum_memory_GB > resources.memory_GB:
        who = "there is" if workers == 1 else f"each of the {workers} workers has"
        raise InputError(
            f"memory: {atoms} atoms at these settings need at least "
            f"{estimate.minimum_memory_GB:.3g} GB, and {who} {resources.memory_GB:.3g} GB. Use "
            f"fewer {'workers or ' if workers > 1 else ''}atoms or a lower cutoff, or say with "
            "--memory that there is more."
        )


def this_worker() -> dict[str, Any]:
    """As a job's document records it."""
    return {"host": gethostname(), "pid": os.getpid(), "threads": share(1).threads}
