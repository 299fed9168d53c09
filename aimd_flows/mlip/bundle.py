"""The folder that `fit` writes: a potential, its labels, its provenance, and files for LAMMPS."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ase import Atoms
from ase.io.extxyz import write_extxyz

from aimd_flows.errors import InputError
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.potentials import POTENTIAL
from aimd_flows.store.home import sync_folder, write_json

LABELS, PROVENANCE = "labels.extxyz.gz", "provenance.json"


def require_new(folder: Path) -> None:
    if folder.exists():
        raise InputError(f"-o: {folder} exists. Name a new folder.")
    try:
        TemporaryDirectory(dir=folder.absolute().parent).cleanup()
    except OSError as error:
        raise InputError(f"-o: cannot make {folder} ({error.strerror}). Name another.") from None


def write_bundle(
    folder: Path, potential: Potential, labels: Sequence[Atoms], provenance: dict[str, Any]
) -> None:
    """Whole or not at all."""
    with TemporaryDirectory(prefix=".fitting-", dir=folder.absolute().parent) as scratch:
        (draft := Path(scratch) / "fit").mkdir()
        (draft / POTENTIAL).write_bytes(potential.packed())
        with gzip.open(draft / LABELS, "wt", encoding="utf-8") as file:
            write_extxyz(file, list(labels))
        lammps = potential.basis.settings(potential.coefficients)
        for name, text in lammps.files.items():
            (draft / name).write_text(text)
        words = {"pair_style": lammps.pair_style, "pair_coeff": lammps.pair_coeff}
        write_json(draft / PROVENANCE, provenance | {"lammps": words})
        draft.rename(folder)
    sync_folder(folder.absolute().parent)
