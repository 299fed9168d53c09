"""Numbers from CPMD's main output, in its own units. If one is printed twice, the last counts."""

import re
from pathlib import Path

import numpy as np

from aimd_flows.errors import RunError

_NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"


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
    """When a step uses up its iterations, Born-Oppenheimer dynamics goes on without a word."""
    most = re.search(r"ITERATIONS FOR SC: +(?!1 )(\d+)", text)  # levels take one, by design
    exhausted = most and re.search(rf"^ +{most[1]} +\d\.\d+E|NFI= *{most[1]} ", text, re.MULTILINE)
    return not (exhausted or re.search(r"NO CONVERGENCE|NOT CONVERGED|\| NOT ALL ROOTS", text))


def total_energy_Ha(text: str) -> float:
    return float(_last(rf"TOTAL ENERGY = +({_NUMBER})", text, "total energy"))


def quantum_kinetic_energy_Ha(text: str) -> float:
    return float(_last(rf"\(K\) +KINETIC ENERGY = +({_NUMBER})", text, "kinetic energy"))


def forces_au(text: str) -> np.ndarray:
    """The column is headed GRADIENTS (-FORCES), and yet holds the forces."""
    table = _last(r"GRADIENTS \(-FORCES\)\s*\n((?: *\d+ +[A-Za-z]+ .*\n)+)", text, "forces")
    return _numbers(table).reshape(-1, 6)[:, 3:]


def pressure_tensor_kbar(text: str) -> np.ndarray:
    """What CPMD calls the stress: positive under compression."""
    return _numbers(_last(r"TOTAL STRESS TENSOR.*\n((?:.*\n){3})", text, "stress")).reshape(3, 3)


def levels_eV(text: str) -> np.ndarray:
    """Up to the first that did not converge. Lanczos marks it NC, and Davidson counts the rest."""
    table = _last(r"EIGENVALUES\(EV\) AND OCCUPATION:\s*\n((?: *\d+ +[-\d].*\n)+)", text, "levels")
    levels = np.sort(_numbers(re.split(rf"{_NUMBER}NC", table)[0])[::2])
    stalled = re.search(r"^ *\d+ +(\d+) .*\n.*NOT ALL ROOTS ARE CONVERGED", text, re.MULTILINE)
    return levels[: int(stalled[1])] if stalled else levels


def highest_last_occupation(text: str) -> float:
    """Free-energy dynamics prints the electrons in its last state if they are not negligible."""
    return max(map(float, re.findall(rf"!! +F\( *\d+, *\d+\) = +({_NUMBER})", text)), default=0.0)


def finished_output(path: Path) -> str | None:
    """The text of an output that a person's run left, if it is there, whole and converged."""
    text = path.read_text(errors="replace") if path.is_file() else ""
    return text if "PROGRAM CPMD ENDED" in text and converged(text) else None
