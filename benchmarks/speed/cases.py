"""The frames and settings that every program is given, and what is measured."""

from dataclasses import dataclass, field
from pathlib import Path

import ase.io
import numpy as np

from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.structures import carbon_liquid, p4_liquid

FRAMES = Path(__file__).parents[2] / "tests" / "data" / "dft"


@dataclass(frozen=True)
class Case:
    element: str
    atoms: int
    cell: str = "cubic"
    frame: str | None = None
    xc: str = "blyp"
    basis: str = "gth-dzvp-molopt"
    cutoff_Ry: float = 100
    temperature_K: float = 1500
    pressure_GPa: float = 2.2
    timestep_fs: float = 2.0

    def start(self):
        """Positions and velocities."""
        rng = np.random.default_rng(1)
        if self.frame:
            atoms = ase.io.read(FRAMES / f"{self.frame}.xyz").copy()
        elif self.element == "P":
            atoms = p4_liquid(self.atoms, 1.56, self.cell, rng)
        else:
            atoms = carbon_liquid(self.atoms, 2.8, self.cell, rng)
        draw_velocities(atoms, self.temperature_K, rng)
        return atoms


_CARBON = {
    "xc": "bp86",
    "basis": "gth-dzvp-molopt-sr",
    "cutoff_Ry": 200,
    "temperature_K": 6000,
    "pressure_GPa": 40,
    "timestep_fs": 0.5,
}
CASES = {
    "p8": Case("P", 8, frame="p8-cubic"),
    "p16": Case("P", 16, frame="p16-cubic"),
    "p32": Case("P", 32),
    "p64": Case("P", 64, frame="p64-cubic-unlabelled"),
    "p64-fcc": Case("P", 64, cell="fcc"),
    "c32": Case("C", 32, **_CARBON),
    "c128": Case("C", 128, **_CARBON),
}


@dataclass
class Steps:
    """One entry for each MD step. The first SCF, on the starting frame, is no step."""

    seconds: list[float] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    conserved_eV: list[float] = field(default_factory=list)
    notes: dict[str, float] = field(default_factory=dict)
