"""A rung's thermodynamic averages, from its series. docs/results.md defines each."""

from collections.abc import Mapping
from math import hypot

import numpy as np
from ase.units import GPa

from aimd_flows.analysis.statistics.averages import Average, average
from aimd_flows.mlip.tolerances import DIFFERENCES, ENERGY_DIFFERENCE
from aimd_flows.spec.rungs import Rung

Series = Mapping[str, np.ndarray]


def production_samples(series: Series, rung: Rung, atoms: int) -> dict[str, np.ndarray]:
    """What each average is taken over, before any term that only a few steps sample is added."""
    in_production = series["step"] > rung.discarded_steps
    production = {name: column[in_production] for name, column in series.items()}
    # The potential energy is the electrons' free energy, E - TS.
    energy = (production["potential_energy_eV"] + production["kinetic_energy_eV"]) / atoms
    if not _entropy_is_rare(series):
        energy = energy + production.get("entropy_term_eV", 0.0) / atoms
    samples = {
        "temperature": production["temperature_K"],
        "pressure": production["pressure_GPa"],
        "density": production["density_g_cm3"],
        "energy": energy,
        "enthalpy": energy + _pressure(production, rung) * (GPa * production["volume_A3"] / atoms),
        "gap": production.get("gap_eV", np.empty(0)),
    }
    sampled = {name: values[~np.isnan(values)] for name, values in samples.items()}
    return {name: values for name, values in sampled.items() if values.size}


def production_averages(series: Series, rung: Rung, atoms: int) -> dict[str, Average]:
    in_production = series["step"] > rung.discarded_steps
    found = {name: average(x) for name, x in production_samples(series, rung, atoms).items()}
    if _entropy_is_rare(series):
        entropy_term = _rare(series["entropy_term_eV"] / atoms, in_production)
        for name in found.keys() & {"energy", "enthalpy"}:
            found[name] = _plus(found[name], entropy_term)
    if "pressure" not in found:
        return found
    found["raw_pressure"] = found["pressure"]
    # A barostat has answered the uncorrected pressure.
    fixed_volume = series.get("applied_pressure_GPa", rung.point.pressure_GPa) is None
    if not (fixed_volume and "pulay_GPa" in series):
        return found
    if pulay := _rare(series["pulay_GPa"], in_production):
        found["pulay"], found["pressure"] = pulay, _plus(found["pressure"], pulay)
        if "enthalpy" in found:
            eV_per_GPa = GPa * series["volume_A3"][-1] / atoms
            found["enthalpy"] = _plus(found["enthalpy"], pulay, eV_per_GPa)
    return found


def _entropy_is_rare(series: Series) -> bool:
    return bool(np.isnan(series.get("entropy_term_eV", 0.0)).any())


def dft_differences(series: Series) -> dict[str, Average]:
    """Of a surrogate, over all of a rung's checks, which are too far apart to be correlated."""
    found = {}
    for name, key in (DIFFERENCES | ENERGY_DIFFERENCE).items():
        if key in series and (values := series[key][~np.isnan(series[key])]).size:
            error = float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else None
            found[name] = average(values)._replace(error=error)
    return found


def until(series: Series, last_step: int) -> Series:
    return {name: column[series["step"] <= last_step] for name, column in series.items()}


def enthalpy_series(series: Series, rung: Rung, atoms: int) -> np.ndarray:
    """Less the kinetic energy and the small corrections, which only add noise to its changes."""
    work = _pressure(series, rung) * GPa * series["volume_A3"]
    return (series["potential_energy_eV"] + work) / atoms


def _pressure(series: Series, rung: Rung) -> np.ndarray | float:
    applied_GPa = series.get("applied_pressure_GPa", rung.point.pressure_GPa)
    return series["pressure_GPa"] if applied_GPa is None else applied_GPa


def short_of_target(averages: Mapping[str, Average], targets: Mapping[str, float]) -> list[str]:
    """The means whose errors are larger than was asked for, or cannot yet be trusted."""

    def met(found: Average | None, target: float) -> bool:
        return bool(found and found.reliable and found.error is not None and found.error <= target)

    return [name for name, target in targets.items() if not met(averages.get(name), target)]


def _sampled(values: np.ndarray) -> Average | None:
    sampled = values[~np.isnan(values)]
    return average(sampled) if sampled.size else None


def _rare(column: np.ndarray, in_production: np.ndarray) -> Average | None:
    """A small, steady term that few steps sample. If production has under two, all count."""
    found = _sampled(column[in_production])
    return found if found and found.error is not None else _sampled(column)


def _plus(main: Average, term: Average | None, factor: float = 1.0) -> Average:
    if term is None:
        return main
    error = None
    if main.error is not None and term.error is not None:
        error = hypot(main.error, factor * term.error)
    return main._replace(mean=main.mean + float(factor) * term.mean, error=error)
