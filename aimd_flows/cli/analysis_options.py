"""The options that `analyze` and `export` share, and what they mean."""

import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aimd_flows.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from aimd_flows.analysis.options import Options
    from aimd_flows.io import Hints
    from aimd_flows.postprocessing.file_analysis import RunMetadata
    from aimd_flows.postprocessing.frame_source import FrameSource
    from aimd_flows.spec.units import Dimension

_ONLY_FOR_FILES = (
    *("format", "units", "cell", "timestep", "md_step", "elements", "input", "frames", "unwrapped"),
    *("equilibration", "ensemble", "temperature", "pressure"),
)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _option(metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **more)


EngineOption = Annotated[
    str | None, _option("TEXT", "pyscf, cpmd, or a whole block: '{name: cpmd, xc: pbe}'.")
]
FormatOption = Annotated[
    str | None, _option("NAME", "Of the files read, as in lammps-dump. Default: as they show.")
]
ElementsOption = Annotated[
    str | None, _option("X,Y", "Of atom types, or of atoms (Ge32,O64), or a file that has them.")
]
UnitsOption = Annotated[
    str | None, _option("STYLE", "LAMMPS's metal, real..., for a file that names none.")
]


@dataclass(frozen=True)
class Request:
    """What to analyse, and how, as it was typed."""

    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Pieces of one run, or a CPMD folder."),
    ] = None
    campaign: Annotated[str | None, _option("NAME", "Stored rungs, instead of files.")] = None
    rung: Annotated[str | None, _option("KEY", "Only this rung of the campaign.")] = None
    format: FormatOption = None
    units: UnitsOption = None
    cell: Annotated[
        str | None, _option("A[,B,C,...]", "1, 3, 6 or 9 numbers, in Å, or CP2K's cell file.")
    ] = None
    timestep: Annotated[str | None, _option("TIME", "Between frames, as in 2fs.")] = None
    md_step: Annotated[str | None, _option("TIME", "One step, if frames count steps.")] = None
    elements: ElementsOption = None
    input: Annotated[Path | None, _option("FILE", "A CPMD folder's input.")] = None
    frames: Annotated[str | None, _option("START:STOP:STEP", "Counted from 0.")] = None
    unwrapped: Annotated[
        bool,
        typer.Option(
            "--unwrapped", help="Positions were never folded into the cell, or have image flags."
        ),
    ] = False
    equilibration: Annotated[str | None, _option("TIME", "To leave out, or auto.")] = None
    ensemble: Annotated[str | None, _option("NAME", "nve, nvt or npt, for fluctuations.")] = None
    temperature: Annotated[str | None, _option("T", "Default: from the velocities.")] = None
    pressure: Annotated[str | None, _option("P", "For the heat capacity in npt.")] = None
    coordination: Annotated[
        str | None, _option("RULE", "first-minimum, smooth, or a radius as in 2.8A.")
    ] = None
    bond: Annotated[str | None, _option("LENGTH", "Longest P-P bond. Default: 2.8A.")] = None
    r_max: Annotated[str | None, _option("LENGTH", "Reach of g(r). Default: 7A.")] = None
    k_max: Annotated[float | None, _option("X", "Reach of S(k) in 1/Å. Default: 8.")] = None
    broadening: Annotated[str | None, _option("ENERGY", "Of the DoS. Default: 0.1eV.")] = None
    windows: Annotated[int | None, _option("N", "For the DoS. Default: 4.", min=1, max=50)] = None
    levels: Annotated[int, _option("N", "Run DFT on N frames, for gap and DoS.", min=0)] = 0
    engine: EngineOption = None

    def check(self) -> None:
        if bool(self.files) == (self.campaign is not None):
            raise InputError("Give either files or --campaign NAME.")
        if self.rung is not None and self.files:
            raise InputError("--rung: this goes with --campaign, not with files.")
        if self.engine is not None and not self.levels:
            raise InputError("--engine: also say on how many frames, as in --levels 10.")
        if self.timestep is not None and self.md_step is not None:
            raise InputError("--md-step: give this or --timestep, not both.")
        for name in _ONLY_FOR_FILES if self.campaign is not None else ():
            if getattr(self, name):
                raise InputError(f"{_flag(name)}: this is for files. A campaign knows its own.")

    def options(self) -> Options:
        from aimd_flows.campaigns.analysing import analysis_options

        return analysis_options(**self.choices())

    def choices(self) -> dict[str, Any]:
        names = ("coordination", "bond", "r_max", "k_max", "broadening", "windows")
        return {name: getattr(self, name) for name in names}

    def source(self) -> FrameSource:
        from aimd_flows.io.clock import Timing
        from aimd_flows.postprocessing.frame_source import FrameSource
        from aimd_flows.spec.units import TIME

        return FrameSource(
            self.files or [],
            _slice(self.frames or ":"),
            None if self.cell is None else _cell(self.cell),
            Timing(self._quantity("timestep", TIME), self._quantity("md_step", TIME)),
            file_hints(self.format, self.elements, self.units, has_cell=self.cell is not None),
            self.input,
        )

    def run_metadata(self) -> RunMetadata:
        from aimd_flows.postprocessing.file_analysis import AUTO, RunMetadata
        from aimd_flows.spec.units import PRESSURE, TEMPERATURE, TIME

        ensemble = self.ensemble and self.ensemble.lower()
        if ensemble not in (None, "nve", "nvt", "npt"):
            raise InputError(f"--ensemble: give nve, nvt or npt, not {self.ensemble!r}.")
        automatic = (self.equilibration or "").lower() == AUTO
        return RunMetadata(
            self.unwrapped,
            AUTO if automatic else self._quantity("equilibration", TIME, above=-1e-9) or 0.0,
            ensemble,
            self._quantity("temperature", TEMPERATURE),
            self._quantity("pressure", PRESSURE, above=-float("inf")),
        )

    def _quantity(self, name: str, dimension: Dimension, above: float = 0.0) -> float | None:
        from aimd_flows.spec.blocks import quantity

        return quantity(_flag(name), getattr(self, name), dimension, above=above)


def takes_request(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `Request` in place of the command's first parameter."""

    @wraps(command)
    def spread(**given: Any) -> None:
        request = Request(**{field.name: given.pop(field.name) for field in fields(Request)})
        request.check()
        command(request, **given)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (
            *inspect.signature(Request).parameters.values(),
            *list(inspect.signature(command).parameters.values())[1:],
        )
    ]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return spread


def engine_block(text: str | None) -> dict[str, Any] | None:
    from aimd_flows.spec.yaml_text import with_override

    if text is None:
        return None
    block = with_override({}, f"engine={text}")["engine"]
    return block if isinstance(block, dict) else {"name": block}


def _slice(text: str) -> tuple[int, int | None, int]:
    if not (found := re.fullmatch(r"(\d{0,15}):(\d{0,15})(?::(0*[1-9]\d{0,15})?)?", text.strip())):
        raise InputError(f"--frames: write START:STOP or START:STOP:STEP from 0 up, not {text!r}.")
    return int(found[1] or 0), int(found[2]) if found[2] else None, int(found[3] or 1)


def _cell(text: str) -> np.ndarray | Path:
    import numpy as np
    from ase.cell import Cell

    if re.search("[a-df-z]", text, re.IGNORECASE) and os.path.isfile(text):
        return Path(text)
    try:
        numbers = np.array(text.replace(",", " ").split(), dtype=float)
        shaped = {1: numbers.repeat(3), 9: np.resize(numbers, (3, 3))}.get(len(numbers), numbers)
        cell = Cell.new(shaped)
        if np.isfinite(cell).all() and cell.volume > 1e-6 and (shaped.ndim == 2 or min(shaped) > 0):
            return cell.array
    except ValueError, AssertionError:  # ASE asserts that the angles fit together
        pass
    raise InputError(
        f"--cell: {text!r} is not a cell. In Å and degrees, give a cube's side, three lengths, "
        "three lengths and three angles, or three vectors, as in --cell 12.4,12.4,15. Or name "
        "CP2K's file of cells."
    )


def file_hints(
    format: str | None, elements: str | None, units: str | None, has_cell: bool = False
) -> Hints:
    from aimd_flows.io import Hints
    from aimd_flows.io.lammps import FS_PER_TIME_UNIT

    style = None if units is None else units.strip().lower()
    if style is not None and style not in FS_PER_TIME_UNIT:
        raise InputError(f"--units: give one of {', '.join(FS_PER_TIME_UNIT)}, not {units!r}.")
    return Hints(format, None if elements is None else _elements(elements), style, has_cell)


def _elements(text: str) -> list[str]:
    from aimd_flows.io import Hints, Notes, open_file
    from aimd_flows.io.elements import parse_elements

    try:
        return parse_elements(text)
    except ValueError:
        if not os.path.isfile(text):
            raise InputError(
                f"--elements: give chemical symbols, as in Ge,O, or a file, not {text!r}."
            ) from None
    return next(open_file(Path(text), Hints(), Notes()).frames()).build().get_chemical_symbols()
