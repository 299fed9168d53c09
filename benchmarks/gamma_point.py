"""The pressure of a perfect crystal at the Γ point, as the cell grows.

A cell repeated n times along each axis is the small cell with an n × n × n grid of k-points.

    python benchmarks/gamma_point.py Si 1 2 3
"""

import sys

from ase import units
from ase.build import bulk

from aimd_flows import PySCFCalculator


def main(element: str, *repeats: str) -> None:
    print("atoms  width_A  pressure_GPa  energy_eV_per_atom")
    for count in repeats:
        atoms = bulk(element, cubic=True).repeat(int(count))
        atoms.calc = PySCFCalculator("lda", "gth-szv", 60, electronic_temperature_K=1000)
        pressure_GPa = -atoms.get_stress()[:3].mean() / units.GPa
        energy = atoms.get_potential_energy() / len(atoms)
        width_A = atoms.cell.lengths()[0]
        print(f"{len(atoms):5d} {width_A:8.2f} {pressure_GPa:13.2f} {energy:19.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
