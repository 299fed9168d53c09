"""`status`, `query` and `workflows`."""

from typing import Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, note
from aimd_flows.errors import InputError


def _range_option(unit: str) -> Any:
    return typer.Option(metavar="LOW:HIGH", help=f"In {unit}, unless you give a unit.")


def status(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Show its rungs.")] = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Show the progress of every campaign, or of one."""
    from aimd_flows.campaigns.results import Results
    from aimd_flows.studies.ladder.pages import terminal
    from aimd_flows.views import formats

    with Results(home) as results:
        rows = [] if name is None else results.rungs(name)
        name = rows[0]["campaign"] if rows else name  # as it is stored
        campaigns = [c for c in results.campaigns() if name in (None, c["campaign"])]
    if as_json:
        print(formats.as_json(campaigns))
    elif not campaigns:
        print("There are no campaigns yet. Try: aimd-flows run phosphorus-quick")
    else:
        print(terminal.campaigns_table(campaigns))
        if rows:
            print(f"\n{terminal.results_tables(rows)}")


def query(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Only this campaign.")
    ] = None,
    campaign: Annotated[str | None, typer.Option(metavar="NAME", help="The same as NAME.")] = None,
    element: Annotated[str | None, typer.Option(metavar="SYMBOL", help="Such as P.")] = None,
    engine: Annotated[str | None, typer.Option(metavar="NAME", help="Such as pyscf.")] = None,
    state: Annotated[str | None, typer.Option(metavar="NAME", help="Such as completed.")] = None,
    temperature: Annotated[str | None, _range_option("K")] = None,
    pressure: Annotated[str | None, _range_option("GPa")] = None,
    density: Annotated[str | None, _range_option("g/cm3")] = None,
    gap: Annotated[str | None, _range_option("eV")] = None,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, and nothing else.")] = False,
    home: HomeOption = None,
) -> None:
    """List rungs with their averages and errors.

    A range includes its ends, and either may be left out (2: or :5). '>2' and '<=5' work too. It
    tests the target of a quantity that a rung holds fixed, and the measured mean of any other.
    """
    from aimd_flows.campaigns.results import Results
    from aimd_flows.spec.ranges import parse_ranges
    from aimd_flows.studies.ladder.pages import terminal
    from aimd_flows.studies.ladder.results.rows import COLUMNS, csv_rows
    from aimd_flows.views import formats

    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    if name is not None and campaign not in (None, name):
        raise InputError(f"--campaign: {name!r} is named already. Give one, or none for all.")
    campaign = campaign if name is None else name
    typed = {"temperature": temperature, "pressure": pressure, "density": density, "gap": gap}
    ranges = parse_ranges(typed, prefix="--")
    with Results(home) as results:
        rows = results.rungs(campaign, element=element, engine=engine, state=state, **ranges)
    if as_json:
        print(formats.as_json_rows(rows))
    elif as_csv:
        print(formats.as_csv(COLUMNS, csv_rows(rows)), end="")
    elif rows:
        print(terminal.results_tables(rows))
    else:
        note("No rung matches.")
    if as_json or as_csv:  # the tables say it themselves
        for sentence in Results.differences(rows):
            note(f"warning: {sentence}")


def workflows(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print its file.")] = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """List the ready campaigns, or print one to start from."""
    from aimd_flows.spec.blocks import suggestion
    from aimd_flows.spec.campaign_file import read_campaign_file, ready_campaigns
    from aimd_flows.views import formats

    ready = ready_campaigns()
    if name is not None and name not in ready:
        raise InputError(f"{name}: there is no such ready campaign. {suggestion(name, ready)}")
    listed = [
        {"name": key, "description": read_campaign_file(path).description, "file": str(path)}
        for key, path in ready.items()
        if name in (None, key)
    ]
    if as_json:
        print(formats.as_json(listed))
    elif name is not None:
        print(ready[name].read_text(encoding="utf-8"), end="")
    else:
        print(
            formats.table(["name", "what it is"], ([w["name"], w["description"]] for w in listed))
        )
