"""The `aimd-flows` command. Each command imports what it needs only when it runs."""

import gc
import os
import signal
import sys
from typing import Annotated

import typer

from aimd_flows import __version__
from aimd_flows.cli import (
    analyze,
    campaigns,
    doctor,
    export,
    learning,
    maintenance,
    queue,
    reading,
    showing,
    transfer,
    transitions,
)
from aimd_flows.cli.options import HomeOption, note
from aimd_flows.errors import InputError, RunError

app = typer.Typer(
    help="Simulate phases and their transitions. Try: aimd-flows run phosphorus-quick",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (campaigns.run, campaigns.check, campaigns.submit, campaigns.work):
    app.command()(command)
app.command()(queue.queue)
for change in (maintenance.stop, maintenance.extend, maintenance.retry, maintenance.remove):
    app.command()(change)
app.command()(reading.status)
app.command()(reading.results)
app.command()(reading.query)
app.command()(reading.points)
for verdicts in (transitions.transitions, transitions.phase_diagram, transitions.decisions):
    app.command()(verdicts)
for surrogate in (learning.labels, learning.confirm, learning.fit):
    app.command()(surrogate)
app.command()(showing.dashboard)
app.command()(showing.report)
app.command()(analyze.analyze)
app.command()(export.export)
app.command()(analyze.check_functional)
app.command()(reading.workflows)
app.command()(transfer.cpmd_inputs)
app.command("import")(transfer.import_)
app.command()(doctor.doctor)
app.add_typer(doctor.database, name="database")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"aimd-flows {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    home: HomeOption = None,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    if home:
        os.environ["AIMD_FLOWS_HOME"] = str(home)


def main() -> None:
    """Exit with 0 on success, 2 for bad input, 1 for a failed run and 130 if interrupted."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    gc.set_threshold(100_000)  # reading thousands of documents would set off needless collections
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="aimd-flows")
    except InputError as error:
        note(f"error: {error}")
        sys.exit(2)
    except RunError as error:
        note(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        from aimd_flows.store.home import FULL_DISK_ERRORS, full_disk_advice

        full = error.errno in FULL_DISK_ERRORS
        note(f"error: {full_disk_advice(error.filename) if full else error}")
        sys.exit(1)
    except Exception as error:
        from aimd_flows.store.connection import OUT_OF_DISK_SPACE, DatabaseError

        if not isinstance(error, DatabaseError):
            raise
        if getattr(error, "code", None) == OUT_OF_DISK_SPACE:
            note(
                "error: the database's disk is nearly full, and MongoDB wants 500 MB free. The "
                "embedded server is in the home folder, where `aimd-flows remove NAME` frees space."
            )
            sys.exit(1)
        note(
            f"error: the database was lost, or refused a request ({type(error).__name__}). "
            "Checkpoints are safe: check it with `aimd-flows doctor`, then repeat this command."
        )
        sys.exit(1)
    finally:
        if connection := sys.modules.get("aimd_flows.store.connection"):
            connection.spare_the_wait_at_exit()
        gc.freeze()  # nothing need be collected on the way out
