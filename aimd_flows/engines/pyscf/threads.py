"""One thread pool for all grid work.

BLAS and OpenMP keep pools of their own that spin while idle and steal each other's cores, so
they are held to one thread, and work is split here into pieces that release the GIL.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from pyscf import lib
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, or else the cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(threads, initializer=lib.num_threads, initargs=(1,))


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    with _libraries().limit(limits=1):
        yield


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    threads = thread_count()
    if threads == 1:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))


def parallel_sum(function: Callable[[T], np.ndarray], items: Iterable[T]) -> np.ndarray:
    """Σ function(item) in double precision, in an order that does not depend on timing."""

    def subtotal(share: list[T]) -> np.ndarray:
        total = function(share[0]).astype(np.float64)
        for item in share[1:]:
            total += function(item)
        return total

    items = list(items)
    threads = min(thread_count(), len(items))
    return np.sum(parallel_map(subtotal, [items[i::threads] for i in range(threads)]), axis=0)


def chunks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
