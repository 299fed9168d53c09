"""`cpmd-inputs` and `import`, for work on another machine."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, SetOption, SpecArgument, note
from aimd_flows.errors import InputError

if TYPE_CHECKING:
    from aimd_flows.store.documents import Store


def cpmd_inputs(
    spec: SpecArgument,
    folder: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="A new folder.")],
    overrides: SetOption = None,
    home: HomeOption = None,
) -> None:
    """Write CPMD inputs, and a script that runs them."""
    from aimd_flows.campaigns.cpmd.importing import write_inputs
    from aimd_flows.campaigns.plan import plan_file

    plan = plan_file(spec, overrides or ())
    write_inputs(plan, folder)
    for warning in plan.warnings:
        note(warning)
    note(
        f"Wrote {len(plan.rungs)} rung(s). Run {folder / 'run.sh'} where CPMD is, then read the "
        "folder back with `aimd-flows import`."
    )


def import_(
    folder: Annotated[Path, typer.Argument(metavar="DIR|ARCHIVE")],
    name: Annotated[
        str | None, typer.Option(metavar="TEXT", help="For the campaign. Default: its own.")
    ] = None,
    md_input: Annotated[
        Path | None, typer.Option("--input", metavar="FILE", help="The input that made the run.")
    ] = None,
    equilibration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Left out of averages. Default: the first fifth."),
    ] = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Read an archive or a folder of CPMD runs."""
    from aimd_flows.campaigns.cpmd.importing import Import
    from aimd_flows.spec.units import Duration
    from aimd_flows.store.connection import open_store
    from aimd_flows.studies.ladder.pages import terminal
    from aimd_flows.studies.ladder.results.rows import rung_rows
    from aimd_flows.views import formats

    try:
        discarded = None if equilibration is None else Duration.parse(equilibration)
    except InputError as error:
        raise InputError(f"--equilibration: {error}") from None
    if folder.is_file():
        if md_input or equilibration:
            raise InputError("--input and --equilibration: an archive's campaign fixes both.")
        store, name = _import_archive(folder, name, home)
    else:
        found, store = Import(folder, name, md_input, discarded), open_store(home)
        name = found.into(store, note)
    rows = rung_rows(store, store.rungs({"campaign": name}))
    print(formats.as_json(rows) if as_json else terminal.results_tables(rows))


def _import_archive(path: Path, name: str | None, home: Path | None) -> tuple["Store", str]:
    from aimd_flows.campaigns.archive import unpack_archive
    from aimd_flows.campaigns.rebuilding import rebuild
    from aimd_flows.campaigns.submit import campaigns_lock
    from aimd_flows.cli.session import Session

    session = Session(home)
    with campaigns_lock(session.home):
        spec = unpack_archive(session.store, path, name)
        note("Unpacked. If what follows is cut short, `aimd-flows database rebuild` finishes it.")
        rebuild(session.store, session.launchpad, spec.id, note)
    return session.store, spec.name
