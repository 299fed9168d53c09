"""A label is a frame with its reference energy, forces and perhaps stress. `info` has the rest."""

import gzip
import io
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import read_extxyz, write_extxyz

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.fermi import entropy, fermi_dirac, weighted_fermi_level

# Why a frame was labelled. Only checks and typical frames are chosen blindly.
FIRST, UNCERTAIN, UNTRUSTED, BREAK, CHECK = "first", "uncertain", "untrusted", "break", "check"
TYPICAL, ATOM, DIMER = "typical", "atom", "dimer"
NO_ENERGY = "other_zero"  # in `info`: its energy has another zero than the rest, and is not fitted
OTHER_KPOINTS = "other_kpoints"  # in `info`: a check that did not have the labels' k-points
# Keys of `info`, for electrons at the ions' temperature: that temperature, their TS, and how much
# the free energy rises if they alone are cooled to COOLED of it, or to zero.
KELVIN, ENTROPY_TERM = "electronic_temperature_K", "entropy_term_eV"
COOLING, FREEZING = "cooling_eV", "ground_state_eV"
COOLED = 0.4


class Differences(NamedTuple):
    """The potential's less the reference's."""

    force_difference_eV_per_A: float  # the RMS of a component
    pressure_difference_GPa: float
    energy_difference_eV_per_atom: float


def free_energy(label: Atoms) -> float:
    results = label.calc.results
    return results["free_energy"] if "free_energy" in results else results["energy"]


def differences(predicted: Atoms, label: Atoms) -> Differences:
    stress = predicted.get_stress() - label.calc.results.get("stress", np.nan)
    return Differences(
        float(np.sqrt(np.mean((predicted.get_forces() - label.get_forces()) ** 2))),
        float(-stress[:3].mean() / units.GPa),
        float(free_energy(predicted) - free_energy(label)) / len(label),
    )


def is_bulk(label: Atoms) -> bool:
    return label.info.get("reason") not in (ATOM, DIMER)


def electronic_terms(levels: Eigenvalues, temperature_K: float) -> dict[str, float]:
    """Keys for a label's `info`. To first order the eigenvalues stay as the electrons cool."""
    weights = levels.level_weights

    def free_and_entropy_term(kelvin: float) -> tuple[float, float]:
        kT = units.kB * kelvin
        fermi = weighted_fermi_level(levels.levels_eV, weights, levels.electrons, kT)
        filling = fermi_dirac(levels.levels_eV, fermi, kT)
        term = kT * sum(x * entropy(filling[weights == x]) for x in np.unique(weights))
        return float(weights * filling @ levels.levels_eV - term), float(term)

    free, term = free_and_entropy_term(temperature_K)
    return {
        KELVIN: temperature_K,
        ENTROPY_TERM: term,
        COOLING: free_and_entropy_term(COOLED * temperature_K)[0] - free,
        FREEZING: free_and_entropy_term(0.0)[0] - free,
    }


def as_item(label: Atoms) -> dict[str, Any]:
    """For a job to commit, since ASE's JSON form drops results."""
    results = label.calc.results
    kept = {name: results[name] for name in ("forces", "stress") if name in results}
    return {"atoms": label.copy(), "results": kept | {"energy": free_energy(label)}}


def from_item(item: dict[str, Any]) -> Atoms:
    label = item["atoms"].copy()
    label.calc = SinglePointCalculator(label, **item["results"])
    return label


def packed(labels: Iterable[Atoms]) -> bytes:
    """Gzipped extended XYZ, the same at any time."""
    write_extxyz(text := io.StringIO(), list(labels))
    return gzip.compress(text.getvalue().encode(), compresslevel=4, mtime=0)


def unpacked(content: bytes) -> list[Atoms]:
    text = gzip.decompress(content).decode()
    return list(read_extxyz(io.StringIO(text), slice(None))) if text else []
