"""Options that several commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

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
    int, typer.Option("--workers", min=1, metavar="N", help="Jobs to run side by side.")
]
MemoryOption = Annotated[
    str | None,
    typer.Option(
        "--memory", metavar="SIZE", help="For all workers, as in 8GB. Default: 80% of what is free."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]

CsvOption = Annotated[bool, typer.Option("--csv", help="Print CSV, and nothing else.")]


def note(message: str) -> None:
    """Say something that is not the command's result."""
    print(message, file=sys.stderr, flush=True)


def agrees(question: str) -> bool:
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
