"""How far a potential is from its reference, for each composition, phase and size of cell."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import Atoms
from scipy.stats import sem

from aimd_flows.analysis.phosphorus import MOLECULAR, NETWORK
from aimd_flows.analysis.phosphorus.fraction import p4_fraction
from aimd_flows.analysis.phosphorus.molecular_liquid import PHOSPHORUS
from aimd_flows.mlip.labels import NO_ENERGY, Differences, is_bulk
from aimd_flows.structures import density_g_cm3

_NAMES = (("force", "eV_per_A"), ("pressure", "GPa"), ("energy", "eV_per_atom"))


def by_phase(compared: Iterable[tuple[Atoms, Differences]]) -> list[dict[str, Any]]:
    """Where there are several compositions, each has its own rows, which name it."""
    groups: dict[tuple[str, int, str], list[Differences]] = defaultdict(list)
    for frame, found in compared:
        if not is_bulk(frame):  # its pressure tells only of its box
            found = found._replace(pressure_difference_GPa=np.nan)
        if frame.info.get(NO_ENERGY):
            found = found._replace(energy_difference_eV_per_atom=np.nan)
        composition = frame.get_chemical_formula(empirical=True)
        groups[composition, len(frame), phase_of(frame)].append(found)
    several = len({composition for composition, *_ in groups}) > 1
    return [
        ({"composition": composition} if several else {}) | _row(atoms, phase, found)
        for (composition, atoms, phase), found in sorted(groups.items())
    ]


def phase_of(frame: Atoms) -> str:
    """Phosphorus by its molecules, and anything else by its density in steps of 0.5 g/cm3."""
    if not is_bulk(frame):
        return str(frame.info["reason"])
    if not (frame.numbers == PHOSPHORUS).all():
        low = 0.5 * int(2 * density_g_cm3(frame) + 1e-6)
        return f"{low:.1f} to {low + 0.5:.1f} g/cm3"
    share = p4_fraction(frame)
    return "molecular" if share >= MOLECULAR else "network" if share <= NETWORK else "mixed"


def _row(atoms: int, phase: str, found: list[Differences]) -> dict[str, Any]:
    row: dict[str, Any] = {"atoms": atoms, "phase": phase, "frames": len(found)}
    for (name, unit), values in zip(_NAMES, np.transpose(found), strict=True):
        known = values[~np.isnan(values)]
        spread = float(known.std(ddof=1)) if known.size > 1 else None
        row[f"{name}_difference_{unit}"] = float(known.mean()) if known.size else None
        row[f"{name}_difference_error_{unit}"] = spread and spread / known.size**0.5
        row[f"{name}_scatter_{unit}"] = spread
    squares = np.square([x.force_difference_eV_per_A for x in found])
    row["force_difference_eV_per_A"] = rms = float(np.sqrt(squares.mean()))
    if len(found) > 1 and rms:
        row["force_difference_error_eV_per_A"] = float(sem(squares)) / (2 * rms)
    return row
