"""The molecules that are counted by name, in the materials that have an analysis of their own."""

from ase import Atoms

from aimd_flows.analysis.phosphorus.fraction import has_phosphorus, p4_fraction

#: For an axis, by name.
LABELS = {"p4_fraction": "P₄ fraction"}


def molecular_fractions(atoms: Atoms) -> dict[str, float]:
    """Of one periodic frame. Most materials have none."""
    return {"p4_fraction": p4_fraction(atoms)} if has_phosphorus(atoms) else {}
