"""A rung's document as one flat row: what `query` prints and `Results.rungs` gives."""

from typing import Any

from aimd_flows.store.home import TRAJECTORY

# Each gives the keys <name>_<unit> and <name>_error_<unit>.
QUANTITIES = {
    "temperature": "K",
    "pressure": "GPa",
    "density": "g_cm3",
    "energy": "eV_per_atom",
    "enthalpy": "eV_per_atom",
    "gap": "eV",
    "raw_pressure": "GPa",
    "pulay": "GPa",
}
# A liquid does not rearrange in less, whatever the statistics of its vibrations suggest.
SHORTEST_PRODUCTION_PS = 1.0
STATES = ("waiting", "running", "interrupted", "completed", "failed")

_IDENTITY = ("campaign", "rung", "state", "ladder", "index", "replica", "parent", "ensemble")
_SYSTEM = ("engine", "elements", "atoms", "steps", "planned_steps", "frames", "production_ps")
_TARGETS = ("temperature_K", "pressure_GPa", "density_g_cm3")
COLUMNS = (
    *_IDENTITY,
    *_SYSTEM,
    *(f"target_{name}" for name in _TARGETS),
    *(f"{name}{part}_{unit}" for name, unit in QUANTITIES.items() for part in ("", "_error")),
    *("too_short", "warnings", "error", "wall_time_s", "seconds_per_step", "seed", "trajectory"),
)


def rung_row(document: dict[str, Any]) -> dict[str, Any]:
    plan, summary, steps = document["plan"], document["summary"], document["steps"]
    values = plan | document | summary
    values |= {f"target_{name}": plan["point"][name] for name in _TARGETS}
    for name, unit in QUANTITIES.items():
        average = summary["averages"].get(name, {})
        values[f"{name}_{unit}"] = average.get("mean")
        values[f"{name}_error_{unit}"] = average.get("error")
    values |= {
        "rung": plan["key"],
        "seconds_per_step": document["wall_time_s"] / steps if steps else None,
        "trajectory": f"campaigns/{document['_id']}/{TRAJECTORY}" if document["frames"] else None,
    }
    return {column: values[column] for column in COLUMNS}
