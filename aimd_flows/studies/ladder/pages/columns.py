"""The columns of means, which the tables of the dashboard and the report share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aimd_flows.analysis.options import SMOOTH
from aimd_flows.analysis.report import keys
from aimd_flows.analysis.rounding import with_error
from aimd_flows.analysis.structure.phase import LIQUID

Row = Mapping[str, Any]


def is_solid(row: Row) -> bool:
    return row["matter"] not in (None, LIQUID)


class MeanColumn(NamedTuple):
    name: str
    unit: str  # as in a key
    heading: str

    def is_filled(self, row: Row) -> bool:
        if self.name == "diffusion" and is_solid(row):
            return True
        return row[keys(self.name, self.unit)[0]] is not None

    def values(self, row: Row) -> list[str]:
        """One mean with its error or, for the coordination of a compound, one for each element."""
        if self.name == "diffusion" and is_solid(row):
            return ["solid"]  # its slope is that of vibrations
        if self.name == "coordination" and _by_element(row):
            errors = row["coordination_error_by_element"]
            return [
                f"{x}\u00a0{with_error(mean, errors[x])}" for x, mean in _by_element(row).items()
            ]
        return [with_error(*(row[key] for key in keys(self.name, self.unit)))]

    def setting(self, row: Row) -> str:
        """What the value cannot be read without, if anything."""
        if not self.is_filled(row):
            return ""
        if self.name == "coordination" and row["coordination_radius_A"]:
            how = "smooth, to" if row["coordination_rule"] == SMOOTH else "within"
            return f"{how} {row['coordination_radius_A']:.2f}\u00a0Å"
        if self.name == "p4_fraction" and row["p4_bond_A"]:
            return f"bonds <\u00a0{row['p4_bond_A']:g}\u00a0Å"
        if self.name == "enthalpy" and row["energy_includes_TS"]:
            return "with −TS"
        return ""


MEAN_COLUMNS = (
    MeanColumn("temperature", "K", "T (K)"),
    MeanColumn("pressure", "GPa", "P (GPa)"),
    MeanColumn("density", "g_cm3", "Density (g/cm³)"),
    MeanColumn("gap", "eV", "Gap (eV)"),
    MeanColumn("p4_fraction", "", "P₄ fraction"),
    MeanColumn("coordination", "", "Coordination"),
    MeanColumn("enthalpy", "eV_per_atom", "H (eV/atom)"),
    MeanColumn("diffusion", "cm2_s", "D (cm²/s)"),
    MeanColumn("dft_force_difference", "eV_per_A", "F − DFT (eV/Å)"),
    MeanColumn("dft_pressure_difference", "GPa", "P − DFT (GPa)"),
)


def filled_columns(rows: Sequence[Row]) -> list[MeanColumn]:
    return [column for column in MEAN_COLUMNS if any(map(column.is_filled, rows))]


def model_marks(rows: Sequence[Row]) -> dict[str, str]:
    """A mark for each model in a table, by which its rows refer to the key below it."""
    labels = dict.fromkeys(row["model"] for row in rows if row["model"])
    return {label: f"M{number}" for number, label in enumerate(labels, 1)}


def _by_element(row: Row) -> dict[str, float]:
    """Empty for a single element."""
    means = row["coordination_by_element"] or {}
    return means if len(means) > 1 else {}
