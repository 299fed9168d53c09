"""`fit`, `labels` and `confirm`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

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
    model: Annotated[
        Literal["ace", "pod"], typer.Option(help="Non-linear, or linear and for one element.")
    ] = "ace",
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit anew, though the one source has a potential.")
    ] = False,
    steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The most that the optimiser takes.")
    ] = None,
    temperature: Annotated[
        str | None,
        typer.Option(metavar="T", help="Of the stability test, and of the electrons for LAMMPS."),
    ] = None,
    md_steps: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="Of each run of the stability test; 0 skips it."),
    ] = None,
    format: FormatOption = None,
    elements: ElementsOption = None,
    units: UnitsOption = None,
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Fit a surrogate to labelled frames, test it, and write it for ASE and LAMMPS."""
    from functools import cache

    from aimd_flows.errors import InputError
    from aimd_flows.mlip.bundle import require_new
    from aimd_flows.postprocessing.fit_sources import gather
    from aimd_flows.postprocessing.fitting import ACE, Request, fit_into
    from aimd_flows.spec.blocks import quantity
    from aimd_flows.spec.units import TEMPERATURE, TIME
    from aimd_flows.store.connection import open_store
    from aimd_flows.views import formats
    from aimd_flows.views.learning import fit_text

    require_new(output)
    if steps and model != ACE:
        raise InputError("--steps: a linear fit takes none. Leave the option out.")
    kelvin = quantity("--temperature", temperature, TEMPERATURE)
    spacing_fs = quantity("--spacing", spacing, TIME) or 0.0
    hints, store = file_hints(format, elements, units), cache(lambda: open_store(home))
    sources = gather(names, store, spacing_fs, note, hints, analytic_dispersion=model == ACE)
    record = fit_into(output, sources, Request(model, refit, steps, kelvin, md_steps), note)
    print(formats.as_json(record) if as_json else fit_text(record))
    if record["stability"] and not record["stability"]["passed"]:
        note("warning: it failed the stability test. Name it as `learn.potential`, to learn more.")
    note(f"It is in {output}. Name that as `learn.potential`, or give it to SurrogateCalculator.")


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
