"""What a study keeps beside its jobs' folders: its starting atoms and its results."""

import hashlib
from functools import lru_cache
from pathlib import Path

import numpy as np
from ase import Atoms

from aimd_flows.errors import RunError
from aimd_flows.spec.campaign import StructureSpec
from aimd_flows.store.documents import Document
from aimd_flows.store.home import read_json, write_json
from aimd_flows.store.job_folder import decode, encode
from aimd_flows.structures.start import placed_atoms

_RESULTS = "results.json"


def starting_atoms(structure: StructureSpec, seed: int, folder: Path | None, keep: bool) -> Atoms:
    """Those in `folder`, or else new ones, which `keep` saves there.

    They are in the keys of jobs, and another processor or version of ASE would build other ones.
    """
    text = structure.model_dump_json()
    if folder is None:
        return decode(_built(text, seed))
    digest = hashlib.sha256(f"{seed} {text}".encode()).hexdigest()
    path = folder / f"start-{digest[:12]}.json"
    if path.exists():
        return decode(read_json(path)["atoms"])
    encoded = _built(text, seed)
    if keep:
        folder.mkdir(exist_ok=True)
        write_json(path, {"atoms": encoded})
    return decode(encoded)


@lru_cache(maxsize=8)
def _built(structure_json: str, seed: int) -> str:
    structure = StructureSpec.model_validate_json(structure_json)
    return encode(placed_atoms(structure, structure.density_g_cm3, np.random.default_rng(seed)))


def keep_results(folder: Path, results: Document | None) -> None:
    """For whoever lacks the study's package. None says that it has no results now."""
    if results is None:
        (folder / _RESULTS).unlink(missing_ok=True)
    elif results != kept_results(folder):
        write_json(folder / _RESULTS, {"study": results})


def kept_results(folder: Path) -> Document | None:
    try:
        return read_json(folder / _RESULTS).get("study")
    except FileNotFoundError, RunError:  # the jobs' folders can give it again
        return None
