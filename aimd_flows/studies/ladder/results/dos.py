"""Stored densities of states, each on its own grid, brought onto a common one."""

import re
from typing import Any

import numpy as np

from aimd_flows.analysis.electronic.dos_grid import common_grid, curve_broadening_eV, on_grid
from aimd_flows.errors import InputError
from aimd_flows.store.documents import Document, Store
from aimd_flows.studies.ladder.results.provenance import unlike
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, rung_rows

_COLUMNS = ("energy_eV", "states_per_eV", "states_error_per_eV")


def whole_dos(stored: Document, broadening_eV: float) -> dict[str, np.ndarray]:
    """Up to where this rung's own eigenvalues end."""
    dos = _arrays(stored)
    energy = dos["energy_eV"]
    return on_grid(
        dos, common_grid(energy[0], energy[-1], curve_broadening_eV(energy, broadening_eV))
    )


def campaign_dos(store: Store, rung: Document) -> dict[str, Any]:
    """A rung's, on the energies that every rung of its campaign covers."""
    others = store.rungs({"campaign_id": rung["campaign_id"]}, ROW_FIELDS)
    row, *rows = rung_rows(store, [rung, *others])
    if stored := store.analysed_curves(rung["_id"]).get("dos"):
        model, asked_eV, frames = row["levels_model"], row["broadening_eV"], row["level_frames"]
    elif stored := store.curves(rung["_id"]).get("dos"):  # its analysis failed
        model = row["model"].removeprefix("surrogate of ")
        asked_eV, frames = stored["broadening_eV"], stored["frames"]
    else:
        raise InputError(
            f"rung: {row['rung']} has no density of states. It is {row['state']}. Compute one "
            "with `aimd-flows analyze --levels N`."
        )
    dos = _arrays(stored)
    energy = dos["energy_eV"]
    width_eV = curve_broadening_eV(energy, asked_eV)
    lowest, highest = _shared_range(store, rung["campaign_id"], energy[0], energy[-1])
    return {
        "states_error_per_eV": None,
        **on_grid(dos, common_grid(lowest, highest, width_eV)),
        "broadening_eV": width_eV,
        "frames": frames,
        "model": model,
        "warnings": list(unlike(rows, ("levels_model", "broadening")).values()),
    }


def _shared_range(
    store: Store, campaign_id: str, lowest: float, highest: float
) -> tuple[float, float]:
    """A curve that ends below the Fermi level is not allowed to cut the others short."""
    energy = "$curves.dos.energy_eV"
    pipeline: list[Document] = [
        {"$match": {"_id": re.compile(f"^{re.escape(campaign_id)}/")}},
        {"$project": {"lowest": {"$min": energy}, "highest": {"$max": energy}}},
        {"$match": {"highest": {"$gte": 0}}},
    ]
    for curve in store.database.analyses.aggregate(pipeline):
        lowest, highest = min(lowest, curve["lowest"]), min(highest, curve["highest"])
    return lowest, highest


def _arrays(stored: Document) -> dict[str, np.ndarray]:
    return {name: np.array(stored[name], float) for name in _COLUMNS if stored.get(name)}
