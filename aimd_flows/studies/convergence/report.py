"""The tables, figures and records of a scan of the cutoff or of the mesh."""

from math import prod
from typing import Any

from aimd_flows.studies.convergence.series import changes
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.table import Table

_CHANGES = {
    "energy_change_meV_per_atom": Axis("energy_change", "meV_per_atom", "ΔE (meV/atom)"),
    "force_change_eV_per_A": Axis("force_change", "eV_per_A", "Largest ΔF (eV/Å)"),
    "pressure_change_GPa": Axis("pressure_change", "GPa", "ΔP (GPa)"),
}


def mesh_text(size: list[int]) -> str:
    return " × ".join(map(str, size))


def records(varied: str, scan: dict[str, Any]) -> list[dict[str, Any]]:
    """Changes are from the scan's last step."""
    found = []
    for step in scan["steps"]:
        energy_eV, force, pressure = changes(step, scan["steps"][-1])
        rounded = round(1000 * energy_eV, 3), round(force, 5), round(pressure, 4)
        found.append(
            {"cutoff_Ry" if varied == "cutoff" else "mesh": step["setting"]}
            | {key: step[key] for key in ("energy_eV_per_atom", "pressure_GPa")}
            | dict(zip(_CHANGES, rounded, strict=True))
        )
    return found


def table(varied: str, scan: dict[str, Any]) -> Table:
    chosen = scan["settled"]["setting"] if scan["settled"] else None
    rows = [
        [
            step["setting"] if varied == "cutoff" else mesh_text(step["setting"]),
            *(record[key] for key in _CHANGES),
            "chosen" if step["setting"] == chosen else "",
        ]
        for step, record in zip(scan["steps"], records(varied, scan), strict=True)
    ]
    first = "Cutoff (Ry)" if varied == "cutoff" else "Γ-centred mesh"
    columns = [first, *(axis.label for axis in _CHANGES.values()), "Verdict"]
    return Table(_title(varied), columns, rows, _caption(scan))


def figure(varied: str, scan: dict[str, Any]) -> Figure:
    found = records(varied, scan)
    x = [own["cutoff_Ry"] if varied == "cutoff" else prod(own["mesh"]) for own in found]
    return Figure(
        varied,
        _title(varied),
        _caption(scan),
        Axis("cutoff", "Ry") if varied == "cutoff" else Axis("kpoints", "", "Points in the mesh"),
        [
            Panel(axis, [Trace("Change", x, [own[key] for own in found], kind=POINTS)])
            for key, axis in _CHANGES.items()
        ],
    )


def _title(varied: str) -> str:
    return f"Convergence with the {'cutoff' if varied == 'cutoff' else 'mesh'}"


def _caption(scan: dict[str, Any]) -> str:
    return f"Differences from the last step, for the rattled structure at {scan['held']}."
