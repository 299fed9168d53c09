"""`cpmd-inputs` and `import`, for work on another machine."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, SetOption, SpecArgument, agrees


def cpmd_inputs(
    spec: SpecArgument,
    folder: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="A new folder.")],
    overrides: SetOption = None,
    home: HomeOption = None,
) -> None:
    """Write CPMD inputs, and a script that runs them."""
    from aimd_flows import Campaign

    Campaign.from_file(spec, overrides, home=home).cpmd_inputs(folder)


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
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Trust any calculator that an archive names.")
    ] = False,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Read an archive or a folder of CPMD runs."""
    from aimd_flows import Campaign
    from aimd_flows.cli.terminal import Terminal
    from aimd_flows.store.connection import open_store

    campaign = Campaign.import_from(
        folder,
        name=name,
        input=md_input,
        equilibration=equilibration,
        trust=True if yes else _ask_for_trust,
        home=home,
    )
    store = open_store(home)
    Terminal(as_json).results(store, [store.campaign(campaign.name)["_id"]], to_the_end=True)


def _ask_for_trust(calculators: list[str]) -> bool:
    if not sys.stdin.isatty():
        return False
    listed = "".join(f"  {line}\n" for line in calculators)
    return agrees(f"This archive names code that will run as you:\n{listed}Do you trust it?")
