"""`export`: a curve as CSV, a trajectory as extended XYZ or ASE's, or an archive."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer

from aimd_flows.cli.analysis_options import Request, takes_request
from aimd_flows.cli.analyze import of_files
from aimd_flows.cli.options import HomeOption, note
from aimd_flows.errors import InputError
from aimd_flows.text_files import new_file

if TYPE_CHECKING:
    from ase import Atoms


@takes_request
def export(
    request: Request,
    curve: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write it as CSV. `analyze` lists the names.")
    ] = None,
    trajectory: Annotated[
        bool, typer.Option("--trajectory", help="Write the frames, as .extxyz or .traj.")
    ] = False,
    archive: Annotated[
        bool, typer.Option("--archive", help="A whole --campaign, as a ZIP file for `import`.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="A new file. Default: print it."),
    ] = None,
    home: HomeOption = None,
) -> None:
    """Write a curve, a trajectory or an archive."""
    from aimd_flows.analysis.options import Options
    from aimd_flows.views import formats

    if (curve is not None) + trajectory + archive != 1:
        raise InputError("Give either --curve NAME, as in --curve rdf, --trajectory or --archive.")
    if archive:
        return _archive(request, output, home)
    if request.campaign is not None and (request.levels or request.options() != Options()):
        raise InputError("A campaign's stored curves are exported. Change them with `analyze`.")
    if trajectory and request.equilibration:
        raise InputError("--equilibration: choose the frames of a trajectory with --frames.")
    if curve is None:
        return _trajectory(request, output, home)
    with _writing(output) as file:
        rows = list(_rows(request, curve, home))
        columns = list(dict.fromkeys(key for row in rows for key in row))
        file.write(formats.as_csv(columns, (dict.fromkeys(columns) | row for row in rows)))


def _trajectory(request: Request, output: Path | None, home: Path | None) -> None:
    from ase.io.extxyz import write_extxyz

    from aimd_flows.io.writing import writer_for

    write = write_extxyz if output is None else writer_for(output)
    with _writing(output, binary=True) as file:
        write(file, _frames(request, home))


def _archive(request: Request, output: Path | None, home: Path | None) -> None:
    from aimd_flows import Campaign

    if request.campaign is None or request.rung:
        raise InputError("--archive: it holds one whole campaign. Give --campaign, and no --rung.")
    print(Campaign.stored(request.campaign, home=home).export_archive(output))


def _writing(path: Path | None, binary: bool = False) -> AbstractContextManager[IO[Any]]:
    return nullcontext(sys.stdout) if path is None else new_file(path, binary)


def _frames(request: Request, home: Path | None) -> Iterator[Atoms]:
    from aimd_flows.campaigns.results import Results

    if request.campaign is None:
        source = request.source()
        yield from source.frames()
        for line in source.notes.lines():
            note(line)
        return
    with Results(home) as results:
        keys = [request.rung] if request.rung else _begun(results.rungs(request.campaign))
        for key in keys:
            for frame in results.frames(request.campaign, key):
                frame.info["rung"] = key
                yield frame


def _rows(request: Request, name: str, home: Path | None) -> Iterable[dict[str, Any]]:
    from aimd_flows.campaigns.results import Results
    from aimd_flows.io.reading import described
    from aimd_flows.spec.blocks import suggestion

    if request.campaign is None:
        report = of_files(request)
        if name not in report.curves:
            reasons = "".join(f"\n{what}" for what in report.missing)
            raise InputError(f"--curve: no {name!r}. {suggestion(name, report.curves)}{reasons}")
        for line in described(report.values["reading"]):
            note(line)
        for warning in report.warnings:
            note(f"warning: {warning}")
        keys = ["model"]
        if name in ("gap", "participation", "dos", "dos_windows"):
            keys += ["levels_model", "level_frames"]
        if name in ("dos", "dos_windows"):
            keys.append("broadening_eV")
        settings = {key: report.values[key] for key in keys if key in report.values}
        return [row | settings for row in _by_row(report.curves[name])]
    with Results(home) as results:
        rungs = results.rungs(request.campaign)
        rows, faults = [], []
        for key in [request.rung] if request.rung else _begun(rungs):
            try:
                columns = results.curve(request.campaign, key, name)
            except InputError as error:
                faults.append(error)
                continue
            lists = {column: values.tolist() for column, values in columns.items()}
            settings = results.curve_settings(request.campaign, key, name)
            rows += [{"rung": key} | row | settings for row in _by_row(lists)]
        written = {row["rung"] for row in rows}
        differences = results.differences(rung for rung in rungs if rung["rung"] in written)
    if not rows:
        raise faults[0]
    for fault in [*faults, *differences]:
        note(f"warning: {fault}")
    return rows


def _begun(rungs: list[dict[str, Any]]) -> list[str]:
    if not rungs:
        raise InputError(
            "--campaign: curves and trajectories come from ladders, and it has none. See "
            "`aimd-flows results`, `report` or `export --archive`."
        )
    if not (keys := [rung["rung"] for rung in rungs if rung["steps"]]):
        raise InputError("--campaign: it has taken no steps yet. Run it first.")
    return keys


def _by_row(columns: Mapping[str, list]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
