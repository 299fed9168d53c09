"""`doctor` and `database`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption
from aimd_flows.errors import InputError, RunError

if TYPE_CHECKING:
    from aimd_flows.store.home import Home

database = typer.Typer(
    help="Rebuild it, stop the server, or use FireWorks' tools.", no_args_is_help=True
)


@database.command()
def launchpad(home: HomeOption = None) -> None:
    """Print the path of a file for `lpad -l` and `rlaunch -l`.

    This starts the embedded server, if that is the one in use.
    """
    from aimd_flows.execution.launchpad import open_launchpad, write_launchpad_file
    from aimd_flows.store.connection import connect
    from aimd_flows.store.home import Home

    located = Home.locate(home)
    connection = connect(located)
    open_launchpad(connection)
    print(write_launchpad_file(connection, located))


@database.command()
def rebuild(home: HomeOption = None) -> None:
    """Bring the database up to what the run folders hold."""
    from aimd_flows.campaigns.session import Session

    Session(home).rebuild()


@database.command()
def stop(home: HomeOption = None) -> None:
    """Stop the embedded server now, rather than when it has been idle."""
    from aimd_flows.campaigns.stopping import stop_server
    from aimd_flows.store.home import Home

    stopped = stop_server(Home.locate(home))
    print("Stopped the embedded server." if stopped else "The server was not running.")


def doctor(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """Check what is installed and reachable."""
    from aimd_flows.engines.registry import DEFAULT_ENGINE, ENGINES
    from aimd_flows.store.home import Home
    from aimd_flows.views import formats

    located = Home.locate(home)
    required: dict[str, Callable[[], str]] = {
        **{name: partial(_package, name) for name in ("aimd-flows", "ase", "fireworks", "pymongo")},
        f"engine {DEFAULT_ENGINE}": partial(_engine, DEFAULT_ENGINE),
        "machine": _machine,
        "home": partial(_home, located),
        "database": partial(_database, located),
    }
    findings = [_examine(name, probe, "failed") for name, probe in required.items()]
    for name in sorted(ENGINES.keys() - {DEFAULT_ENGINE}):
        findings.append(_examine(f"engine {name} (optional)", partial(_engine, name), "absent"))
    findings.append(_examine("dftd3 (optional)", partial(_package, "dftd3"), "absent"))
    rows = (list(finding.values()) for finding in findings)
    print(formats.as_json(findings) if as_json else formats.table(list(findings[0]), rows))
    if any(finding["status"] == "failed" for finding in findings):
        raise typer.Exit(1)


def _examine(name: str, probe: Callable[[], str], otherwise: str) -> dict[str, Any]:
    try:
        return {"check": name, "status": "ok", "detail": probe()}
    except (InputError, RunError, ImportError, OSError) as error:
        return {"check": name, "status": otherwise, "detail": " ".join(str(error).split())}


def _package(name: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(name)
    except PackageNotFoundError:
        raise InputError(f"Not installed. Run: pip install {name}") from None


def _engine(name: str) -> str:
    from aimd_flows.engines.registry import engine_class

    return engine_class(name).installation()


def _machine() -> str:
    from aimd_flows.execution import machine

    return f"{machine.cores()} core(s) and {machine.memory_GB():.1f} GB for workers"


def _home(home: Home) -> str:
    import shutil
    import tempfile

    from aimd_flows.store.home import full_disk_advice, is_full

    if is_full(home.path):
        raise RunError(full_disk_advice(home.path))
    with tempfile.TemporaryFile(dir=home.folder()):
        return f"{home.path}, {shutil.disk_usage(home.path).free / 1e9:.0f} GB free"


def _database(home: Home) -> str:
    from aimd_flows.store.connection import connect

    connection = connect(home)
    return f"{connection.label}, version {connection.database.client.server_info()['version']}"
