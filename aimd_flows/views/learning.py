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


def differences_table(rows: list[dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> Iterator[Any]:
        yield from (row["atoms"], row["phase"], row["frames"])
        for name, unit in _QUANTITIES:
            yield with_error(*(row[f"{name}_difference{x}_{unit}"] for x in ("", "_error")))
            if name != "force":
                scatter = row[f"{name}_scatter_{unit}"]
                yield "-" if scatter is None else f"{scatter:.2g}"

    return table(_HEADINGS, [list(cells(row)) for row in rows])


def tally_text(found: dict[str, Any]) -> str:
    reasons = ", ".join(f"{count} {why}" for why, count in found["labels_by_reason"].items())
    sizes = ", ".join(f"{count} with {atoms}" for atoms, count in found["labels_by_atoms"].items())
    lines = [
        f"steps:  {found['steps']} by the surrogate, {found['exploring_ps']:.6g} ps exploring and "
        f"{found['measuring_ps']:.6g} ps measuring",
        f"labels: {found['labels']} by DFT",
    ]
    if found["labels"] and found["steps"]:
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
    if found["checks"]:
        lines += ["\nThe surrogate less DFT, on fresh frames:", differences_table(found["checks"])]
    return "\n".join(lines)
