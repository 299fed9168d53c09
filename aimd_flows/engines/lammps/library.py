"""Loading LAMMPS, and finding the files that it ships."""

import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aimd_flows.errors import InputError

_INSTALL = "Run: pip install 'lammps[mpi]'"
# MPICH would open TCP ports and megabytes of shared-memory files to reach other processes, and
# abort this one if it could not. There are no others.
_ONE_PROCESS = {"UCX_TLS": "self", "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS": "1"}
_MPI_FILE_BYTES = 64 * 1024  # what it still writes, with a margin


def installed() -> bool:
    return find_spec("lammps") is not None


def start() -> Any:
    """A silent instance in this process."""
    if not installed():
        raise InputError(f"engine: LAMMPS is not installed. {_INSTALL}")
    if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < _MPI_FILE_BYTES:
        raise InputError("engine: LAMMPS cannot start under this `ulimit -f`. Raise that limit.")
    from lammps import lammps

    # The wheel does not look in the environment, where its `mpi` extra puts this.
    with suppress(OSError):
        ctypes.CDLL(str(Path(sys.prefix) / "lib" / "libmpi.so.12"), ctypes.RTLD_GLOBAL)
    try:
        with _one_process_mpi():
            return lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    except OSError as error:
        raise InputError(f"engine: LAMMPS cannot be loaded ({error}). {_INSTALL}") from None


def shipped_file(name: str) -> Path | None:
    spec = find_spec("lammps")
    folder = Path(spec.origin or "").parent / "share" / "lammps" / "potentials" if spec else None
    return folder / name if folder and "/" not in name and (folder / name).is_file() else None


@contextmanager
def _one_process_mpi() -> Iterator[None]:
    """The variables are put back, since CPMD's own MPI must not inherit them."""
    before = {name: os.environ[name] for name in _ONE_PROCESS if name in os.environ}
    os.environ.update(_ONE_PROCESS)
    try:
        yield
    finally:
        for name in _ONE_PROCESS:
            del os.environ[name]
        os.environ.update(before)
