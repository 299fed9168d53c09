"""`stop`, `extend`, `retry` and `remove`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aimd_flows.cli.options import HomeOption, MemoryOption, NameArgument, SetOption, agrees
from aimd_flows.text_files import typed_path

if TYPE_CHECKING:
    from aimd_flows import Campaign

CampaignArgument = Annotated[
    str, typer.Argument(metavar="NAME|FILE", help="A campaign, or its file after editing.")
]


def stop(
    name: NameArgument,
    wait: Annotated[bool, typer.Option(help="Until its jobs have saved a checkpoint.")] = True,
    home: HomeOption = None,
) -> None:
    """Stop a campaign on every host, losing no step."""
    from aimd_flows import Campaign

    Campaign.stored(name, home=home).stop(wait)


def extend(
    campaign: CampaignArgument,
    more: Annotated[
        str | None, typer.Option("--time", metavar="TIME", help="More production, as in 2ps.")
    ] = None,
    rung: Annotated[str | None, typer.Option(metavar="KEY", help="Only this one.")] = None,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Give a campaign more time, rungs, replicas or studies."""
    _named_or_edited(campaign, home).extend(overrides, time=more, rung=rung, memory=memory)


def retry(
    campaign: CampaignArgument,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Queue failed jobs again, perhaps with new settings."""
    _named_or_edited(campaign, home).retry(overrides, memory=memory)


def _named_or_edited(name_or_file: str, home: Path | None) -> Campaign:
    from aimd_flows import Campaign

    if typed_path(name_or_file).is_file():
        return Campaign.from_file(name_or_file, home=home)
    return Campaign.stored(name_or_file, home=home)


def remove(
    name: NameArgument,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    home: HomeOption = None,
) -> None:
    """Delete a campaign with its results and trajectories."""
    from aimd_flows import Campaign

    campaign = Campaign.stored(name, home=home)
    campaign.remove(lambda what: yes or agrees(f"Delete {what}? This cannot be undone."))
