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
    "dft_force_difference": "eV_per_A",
    "dft_pressure_difference": "GPa",
}
STATES = ("waiting", "running", "interrupted", "completed", "failed")

_IDENTITY = ("campaign", "rung", "state", "ladder", "index", "replica", "parent", "ensemble")
_SYSTEM = (
    "role",
    "exploring",
    "engine",
    "theory",
    "elements",
    "atoms",
    "steps",
    "planned_steps",
    "frames",
    "production_ps",
)
_TARGETS = ("temperature_K", "pressure_GPa", "density_g_cm3")
_ANALYSED = (
    *("p4_fraction", "p4_fraction_error", "coordination", "coordination_error"),
    *("diffusion_cm2_s", "diffusion_error_cm2_s", "crystallinity", "crystallinity_error"),
    *("matter", "electronic_state"),
    *("dos_at_fermi_per_eV_per_atom", "dos_at_fermi_error_per_eV_per_atom"),
)
COLUMNS = (
    *_IDENTITY,
    *_SYSTEM,
    *(f"target_{name}" for name in _TARGETS),
    *(f"{name}{part}_{unit}" for name, unit in QUANTITIES.items() for part in ("", "_error")),
    *_ANALYSED,
    *("too_short", "agrees_with_dft", "warnings", "analysis_warnings", "error"),
    *("wall_time_s", "seconds_per_step", "seed", "trajectory"),
)
_MEANS = [(name, f"{name}_{unit}", f"{name}_error_{unit}") for name, unit in QUANTITIES.items()]
_PLANNED = ("ladder", "index", "replica", "parent", "ensemble", "role", "seed")
_OWN = (
    *("campaign", "state", "engine", "theory", "elements", "atoms"),
    *("steps", "planned_steps", "frames", "error", "wall_time_s"),
)
#: All that `rung_row` reads.
ROW_FIELDS = (
    *_OWN,
    *(f"plan.{name}" for name in ("key", "point", "exploring_atoms", *_PLANNED)),
    *(f"summary.{name}" for name in ("production_ps", "too_short", "agrees_with_dft", "warnings")),
    *(f"summary.averages.{name}.{part}" for name in QUANTITIES for part in ("mean", "error")),
    *(f"analysis.{name}" for name in ("warnings", *_ANALYSED)),
)
_BLANK_ROW: dict[str, Any] = dict.fromkeys(COLUMNS)


def rung_row(document: dict[str, Any]) -> dict[str, Any]:
    plan, summary, steps = document["plan"], document["summary"], document["steps"]
    row, analysis = _BLANK_ROW.copy(), document.get("analysis") or {}
    for name in _OWN:
        row[name] = document[name]
    for name in _PLANNED:
        row[name] = plan[name]
    for name in _TARGETS:
        row[f"target_{name}"] = plan["point"][name]
    row.update(
        measured_columns(summary["averages"], analysis),
        rung=plan["key"],
        exploring=bool(plan.get("exploring_atoms")),
        agrees_with_dft=summary.get("agrees_with_dft"),
        production_ps=summary["production_ps"],
        too_short=summary["too_short"],
        warnings=summary["warnings"],
        analysis_warnings=analysis.get("warnings", []),
        seconds_per_step=document["wall_time_s"] / steps if steps else None,
        trajectory=f"campaigns/{document['_id']}/{TRAJECTORY}" if document["frames"] else None,
    )
    return row


def measured_columns(averages: dict[str, Any], analysis: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for name, mean_key, error_key in _MEANS:
        found = averages.get(name, {})
        values[mean_key], values[error_key] = found.get("mean"), found.get("error")
    return values | {name: analysis.get(name) for name in _ANALYSED}


def analysis_row(document: dict[str, Any]) -> dict[str, Any]:
    names = {"campaign": document["campaign"], "rung": document["plan"]["key"]}
    names["theory"] = document["theory"]
    return names | document["analysis"] | {"curves": [*document["analysis"]["curves"], "series"]}
