"""`fit`, `labels` and `confirm`."""

from pathlib import Path
from typing import Annotated

import typer

from aimd_flows import __version__
from aimd_flows.cli.analysis_options import ElementsOption, FormatOption, UnitsOption, file_hints
from aimd_flows.cli.options import (
    HomeOption,
    JsonOption,
    MemoryOption,
    NameArgument,
    SetOption,
    WorkersOption,
    note,
)


def fit(
    names: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Campaigns, labelled files or potentials."),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="A new folder.")],
    spacing: Annotated[
        str, typer.Option(metavar="TIME", help="Between the frames taken from DFT dynamics.")
    ] = "50 fs",
    format: FormatOption = None,
    elements: ElementsOption = None,
    units: UnitsOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Fit a surrogate to DFT frames, with held-out errors."""
    from functools import cache

    from aimd_flows.engines.registry import SURROGATE, engine_class
    from aimd_flows.mlip import bundle
    from aimd_flows.mlip.pod import fitting
    from aimd_flows.postprocessing.fit_sources import gather, unfitted_potential
    from aimd_flows.spec.blocks import quantity
    from aimd_flows.spec.units import TIME
    from aimd_flows.store.connection import open_store
    from aimd_flows.views import formats
    from aimd_flows.views.learning import differences_table

    bundle.require_new(output)
    software = {"aimd-flows": __version__, "lammps": engine_class(SURROGATE).installation()}
    spacing_fs = quantity("--spacing", spacing, TIME) or 0.0
    hints = file_hints(format, elements, units)
    sources = gather(names, cache(lambda: open_store(home)), spacing_fs, note, hints)
    labels = [frame for source in sources for frame in source.frames]
    potential, errors = fitting.fit(unfitted_potential(sources, note), labels, note)
    record = {
        "sources": [
            {"name": x.name, "labels": len(x.frames), "spec": x.origin, "reading": x.reading}
            for x in sources
        ],
        "teacher": potential.teacher,
        "electronic_temperature_K": potential.electronic_temperature_K,
        "software": software,
        "held_out": errors,
    }
    bundle.write_bundle(output, potential, labels, record)
    table = f"The potential less DFT, on frames held out of its fit:\n{differences_table(errors)}"
    print(formats.as_json(record) if as_json else table)
    note(f"It is in {output}. Name that as `learn.potential`: a plain fit can be unstable alone.")


def labels(name: NameArgument, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """Show a surrogate's labels, and its errors by phase."""
    from aimd_flows.mlip.tally import tally
    from aimd_flows.store.connection import open_store
    from aimd_flows.views import formats
    from aimd_flows.views.learning import tally_text

    found = tally(open_store(home), name)
    print(formats.as_json(found) if as_json else tally_text(found))


def confirm(
    name: NameArgument,
    rungs: Annotated[
        list[str] | None,
        typer.Option("--rung", metavar="KEY", help="This one, not the bracket. May be repeated."),
    ] = None,
    submit_only: Annotated[
        bool, typer.Option("--submit", help="Only queue them, for `work` or `queue`.")
    ] = False,
    workers: WorkersOption = 1,
    overrides: SetOption = None,
    memory: MemoryOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Continue a surrogate's transition with pure DFT."""
    from aimd_flows import Campaign
    from aimd_flows.cli.terminal import Terminal

    campaign = Campaign.stored(name, home=home, say=Terminal(as_json))
    campaign.confirm(
        rungs or (), overrides, workers=workers, memory=memory, submit_only=submit_only
    )
