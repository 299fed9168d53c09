"""`run`, and its parts: `check`, `submit` and `work`."""

import time
from typing import Annotated

import typer

from aimd_flows.cli.options import (
    HomeOption,
    JsonOption,
    MemoryOption,
    SetOption,
    SpecArgument,
    WorkersOption,
    note,
)


def run(
    spec: SpecArgument,
    workers: WorkersOption = 1,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Run a campaign to its end. Run it again, and it resumes."""
    from aimd_flows import Campaign
    from aimd_flows.cli.terminal import Terminal

    campaign = Campaign.from_file(spec, overrides, home=home, say=Terminal(as_json))
    campaign.run(workers, memory).close()


def check(
    spec: SpecArgument,
    workers: WorkersOption = 1,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Validate a campaign; show its work, time and memory."""
    from aimd_flows import Campaign
    from aimd_flows.views import formats

    checked = Campaign.from_file(spec, overrides, home=home).check(workers, memory)
    print(formats.as_json(checked) if as_json else checked)


def submit(
    spec: SpecArgument,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    home: HomeOption = None,
) -> None:
    """Queue a campaign for `work` or `rlaunch`."""
    from aimd_flows import Campaign

    Campaign.from_file(spec, overrides, home=home).submit(memory)
    note("Run it with `aimd-flows work`.")


def work(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this one.")] = None,
    workers: WorkersOption = 1,
    memory: MemoryOption = None,
    wall_time: Annotated[
        str | None, typer.Option(metavar="TIME", help="Hand jobs back before this, as in 24h.")
    ] = None,
    batch: Annotated[
        bool, typer.Option("--batch", help="Leave stopped campaigns, and end after a minute idle.")
    ] = False,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Run submitted campaigns until nothing is left."""
    from aimd_flows import Campaign
    from aimd_flows.cli.terminal import Terminal

    wall_time, terminal = _time_left(wall_time), Terminal(as_json)
    if name is None:
        Campaign.work_on_all(workers, memory, wall_time, batch, home=home, say=terminal)
    else:
        campaign = Campaign.stored(name, home=home, say=terminal)
        campaign.work(workers, memory, wall_time, batch).close()


def _time_left(wall_time: str | None) -> str | None:
    """A scheduler's clock has run since this process started."""
    import psutil

    from aimd_flows.spec.blocks import quantity
    from aimd_flows.spec.units import WALL_TIME

    if (seconds := quantity("--wall-time", wall_time, WALL_TIME)) is None:
        return None
    age = max(0.0, time.time() - psutil.Process().create_time())
    return f"{max(seconds - age, 0.001)} s"
