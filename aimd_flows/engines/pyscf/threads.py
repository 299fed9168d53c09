"""One thread pool for all grid work.

BLAS and OpenMP keep pools of their own that spin while idle and steal each other's cores, so
they are held to one thread, and work is split here into pieces that release the GIL.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)
from pyscf import lib
from threadpoolctl import ThreadpoolController

_LARGE_MATRIX = 400
_this_thread = threading.local()


def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, or else the cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _start_worker() -> None:
    _this_thread.is_worker = True
    lib.num_threads(1)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(threads, initializer=_start_worker)


def free_threads() -> int:
    """Work that is already shared out is not shared again."""
    return 1 if getattr(_this_thread, "is_worker", False) else thread_count()


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    with _libraries().limit(limits=1):
        yield


@contextmanager
def threaded_algebra(size: int) -> Iterator[None]:
    """Lend the free threads to BLAS, for work on large matrices that uses no pool of ours."""
    if size < _LARGE_MATRIX or free_threads() == 1:
        yield
        return
    with _libraries().limit(limits=free_threads(), user_api="blas"):
        yield


def diagonalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a Hermitian matrix."""
    with threaded_algebra(len(matrix)):
        return np.linalg.eigh(matrix)


def parallel_map[T, R](function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    threads, items = free_threads(), list(items)
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting = iter(list(enumerate(items)))

    def work() -> None:
        # One task a thread, since a task for each item costs as much as a small item.
        for i, item in waiting:
            results[i] = function(item)

    pool = _pool(threads, os.getpid())
    tasks = [pool.submit(work) for _ in range(min(threads, len(items)))]
    try:
        for task in tasks:
            task.result()
    finally:
        list(waiting)  # after a failure or an interrupt, start no more
    return [results[i] for i in range(len(items))]


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A product of matrices, shared out by rows if it is large."""
    threads = free_threads()
    if len(left) < _LARGE_MATRIX or threads == 1:
        return left @ right
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    shares = chunks(len(left), -(-len(left) // threads))
    parallel_map(lambda rows: np.matmul(left[rows], right, out=result[rows]), shares)
    return result


def parallel_sum[T](function: Callable[[T], np.ndarray], items: Iterable[T]) -> np.ndarray:
    """Σ function(item) in double precision, in an order that does not depend on timing."""

    def subtotal(share: list[T]) -> np.ndarray:
        first = function(share[0])
        return _summed(first.astype(np.result_type(first, float)), map(function, share[1:]))

    items = list(items)
    threads = min(free_threads(), len(items))
    first, *rest = parallel_map(subtotal, [items[i::threads] for i in range(threads)])
    return _summed(first, rest)


def _summed(total: np.ndarray, terms: Iterable[np.ndarray]) -> np.ndarray:
    for term in terms:
        total += term
    return total


def map_kpoints[R](function: Callable[..., R], *arguments: Iterable[Any]) -> list[R]:
    """`map`, with the k-points side by side if there are enough to keep every thread busy."""
    each = list(zip(*arguments, strict=True))
    if len(each) < free_threads():
        return [function(*own) for own in each]
    return parallel_map(lambda own: function(*own), each)


def sum_kpoints(function: Callable[..., np.ndarray], *arguments: Iterable[Any]) -> np.ndarray:
    """The sum of that, in the terms' own precision and in a fixed order."""

    def subtotal(share: list[tuple[Any, ...]]) -> np.ndarray:
        return _summed(function(*share[0]), (function(*own) for own in share[1:]))

    each = list(zip(*arguments, strict=True))
    threads = free_threads() if len(each) >= free_threads() else 1
    first, *rest = parallel_map(subtotal, [each[i::threads] for i in range(threads)])
    return _summed(first, rest)


def chunks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
