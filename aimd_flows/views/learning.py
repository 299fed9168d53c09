"""Which numbers are a surrogate's, and its labels and errors."""

from collections.abc import Iterator
from typing import Any

from aimd_flows.analysis.rounding import with_error
from aimd_flows.views.formats import duration, table

SURROGATE_NOTE = (
    "A surrogate potential gave all numbers but the gaps and densities of states. Those are DFT's, "
    "on one or more fresh frames a rung, as are the errors of its forces (RMS) and pressure."
)
_QUANTITIES = ("force", "eV_per_A"), ("pressure", "GPa"), ("energy", "eV_per_atom")
_HEADINGS = (
    *("atoms", "phase", "frames", "force, RMS (eV/A)"),
    *("mean pressure (GPa)", "scatter", "mean energy (eV/atom)", "scatter"),
)
_RUN_HEADINGS = (
    *("run", "atoms", "T (K)", "P (GPa)", "density (g/cm3)"),
    *("time (ps)", "highest grade", "outcome"),
)


def phase_text(row: dict[str, Any]) -> str:
    return f"{row['composition']}, {row['phase']}" if "composition" in row else row["phase"]


def differences_table(rows: list[dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> Iterator[Any]:
        yield from (row["atoms"], phase_text(row), row["frames"])
        for name, unit in _QUANTITIES:
            yield with_error(*(row[f"{name}_difference{x}_{unit}"] for x in ("", "_error")))
            if name != "force":
                scatter = row[f"{name}_scatter_{unit}"]
                yield "-" if scatter is None else f"{scatter:.2g}"

    return table(_HEADINGS, [list(cells(row)) for row in rows])


def fit_text(record: dict[str, Any]) -> str:
    parts = [
        "The potential less its reference, on the labels that it has learned:\n"
        + differences_table(record["fitted"])
    ]
    if record["held_out"]:
        heading = f"On frames held out, from {record['held_out_from']}:"
        parts.append(f"{heading}\n{differences_table(record['held_out'])}")
    else:
        parts.append("Its errors on other frames are not known. --refit holds some out.")
    if record["stability"]:
        parts.append(_stability_text(record["stability"]))
    return "\n\n".join(parts)


def _stability_text(found: dict[str, Any]) -> str:
    def cells(run: dict[str, Any]) -> Iterator[Any]:
        yield from (run["ensemble"].upper(), run["atoms"])
        yield f"{run['temperature_K']:g} ({run['temperature_from']})"
        yield "-" if run["pressure_GPa"] is None else f"{run['pressure_GPa']:g}"
        yield f"{run['first_density_g_cm3']:.3g} to {run['last_density_g_cm3']:.3g}"
        yield f"{run['time_ps']:g}"
        yield "-" if run["highest_grade"] is None else f"{run['highest_grade']:.3g}"
        yield run["failure"] or "stable"

    lines = [
        f"Stability test: {'passed' if found['passed'] else 'FAILED'}.",
        *found["problems"],
        table(_RUN_HEADINGS, [list(cells(run)) for run in found["runs"]]),
    ]
    if (nve := found["nve"]) and nve["drift_eV_per_atom_ps"] is not None:
        lines.append(
            f"NVE drift: {nve['drift_eV_per_atom_ps']:.1e} eV/atom/ps, over {nve['time_ps']:g} ps "
            f"in steps of {nve['timestep_fs']:g} fs."
        )
    for dimer in (x for x in found["dimers"] if x["repels_within_A"]):
        lines.append(
            f"The {dimer['pair']} dimer repels up to {dimer['repels_within_A']:.2f} A, in a scan "
            f"up to the labels' closest approach, {dimer['closest_in_labels_A']:.2f} A."
        )
    return "\n".join(lines)


def tally_text(found: dict[str, Any]) -> str:
    reasons = ", ".join(f"{count} {why}" for why, count in found["labels_by_reason"].items())
    sizes = ", ".join(f"{count} with {atoms}" for atoms, count in found["labels_by_atoms"].items())
    lines = []
    if found["exploring_ps"] is not None:
        lines.append(
            f"steps:  {found['steps']} by the surrogate, {found['exploring_ps']:.6g} ps exploring "
            f"and {found['measuring_ps']:.6g} ps measuring"
        )
    lines.append(f"labels: {found['labels']} by {'DFT' if lines else 'the reference'}")
    if found["labels"] and found["exploring_ps"] is None:
        lines[-1] += f" ({reasons})\n        {sizes} atoms"
    elif found["labels"] and found["steps"]:
        lines[-1] += f", {found['labels'] / found['steps']:.2%} of the steps ({reasons})"
        lines.append(f"        {sizes} atoms; {found['labels_of_breaking_bonds']} as a bond broke")
    training, budget, checking = (
        duration(found[f"{part}_core_s"]) for part in ("teaching", "budget", "checking")
    )
    lines.append(f"cost:   of one core, {training} training (budget {budget}), {checking} checking")
    if found["breaks"]:
        lines.append(f"breaks: {found['breaks']} rewound")
    if (barrier := found["barrier_difference_eV"]) is not None:
        less = with_error(barrier, found["barrier_difference_error_eV"])
        lines[-1] += f"; in the latter half, the surrogate's barrier less DFT's was {less} eV"
    for lesson in (x for x in found.get("learned", ()) if x["held_out"]):
        heading = f"\nOn the way to potential {lesson['potential']}, a shorter fit on new frames:"
        lines += [heading, differences_table(lesson["held_out"])]
    if found["checks"]:
        lines += ["\nThe surrogate less DFT, on fresh frames:", differences_table(found["checks"])]
    return "\n".join(lines)
