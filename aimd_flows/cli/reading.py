"""`status`, `results`, `query`, `points` and `workflows`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aimd_flows.cli.options import CsvOption, HomeOption, JsonOption, NameArgument, note
from aimd_flows.errors import InputError


def _range_option(unit: str) -> Any:
    return typer.Option(metavar="LOW:HIGH", help=f"In {unit}, unless you give a unit.")


def status(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="With its results.")] = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Show the progress of every campaign, or of one."""
    from aimd_flows import Campaign, Results
    from aimd_flows.views import formats
    from aimd_flows.views.terminal import campaigns_table

    if name is None:
        with Results(home) as stored:
            campaigns = stored.campaigns()
    else:
        campaigns = [Campaign.stored(name, home=home).status()]
    if as_json:
        print(formats.as_json(campaigns))
    elif not campaigns:
        print("There are no campaigns yet. Try: aimd-flows run phosphorus-quick")
    elif name is None:
        print(campaigns_table(campaigns))
    else:
        print(f"{campaigns_table(campaigns)}\n\n{_results_text(name, home, verdicts=False)}")


def results(
    name: NameArgument,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
    home: HomeOption = None,
) -> None:
    """Show what each study of a campaign has found."""
    from aimd_flows import Results
    from aimd_flows.campaigns.study_records import flat_rows
    from aimd_flows.views import formats

    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    if not (as_json or as_csv):
        print(_results_text(name, home, verdicts=True))
        return
    with Results(home) as stored:
        records = stored.studies(name)
    if as_json:
        print(formats.as_json(records))
    elif rows := flat_rows(records):
        print(formats.as_csv(list(rows[0]), rows), end="")


def _results_text(name: str, home: Path | None, verdicts: bool) -> str:
    from aimd_flows.cli.terminal import results_text
    from aimd_flows.store.connection import open_store

    store = open_store(home)
    campaign = store.campaign(name)
    store.note_dead_workers()
    parts = [results_text(store, [campaign["_id"]])]
    if verdicts and campaign["spec"]["ladders"]:
        from aimd_flows.studies.ladder.pages.transitions import verdicts_text
        from aimd_flows.studies.ladder.records import verdicts_so_far

        if found := verdicts_so_far(store, campaign):
            parts.append(verdicts_text(found))
    return "\n\n".join(parts)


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
    as_csv: CsvOption = False,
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
    campaign = _one_campaign(name, campaign)
    typed = {"temperature": temperature, "pressure": pressure, "density": density, "gap": gap}
    ranges = parse_ranges(typed, prefix="--")
    with Results(home) as results:
        rows = results.rungs(campaign, element=element, engine=engine, state=state, **ranges)
        if campaign is not None and not rows and not results.spec(campaign)["ladders"]:
            note(f"`query` lists ladders, and {campaign} has none. See `aimd-flows results`.")
            if not (as_json or as_csv):
                return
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


def points(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Only this campaign.")
    ] = None,
    campaign: Annotated[str | None, typer.Option(metavar="NAME", help="The same as NAME.")] = None,
    kind: Annotated[str | None, typer.Option(metavar="NAME", help="Such as coexistence.")] = None,
    element: Annotated[str | None, typer.Option(metavar="SYMBOL", help="Such as P.")] = None,
    engine: Annotated[str | None, typer.Option(metavar="NAME", help="Such as pyscf.")] = None,
    state: Annotated[str | None, typer.Option(metavar="NAME", help="Such as completed.")] = None,
    temperature: Annotated[str | None, _range_option("K")] = None,
    pressure: Annotated[str | None, _range_option("GPa")] = None,
    density: Annotated[str | None, _range_option("g/cm3")] = None,
    gap: Annotated[str | None, _range_option("eV")] = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
    home: HomeOption = None,
) -> None:
    """Search the state points of every study, with the filters of `query`.

    A point with two phases passes if one of them has both the density and the gap.
    """
    from aimd_flows.campaigns.points import phases_of
    from aimd_flows.campaigns.results import Results
    from aimd_flows.campaigns.study_records import flat_points
    from aimd_flows.spec.ranges import parse_ranges
    from aimd_flows.views import formats
    from aimd_flows.views.terminal import points_table

    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    typed = {"temperature": temperature, "pressure": pressure, "density": density, "gap": gap}
    campaign, ranges = _one_campaign(name, campaign), parse_ranges(typed, prefix="--")
    with Results(home) as results:
        found = results.points(
            campaign, kind=kind, element=element, engine=engine, state=state, **ranges
        )
    if as_json:
        print(formats.as_json(found))
    elif not found:
        note("No point matches.")
    elif as_csv:
        rows = flat_points(found)
        print(formats.as_csv(list(rows[0]), rows), end="")
    else:
        print(points_table([phase for point in found for phase in phases_of(point)]))


def _one_campaign(name: str | None, option: str | None) -> str | None:
    if name is not None and option not in (None, name):
        raise InputError(f"--campaign: {name!r} is named already. Give one, or none for all.")
    return option if name is None else name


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
