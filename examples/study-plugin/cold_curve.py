"""A kind of study: the energy of a crystal against its volume, and its bulk modulus."""

import numpy as np
from ase.eos import EquationOfState
from ase.units import GPa
from pydantic import Field

from aimd_flows.studies import Axis, Block, Figure, Panel, Study, Summary, Trace


def energies(job, atoms, volumes):
    """One batch. Each energy is saved as it is found, so a kill loses at most one."""
    calculator = job.calculator(atoms)
    for number in job.remaining():
        scaled = atoms.copy()
        stretch = np.cbrt(volumes[number] * len(atoms) / atoms.cell.volume)
        scaled.set_cell(stretch * atoms.cell.array, scale_atoms=True)
        scaled.calc = calculator
        job.commit(scaled.get_potential_energy() / len(atoms))
    return job.items


class ColdCurve(Study):
    kind = "cold-curve"

    class Keys(Block):
        points: int = Field(10, ge=6)
        reach: float = Field(0.05, gt=0, lt=0.5)  # of the starting volume, on either side

    def plan(self):
        start = self.atoms.cell.volume / len(self.atoms)
        volumes = start * (1 + np.linspace(-1, 1, self.keys.points) * self.keys.reach)
        halves = yield [
            self.job(name, energies, length=len(half), atoms=self.atoms, volumes=half)
            for name, half in zip(["dense", "open"], np.array_split(volumes, 2), strict=True)
        ]
        return {"volumes": volumes, "energies_eV": np.concatenate(halves)}

    def summarise(self, job, volumes, energies_eV):
        volume, _, modulus = EquationOfState(volumes, energies_eV).fit(warn=False)
        warnings = []
        if not volumes[0] < volume < volumes[-1]:
            warnings.append("The minimum lies outside the volumes. Relax the crystal first.")
        figure = Figure(
            name="cold-curve",
            title="Energy against volume",
            caption="The cell and its atoms are scaled uniformly.",
            x=Axis("volume", "A3_per_atom", "Volume (Å³/atom)"),
            panels=[
                Panel(
                    Axis("energy", "eV_per_atom", "Energy (eV/atom)"),
                    [Trace("computed", volumes, energies_eV)],
                )
            ],
        )
        return Summary(
            {"volume_A3_per_atom": volume, "bulk_modulus_GPa": modulus / GPa},
            warnings=warnings,
            figures=[figure],
            methods=f"An equation of state was fitted to {len(volumes)} static energies.",
        )
