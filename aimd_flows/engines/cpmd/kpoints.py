"""The k-points in CPMD's inputs, and the levels that it prints for them."""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.engines.cpmd import keywords, outputs
from aimd_flows.engines.cpmd.sections import Section, leading_numbers
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.kpoints import KPoints, kpoints_of

_PRINTED_WEIGHT = 1e-6  # its last digit
_POINT = re.compile(r"^ K POINT:.*(\d\.\d{6}) *\n((?: *\d+ +[-\d].*\n)+)", re.MULTILINE)


class Bands(NamedTuple):
    """A row for each k-point, lowest level first, and weights that sum to one."""

    levels_eV: list[np.ndarray]
    weights: np.ndarray
    last_occupation: float  # the most electrons in any point's highest state


def points_of(settings: Settings, atoms: Atoms) -> KPoints | None:
    """Those of `kpts`. None for Γ alone, where CPMD's orbitals are real."""
    if settings.kpts is None:
        return None
    found = kpoints_of(settings.kpts, atoms)
    return found if found.points.any() else None


def require_listed(text: str, kpoints: KPoints) -> None:
    """A template that left them out would run at other points than the model says."""
    entries = Section(text, "SYSTEM", keywords.SYSTEM).all("kpoints")
    wanted = [len(kpoints.weights), *np.column_stack(kpoints).flat]
    if len(entries) == 1 and entries[0].has("SCALED", "SCALE"):
        lines = entries[0].following[: len(kpoints.weights) + 1]
        given = [number for line in lines for number in leading_numbers(line)]
        if len(given) == len(wanted) and np.allclose(given, wanted, rtol=0, atol=1e-8):
            return
    raise InputError(
        "engine.kpts: engine.template leaves these k-points out, or has its own. Extend "
        "cpmd/input.inp.j2 and keep its block `system`, or remove one of the two keys."
    )


def bands_in(output: str, kpoints: KPoints | None) -> Bands | None:
    """The last table of levels, if it goes by k-point. `kpoints` is None if the user wrote them."""
    _, found, table = output.rpartition("EIGENVALUES(EV) AND OCCUPATION:")
    if not found or not (points := _POINT.findall(table)):
        return None
    weights = np.array([float(weight) for weight, _ in points])
    if kpoints is not None:
        if len(weights) != len(kpoints.weights):
            raise RunError("CPMD printed levels at other k-points than those of engine.kpts.")
        weights = kpoints.weights
    else:
        points, weights = [x for x in points if float(x[0]) > 0], _unrounded(weights[weights > 0])
    return Bands(
        [outputs.converged_levels_eV(rows) for _, rows in points],
        weights / weights.sum(),
        max(float(rows.split()[-1]) for _, rows in points),
    )


def _unrounded(weights: np.ndarray) -> np.ndarray:
    """A mesh's are whole multiples of the least, and filling its levels needs them exact."""
    multiples = np.rint(weights / weights.min())
    exact = multiples / multiples.sum()
    return exact if np.abs(exact - weights).max() <= _PRINTED_WEIGHT else weights
