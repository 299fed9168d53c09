"""The folder that `fit` writes: a potential, its labels, its provenance, and files for LAMMPS."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ase import Atoms

from aimd_flows.errors import InputError
from aimd_flows.mlip.ace.pace import MOST_ELEMENTS, write_pace
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.dispersion import Dispersion
from aimd_flows.mlip.labels import packed
from aimd_flows.mlip.potentials import POTENTIAL, AnyPotential
from aimd_flows.store.home import sync_folder

LABELS, PROVENANCE = "labels.extxyz.gz", "provenance.json"


def require_new(folder: Path) -> None:
    if folder.exists():
        raise InputError(f"-o: {folder} exists. Name a new folder.")
    try:
        TemporaryDirectory(dir=folder.absolute().parent).cleanup()
    except OSError as error:
        raise InputError(f"-o: cannot make {folder} ({error.strerror}). Name another.") from None


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A draft, which becomes the folder whole or not at all."""
    with TemporaryDirectory(prefix=".fitting-", dir=folder.absolute().parent) as scratch:
        (draft := Path(scratch) / "fit").mkdir()
        yield draft
        draft.rename(folder)
    sync_folder(folder.absolute().parent)


def write_potential(folder: Path, potential: AnyPotential, labels: Sequence[Atoms]) -> None:
    (folder / POTENTIAL).write_bytes(potential.packed())
    content = potential.packed_labels if isinstance(potential, ACEPotential) else packed(labels)
    (folder / LABELS).write_bytes(content)


def write_for_lammps(
    folder: Path,
    potential: AnyPotential,
    temperature_K: float | None,
    dispersion: Dispersion | None,
) -> dict[str, Any] | None:
    """The commands, or None if LAMMPS could not hold the potential.

    Args:
        temperature_K: The electrons', for a potential that depends on it.
        dispersion: What its reference had, and its labels leave out.
    """
    if not isinstance(potential, ACEPotential):
        lammps = potential.basis.settings(potential.coefficients)
        for name, text in lammps.files.items():
            (folder / name).write_text(text)
        return {"pair_style": lammps.pair_style, "pair_coeff": lammps.pair_coeff}
    if len(potential.elements) > MOST_ELEMENTS:
        return None
    if potential.reference_K is None:
        temperature_K = potential.electronic_temperature_K
    elif temperature_K is None:
        temperature_K = potential.electronic_temperature_K or round(potential.reference_K)
    words = write_pace(potential, temperature_K, folder)
    if dispersion:
        style, coefficients = dispersion.lammps_words(potential.elements)
        words["with_dispersion"] = {
            "pair_style": f"{words['pair_style']} {style}",
            "pair_coeff": [*words["pair_coeff"], coefficients],
            "neigh_modify": "one 50000 page 1000000",  # its cutoff is over 30 Å
        }
    return words | {"elements": list(potential.elements), "electronic_temperature_K": temperature_K}
