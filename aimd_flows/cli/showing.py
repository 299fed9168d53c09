"""`dashboard` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from aimd_flows.cli.options import HomeOption, NameArgument, note


def dashboard(
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free one.")
    ] = 8050,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Any but loopback needs a token.")
    ] = "127.0.0.1",
    home: HomeOption = None,
) -> None:
    """Serve a live, read-only page of every campaign."""
    from aimd_flows.store.home import Home
    from aimd_flows.views.dashboard.server import serve

    def announce(address: str) -> None:
        print(address, flush=True)
        note("The dashboard is at that address. Press Ctrl-C to stop it.")

    serve(Home.locate(home), host, port, announce)


def report(
    name: NameArgument,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="PATH", help="An .html file, or a folder for it."),
    ] = None,
    home: HomeOption = None,
) -> None:
    """Write an HTML report, with figures for a paper."""
    from aimd_flows import Campaign

    print(Campaign.stored(name, home=home).report(output))
