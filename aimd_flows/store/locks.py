"""One writer for each rung. The operating system frees the lock of a process that dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


def rung_lock(folder: Path) -> BaseFileLock:
    """A process that holds this lock may take it again."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / ".lock", is_singleton=True)


@contextmanager
def lock_if_free(folder: Path) -> Iterator[bool]:
    """Hold the rung's lock and give True, or give False at once if another process has it."""
    lock = rung_lock(folder)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        yield False
        return
    try:
        yield True
    finally:
        lock.release()
