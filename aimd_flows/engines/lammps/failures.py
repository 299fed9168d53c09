"""LAMMPS's errors as ours, each with a plain reason and a fix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from aimd_flows.errors import RunError, TransientError

_SHORTER_STEP = (
    "Shorten the timestep with `aimd-flows retry NAME --set dynamics.timestep=…`, and check that "
    "no atoms overlap and that the potential is meant for this temperature and pressure."
)
# By a pattern in LAMMPS's message.
_INSTABILITIES = {
    r"Lost atoms|Out of range atoms|atoms? missing": "atoms moved too far in one step",
    r"Non-numeric|simulation unstable": "the forces or the pressure became infinite",
    r"tilted box too far": "the cell sheared too far in one step",
    r"neighbor bins|Box bounds are invalid|bin size": "the cell collapsed or grew without limit",
    r"Neighbor list overflow|[Tt]oo many neighbors": "too many atoms came within the cutoff",
}
_MISTAKES = {
    r"Unrecognized \w+ style": (
        "This LAMMPS has no such style. Check its spelling, and that LAMMPS has its package."
    ),
    r"[Cc]annot open": (
        "A potential file was not found. List any file of your own under engine.files."
    ),
    r"No matching element|missing an entry|not found in|Invalid atom type": (
        "The potential file lacks an element that engine.pair_coeff asks for. Choose a file that "
        "is for these atoms."
    ),
    r"All pair coeffs are not set": (
        "Some pair of elements has no potential. Give engine.pair_coeff a line for each pair."
    ),
    r"requires atom attribute q|no charge": "This style needs charges. Give engine.charges.",
    r"[Kk][Ss]pace style": (
        "engine.pair_style and engine.kspace_style do not go together. Give a `/long` style with "
        "engine.charges, or neither."
    ),
    r"requires \w+ units|units? .* (but|requires)": "Choose a potential in `metal` units.",
    r"Failed to (re)?allocate": "LAMMPS ran out of memory. Use fewer atoms or fewer workers.",
}
_SCRATCH_FILE = r"I/O error while writing|Cannot open restart file"


class BlowUp(RunError):
    """The dynamics became unstable, as opposed to LAMMPS refusing its input."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The dynamics blew up: {reason}. {_SHORTER_STEP}")
        self.reason = reason


@contextmanager
def explained() -> Iterator[None]:
    """LAMMPS's Python module raises a bare Exception."""
    try:
        yield
    except Exception as error:
        if not re.match(r"'?ERROR", text := str(error)):
            raise
        said = re.sub(r"^'?ERROR[^:]*: *| *\([^()]*\.(cpp|h):\d+\)", "", text.split("\n")[0])
        raise _ours(said.strip().rstrip(".")) from None


def scratch_trouble(reason: str) -> TransientError:
    return TransientError(
        f"LAMMPS's temporary files cannot be written ({reason}). Free some space, raise "
        "`ulimit -f`, or set TMPDIR to another folder."
    )


def _ours(said: str) -> RunError:
    if re.search(_SCRATCH_FILE, said):
        return scratch_trouble(said)
    for pattern, reason in _INSTABILITIES.items():
        if re.search(pattern, said):
            return BlowUp(f"{reason} (LAMMPS: {said})")
    for pattern, advice in _MISTAKES.items():
        if re.search(pattern, said):
            return RunError(f"{advice} (LAMMPS: {said})")
    return RunError(
        "LAMMPS stopped. Check engine.pair_style and engine.pair_coeff against its manual. "
        f"(LAMMPS: {said})"
    )
