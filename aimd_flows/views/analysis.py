"""An analysis for a terminal."""

from typing import Any

from aimd_flows.analysis.rounding import with_error
from aimd_flows.io.reading import described
from aimd_flows.views.formats import table

_UNITS = {
    "per_eV_per_atom": "1/eV/atom", "kB_per_atom": "kB/atom", "eV_per_atom": "eV/atom",
    "per_GPa": "1/GPa", "g_cm3": "g/cm3", "cm2_s": "cm2/s", "GPa": "GPa", "eV": "eV", "ps": "ps",
    "fs": "fs", "K": "K", "A": "Å",
}  # fmt: skip
_APART = (
    "campaign",
    "rung",
    "theory",
    "warnings",
    "missing",
    "unsettled",
    "curves",
    "options",
    "reading",
    "model",
    "levels_model",
    "transition",
)


def analysis_text(found: dict[str, Any]) -> str:
    rows = []
    for key, value in found.items():
        if key in (*_APART, "effective_samples") or "_error" in key or value is None:
            continue
        unit = next((unit for unit in _UNITS if key.endswith(f"_{unit}")), "")
        name = key.removesuffix(f"_{unit}") if unit else key
        error_key = f"{name}_error{key.removeprefix(name)}"
        if error_key in found:
            value = with_error(value, found[error_key])
        elif isinstance(value, float | list):
            value = " ".join(value) if isinstance(value, list) else f"{value:.4g}"
        samples = found["effective_samples"].get(name)
        mark = " *" if name in found["unsettled"] else ""
        rows.append(
            [name, value, _UNITS.get(unit, ""), f"{samples:.0f}{mark}" if samples else mark]
        )
    lines = [f"{found['campaign']} {found['rung']} ({found['theory']})"] if "rung" in found else []
    lines += [f"{key}: {found[key]}" for key in ("model", "levels_model") if found.get(key)]
    if "reading" in found:
        lines += described(found["reading"])
    lines.append(table(["quantity", "value", "unit", "independent samples"], rows))
    if found["unsettled"]:
        lines.append("* too short or unsettled")
    lines += [f"warning: {warning}" for warning in found["warnings"]]
    lines += [f"missing: {what}" for what in found["missing"]]
    return "\n".join([*lines, f"curves for `export`: {', '.join(found['curves'])}"])


def functional_text(found: dict[str, Any]) -> str:
    def row(name: str, ours: float, theirs: float | None, places: int) -> list[str]:
        compared = [f"{theirs:.{places}f}", f"{ours / theirs - 1:+.1%}"] if theirs else ["-", "-"]
        return [name, f"{ours:.{places}f}", *compared]

    rows = [row("bond (Å)", found["bond_A"], found["published_bond_A"], 3)]
    rows += [
        row(f"{mode['symmetry']} (cm-1)", mode["frequency_per_cm"], mode["published_per_cm"], 0)
        for mode in found["modes"]
    ]
    engine = found["engine"]
    return (
        f"Isolated P4: {engine['name']}, {engine['xc']}, {engine['cutoff_Ry']:g} Ry\n"
        f"{table(['', 'here', 'published', 'difference'], rows)}\n"
        "Published: L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, with the same functional. "
        f"The measured bond is {found['experimental_bond_A']} Å."
    )
