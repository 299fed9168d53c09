"""A starting structure from a file."""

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
    """Periodic in all three directions, whatever the file says."""
    atoms = load_structure(path).atoms
    atoms.pbc = True
    return atoms


def load_structure(
    path: str | Path, format: str | None = None, elements: Sequence[str] | None = None
) -> io.Structure:
    """The file's last frame, checked, with any masses, velocities, moments, charges and tags.

    Constraints and partly occupied sites are refused, since ignoring them would simulate
    something else.
    """
    path = typed_path(path)
    frame, notes = _last_frame(path, format, elements)
    return io.Structure(checked_copy(frame, f"structure.file: {path}"), notes)


def checked_copy(frame: Atoms, where: str) -> Atoms:
    """With only what a study can use. Errors begin with `where`."""
    if len(frame) > MOST_ATOMS:
        raise InputError(f"{where}: give at most {MOST_ATOMS} atoms, not {len(frame)}.")
    atoms = Atoms(numbers=frame.numbers, positions=frame.positions, cell=frame.cell, pbc=frame.pbc)
    for name in ("masses", "momenta", "initial_magmoms", "initial_charges", "tags"):
        if frame.has(name):
            atoms.set_array(name, frame.get_array(name))
    computed = getattr(frame.calc, "results", {})
    for name in ("magmoms", "charges"):
        if name in computed and not atoms.has(f"initial_{name}"):
            atoms.set_array(f"initial_{name}", computed[name])
    if any(_restrains(constraint) for constraint in frame.constraints):
        raise InputError(
            f"{where} fixes or constrains atoms, but the dynamics moves them all. "
            "Remove the constraints (selective dynamics, move_mask) from it."
        )
    try:
        check_structure(atoms)
    except InputError as error:
        fault = str(error).removeprefix("structure: ")
        raise InputError(f"{where}: {fault}") from None
    return atoms


def _last_frame(path: Path, format: str | None, elements: Sequence[str] | None) -> io.Structure:
    try:
        if path.is_file() and path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"{path}: it holds at most 1 GB. Give a file with just the frame that you want."
            )
        return io.read_structure(path, format, elements)
    except (InputError, OSError) as error:
        names_its_key = str(error).startswith(("structure.format:", "structure.elements:"))
        raise InputError(str(error) if names_its_key else f"structure.file: {error}") from None


def _restrains(constraint: object) -> bool:
    """False for a fixed centre of mass, which the dynamics keeps anyway, and for an empty mask."""
    if isinstance(constraint, FixCom):
        return False
    return len(getattr(constraint, "index", [0])) > 0
