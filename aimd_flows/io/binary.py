"""DCD, XTC, TRR and AMBER's NetCDF, through chemfiles. None of them names its elements."""

import math
import os
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

import chemfiles
import numpy as np
from ase import Atoms, units

from aimd_flows.io import elements
from aimd_flows.io.gromacs_pdb import UNCONSTRAINED
from aimd_flows.io.reading import Frame, Reading
from aimd_flows.io.text import plain_file

_FS_PER = {"picosecond": 1000.0, "femtosecond": 1.0}


def frames(reading: Reading, format: str) -> Iterator[Frame]:
    """`format` is chemfiles's name for it."""
    with plain_file(reading) as path:
        try:
            yield from _frames(reading, path, format)
        except chemfiles.ChemfilesError as error:  # which is not an Exception
            raise ValueError(str(error)) from None


def _frames(reading: Reading, path: Path, format: str) -> Iterator[Frame]:
    times_fs, velocity_fs = None, 1000.0
    if format == "Amber NetCDF":
        times_fs, velocity_fs, restart = _netcdf_header(path)
        format = "Amber Restart" if restart else format
    first, stride = _dcd_steps(path) if format == "DCD" else (0, 0)
    with warnings.catch_warnings(action="ignore"):
        trajectory = chemfiles.Trajectory(str(path), "r", format)
    with trajectory:
        for number in range(count := trajectory.nsteps):
            try:
                with warnings.catch_warnings(action="ignore"):
                    frame = trajectory.read()
            except chemfiles.ChemfilesError:
                if number < count - 1:
                    raise
                return reading.truncated(number)
            properties = {name: frame[name] for name in frame.list_properties()}
            if not properties.get("has_positions", True):
                reading.skipped("frames that hold only velocities or forces.")
                continue
            build = Frame.of(_atoms(reading, frame, velocity_fs)).build
            if format in ("XTC", "TRR"):
                yield Frame(build, frame.step, 1000 * properties["time"])
            elif stride > 0:  # a DCD's time is left aside: each program writes it in another unit
                yield Frame(build, first + number * stride)
            else:
                yield Frame(build, None, None if times_fs is None else times_fs[number])
    if format in ("DCD", "XTC", "TRR") and not _is_whole(path, format):
        reading.truncated(count)


def _atoms(reading: Reading, frame: chemfiles.Frame, velocity_fs: float) -> Atoms:
    positions, cell = np.array(frame.positions), np.array(frame.cell.matrix).T
    atoms = Atoms(elements.unnamed(reading, len(positions)), positions, cell=cell, pbc=cell.any())
    if frame.has_velocities():
        atoms.set_velocities(np.array(frame.velocities) / (velocity_fs * units.fs))
        reading.assumed(UNCONSTRAINED)
    return atoms


def _dcd_steps(path: Path) -> tuple[int, int]:
    """The first step, and the steps between frames."""
    with path.open("rb") as file:
        header = file.read(32)
    order = "<" if header[0] else ">"
    _, first, stride = struct.unpack_from(f"{order}3i", header, header.index(b"CORD") + 4)
    return first, stride


def _dcd_is_whole(path: Path) -> bool:
    """A Fortran record has its length before and after it."""
    with path.open("rb") as file:
        header = file.read(12)
        marker = struct.Struct(
            ("<" if header[0] else ">") + ("I" if b"CORD" in header[:8] else "Q")
        )
        end = file.seek(-marker.size, os.SEEK_END)
        (length,) = marker.unpack(file.read())
        if not 0 < length < end - marker.size:
            return False
        file.seek(end - length - marker.size)
        return marker.unpack(file.read(marker.size)) == (length,)


def _xtc_frame_bytes(words: tuple[int, ...]) -> int:
    """Under ten atoms are not compressed."""
    atoms, compressed = words[1], words[22]
    return 56 + 12 * atoms if atoms < 10 else 92 + 4 * math.ceil(compressed / 4)


def _trr_frame_bytes(words: tuple[int, ...]) -> int:
    """The header has the size of each block, from which the precision follows."""
    box, atoms = words[8], words[16]
    real = box // 9 if box else max(words[13:16]) // (3 * atoms or 1)
    return 76 + 2 * real + sum(words[6:16])


def _is_whole(path: Path, format: str) -> bool:
    """chemfiles passes over a cut frame without a word."""
    if format == "DCD":
        return _dcd_is_whole(path)
    frame_bytes = _xtc_frame_bytes if format == "XTC" else _trr_frame_bytes
    place, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            place += frame_bytes(struct.unpack(">23I", file.read(92).ljust(92, b"\0")))
    return place == size


def _netcdf_header(path: Path) -> tuple[list[float] | None, float, bool]:
    """What chemfiles leaves out: times, the velocities' unit of time, and if it is a restart."""
    from scipy.io import netcdf_file

    def unit_fs(variable: object) -> float:
        return _FS_PER[getattr(variable, "units", b"picosecond").decode().rpartition("/")[2]]

    try:
        with warnings.catch_warnings(action="ignore"), netcdf_file(path) as file:
            time, velocities = file.variables.get("time"), file.variables.get("velocities")
            times_fs = None
            if time is not None:
                size = unit_fs(time) * float(getattr(time, "scale_factor", 1))
                times_fs = (np.array(time.data, dtype=float, ndmin=1) * size).tolist()
            return times_fs, unit_fs(velocities), b"RESTART" in getattr(file, "Conventions", b"")
    except TypeError, ValueError, IndexError:  # SciPy reads neither version 5 nor a cut file
        return None, 1000.0, path.suffix == ".ncrst"
