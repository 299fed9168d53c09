"""Options that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aimd_flows.errors import InputError

if TYPE_CHECKING:
    from aimd_flows.spec.units import Dimension

HomeOption = Annotated[
    Path | None,
    typer.Option(
        "--home",
        metavar="DIR",
        help="The data folder. Default: $AIMD_FLOWS_HOME, or ~/.aimd-flows.",
    ),
]
SpecArgument = Annotated[
    str, typer.Argument(metavar="SPEC", help="A campaign file, or the name of a ready campaign.")
]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="A campaign.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in dynamics.production=2ps."),
]
WorkersOption = Annotated[
    int, typer.Option("--workers", min=1, metavar="N", help="Rungs to run side by side.")
]
MemoryOption = Annotated[
    str | None,
    typer.Option(
        "--memory", metavar="SIZE", help="For all workers, as in 8GB. Default: 80% of what is free."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]


def note(message: str) -> None:
    """Say something that is not the command's result."""
    print(message, file=sys.stderr, flush=True)


def quantity(option: str, text: str | None, dimension: "Dimension") -> float | None:
    from aimd_flows.spec.blocks import positive

    try:
        return None if text is None else positive(dimension, text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
