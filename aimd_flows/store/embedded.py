"""The embedded MongoDB server: one for each home folder, reached through a private socket."""

import os
import re
import resource
import stat
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from socket import AF_UNIX, gethostname, socket
from urllib.parse import quote

from filelock import BaseFileLock, FileLock

from aimd_flows.errors import InputError, RunError
from aimd_flows.shipped import render_template
from aimd_flows.store.home import Home, read_json, seconds_since_touched, write_json
from aimd_flows.store.mongod import (
    OTHER_SERVERS,
    how_to_rebuild,
    mongods_for,
    no_server_for,
    refused_the_version,
    remember_mongod,
)

_START_SECONDS, _DAEMON_SECONDS = 120, 20
_LOST_HOST_SECONDS = 60  # its daemon touches the owner file every few seconds
_JOURNAL_BYTES = 100 * 2**20  # MongoDB makes each journal file this size at once
# Short enough for any system, and with nothing that mongod would read as a list of addresses.
_USABLE_SOCKET = re.compile(r"[A-Za-z0-9_./-]{1,100}")


class EmbeddedServer:
    """A daemon (`daemon.py`) owns mongod, and stops it once nobody uses it."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.folder = home.path / "database"
        self.config_file = self.folder / "mongod.conf"
        self.log_file = self.folder / "mongod.log"
        self._address_file = self.folder / "address"
        # Which host has the files open. Locks may not reach from one host to another.
        self.owner_file = self.folder / "owner.json"

    def change_lock(self) -> BaseFileLock:
        """Held to start or stop the server, and to connect, so that those never overlap."""
        return FileLock(self.folder / "change.lock")

    def daemon_lock(self) -> BaseFileLock:
        """Held by the daemon for as long as it lives."""
        return FileLock(self.folder / "keeper.lock")  # the name that earlier versions lock

    def socket_path(self) -> Path:
        return Path(self._address_file.read_text())

    def uri(self) -> str:
        return f"mongodb://{quote(str(self.socket_path()), safe='')}"

    def is_ours(self) -> bool:
        """Not if another host has taken over, or the folder was copied from a running server's."""
        return self._owner() == self._this_owner()

    def is_running(self) -> bool:
        if self._owner() not in (None, self._this_owner()):
            return False
        try:
            with socket(AF_UNIX) as probe:
                probe.connect(str(self.socket_path()))
            return self.socket_path().stat().st_uid == os.getuid()
        except OSError:
            return False

    @contextmanager
    def running(self) -> Iterator[str]:
        """The server's URI. Connect inside the block; the server then stays while you do."""
        self.home.folder("database", mode=0o700).chmod(0o700)
        with self.change_lock():
            if not self.is_running():
                self._start()
            yield self.uri()

    def stop(self) -> bool:
        """Stop the server, and say whether it was running."""
        from pymongo import MongoClient
        from pymongo.errors import ConnectionFailure

        if not self.is_running():
            return False
        with self.change_lock():
            client: MongoClient = MongoClient(self.uri(), serverSelectionTimeoutMS=3000)
            with suppress(ConnectionFailure):  # it hangs up instead of answering
                client.admin.command("shutdown")
            client.close()
            with self.daemon_lock():
                return True

    def _start(self) -> None:
        self._require_no_other_host()
        deadline = time.monotonic() + _DAEMON_SECONDS
        while self._daemon_lives():  # its starter was interrupted, or it is ending
            if self._answers_within(0.1):
                return
            if time.monotonic() > deadline:
                raise RunError(
                    f"The database in {self.folder} is open, but does not answer here. Work on the "
                    "host that has it, or share a server with AIMD_FLOWS_MONGO_URI."
                )
        had_files, refusal = (self.folder / "data" / "WiredTiger").exists(), ""
        for mongod in mongods_for(self.folder):
            if self._launch(mongod):
                remember_mongod(self.folder, mongod, self._files_version())
                return
            log = self.log_file.read_text(errors="replace")
            if not refused_the_version(log):
                _require_large_files()
                other_way = f"\n{how_to_rebuild(self.folder)}" if had_files else ""
                raise RunError(
                    f"The database server {mongod} did not start: {_complaint(log)}\n"
                    f"Its log is {self.log_file}. {OTHER_SERVERS}{other_way}"
                )
            refusal = log
        raise no_server_for(self.folder, refusal)

    def _launch(self, mongod: Path) -> bool:
        """Say whether it came to answer."""
        self._address_file.write_text(str(self._usable_socket_path()))
        write_json(self.owner_file, self._this_owner())
        config = render_template(
            "mongod.conf.j2",
            data_folder=str(self.home.folder("database", "data")),
            log_file=str(self.log_file),
            socket=str(self.socket_path()),
        )
        self.config_file.write_text(config, encoding="utf-8")
        with self.log_file.open("wb") as log:
            daemon = subprocess.Popen(
                [sys.executable, "-P", "-m", "aimd_flows.store.daemon", self.home.path, mongod],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )
        deadline = time.monotonic() + _START_SECONDS
        while not self._answers_within(0.1):
            if daemon.poll() is not None or time.monotonic() > deadline:
                daemon.terminate()
                return False
        return True

    def _files_version(self) -> str:
        from pymongo import MongoClient

        client: MongoClient
        with MongoClient(self.uri()) as client:
            reply = client.admin.command("getParameter", featureCompatibilityVersion=1)
        return reply["featureCompatibilityVersion"]["version"]

    def _this_owner(self) -> dict[str, str]:
        return {"host": gethostname(), "home": str(self.home.path)}

    def _owner(self) -> dict[str, str] | None:
        try:
            found = read_json(self.owner_file)
        except FileNotFoundError:
            return None
        return {key: found[key] for key in ("host", "home")}

    def _require_no_other_host(self) -> None:
        owner = self._owner()
        with suppress(FileNotFoundError):
            elsewhere = owner and owner["host"] != gethostname()
            if (
                elsewhere
                and seconds_since_touched(self.owner_file, self.folder) < _LOST_HOST_SECONDS
            ):
                raise InputError(
                    f"database: {owner and owner['host']} has {self.folder} open. Work on that "
                    "host, run `aimd-flows database stop` there, or share a server with "
                    "AIMD_FLOWS_MONGO_URI. If that host has died, wait a minute."
                )

    def _daemon_lives(self) -> bool:
        try:
            with self.daemon_lock().acquire(timeout=0):
                return False
        except TimeoutError:
            return True

    def _answers_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not self.is_running():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.03)
        return True

    def _usable_socket_path(self) -> Path:
        beside_data = self.folder / "mongod.sock"
        if _USABLE_SOCKET.fullmatch(str(beside_data)):
            return beside_data
        with suppress(OSError):  # the last one, at which workers may still be waiting
            if self.is_ours() and (last := self.socket_path()).parent.parent == Path("/tmp"):
                last.parent.mkdir(0o700, exist_ok=True)
                found = last.parent.lstat()
                if (found.st_uid, found.st_mode) == (os.getuid(), stat.S_IFDIR | 0o700):
                    return last
        # Not TMPDIR, which may be as long as the home, or vanish with a batch job.
        return Path(tempfile.mkdtemp(prefix="aimd-flows-", dir="/tmp")) / "mongod.sock"


def _require_large_files() -> None:
    """mongod is killed on passing the limit, and logs nothing of it."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and limit < _JOURNAL_BYTES:
        raise RunError(
            f"The database did not start. Files are limited to {limit / 2**20:.3g} MB here, and "
            f"its journal needs {_JOURNAL_BYTES // 2**20} MB. Raise the limit (`ulimit -f`), or "
            "set AIMD_FLOWS_MONGO_URI to a running server."
        )


def _complaint(log: str) -> str:
    """The first error in it, without the time and thread that begin each of mongod's lines."""
    lines = log.splitlines()
    grave = [line.partition('"msg":')[2] for line in lines if re.search(r'"s":"[EF]"', line)]
    return (grave or lines[-1:] or ["it gave no reason"])[0][:400]
