"""`analyze` and `check-functional`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aimd_flows.cli.analysis_options import EngineOption, Request, engine_block, takes_request
from aimd_flows.cli.options import HomeOption, JsonOption, note
from aimd_flows.errors import InputError

if TYPE_CHECKING:
    from aimd_flows.analysis.report import Report


@takes_request
def analyze(
    request: Request,
    queue: Annotated[
        bool, typer.Option("--queue", help="With --campaign: leave it to `rlaunch`.")
    ] = False,
    own_levels: Annotated[
        bool, typer.Option("--own-levels", help="With --campaign: use the run's own eigenvalues.")
    ] = False,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Analyse any trajectory, or a campaign's rungs again."""
    from aimd_flows.views import formats
    from aimd_flows.views.analysis import analysis_text

    if own_levels and request.levels:
        raise InputError("--own-levels: give this or --levels, not both.")
    if request.campaign is not None:
        found = _of_campaign(request, queue, own_levels, home)
    elif queue or own_levels:
        raise InputError(f"{'--queue' if queue else '--own-levels'}: this goes with --campaign.")
    else:
        found = [of_files(request).record()]
    if as_json:
        print(formats.as_json(found[0] if request.files else found))
    elif found:
        print("\n\n".join(map(analysis_text, found)))


def of_files(request: Request) -> Report:
    from aimd_flows.postprocessing.file_analysis import analyse_files

    choices = request.source(), request.run_metadata(), request.options()
    return analyse_files(*choices, request.levels, engine_block(request.engine), note)


def _of_campaign(
    request: Request, queue: bool, own_levels: bool, home: Path | None
) -> list[dict[str, Any]]:
    from aimd_flows import Campaign

    return Campaign.stored(request.campaign or "", home=home).analyze(
        request.rung,
        levels=request.levels,
        engine=engine_block(request.engine),
        own_levels=own_levels,
        queue=queue,
        **request.choices(),
    )


def check_functional(
    engine: EngineOption = None, as_json: JsonOption = False, home: HomeOption = None
) -> None:
    """Compare an isolated P4 with published values."""
    from aimd_flows.postprocessing import functional_check
    from aimd_flows.views import formats
    from aimd_flows.views.analysis import functional_text

    found = functional_check.check_functional(engine_block(engine) or {})
    print(formats.as_json(found) if as_json else functional_text(found))
