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
        bool, typer.Option("--own-levels", help="With --campaign: go back to the run's own levels.")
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


def of_files(request: Request) -> "Report":
    from aimd_flows.postprocessing.file_analysis import analyse_files

    choices = request.source(), request.circumstances(), request.options()
    return analyse_files(*choices, request.levels, engine_block(request.engine), note)


def _of_campaign(
    request: Request, queue: bool, own_levels: bool, home: Path | None
) -> list[dict[str, Any]]:
    from aimd_flows.cli.session import Session
    from aimd_flows.flows.tasks import analysis_firework
    from aimd_flows.studies.ladder.results import reanalysis as rung_analysis
    from aimd_flows.studies.ladder.results.provenance import unlike
    from aimd_flows.studies.ladder.results.rows import analysis_rows, rung_rows

    options, block = request.options(), engine_block(request.engine)
    session = Session(home)
    store = session.store
    rungs = rung_analysis.chosen_rungs(store, request.campaign or "", request.rung)
    tasks = [
        (rung["_id"], options, request.levels)
        + (rung_analysis.engine_for(store, rung, block, note) if request.levels else None,)
        for rung in rungs
    ]
    if own_levels:
        for rung in rungs:
            rung_analysis.use_own_levels(store, rung)
    if queue:
        for task in tasks:
            session.launchpad.add_wf(analysis_firework(*task))
        note(f"Queued {len(tasks)} task(s). Run them with `rlaunch rapidfire`.")
        return []
    for task in tasks:
        rung_analysis.reanalyse(store, *task, note)
    whole_campaign = store.rungs({"campaign_id": rungs[0]["campaign_id"]})
    for sentence in unlike(rung_rows(store, whole_campaign)).values():
        note(f"warning: {sentence}")
    return analysis_rows(store, [store.rung(rung["_id"]) for rung in rungs])


def check_functional(
    engine: EngineOption = None, as_json: JsonOption = False, home: HomeOption = None
) -> None:
    """Compare an isolated P4 with published values."""
    from aimd_flows.postprocessing import functional_check
    from aimd_flows.views import formats
    from aimd_flows.views.analysis import functional_text

    found = functional_check.check_functional(engine_block(engine) or {})
    print(formats.as_json(found) if as_json else functional_text(found))
