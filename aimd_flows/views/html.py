"""Pages from templates/pages, which escape all that they are given."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from markupsafe import Markup

from aimd_flows import __version__
from aimd_flows.analysis.matter import LIQUID
from aimd_flows.analysis.report import keys
from aimd_flows.analysis.rounding import with_error
from aimd_flows.shipped import render_template
from aimd_flows.views import formats
from aimd_flows.views.learning import SURROGATE_NOTE
from aimd_flows.views.transitions import transition_line, verdict_parts

Row = Mapping[str, Any]
# Name, unit as in a key, and heading.
_AVERAGES = (
    ("temperature", "K", "T (K)"),
    ("pressure", "GPa", "P (GPa)"),
    ("density", "g_cm3", "Density (g/cm³)"),
    ("gap", "eV", "Gap (eV)"),
    ("p4_fraction", "", "P₄ fraction"),
    ("coordination", "", "Coordination"),
    ("enthalpy", "eV_per_atom", "H (eV/atom)"),
    ("diffusion", "cm2_s", "D (cm²/s)"),
    ("dft_force_difference", "eV_per_A", "F − DFT (eV/Å)"),
    ("dft_pressure_difference", "GPa", "P − DFT (GPa)"),
)
_STATE_SIGNS = {"waiting": "○", "running": "▶", "interrupted": "■", "completed": "●", "failed": "✕"}
_STATE_SIGNS["stopped"] = "■"  # of a campaign


def render_page(name: str, /, **values: Any) -> str:
    return render_template(
        f"pages/{name}.html.j2",
        version=__version__,
        surrogate_note=SURROGATE_NOTE,
        state_signs=_STATE_SIGNS,
        averages_in=_averages_in,
        verdict_parts=verdict_parts,
        transition_line=transition_line,
        duration=formats.duration,
        script_json=_script_json,
        **values,
    )


def _script_json(content: Any) -> Markup:
    """With no "<" in it, nothing can end the script element that holds it."""
    return Markup(formats.compact_json(content).replace("<", "\\u003c"))


def _averages_in(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The columns that any of these rows fills."""
    return [
        {"name": name, "heading": heading, "of": partial(_average, *keys(name, unit))}
        for name, unit, heading in _AVERAGES
        if any(row[keys(name, unit)[0]] is not None for row in rows)
    ]


def _average(mean_key: str, error_key: str, row: Row) -> str:
    if mean_key.startswith("diffusion") and row["matter"] not in (None, LIQUID):
        return "solid"  # its slope is that of vibrations
    return with_error(row[mean_key], row[error_key])
