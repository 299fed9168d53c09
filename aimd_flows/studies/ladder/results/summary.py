"""From a rung's series and eigenvalues to what the database keeps: averages and bounded curves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.electrons import mean_dos
from aimd_flows.analysis.options import DEFAULT_BROADENING_eV
from aimd_flows.analysis.report import MOST_POINTS
from aimd_flows.analysis.snapshot import snapshot
from aimd_flows.analysis.statistics.averages import DRIFT_SIGMAS, Average, growth_needed
from aimd_flows.analysis.statistics.length import needed_ps
from aimd_flows.engines.limits import dft_warnings
from aimd_flows.engines.registry import SURROGATE
from aimd_flows.md.description import thermostat_warnings
from aimd_flows.mlip.tolerances import TOLERANCES, shares_of_tolerance, within_tolerance
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import CHANGED_SETTINGS, SHORTEST_PRODUCTION_PS, Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.averages import (
    Series,
    dft_differences,
    production_averages,
    production_samples,
    short_of_target,
    until,
)
from aimd_flows.studies.ladder.results.changes import averaged_part, change_warning
from aimd_flows.studies.ladder.results.documents import save_summary
from aimd_flows.studies.ladder.results.provenance import INCLUDES_TS
from aimd_flows.studies.ladder.results.rows import QUANTITIES, TOO_SHORT

_OFF_TARGET = {"temperature": 10.0, "pressure": 1.0}  # the least miss that matters, in K and GPa
# Of the ions' kinetic energy. Blöchl and Parrinello's target is about 0.1 for carbon.
_FICTITIOUS_SHARE = 0.2
_AS_TEXT = {"dft_force_difference": "{:.3f} eV/Å", "dft_pressure_difference": "{:.2f} GPa"}


def store_summary(
    store: Store, spec: CampaignSpec, rung: Rung, folder: RungFolder, final: bool
) -> None:
    """A final one follows the analysis, which may have found a transition to leave out."""
    series = folder.series()
    analysis = store.rung(rung_id(spec.id, rung.key))["analysis"] if final else None
    change = (analysis or {}).get("transition")
    rung = averaged_part(rung, change, int(series["step"][-1]))
    averaged = until(series, rung.steps)
    summary = summarise(averaged, rung, spec.structure.atoms, spec.dynamics.timestep_fs)
    if spec.engine["name"] == SURROGATE:
        _compare_with_dft(summary, series, spec.engine, final)
    if change:
        summary["warnings"].insert(0, change_warning(change))
    if spec.earlier and (changes := spec.settings.differences_from(spec.earlier[0])):
        summary["warnings"].append(f"{CHANGED_SETTINGS} {'; '.join(changes)}.")
    for note, seen in folder.last_commit().notes.items():
        times = f"{seen['count']} times, the last " if seen["count"] > 1 else ""
        summary["warnings"].append(f"{note} ({times}by step {seen['last_step']}).")
    if final and (targets := spec.dynamics.target_errors):
        averages = production_averages(averaged, rung, spec.structure.atoms)
        if short := ", ".join(short_of_target(averages, targets)):
            summary["warnings"].append(
                f"At max_production, errors were too large or unreliable: {short}."
            )
    dos = production_dos(folder.levels(), rung) if final else None
    last = folder.checkpoint(with_state=False)
    if not rung.exploring_atoms:
        summary["warnings"] += [*spec.structure.warnings, *dft_warnings(spec.engine, last.atoms)]
        summary["warnings"] += thermostat_warnings(spec.dynamics, rung.ensemble)
    picture = snapshot(last.atoms, analysis or {}) | {"step": last.step}
    curves = {"series": thinned(series), "dos": dos, "snapshot": picture}
    save_summary(store, rung_id(spec.id, rung.key), rung, summary, curves)


def summarise(series: Series, rung: Rung, atoms: int, timestep_fs: float) -> dict[str, Any]:
    """Averages over the production steps done so far."""
    averages = production_averages(series, rung, atoms)
    production_ps = max(0, int(series["step"][-1]) - rung.discarded_steps) * timestep_fs / 1000
    # A surrogate has its gap from a few checks alone.
    assessed = averages.keys() - {"raw_pressure", "pulay", *["gap"] * ("grade" in series)}
    unconverged = [name for name in QUANTITIES if name in assessed and not averages[name].reliable]
    warnings = []
    if production_ps < SHORTEST_PRODUCTION_PS:
        warnings.append(
            f"{TOO_SHORT} for physics: {production_ps:g} ps of production, under "
            f"{SHORTEST_PRODUCTION_PS:g} ps. The errors may be far too small."
        )
    elif unconverged:
        warnings.append(f"{TOO_SHORT} to settle, or still drifting: {', '.join(unconverged)}.")
    needed = None
    if warnings:
        samples = production_samples(series, rung, atoms)
        growth = max((growth_needed(samples[name]) for name in unconverged), default=1.0)
        needed = needed_ps(growth, production_ps)
    return {
        "averages": {name: found._asdict() for name, found in averages.items()},
        "production_ps": production_ps,
        "too_short": bool(warnings),
        "needed_production_ps": needed,
        "warnings": warnings + list(_caveats(series, rung, averages)),
    }


def _compare_with_dft(
    summary: dict[str, Any], series: Series, engine: Mapping[str, Any], final: bool
) -> None:
    if engine.get("exploring"):
        summary["warnings"] = ["It only gathers labels, and its potential changes as it goes."]
        summary["too_short"], summary["needed_production_ps"] = False, None
        return
    found = dft_differences(series)
    summary["averages"] |= {name: average._asdict() for name, average in found.items()}
    if not found:
        summary["agrees_with_dft"] = False if final else None
        summary["warnings"].append("DFT has checked none of the surrogate's frames here.")
        return
    means = {name: average.mean for name, average in found.items()}
    summary["agrees_with_dft"] = within_tolerance(shares_of_tolerance(means, engine))
    if not summary["agrees_with_dft"]:
        known = [name for name in TOLERANCES if name in means]
        differences = " and ".join(_AS_TEXT[name].format(abs(means[name])) for name in known)
        limits = " and ".join(f"{engine[TOLERANCES[name]]:g}" for name in known)
        summary["warnings"].append(
            f"The surrogate is too far from DFT: {differences}, where {limits} "
            f"{'are' if known[1:] else 'is'} allowed."
        )
    if "dft_pressure_difference" not in means:
        summary["warnings"].append(
            "The reference gives no stress, so nothing has checked the surrogate's pressure."
        )


def _caveats(series: Series, rung: Rung, averages: Mapping[str, Average]) -> Iterator[str]:
    if "gap" in averages and averages["gap"].mean == 0:
        yield (
            "The gap is 0 at every step, as it must be with an odd number of electrons, or when "
            "k-points leave a level partly filled. This is no evidence of a metal by itself."
        )
    if missed := [name for name in _OFF_TARGET if _misses(name, rung, averages.get(name))]:
        yield f"The mean is far from its target: {', '.join(missed)}."
    if retried := np.count_nonzero(series.get("scf_retries", 0)):
        yield f"The SCF needed safer settings in {retried} of {len(series['step'])} steps."
    plane_waves = "pulay_GPa" in series and rung.point.pressure_GPa is None
    if plane_waves and "pressure" in averages and "pulay" not in averages:
        yield (
            "The pressure has no Pulay correction. At a low cutoff it can be too low by tens of "
            "GPa (43 GPa for liquid carbon at 35 Ry)."
        )
    in_production = series["step"] > rung.discarded_steps
    if "fictitious_kinetic_eV" in series and in_production.any():
        orbitals = series["fictitious_kinetic_eV"][in_production].mean()
        ions = series["kinetic_energy_eV"][in_production].mean()
        if orbitals > _FICTITIOUS_SHARE * ions:
            yield (
                f"The orbitals' fictitious kinetic energy is {orbitals:.2g} eV against the ions' "
                f"{ions:.2g} eV, so the forces are not those of the ground state. Use a lower "
                "electron target or mass, or Born-Oppenheimer dynamics."
            )
    if "energy" in averages and np.isnan(series.get("entropy_term_eV", 0.0)).all():
        yield INCLUDES_TS


def _misses(name: str, rung: Rung, found: Average | None) -> bool:
    held_K = rung.point.temperature_K if rung.ensemble in ("nvt", "npt") else None
    target = held_K if name == "temperature" else rung.point.pressure_GPa
    if target is None or found is None or found.error is None:
        return False
    least = max(_OFF_TARGET[name], 0.1 * abs(target), DRIFT_SIGMAS * found.error)
    return abs(found.mean - target) > least


def thinned(series: Series) -> dict[str, list[float | None]]:
    """At most MOST_POINTS rows, the last among them. Rare samples, as of the gap, are kept."""
    count = len(series["step"])
    rare = [rows for c in series.values() if (rows := np.flatnonzero(~np.isnan(c))).size < count]
    parts = [np.arange(count), *(rows for rows in rare if rows.size)]
    kept = np.unique(np.concatenate([_spaced(rows, MOST_POINTS // len(parts)) for rows in parts]))
    return {
        name: [None if x != x else x for x in column[kept].tolist()]
        for name, column in series.items()
    }


def _spaced(rows: np.ndarray, most: int) -> np.ndarray:
    stride = -(-len(rows) // most)
    return rows[(len(rows) - 1) % stride :: stride]


def production_dos(levels: list[Eigenvalues], rung: Rung) -> dict[str, Any] | None:
    sampled = [frame for frame in levels if rung.discarded_steps < frame.step <= rung.steps]
    if not sampled:
        return None
    dos = mean_dos(sampled, DEFAULT_BROADENING_eV)
    return {
        "energy_eV": dos.energy_eV.tolist(),
        "states_per_eV": dos.states_per_eV.tolist(),
        "states_error_per_eV": None if dos.error is None else dos.error.tolist(),
        "broadening_eV": DEFAULT_BROADENING_eV,
        "frames": len(sampled),
    }
