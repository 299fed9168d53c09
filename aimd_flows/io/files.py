"""One file's frames, whatever its format, with every fault made an InputError."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.io import formats
from aimd_flows.io.cells import CellFile
from aimd_flows.io.elements import parse_elements
from aimd_flows.io.reading import PARTLY_OCCUPIED, Frame, Hints, Notes, Reading


class Piece(NamedTuple):
    """A file or a folder of frames."""

    path: Path
    format: str
    frames: Callable[[], Iterator[Frame]]
    parses_lazily: bool = False  # whether a pass that builds no atoms is cheap


class Structure(NamedTuple):
    atoms: Atoms
    notes: list[str]  # what was skipped and assumed


def open_file(path: Path, hints: Hints, notes: Notes, cells: CellFile | None = None) -> Piece:
    reading, name = Reading(path, hints, notes), formats.named_format(hints)
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    try:
        name = name or formats.format_of(reading)
    except Exception as error:
        raise _input_error(reading, None, 0, error) from None
    return Piece(path, name, partial(_frames, reading, name, cells), formats.parses_lazily(name))


def read_frames(path: Path, hints: Hints, notes: Notes) -> list[Atoms]:
    """Every whole frame, as for a training set, whose frames are no sequence in time."""
    piece = open_file(path, hints, notes)
    frames = [frame.build() for frame in piece.frames()]
    notes.files.append({"path": str(path), "format": piece.format, "frames": len(frames)})
    return frames


def read_structure(
    path: Path, format: str | None = None, elements: Sequence[str] | None = None
) -> Structure:
    """The file's last whole frame."""
    if elements is not None:
        text = elements if isinstance(elements, str) else ",".join(elements)
        try:
            elements = parse_elements(text)
        except ValueError:
            raise InputError(
                f"structure.elements: give chemical symbols, as in [Ge, O], not {text!r}."
            ) from None
    notes = Notes()
    piece = open_file(path, Hints(format, elements, for_structure=True), notes)
    ((count, last),) = deque(enumerate(piece.frames(), 1), maxlen=1)
    atoms = last.build()
    if count > 1:
        notes.add("assumed", f"the last of its {count} frames is the one meant.", path)
    return Structure(atoms, notes.lines())


def _frames(reading: Reading, name: str, cells: CellFile | None) -> Iterator[Frame]:
    count = 0
    try:
        frames = formats.frames_in(reading, name)
        for frame in cells.fitted_to(frames, reading) if cells else frames:
            yield frame._replace(build=partial(_built, reading, name, count, frame))
            count += 1
        if not count:
            raise ValueError("it holds no frames")
    except Exception as error:  # there are many readers, and each fails in its own way
        raise _input_error(reading, name, count, error) from None


def _built(reading: Reading, name: str, number: int, frame: Frame) -> Atoms:
    try:
        atoms = frame.build()
        sites = atoms.info.get("occupancy")  # of a CIF that ASE has converted
        if isinstance(sites, dict) and any(max(x.values()) < 0.999 for x in sites.values()):
            raise InputError(PARTLY_OCCUPIED)
        if not atoms.numbers.all():
            raise InputError("it has atoms of no element. Name or remove them.")
    except Exception as error:
        raise _input_error(reading, name, number, error) from None
    if frame.step is not None:
        atoms.info.setdefault("step", frame.step)
    if frame.time_fs is not None:
        atoms.info["time_fs"] = frame.time_fs
    return atoms


def _input_error(reading: Reading, name: str | None, whole: int, error: Exception) -> InputError:
    path, hints = reading.path, reading.hints
    if isinstance(error, InputError):
        return InputError(f"{path}: {error}")
    reason = " ".join(str(error).split())[:200]
    if type(error) not in (ValueError, EOFError):
        reason = f"{type(error).__name__}: {reason}"
    if whole:
        other = (
            "" if hints.for_structure else f", or `analyze` those before it with --frames :{whole}"
        )
        return InputError(f"{path}: frame {whole + 1} cannot be read ({reason}). Mend it{other}.")
    if name is None and isinstance(error, EOFError | OSError):
        return InputError(f"cannot read {path} ({reason}).")
    if name:
        return InputError(
            f"cannot read {path} as {name} ({reason}). Mend it, or name its format with "
            f"{hints.option('format')}."
        )
    return InputError(
        f"cannot read {path} ({reason}). {hints.option('format')} takes "
        f"{', '.join(sorted(formats.FORMATS))}, or ASE's name for another format."
    )
