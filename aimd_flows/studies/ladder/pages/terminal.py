"""Rungs and their means, for a terminal."""

from itertools import groupby
from typing import Any

from aimd_flows.analysis.rounding import with_error
from aimd_flows.engines.registry import SURROGATE
from aimd_flows.studies.ladder.results.provenance import unlike
from aimd_flows.views.formats import table
from aimd_flows.views.learning import SURROGATE_NOTE

_MEANS = {
    "T (K)": ("temperature", "K"),
    "P (GPa)": ("pressure", "GPa"),
    "density (g/cm3)": ("density", "g_cm3"),
    "H (eV/atom)": ("enthalpy", "eV_per_atom"),
    "gap (eV)": ("gap", "eV"),
}
_CHECKS = {
    "F - DFT (eV/A)": ("dft_force_difference", "eV_per_A"),
    "P - DFT (GPa)": ("dft_pressure_difference", "GPa"),
}


def results_tables(rows: list[dict[str, Any]]) -> str:
    """One table for each campaign, with its warnings and errors, and then how the rungs differ."""
    by_campaign = groupby(rows, key=lambda row: row["campaign"])
    tables = [_results_table(name, list(group)) for name, group in by_campaign]
    if differences := unlike(rows).values():
        tables.append("\n".join(f"warning: {sentence}" for sentence in differences))
    return "\n\n".join(tables)


def _results_table(campaign: str, rows: list[dict[str, Any]]) -> str:
    notes: dict[str, int] = {}
    surrogate = rows[0]["theory"] == SURROGATE
    short = [row for row in rows if row["advice"]]
    cells, shown = [], _MEANS | _CHECKS if surrogate else _MEANS
    for row in rows:
        # The advice differs from rung to rung, so it has a column, and they can share a note.
        shared = (remark.removesuffix(f" {row['advice']}") for remark in remarks(row))
        marks = "".join(f"[{notes.setdefault(remark, len(notes) + 1)}]" for remark in shared)
        means = [with_error(row[f"{n}_{u}"], row[f"{n}_error_{u}"]) for n, u in shown.values()]
        steps = f"{row['steps']}/{row['planned_steps']}"
        if short:
            means.append(f"{row['needed_production_ps']:g}" if row["advice"] else "-")
        cells.append([row["rung"], row["state"], steps, *means, marks])
    header = ["rung", "state", "steps", *shown, *(["needs (ps)"] if short else [])]
    body = table([*header, "notes" if notes else ""], cells)
    title = f"{campaign} ({rows[0]['theory']})"
    if models := dict.fromkeys(row["model"] for row in rows if row["model"]):
        title += f": {' and '.join(models)}"
    below = [f"[{number}] {note}" for note, number in notes.items()]
    if short:
        below.append(_length_note(short))
    if surrogate:
        below.append(SURROGATE_NOTE)
    return "\n".join([title, body, *below])


def _length_note(short: list[dict[str, Any]]) -> str:
    """The advice for a typical rung: one that holds a transition asks for far more."""
    typical = sorted(short, key=lambda row: row["needed_production_ps"])[len(short) // 2]
    note = f"For {typical['rung']}: {typical['advice']}"
    if len(short) > 1 and "--rung" in note:
        note += " Without --rung, that lengthens every rung."
    return note


def remarks(row: dict[str, Any]) -> list[str]:
    return row["warnings"] + ([f"Failed: {row['error']}"] if row["error"] else [])
