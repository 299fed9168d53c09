"""Numbers from CPMD's main output, in its own units. If one is printed twice, the last counts."""

import re
from pathlib import Path

import numpy as np

from aimd_flows.engines.cpmd.columns import fields, number
from aimd_flows.errors import RunError

_NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"
# Wannier centres and localised orbitals are only printed, and WFNS is said of single iterations.
_UNCONVERGED = re.compile(
    r"(?<!WANNIER CODE\| )NO CONVERGENCE(?! IN LOCALIZATION)"
    r"|(?<!WFNS )NOT CONVERGE|\| NOT ALL ROOTS"
)
# A step of Born-Oppenheimer, free-energy, Car-Parrinello and variable-cell dynamics.
_STEP_WIDTHS = (
    (10, 8, 14, 14, 12, 8),
    (11, 8, 14, 14, 14, 9),
    (10, 9, 8, 14, 14, 14, 12, 8),
    (10, 9, 9, 8, 14, 14, 14, 12, 9),
)
_STEP = re.compile(r"\d+(?: (?:-?\d+\.\d+|\*+)){3,6} (?:\S+[-+]\d+|\*+) (?:\d+\.\d+|\*+)")
_FORCE_WIDTH = 11
_RUNTIME_NOTE = re.compile(r"Note: The following floating-point exceptions are signalling:.*\n")


def read_output(path: Path) -> str:
    """Without gfortran's note at exit, which lands wherever the buffered output had got to."""
    return _RUNTIME_NOTE.sub("", path.read_text(errors="replace"))


def _last(pattern: str, text: str, what: str) -> str:
    if found := re.findall(pattern, text):
        return found[-1]
    raise RunError(f"CPMD's output holds no {what}.")


def _numbers(text: str) -> np.ndarray:
    return np.array(re.findall(_NUMBER, text), dtype=float)


def version(text: str) -> str:
    found = re.search(r"VERSION +(\S+)", text)
    return found[1] if found else "unknown"


def converged(text: str) -> bool:
    """CPMD goes on when a step uses up its iterations."""
    most = re.search(r"ITERATIONS FOR SC: +(?!1 )(\d+)", text)  # levels take one, by design
    exhausted = most and re.search(rf"^ +{most[1]} +\d\.\d+E|NFI= *{most[1]} ", text, re.MULTILINE)
    return not (exhausted or is_unconverged(text))


def is_unconverged(text: str) -> bool:
    """Whether CPMD says so."""
    return ("CONVERGE" in text) and _UNCONVERGED.search(text) is not None


def step_line(line: str) -> tuple[int, np.ndarray] | None:
    """The step and its numbers, if this is the line that ends a step of dynamics."""
    words = fields(line, _STEP_WIDTHS)
    if len(words) not in (6, 8, 9) or not _STEP.fullmatch(" ".join(words)):
        return None
    try:
        return int(words[0]), np.array([number(word) for word in words[1:]])
    except ValueError:
        return None


def total_energy_Ha(text: str) -> float:
    return float(_last(rf"TOTAL ENERGY = +({_NUMBER})", text, "total energy"))


def quantum_kinetic_energy_Ha(text: str) -> float:
    return float(_last(rf"\(K\) +KINETIC ENERGY = +({_NUMBER})", text, "kinetic energy"))


def forces_au(text: str) -> np.ndarray:
    """The column is headed GRADIENTS (-FORCES), and yet holds the forces.

    Coordinates run together from 100 bohr, and the atom's number turns to stars from 1000.
    """
    table = _last(r"GRADIENTS \(-FORCES\)\s*\n((?: *[\d*]+ +[A-Za-z].*\n)+)", text, "forces")
    widths = (_FORCE_WIDTH,) * 3
    ends = (line.rstrip()[-sum(widths) :] for line in table.splitlines())
    forces = np.array([[number(field) for field in fields(end, [widths])] for end in ends])
    if not np.isfinite(forces).all():
        raise RunError("CPMD's forces are not numbers. Check the structure for overlapping atoms.")
    return forces


def pressure_tensor_kbar(text: str) -> np.ndarray:
    """What CPMD calls the stress: positive under compression."""
    tensor = _numbers(_last(r"TOTAL STRESS TENSOR.*\n((?:.*\n){3})", text, "stress"))
    if tensor.size != 9:
        raise RunError("CPMD's stress is not a number. Check the structure for overlapping atoms.")
    return tensor.reshape(3, 3)


def levels_eV(text: str) -> np.ndarray:
    """Up to the first that did not converge. Lanczos marks it NC, and Davidson counts the rest."""
    table = _last(r"EIGENVALUES\(EV\) AND OCCUPATION:\s*\n((?: *\d+ +[-\d].*\n)+)", text, "levels")
    levels = converged_levels_eV(table)
    stalled = re.search(r"^ *\d+ +(\d+) .*\n.*NOT ALL ROOTS ARE CONVERGED", text, re.MULTILINE)
    return levels[: int(stalled[1])] if stalled else levels


def converged_levels_eV(table: str) -> np.ndarray:
    """Of rows of numbered levels and their occupations."""
    return np.sort(_numbers(re.split(rf"{_NUMBER}NC", table)[0])[::2])


def highest_last_occupation(text: str) -> float:
    """Free-energy dynamics prints the electrons in its last state if they are not negligible."""
    return max(map(float, re.findall(rf"!! +F\( *\d+, *\d+\) = +({_NUMBER})", text)), default=0.0)


def finished_output(path: Path) -> str | None:
    """The text of an output that a person's run left, if it is there, whole and converged."""
    text = path.read_text(errors="replace") if path.is_file() else ""
    return text if "PROGRAM CPMD ENDED" in text and converged(text) else None
