"""`transitions`, `phase-diagram` and `decisions`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, NameArgument, note
from aimd_flows.errors import InputError

if TYPE_CHECKING:
    from aimd_flows.studies.ladder.lines.sweeps import Line

TableOption = Annotated[
    Path | None, typer.Option("--table", metavar="FILE", help="Your own CSV, not a campaign.")
]
AlongOption = Annotated[
    str | None,
    typer.Option(
        "--along", metavar="NAME", help="What a table varies: pressure, density, temperature."
    ),
]


def transitions(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A campaign.")] = None,
    table: TableOption = None,
    along: AlongOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Say where and how a ladder changes phase, and why."""
    from aimd_flows.campaigns.results import Results
    from aimd_flows.studies.ladder.pages.transitions import verdicts_text
    from aimd_flows.studies.ladder.verdicts.classify import verdict_records
    from aimd_flows.views import formats

    if lines := _table_lines(table, along, name is not None):
        found = verdict_records(lines, {"campaign": None, "theory": None})
    else:
        with Results(home) as results:
            found = results.transitions(str(name))
    print(formats.as_json(found) if as_json else verdicts_text(found))


def phase_diagram(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Campaigns.")
    ] = None,
    table: TableOption = None,
    along: AlongOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Give equations of state and a phase diagram."""
    from aimd_flows.campaigns.results import Results
    from aimd_flows.studies.ladder.diagram import phase_diagram as diagram
    from aimd_flows.studies.ladder.pages.transitions import diagram_text
    from aimd_flows.views import formats

    found: dict[str, Any]
    if lines := _table_lines(table, along, bool(names)):
        found = {"campaigns": [], "theory": None} | diagram.phase_diagram(lines)
    else:
        with Results(home) as results:
            found = results.phase_diagram(*names or ())
    print(formats.as_json(found) if as_json else diagram_text(found))


def decisions(
    name: NameArgument,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Show each step of a search, with its reason."""
    from aimd_flows.campaigns.results import Results
    from aimd_flows.studies.ladder.pages.transitions import decisions_text
    from aimd_flows.views import formats

    with Results(home) as results:
        found = results.decisions(name)
    print(formats.as_json(found) if as_json else decisions_text(found))


def _table_lines(table: Path | None, along: str | None, named: bool) -> list[Line]:
    from aimd_flows.studies.ladder.lines.states import held_by
    from aimd_flows.studies.ladder.lines.table import lines_in, other_reading
    from aimd_flows.studies.ladder.tables import read_table

    if named == (table is not None):
        raise InputError("NAME: give either a campaign's name or --table FILE.")
    if table is None:
        if along:
            raise InputError("--along: this goes with --table. A campaign knows its own ladders.")
        return []
    entries = read_table(table, note)
    choices = sorted({"temperature", *(held_by(entry.ensemble) for entry in entries)})
    if along and along.lower() not in choices:
        raise InputError(f"--along: this table can be read along {' or '.join(choices)}.")
    lines = lines_in(entries, along and along.lower())
    if not along and (other := other_reading(entries, lines)):
        note(f"The rows also make lines along {other}. Judge those with --along {other}.")
    return lines
