"""Frames as arrays. They are read once and spooled to disk, so memory does not grow with a run."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom

from aimd_flows.errors import InputError

_BLOCKS = 16
_MOST_FRAMES_FOR_CURVES = 4000
_ATOM_FRAMES_AT_A_TIME = 8000
_BY_FRAME = ("positions", "cells", "velocities", "energies_eV", "virials_GPa")


@dataclass(frozen=True)
class Trajectory:
    """In ASE's units. What the frames lack is None."""

    numbers: np.ndarray  # [atoms]
    masses: np.ndarray  # [atoms]
    positions: np.ndarray  # [frames, atoms, 3]
    cells: np.ndarray | None = None  # [frames, 3, 3]
    velocities: np.ndarray | None = None  # [frames, atoms, 3]
    interval_fs: float | None = None  # between frames
    start_fs: float = 0.0
    energies_eV: np.ndarray | None = None  # [frames], potential
    virials_GPa: np.ndarray | None = None  # [frames], the pressure without its kinetic part
    unwrapped: bool = False  # known never to have been folded into the cell
    uneven_from: int | None = None  # the first frame whose time is out of step
    constraints: int = 0  # degrees of freedom that they remove

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def atoms(self) -> int:
        return len(self.numbers)

    @property
    def volumes(self) -> np.ndarray:
        """Ones if there is no cell."""
        return np.ones(len(self)) if self.cells is None else np.abs(np.linalg.det(self.cells))

    @property
    def clock(self) -> dict[str, np.ndarray]:
        """The first column of a curve against time."""
        if self.interval_fs is None:
            return {"frame": np.arange(len(self))}
        return {"time_ps": (self.start_fs + self.interval_fs * np.arange(len(self))) / 1000}

    @property
    def stride_for_curves(self) -> int:
        """For g(r) and S(k), the costliest results, to which close frames add little."""
        return -(-len(self) // _MOST_FRAMES_FOR_CURVES)

    def __getitem__(self, frames: slice) -> Trajectory:
        first, _, stride = frames.indices(len(self))
        parts: dict[str, Any] = {
            name: values[frames]
            for name in _BY_FRAME
            if (values := getattr(self, name)) is not None
        }
        if self.interval_fs is not None:
            parts["start_fs"] = self.start_fs + first * self.interval_fs
            parts["interval_fs"] = stride * self.interval_fs
        return replace(self, **parts)

    def thinned(self, most: int) -> Trajectory:
        return self[:: -(-len(self) // most)]

    def batches(self) -> Iterator[tuple[int, Trajectory]]:
        """Stretches that fit in a cache, each with the number of the time block that holds it."""
        edges = np.linspace(0, len(self), min(_BLOCKS, len(self)) + 1).round().astype(int)
        length = max(1, _ATOM_FRAMES_AT_A_TIME // self.atoms)
        for block, (begin, end) in enumerate(zip(edges, edges[1:], strict=False)):
            for first in range(begin, end, length):
                yield block, self[first : min(first + length, end)]


def load_trajectory(frames: Iterable[Atoms], unwrapped: bool = False) -> Trajectory:
    """Times come from `time_fs` in each frame's `info`, if they are evenly spaced."""
    first, cells, scalars, moving = None, array("d"), array("d"), True
    with TemporaryFile() as positions, TemporaryFile() as velocities:
        for count, frame in enumerate(frames, 1):
            first = frame if first is None else first
            _check(frame, first, count)
            positions.write(frame.positions.tobytes())
            if moving := moving and frame.has("momenta"):
                velocities.write(frame.get_velocities().tobytes())
            cells.extend(frame.cell.array.ravel())
            scalars.extend(_scalars(frame))
        if first is None:
            raise InputError("There are no frames to analyse.")
        times, energies, virials = np.reshape(scalars, (-1, 3)).T
        interval_fs, uneven_from = _spacing(times)
        shape = (len(times), len(first), 3)
        speeds = _mapped(velocities, shape) if moving else None
        return Trajectory(
            numbers=first.numbers,
            masses=first.get_masses(),
            positions=_mapped(positions, shape),
            cells=_whole_cells(np.reshape(cells, (-1, 3, 3))),
            velocities=speeds if speeds is not None and speeds[-1].any() else None,
            interval_fs=interval_fs,
            uneven_from=uneven_from,
            constraints=_constraints(first),
            start_fs=float(np.nan_to_num(times[0])),
            energies_eV=_measured(energies),
            virials_GPa=virials if np.isfinite(virials).all() else None,
            unwrapped=unwrapped,
        )


def _check(frame: Atoms, first: Atoms, count: int) -> None:
    if len(frame) < 2:
        raise InputError(f"Frame {count} has {len(frame)} atom(s), and an analysis needs two.")
    if not np.array_equal(frame.numbers, first.numbers):
        raise InputError(
            f"Frame {count} ({frame.get_chemical_formula()}) has other atoms than the first "
            f"({first.get_chemical_formula()}), or another order. Analyse them apart."
        )
    numbers = (frame.positions, frame.cell.array, frame.arrays.get("momenta", 0.0))
    if not all(np.isfinite(part).all() for part in numbers):
        raise InputError(
            f"Frame {count} holds numbers that are not finite. Cut the file before it."
        )


def _scalars(frame: Atoms) -> list[float]:
    results = getattr(frame.calc, "results", {})
    stress = np.asarray(results.get("stress", np.full(6, np.nan)))
    diagonal = stress.diagonal() if stress.ndim == 2 else stress[:3]
    time_fs = frame.info.get("time_fs")
    return [
        float(time_fs) if isinstance(time_fs, int | float | np.number) else np.nan,
        results.get("energy", results.get("free_energy", np.nan)),
        -diagonal.mean() / units.GPa,
    ]


def _measured(energies: np.ndarray) -> np.ndarray | None:
    """Zeros throughout are what a converter writes for a file that had no energies."""
    return energies if np.isfinite(energies).all() and energies.any() else None


def _mapped(file: IO[bytes], shape: tuple[int, int, int]) -> np.ndarray:
    file.flush()
    return np.asarray(np.memmap(file, float, "r", shape=shape))


def _whole_cells(cells: np.ndarray) -> np.ndarray | None:
    whole = np.abs(np.linalg.det(cells)) > 1e-6
    if whole.any() and not whole.all():
        raise InputError(f"Frame {np.argmin(whole) + 1} has no cell, and others do. Give --cell.")
    return cells if whole.any() else None


def _spacing(times_fs: np.ndarray) -> tuple[float | None, int | None]:
    """The interval if it is even, or else the frame at which it changes."""
    steps = np.diff(times_fs)
    if not (steps.size and steps[0] > 0):
        return None, None
    if (even := np.isclose(steps, steps[0], rtol=1e-3, atol=0)).all():
        return float(f"{steps.mean():.10g}"), None
    return None, int(even.argmin()) + 1


def _constraints(frame: Atoms) -> int:
    """A fixed centre of mass does not count: it is taken out in any case."""
    held = [rule for rule in frame.constraints if not isinstance(rule, FixCom)]
    return sum(rule.get_removed_dof(frame) for rule in held)
