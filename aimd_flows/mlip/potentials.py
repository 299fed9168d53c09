"""Finding and reading a fitted potential of either model."""

import io
import json
from functools import lru_cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from aimd_flows.errors import InputError
from aimd_flows.mlip.ace.potential import FORMAT, ACEPotential
from aimd_flows.mlip.pod.potential import Potential as PODPotential
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.store.home import readable
from aimd_flows.text_files import typed_path

POTENTIAL = "potential.npz"
_MOST_BYTES = 100_000_000  # every worker holds it in memory
#: Both have `elements`, `teacher`, `electronic_temperature_K` and `packed()`.
AnyPotential = ACEPotential | PODPotential


def ready_potentials() -> dict[str, Path]:
    found = sorted(shipped_folder("potentials").glob(f"*/{POTENTIAL}"))
    return {path.parent.name: path for path in found}


def locate_potential(name: str, beside: Path) -> Path | None:
    """The file itself, given as such, as the folder that `fit` wrote, or as a ready one's name."""
    path = beside / typed_path(name)
    places = path, path / POTENTIAL, ready_potentials().get(name, path)
    return next(filter(Path.is_file, places), None)


def potential_content(name: str, beside: Path, field: str) -> bytes:
    if not (path := locate_potential(name, beside)):
        hint = suggestion(name, ready_potentials())
        raise InputError(f"{field}: {name} is not from `fit`, nor a ready one. {hint}")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{field}: {path} is over 100 MB, and so not from `aimd-flows fit`.")
    return path.read_bytes()


@lru_cache(maxsize=4)
def unpack_potential(content: bytes, source: str) -> AnyPotential:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as saved:
            header = readable(json.loads(str(saved["header"])), source, FORMAT)
            if header["schema"] == FORMAT:
                return ACEPotential.from_arrays(header, saved)
    except InputError:
        raise
    except ValueError, KeyError, TypeError, AttributeError, EOFError, OSError, BadZipFile:
        raise InputError(f"{source} is no potential from `aimd-flows fit`.") from None
    return PODPotential.unpacked(content, source)
