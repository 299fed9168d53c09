"""Frames into a file, in the format that its name says."""

import io
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any

from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.io.formats import FORMATS
from aimd_flows.io.text import COMPRESSORS, bare_name

Writer = Callable[[IO[bytes], Iterable[Atoms]], None]


def writer_for(path: Path) -> Writer:
    """A name that says no format gets extended XYZ.

    Other formats are refused, since they would lose the times, the velocities or a changing cell.
    """
    from ase.io.formats import extension2format, ioformats

    name, compressor = bare_name(path), COMPRESSORS.get(path.suffix.lower())
    suffix = Path(name).suffix.lower()
    if suffix == ".traj" and compressor is None:
        return _write_traj
    others = {".dump", ".nc", ".zip", ".h5", *(x for f in FORMATS.values() for x in f.suffixes)}
    says_another = (
        suffix in others
        or suffix[1:] in extension2format.keys() - {"out", "log", "txt", "dat"}
        or any(format.match_name(name) for format in ioformats.values())
    )
    if says_another and suffix not in FORMATS["xyz"].suffixes:
        raise InputError(
            f"-o: {path.name} names a format that is not written. End it in .extxyz, .xyz or "
            ".traj. The first two may be followed by .gz, .bz2 or .xz."
        )
    return partial(_write_extxyz, compressor=compressor)


def _write_extxyz(file: IO[bytes], frames: Iterable[Atoms], compressor: Any) -> None:
    from ase.io.extxyz import write_extxyz

    with io.TextIOWrapper(compressor.open(file, "wb") if compressor else file, "utf-8") as text:
        write_extxyz(text, frames)


def _write_traj(file: IO[bytes], frames: Iterable[Atoms]) -> None:
    from ase.io.trajectory import TrajectoryWriter

    with TrajectoryWriter(file) as writer:
        for frame in frames:
            writer.write(frame, **(frame.calc.results if frame.calc else {}))
