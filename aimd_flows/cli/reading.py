"""`status`, `query` and `workflows`."""

import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aimd_flows.cli.options import HomeOption, JsonOption, note
from aimd_flows.errors import InputError

if TYPE_CHECKING:
    from aimd_flows.spec.units import Dimension
    from aimd_flows.store.results import Range


def _range_option(unit: str) -> Any:
    return typer.Option(metavar="LOW:HIGH", help=f"In {unit}, unless you give a unit.")


def status(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Show its rungs.")] = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Show the progress of every campaign, or of one."""
    from aimd_flows.store.results import Results
    from aimd_flows.views import formats, terminal

    with Results(home) as results:
        rows = [] if name is None else results.rungs(name)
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
    campaign: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one.")] = None,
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

    A range includes its ends, and either may be left out (2: or :5). It tests the target of a
    quantity that a rung holds fixed, and the measured mean of any other.
    """
    from aimd_flows.spec import units
    from aimd_flows.store.results import Results
    from aimd_flows.store.rows import COLUMNS
    from aimd_flows.views import formats, terminal

    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    ranges = {
        "temperature_K": parse_range("--temperature", temperature, units.TEMPERATURE),
        "pressure_GPa": parse_range("--pressure", pressure, units.PRESSURE),
        "density_g_cm3": parse_range("--density", density, units.DENSITY),
        "gap_eV": parse_range("--gap", gap, units.ENERGY),
    }
    with Results(home) as results:
        rows = results.rungs(campaign, element=element, engine=engine, state=state, **ranges)
    if as_json:
        print(formats.as_json(rows))
    elif as_csv:
        print(formats.as_csv(COLUMNS, rows), end="")
    elif rows:
        print(terminal.results_tables(rows))
    else:
        note("No rung matches.")


def parse_range(option: str, text: str | None, dimension: "Dimension") -> "Range | None":
    """A unit at only one end, as in 10:30kbar, holds for both."""
    if text is None:
        return None
    ends = [end.strip() for end in text.replace("..", ":").split(":")]
    if len(ends) > 2 or not any(ends) or re.fullmatch(r"[\d.]+ *[-\u2013] *[\d.]+[^:]*", text):
        raise InputError(f"{option}: write LOW:HIGH, LOW:, :HIGH or one value, not {text!r}.")
    bare = [end for end in ends if _is_number(end)]
    try:
        typed = [dimension.split(end)[1] for end in ends if end and end not in bare]
        unit = typed[0] if typed else dimension.unit
        values = [
            dimension.parse(f"{end} {unit}" if end in bare else end) if end else None
            for end in ends
        ]
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    return values[0], values[-1]


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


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
