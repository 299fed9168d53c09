"""Reach MongoDB: the server that the URI names, or else the embedded one."""

import atexit
import os
import re
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from pymongo import MongoClient
from pymongo.database import Database
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from aimd_flows.errors import DiskFull, InputError, RunError
from aimd_flows.store.documents import Store
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import FULL_DISK_ERRORS, Home, full_disk_advice, is_full
from aimd_flows.store.migration import migrate
from aimd_flows.text_files import typed_path

URI_VARIABLE = "AIMD_FLOWS_MONGO_URI"
URI_FILE_VARIABLE = "AIMD_FLOWS_MONGO_URI_FILE"
#: What any request to the database may raise.
DatabaseError = PyMongoError
_DEFAULT_DATABASE = "aimd_flows"
_PATIENCE_SECONDS = 3.0
OUT_OF_DISK_SPACE = 14031
# The server is shutting down, has lost a cursor or its role in doing so, or has a full disk.
_PASSING_CODES = (43, 91, 175, 189, 237, 262, 11600, 11601, 11602, OUT_OF_DISK_SPACE)
_MALFORMED = (
    f"{URI_VARIABLE}: this is not a usable MongoDB URI. Write mongodb://user:password@host:27017/"
    "database, with any of : / ? # @ % in the password percent-encoded, and check its options."
)


@dataclass(frozen=True)
class Connection:
    database: Database = field(repr=False)
    uri: str = field(repr=False)  # may hold a password
    embedded: bool

    @property
    def label(self) -> str:
        return "the embedded server" if self.embedded else _hosts(self.uri)


def connect(home: Home, uri: str | None = None, patience_seconds: float = 30.0) -> Connection:
    """A request waits that long for an embedded server that is starting again."""
    if uri := (uri or given_uri()).strip():
        return Connection(_open(uri, _PATIENCE_SECONDS), uri, embedded=False)
    try:
        with EmbeddedServer(home).running() as uri:
            database = _open(uri, patience_seconds, embedded=True)
        # It lies in this home, and so do its campaigns, wherever the folder was copied from.
        here = str(home.path)
        database.campaigns.update_many({"home": {"$ne": here}}, {"$set": {"home": here}})
    except (InputError, RunError, OSError, PyMongoError) as error:
        if lacks_room(error, home.path):
            raise DiskFull(f"The database cannot run. {full_disk_advice(home.path)}") from None
        raise
    return Connection(database, uri, embedded=True)


def lacks_room(error: BaseException, folder: Path) -> bool:
    """Whether a full disk is the cause. mongod says so only in the text of its complaint."""
    return is_full(folder) or any(os.strerror(code) in str(error) for code in FULL_DISK_ERRORS)


def given_uri() -> str:
    if path := os.environ.get(URI_FILE_VARIABLE):
        try:
            return typed_path(path).read_text(encoding="utf-8-sig").strip()
        except OSError, UnicodeError:
            raise InputError(f"{URI_FILE_VARIABLE}: name a text file that holds the URI.") from None
    return os.environ.get(URI_VARIABLE, "").strip()


def is_outage(error: Exception) -> bool:
    """Whether the same request may well succeed later."""
    return isinstance(error, ConnectionFailure) or getattr(error, "code", None) in _PASSING_CODES


def revive(connection: Connection, home: Home) -> None:
    """Start an embedded server that has died. It comes back at the same address."""
    if connection.embedded:
        with EmbeddedServer(home).running():
            pass


def open_store(home: str | Path | None, uri: str | None = None) -> Store:
    located = Home.locate(home)
    store = Store(connect(located, uri).database, located)
    migrate(store)
    return store


def spare_the_wait_at_exit() -> None:
    """pymongo would wait up to half a second for its daemon threads to wake and end."""
    monitor = sys.modules.get("pymongo.synchronous.monitor")
    if waiting := getattr(monitor, "_shutdown_resources", None):
        atexit.unregister(waiting)


def _open(uri: str, patience_seconds: float, embedded: bool = False) -> Database:
    """The driver's messages can quote a mistyped password, so none is passed on."""
    if not uri.startswith(("mongodb://", "mongodb+srv://")):
        raise InputError(_MALFORMED)
    own_timeout = "serverselectiontimeoutms" in uri.lower()
    options: dict = {} if own_timeout else {"serverSelectionTimeoutMS": 1000 * patience_seconds}
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            client: MongoClient = MongoClient(uri, tz_aware=True, **options)
        database = client.get_default_database(_DEFAULT_DATABASE)
    except PyMongoError, ValueError, OSError, UserWarning:
        raise InputError(_MALFORMED) from None
    try:
        database.campaigns.find_one({}, {"_id": 1})
    except PyMongoError as error:
        client.close()
        if embedded:
            raise RunError(
                f"The embedded database does not answer ({type(error).__name__}). Repeat this "
                "command. If that fails too, see database/mongod.log in the home folder."
            ) from None
        if isinstance(error, OperationFailure):
            fault = "refused access. Check the user name, the password and authSource"
        elif isinstance(error, ConnectionFailure):
            fault = "cannot be reached. Check the address, any TLS options, and that it is running"
        else:
            fault = f"cannot be used ({type(error).__name__}). Check its address and version"
        raise InputError(
            f"database: {_hosts(uri)} {fault}, or unset {URI_VARIABLE} to use the embedded server."
        ) from None
    return database


def _hosts(uri: str) -> str:
    """Name the server, but only if it is certain which part of the URI is the password."""
    match = re.fullmatch(r"[a-z+]+://(?:[^/?@]*@)?([^/?@]+)(?:[/?][^@]*)?", uri)
    return f"MongoDB at {match[1]}" if match else f"the server in {URI_VARIABLE}"
