"""Frames from people's files: anything that ASE reads, a CPMD folder, or a rung's folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.cpmd.md_files import stamped
from aimd_flows.errors import InputError
from aimd_flows.store.home import CHECKPOINT
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.structures.files import require_plausible_count
from aimd_flows.text_files import plain_copy


@dataclass(frozen=True)
class FrameSource:
    """Several paths are the pieces of one run, in order."""

    paths: list[Path]
    chosen: tuple[int, int | None, int] = (0, None, 1)  # start, stop and step, over all frames
    cell: np.ndarray | None = None
    timestep_fs: float | None = None  # between the files' frames
    elements: list[str] | None = None  # of LAMMPS's atom types
    md_input: Path | None = None

    @property
    def unwrapped(self) -> bool:
        """CPMD and our own engines never fold positions. A new run may begin from folded ones."""
        return len(self.paths) == 1 and self.paths[0].is_dir()

    def frames(self) -> Iterator[Atoms]:
        for path in self.paths:
            if not path.exists():
                raise InputError(f"{path}: there is no such file or folder.")
        return islice(self._completed(), *self.chosen)

    def _completed(self) -> Iterator[Atoms]:
        first_fs = None
        for number, frame in enumerate(self._joined()):
            if self.cell is not None:
                frame.cell, frame.pbc = self.cell, True
            if self.timestep_fs is not None:
                first_fs = _time_fs(frame) if number == 0 else first_fs
                own_fs = (_time_fs(frame) or 0.0) - (first_fs or 0.0)
                if number == 1 and own_fs > 0 and abs(own_fs / self.timestep_fs - 1) > 0.01:
                    raise InputError(
                        f"--timestep: the frames say that they are {own_fs:g} fs apart. Omit it."
                    )
                frame.info["time_fs"] = number * self.timestep_fs
            yield frame

    def _joined(self) -> Iterator[Atoms]:
        """A piece's clock may start anew, and its first frame may repeat the one before it."""
        last, times = None, [0.0, 0.0]
        for path, following in zip(self.paths, [*self.paths[1:], None], strict=True):
            shift = None
            for frame in self._until_overlap(path, following):
                time_fs = _time_fs(frame)
                if shift is None:
                    repeat = last is not None and np.array_equal(frame.positions, last.positions)
                    shift = 0.0
                    if time_fs is not None and last is not None and time_fs <= times[1]:
                        shift = (times[1] if repeat else 2 * times[1] - times[0]) - time_fs
                    if repeat:
                        continue
                if time_fs is not None:
                    frame.info["time_fs"] = time_fs + shift
                    times = [times[1], time_fs + shift]
                last = frame
                yield frame

    def _until_overlap(self, path: Path, following: Path | None) -> Iterator[Atoms]:
        """A run that went back to a checkpoint repeats some times, and the later piece counts."""
        if following is None:
            return self._read(path)
        opening = [_time_fs(frame) for frame in islice(self._read(path), 2)]
        resumed = [_time_fs(frame) for frame in islice(self._read(following), 1)]
        begun, end = (opening or [None])[-1], (resumed or [None])[0]
        if begun is None or end is None or end <= begun:
            return self._read(path)
        return takewhile(lambda frame: (_time_fs(frame) or 0.0) < end, self._read(path))

    def _read(self, path: Path) -> Iterator[Atoms]:
        if (path / CHECKPOINT).is_file():
            return RungFolder(path).frames()
        if (path / "campaign.json").is_file():
            raise InputError(f"{path} holds a whole campaign. `import` it, then use --campaign.")
        if path.is_dir():
            run = read_own_run(path, find_md_input(path, self.md_input)[1])
            return (stamped(frame, step, run.timestep_fs) for step, frame in run.files.frames())
        if path.name in ("TRAJECTORY", "FTRAJECTORY"):
            raise InputError(f"{path} names no species or cell. Give its folder instead.")
        return (self._named(frame, path) for frame in _read_with_ase(path))

    def _named(self, frame: Atoms, path: Path) -> Atoms:
        """ASE takes a LAMMPS dump's types 1, 2… for hydrogen, helium…"""
        types = frame.arrays.get("type")
        if types is None or not np.array_equal(types, frame.numbers):
            if self.elements:
                raise InputError(f"--elements: {path} names its own elements. Leave this out.")
            return frame
        if len(self.elements or ()) < types.max():
            raise InputError(
                f"{path} has {types.max()} atom type(s) and no elements. Name them in order, as "
                "in --elements Ge,O."
            )
        velocities = frame.get_velocities() if frame.has("momenta") else None
        frame.symbols = np.array(self.elements)[types - 1].tolist()
        if velocities is not None:
            frame.set_velocities(velocities)
        return frame


def _time_fs(frame: Atoms) -> float | None:
    time_fs = frame.info.get("time_fs")
    return float(time_fs) if isinstance(time_fs, int | float | np.number) else None


def _read_with_ase(path: Path) -> Iterator[Atoms]:
    import ase.io  # slow to import

    count = 0
    try:
        # An absolute path keeps ASE from taking a name for standard input or a database address.
        with plain_copy(path.absolute()) as plain:
            require_plausible_count(plain)
            for frame in ase.io.iread(plain, ":", do_not_split_by_at_sign=True):
                count += 1
                yield frame
    except Exception as error:  # ASE has many readers, and each fails in its own way
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        if count:
            raise InputError(
                f"{path}: frame {count + 1} cannot be read ({reason}). If the file was cut short, "
                f"remove that frame, or `analyze` those before it with --frames :{count}."
            ) from None
        raise InputError(
            f"{path} cannot be read ({reason}). Give a file that ASE reads, named for "
            "its format, such as .extxyz, .traj or XDATCAR."
        ) from None
    if not count:
        raise InputError(f"{path} holds no frames.")
