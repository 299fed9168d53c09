"""A starting structure from any file that ASE reads."""

from collections.abc import Sequence
from pathlib import Path

from ase import Atoms
from ase.constraints import FixCom

from aimd_flows import io
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import MOST_ATOMS
from aimd_flows.structures.checks import check_structure
from aimd_flows.text_files import typed_path

_MOST_BYTES = 10**9


def read_structure(path: str | Path) -> Atoms:
    return load_structure(path).atoms


def load_structure(
    path: str | Path, format: str | None = None, elements: Sequence[str] | None = None
) -> io.Structure:
    """The file's last frame, checked, with any masses, velocities, moments, charges and tags.

    The cell is made periodic in all three directions, whatever the file says. Constraints and
    partly occupied sites are refused, since ignoring them would simulate something else.
    """
    path = typed_path(path)
    frame, notes = _last_frame(path, format, elements)
    if len(frame) > MOST_ATOMS:
        raise InputError(f"structure.file: give at most {MOST_ATOMS} atoms, not {len(frame)}.")
    atoms = Atoms(numbers=frame.numbers, positions=frame.positions, cell=frame.cell, pbc=True)
    for name in ("masses", "momenta", "initial_magmoms", "initial_charges", "tags"):
        if frame.has(name):
            atoms.set_array(name, frame.get_array(name))
    if any(_restrains(constraint) for constraint in frame.constraints):
        raise InputError(
            f"structure.file: {path} fixes or constrains atoms, but the dynamics moves them all. "
            "Remove the constraints (selective dynamics, move_mask) from the file."
        )
    sites = frame.info.get("occupancy")
    if isinstance(sites, dict) and any(max(site.values()) < 0.999 for site in sites.values()):
        raise InputError(
            f"structure.file: {path} has partly occupied sites. Give each site one whole atom."
        )
    try:
        check_structure(atoms)
    except InputError as error:
        fault = str(error).removeprefix("structure: ")
        raise InputError(f"structure.file: {path}: {fault}") from None
    return io.Structure(atoms, notes)


def _last_frame(path: Path, format: str | None, elements: Sequence[str] | None) -> io.Structure:
    try:
        if not path.exists():
            raise FileNotFoundError("there is no such file")
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(
                "it holds at most 1 GB. Give a file with just the frame that you want."
            )
        require_plausible_count(path)
        return io.read_structure(path, format, elements)
    except InputError as error:
        raise InputError(f"structure.file: {path}: {error}") from None
    except Exception as error:  # ASE has many readers, and each fails in its own way
        reason = " ".join(str(error).split())[:200] or "no structure found in it"
        raise InputError(
            f"structure.file: cannot read {path} ({type(error).__name__}: {reason}). Give the "
            "path of a file that ASE reads, named for its format, such as .xyz, .cif or POSCAR."
        ) from error


def require_plausible_count(path: Path) -> None:
    """ASE would look for as many lines as an XYZ file counts, however long that took."""
    if path.is_file() and path.suffix.lower() in (".xyz", ".extxyz"):
        with path.open("rb") as file:
            first = file.readline(100).strip()
        if first.isdigit() and int(first) > path.stat().st_size:
            raise InputError(f"its first line counts {int(first)} atoms, which it does not hold.")


def _restrains(constraint: object) -> bool:
    """False for a fixed centre of mass, which the dynamics keeps anyway, and for an empty mask."""
    if isinstance(constraint, FixCom):
        return False
    return len(getattr(constraint, "index", [0])) > 0
