"""Compressibility and the ions' heat capacity, from the fluctuations of an ensemble."""

from collections.abc import Mapping

import numpy as np
from ase import units

from aimd_flows.analysis.report import Report
from aimd_flows.analysis.statistics.averages import RELIABLE_SAMPLES, average

Series = Mapping[str, np.ndarray]
_LEAK = 0.2  # of the kinetic energy's swings


def report_fluctuations(
    report: Report,
    series: Series,
    atoms: int,
    ensemble: str,
    temperature_K: float,
    pressure_GPa: float | None,
) -> None:
    """`series` may hold volume_A3, potential_energy_eV and kinetic_energy_eV."""
    kT = units.kB * temperature_K
    volume, kinetic = series.get("volume_A3"), series.get("kinetic_energy_eV")
    potential = series.get("potential_energy_eV")
    if max(map(len, series.values()), default=0) < RELIABLE_SAMPLES:
        report.missing.append(f"No fluctuations: they need {RELIABLE_SAMPLES} samples.")
        return
    if ensemble == "npt" and volume is not None:
        squares = _squares(volume) / (kT * volume.mean()) * units.GPa
        _put(report, "compressibility", "per_GPa", squares, volume)
    if ensemble == "nve" and kinetic is not None:
        # Lebowitz, Percus and Verlet, Phys. Rev. 153, 250 (1967), for f degrees of freedom.
        half = (3 * atoms - 3) / 2
        found = average(half * _squares(kinetic) / kinetic.mean() ** 2)
        leaks = potential is not None and np.std(potential + kinetic) > _LEAK * np.std(kinetic)
        if leaks or found.mean >= 1:
            report.missing.append("No heat capacity: the energy is not conserved, as NVE needs.")
        else:
            capacity = half / atoms / (1 - found.mean)
            error = capacity * (found.error or 0.0) / (1 - found.mean)
            report.put("heat_capacity_v", "kB_per_atom", capacity, error)
            if not average(kinetic).reliable:
                report.put_unsettled("heat_capacity_v", kinetic)
            elif not found.reliable:
                report.put_unsettled("heat_capacity_v", _squares(kinetic))
    elif ensemble == "nvt" and potential is not None:
        _put_heat_capacity(report, "heat_capacity_v", potential / kT, atoms)
    elif ensemble == "npt" and not (potential is None or volume is None or pressure_GPa is None):
        enthalpy = potential + pressure_GPa * units.GPa * volume
        _put_heat_capacity(report, "heat_capacity_p", enthalpy / kT, atoms)


def _put_heat_capacity(report: Report, name: str, energy_kT: np.ndarray, atoms: int) -> None:
    """The kinetic part is known exactly, and measuring it would only add noise."""
    _put(report, name, "kB_per_atom", (_squares(energy_kT) + 1.5 * (atoms - 1)) / atoms, energy_kT)


def _put(report: Report, name: str, unit: str, squares: np.ndarray, source: np.ndarray) -> None:
    if report.put_mean(name, unit, squares).reliable and not average(source).reliable:
        report.put_unsettled(name, source)  # a drift would pass for a fluctuation


def _squares(series: np.ndarray) -> np.ndarray:
    return (series - series.mean()) ** 2
