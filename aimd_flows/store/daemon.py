"""The process that runs the embedded mongod, and stops it when nobody has used it for a while."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from pymongo import MongoClient
from pymongo.errors import PyMongoError

from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import Home

IDLE_SECONDS = 300.0
_NAME = "aimd-flows-daemon"


def serve(server: EmbeddedServer, mongod: str, idle_seconds: float = IDLE_SECONDS) -> None:
    socket_folder = server.socket_path().parent
    with server.daemon_lock():
        process = subprocess.Popen([mongod, "--config", server.config_file])
        try:
            _watch(server, process, idle_seconds)
        finally:
            _end(process)
            if server.is_ours():
                os.utime(server.owner_file, (0, 0))  # so that another host need not wait
            if socket_folder != server.folder:
                with suppress(OSError):
                    (socket_folder / "mongod.sock").unlink(missing_ok=True)
                    socket_folder.rmdir()


def _watch(server: EmbeddedServer, process: subprocess.Popen, idle_seconds: float) -> None:
    client: MongoClient = MongoClient(server.uri(), appname=_NAME, serverSelectionTimeoutMS=500)
    last_used, seen = time.monotonic(), None
    while server.is_ours():  # a home that is deleted, moved or taken over needs no server here
        with suppress(OSError):
            os.utime(server.owner_file)
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=min(2.0, idle_seconds))
            return
        # Whoever holds the lock is about to connect.
        with suppress(TimeoutError), server.change_lock().acquire(timeout=0):
            connected, ever = _clients(server, client)
            if connected or ever != seen:
                last_used, seen = time.monotonic(), ever
            elif time.monotonic() - last_used > idle_seconds:
                _end(process)
                return


def _clients(server: EmbeddedServer, client: MongoClient) -> tuple[bool, int | None]:
    """Whether anybody else is connected now, and how many connections there have ever been."""
    others: list[dict] = [
        {"$currentOp": {"allUsers": True, "idleConnections": True}},
        {"$match": {"connectionId": {"$exists": True}, "appName": {"$ne": _NAME}}},
    ]
    try:
        ever = client.admin.command("serverStatus")["connections"]["totalCreated"]
        return bool(list(client.admin.aggregate(others))), ever
    except PyMongoError:
        # A slow server may be a busy one. One that has lost its socket is of use to nobody new.
        return server.socket_path().exists(), None


def _end(process: subprocess.Popen) -> None:
    process.terminate()
    process.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    serve(EmbeddedServer(Home(Path(sys.argv[1]))), sys.argv[2])
