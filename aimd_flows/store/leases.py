"""One writer for each job, on any shared file system, even if an earlier one comes back.

A writer reaches the job's folder only through a symbolic link of its own, which it touches as a
heartbeat. Whoever takes over removes that link, so that every path which the old writer knows
leads nowhere, and replaces the growing files by copies, in case it has one open.
"""

import hashlib
import os
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Thread

import psutil

from aimd_flows.errors import InputError, Superseded
from aimd_flows.spec import units
from aimd_flows.spec.blocks import positive
from aimd_flows.store.home import (
    ITEMS,
    LEVELS,
    SERIES,
    TRAJECTORY,
    replacing,
    seconds_since_touched,
)

LOST_VARIABLE = "AIMD_FLOWS_LOST_AFTER"
WRITERS = ".writers"  # beside the jobs' folders, with a folder of links for each
_BEATS_TO_BE_LOST = 12
_GROWING = (TRAJECTORY, SERIES, LEVELS, ITEMS)
_EVICTED = ".evicted"
_held: dict[Path, Lease] = {}
_beating: set[Path] = set()


def lost_after_seconds() -> float:
    try:
        return positive(units.WALL_TIME, os.environ.get(LOST_VARIABLE) or "2 min")
    except InputError as error:
        raise InputError(f"{LOST_VARIABLE}: {error}") from None


def heartbeat_seconds() -> float:
    return lost_after_seconds() / _BEATS_TO_BE_LOST


class Lease:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        name = f"{_machine()}-{os.getpid()}-{secrets.token_hex(6)}"
        self.path = _links_of(folder) / name  # all writing goes through this
        self.took_over = False  # from a writer that did not let go

    @property
    def held(self) -> bool:
        return self.path.is_symlink()

    def require(self) -> None:
        if not self.held:
            raise Superseded(f"Another worker has taken over {self.folder}.")

    def _take(self) -> bool:
        self.folder.mkdir(exist_ok=True)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.symlink_to(Path("..", "..", self.folder.name))
        _beating.add(self.path)
        _start_heart(os.getpid())
        # Of two that come at once, at least one sees the other.
        others = [link for link in self.path.parent.iterdir() if link != self.path]
        if any(map(_lives, others)):
            return False
        if others:
            self._evict(others)
        return self.held

    def _evict(self, others: list[Path]) -> None:
        links = self.path / ".." / WRITERS / self.folder.name  # so that it fails if we are evicted
        for other in others:
            evicted = links / (other.name.removesuffix(_EVICTED) + _EVICTED)
            with suppress(FileNotFoundError):
                (links / other.name).rename(evicted)
        for draft in self.path.glob(".*.new"):
            draft.unlink(missing_ok=True)
        if not all(map(_ended_here, others)):
            for path in filter(Path.exists, (self.path / name for name in _GROWING)):
                with path.open("rb") as old, replacing(path) as new:
                    shutil.copyfileobj(old, new)
        for evicted in list(links.glob(f"*{_EVICTED}")):  # until now, a reminder to copy
            if evicted.is_symlink():
                evicted.unlink()
            else:  # a folder that an evicted writer made where its link had been
                shutil.rmtree(evicted, ignore_errors=True)
        self.took_over = True

    def _release(self) -> None:
        _beating.discard(self.path)
        with suppress(OSError):
            self.path.unlink()


@contextmanager
def lease_if_free(folder: Path) -> Iterator[Lease | None]:
    """None at once if a living writer has the job. A process may lease what it holds."""
    if folder in _held or is_leased(folder):
        yield _held.get(folder)
        return
    lease = Lease(folder)
    try:
        if lease._take():
            _held[folder] = lease
        yield _held.get(folder)
    finally:
        _held.pop(folder, None)
        lease._release()


@contextmanager
def leasing(folder: Path, patience_seconds: float = 3.0) -> Iterator[Lease]:
    """Waits only for those who hold a job in passing."""
    deadline = time.monotonic() + patience_seconds
    while True:
        with lease_if_free(folder) as lease:
            if lease:
                yield lease
                return
        if time.monotonic() > deadline:
            raise InputError(f"{folder.name} is running. Wait for it, or use `aimd-flows stop`.")
        time.sleep(0.02 + secrets.randbelow(50) / 1000)


def is_leased(folder: Path) -> bool:
    try:
        return any(map(_lives, _links_of(folder).iterdir()))
    except FileNotFoundError:
        return False


@cache
def _start_heart(process: int) -> None:
    def beat() -> None:
        while True:
            time.sleep(heartbeat_seconds())
            for link in list(_beating):
                with suppress(OSError):
                    os.utime(link, follow_symlinks=False)

    Thread(target=beat, daemon=True).start()


def _links_of(folder: Path) -> Path:
    return folder.parent / WRITERS / folder.name


def _lives(link: Path) -> bool:
    if link.name.endswith(_EVICTED) or not link.is_symlink() or _ended_here(link):
        return False
    try:
        return seconds_since_touched(link, link.parents[1]) < lost_after_seconds()
    except FileNotFoundError:
        return False


def _ended_here(link: Path) -> bool:
    """Whether its process was on this machine, and is certainly gone."""
    machine, _, rest = link.name.partition("-")
    if machine != _machine():
        return False
    try:
        return psutil.Process(int(rest.partition("-")[0])).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.Error, ValueError:
        return False


@cache
def _machine() -> str:
    """Containers on one host may share its name, and not see each other's processes."""
    identity = socket.gethostname()
    with suppress(OSError):
        identity += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(identity.encode()).hexdigest()[:12]
