"""Loading LAMMPS, and turning its errors into ours."""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aimd_flows.errors import InputError, RunError

_INSTALL = "Run: pip install 'lammps[mpi]'"


def installed() -> bool:
    return find_spec("lammps") is not None


def start() -> Any:
    """A silent instance in this process."""
    if not installed():
        raise InputError(f"engine: LAMMPS is not installed. {_INSTALL}")
    from lammps import lammps

    # The wheel does not look in the environment, where its `mpi` extra puts this.
    with suppress(OSError):
        ctypes.CDLL(str(Path(sys.prefix) / "lib" / "libmpi.so.12"), ctypes.RTLD_GLOBAL)
    try:
        return lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    except OSError as error:
        raise InputError(f"engine: LAMMPS cannot be loaded ({error}). {_INSTALL}") from None


def shipped_file(name: str) -> Path | None:
    spec = find_spec("lammps")
    folder = Path(spec.origin or "").parent / "share" / "lammps" / "potentials" if spec else None
    return folder / name if folder and "/" not in name and (folder / name).is_file() else None


@contextmanager
def quoting_errors() -> Iterator[None]:
    """Its Python module raises a bare Exception."""
    try:
        yield
    except Exception as error:
        if not re.match(r"'?ERROR", text := str(error)):
            raise
        text = re.sub(r"^'?ERROR[^:]*: *| *\([^()]*\.(cpp|h):\d+\)", "", text.split("\n")[0])
        raise RunError(f"LAMMPS: {text}") from None
