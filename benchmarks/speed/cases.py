"""The frames and settings that every program is given, and what is measured."""

from dataclasses import dataclass, field
from pathlib import Path

import ase.io
import numpy as np

from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.structures import carbon_liquid, p4_liquid, scaled_to_density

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
    kpts: tuple[int, int, int] | None = None
    density_g_cm3: float | None = None  # to which a frame is scaled, or at which a liquid is built

    def start(self):
        """Positions and velocities."""
        rng = np.random.default_rng(1)
        if self.frame:
            atoms = ase.io.read(FRAMES / f"{self.frame}.xyz").copy()
            if self.density_g_cm3:
                atoms = scaled_to_density(atoms, self.density_g_cm3)
        elif self.element == "P":
            atoms = p4_liquid(self.atoms, self.density_g_cm3 or 1.56, self.cell, rng)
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
    "p128": Case("P", 128),
    "p16-k222": Case("P", 16, frame="p16-network-k222", kpts=(2, 2, 2), temperature_K=2500),
    "p64-0.5": Case("P", 64, density_g_cm3=0.5, temperature_K=2500),
    "p64-1.06": Case("P", 64, frame="p64-fluid-unlabelled", temperature_K=2500),
    "p64-0.5-stretched": Case(
        "P", 64, frame="p64-fluid-unlabelled", density_g_cm3=0.5, temperature_K=2500
    ),
    "p64-2": Case("P", 64, frame="p64-network-unlabelled", density_g_cm3=2),
    "p64-3": Case("P", 64, frame="p64-network-unlabelled", density_g_cm3=3),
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
