"""Energies, forces, stresses and velocities in extended XYZ, under the names that programs use."""

import re
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import all_properties
from ase.calculators.lammps import convert
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.reading import Reading

_PREFIXES = ("", "ref_", "dft_")  # MACE's and GAP's, for labels that a model's must not replace
_NAMES = {
    "energy": ("energy", "potential_energy", "totenergy"),
    "free_energy": ("free_energy",),
    "forces": ("forces", "force"),
    "stress": ("stress", "stresses"),
    "virial": ("virial", "virials"),
}
_OF_EACH_ATOM = ("forces", "energies", "stresses", "charges", "magmoms")
_VELOCITIES = ("vel", "velo", "velocity", "velocities")
_ENERGY = {"ev": 1.0, "hartree": units.Hartree, "ha": units.Hartree, "ry": units.Rydberg}
_ENERGY |= {"kcal/mol": units.kcal / units.mol, "kj/mol": units.kJ / units.mol}
_LENGTH = {"a": 1.0, "ang": 1.0, "angstrom": 1.0, "bohr": units.Bohr, "nm": units.nm}
_UNITS = {
    "energy": _ENERGY | {"au": units.Hartree},
    "force": {f"{e}/{x}": _ENERGY[e] / _LENGTH[x] for e in _ENERGY for x in _LENGTH}
    | {"au": units.Hartree / units.Bohr},
    "stress": {f"{e}/{x}3": _ENERGY[e] / _LENGTH[x] ** 3 for e in _ENERGY for x in _LENGTH}
    | {"gpa": units.GPa, "kbar": 1000 * units.bar, "bar": units.bar}
    | {"au": units.Hartree / units.Bohr**3, "au/bohr3": units.Hartree / units.Bohr**3},
}


def interpret(
    reading: Reading, atoms: Atoms, keys: dict[str, Any], program: str | None, style: str | None
) -> None:
    """Give `atoms` what its keys and columns mean. `style` has the unit of its velocities."""
    results = {name: atoms.arrays.pop(name) for name in _OF_EACH_ATOM if name in atoms.arrays}
    if atoms.has("mass"):
        elements.set_isotope_masses(reading, atoms, atoms.arrays.pop("mass"))
    _velocities(reading, atoms, style)
    labels = _labels(reading, atoms, keys, results)
    if program == "LAMMPS" and style:
        sizes = {kind: convert(1.0, kind, style, "ASE") for kind in ("energy", "force")}
        sizes["stress"] = convert(1.0, "pressure", style, "ASE")
    else:
        sizes = {kind: _declared_unit(keys, kind) for kind in _UNITS}
    for name, kind in (("energy", "energy"), ("free_energy", "energy"), ("forces", "force")):
        if name in labels:
            results[name] = labels[name] * sizes[kind]
    stress = _stress(reading, atoms, labels, sizes, program)
    if stress is not None and _has_weight(keys):
        results["stress"] = stress
    for name in keys.keys() & set(all_properties) - _NAMES.keys():
        results[name] = keys.pop(name)
    atoms.info = keys
    attach(atoms, results)


def attach(atoms: Atoms, results: dict[str, Any]) -> None:
    atoms.calc = SinglePointCalculator(atoms, **results) if results else None


def style_by_temperature(reading: Reading, atoms: Atoms, keys: dict[str, Any]) -> str | None:
    """LAMMPS's `dump extxyz` names no units, but only one style gives the temperature it states."""
    if not atoms.has("vel") or not keys["Temperature"] > 0:
        return None
    for style in ("metal", "real"):
        atoms.set_velocities(convert(atoms.arrays["vel"], "velocity", style, "ASE"))
        if 0.1 < atoms.get_temperature() / keys["Temperature"] < 10:
            reading.assumed(f"its units are LAMMPS's `{style}`, which give its own temperature.")
            return style
    return None


def _velocities(reading: Reading, atoms: Atoms, style: str | None) -> None:
    name = next((name for name in atoms.arrays if name.lower() in _VELOCITIES), None)
    if name is None or atoms.has("momenta"):
        return
    if reading.hints.for_structure:
        reading.skipped(f"its column `{name}`. Only `momenta` give a start its velocities.")
    elif style is None:
        reading.skipped(f"its column `{name}`, which has no unit. See --units.")
    else:
        atoms.set_velocities(convert(atoms.arrays.pop(name), "velocity", style, "ASE"))


def _labels(
    reading: Reading, atoms: Atoms, keys: dict[str, Any], results: dict[str, Any]
) -> dict[str, Any]:
    """Take each label out from under its name. A prefix with both energy and forces comes first."""
    places = {name.lower(): (name, source) for source in (atoms.arrays, results) for name in source}
    for name in (*_NAMES["energy"], *_NAMES["stress"], *_NAMES["virial"]):
        places.pop(name, None)  # of each atom
    places |= {name.lower(): (name, keys) for name, x in keys.items() if not isinstance(x, bool)}
    families = [
        {
            label: places[prefix + name]
            for label, names in _NAMES.items()
            for name in reversed(names)
            if prefix + name in places
        }
        for prefix in _PREFIXES
    ]
    families.sort(key=lambda family: not family.keys() >= {"energy", "forces"})
    chosen: dict[str, tuple[str, dict[str, Any]]] = {}
    for family in families:
        for group in ({"energy", "free_energy"}, {"forces"}, {"stress", "virial"}):
            if not group & chosen.keys():
                chosen |= {label: family[label] for label in group & family.keys()}
            elif passed := sorted(family[label][0] for label in group & family.keys()):
                reading.skipped(f"`{passed[0]}`, since it has that under another name too.")
    labels = {}
    for label, (name, source) in sorted(chosen.items()):
        value = source.pop(name)
        if label in ("energy", "free_energy") and not isinstance(value, Real):
            reading.skipped(f"`{name}`, which is not a number.")
            continue
        labels[label] = value
        if name.lower() != label:
            reading.assumed(f"`{name}` holds the {label}.")
    return labels


def _declared_unit(keys: dict[str, Any], kind: str) -> float:
    declared = keys.pop(f"{kind}-unit", None) or keys.pop(f"{kind}_unit", None)
    if declared is None:
        return 1.0
    name = re.sub(r"[.^*]", "", str(declared).lower())
    if name not in _UNITS[kind]:
        raise InputError(f"its unit of {kind}, {declared}, is not known. Convert it to eV and Å.")
    return _UNITS[kind][name]


def _stress(
    reading: Reading,
    atoms: Atoms,
    labels: dict[str, Any],
    sizes: dict[str, float],
    program: str | None,
) -> np.ndarray | None:
    """As ASE has it: positive under tension, and with no kinetic part."""
    stress = from_virial = None
    if "stress" in labels:
        stress = _voigt(reading, labels["stress"]) * sizes["stress"]
    if "virial" in labels and atoms.cell.rank == 3:
        from_virial = -_voigt(reading, labels["virial"]) * sizes["energy"] / atoms.cell.volume
    if stress is None or program == "GPUMD":  # GPUMD's `stress` is the whole pressure
        return from_virial
    if program == "LAMMPS":  # and so is LAMMPS's
        return -stress - atoms.get_kinetic_stress() if atoms.has("momenta") else None
    if from_virial is not None and stress @ from_virial < 0:
        reading.assumed("the stress is −virial/volume, since its `stress` has the other sign.")
        return from_virial
    return stress


def _voigt(reading: Reading, tensor: Any) -> np.ndarray:
    numbers = np.asarray(tensor, dtype=float)
    if numbers.size == 6:
        reading.assumed("six numbers of a stress or virial are xx, yy, zz, yz, xz and xy.")
        return numbers
    return full_3x3_to_voigt_6_stress(numbers.reshape(3, 3))


def _has_weight(keys: dict[str, Any]) -> bool:
    """MACE's sets give a frame with no stress one of zeros, and no weight."""
    weights = [
        keys[key] for key in ("config_stress_weight", "config_virials_weight") if key in keys
    ]
    return not weights or any(weights)
