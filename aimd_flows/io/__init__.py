"""Other programs' files."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from aimd_flows.text_files import plain_copy


class Structure(NamedTuple):
    atoms: Atoms
    notes: list[str]  # what was skipped and assumed


def read_structure(
    path: Path, format: str | None = None, elements: Sequence[str] | None = None
) -> Structure:
    """The file's last frame."""
    import ase.io  # slow to import

    # An absolute path keeps ASE from taking a name for standard input or a database address.
    with plain_copy(path.absolute()) as plain:
        frame = ase.io.read(plain, index=-1, format=format, do_not_split_by_at_sign=True)
    atoms = frame if isinstance(frame, Atoms) else frame[-1]
    if elements:
        atoms.symbols = [elements[number - 1] for number in atoms.arrays["type"]]
    return Structure(atoms, [])
