"""A Γ-centred mesh against its supercell at Γ, and against finite differences, at the defaults.

python benchmarks/mesh_and_supercell.py
"""

import numpy as np
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.units import GPa

from aimd_flows import PySCFCalculator

SHEAR = [[1, 0.02, 0], [0, 0.98, 0.03], [0, 0, 1.01]]


def solved(atoms, count, **settings):
    atoms = atoms.copy()
    kpts = {"size": [count] * 3, "gamma": True}
    atoms.calc = PySCFCalculator("pbe", electronic_temperature_K=1000, kpts=kpts, **settings)
    atoms.get_forces()
    return atoms


def differences(forces, stress):
    return f"{1e3 * np.abs(forces).max():.2f} meV/Å, {np.abs(stress).max() / GPa:.4f} GPa"


for cell in (bulk("Si"), bulk("Al", "hcp", a=2.86)):
    cell.rattle(0.08, seed=1)
    cell.set_cell(cell.cell @ SHEAR, scale_atoms=True)
    for count in (2, 3):
        mesh, large = solved(cell, count), solved(cell.repeat(count), 1)
        energy = mesh.get_potential_energy() - large.get_potential_energy() / count**3
        forces = np.tile(mesh.get_forces(), (count**3, 1)) - large.get_forces()
        print(
            f"{cell.symbols}, {count}³ against the supercell: {1e3 * abs(energy) / len(cell):.3f} "
            f"meV/atom, {differences(forces, mesh.get_stress() - large.get_stress())}",
            flush=True,
        )
    mesh = solved(cell, 3, scf_tolerance=1e-7)
    forces = mesh.get_forces() - calculate_numerical_forces(mesh, 1e-3)
    stress = mesh.get_stress() - calculate_numerical_stress(mesh, 1e-4)
    print(f"{cell.symbols}, 3³ against finite differences: {differences(forces, stress)}")
