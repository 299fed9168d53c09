"""How results depend on the density cutoff. Prints the table in docs/validation.md.

python benchmarks/cutoff_convergence.py [ELEMENT ...]
"""

import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.structures import scaled_to_density

FRAMES = Path(__file__).parents[1] / "tests" / "data" / "dft"


def liquid(name, densities):
    return [scaled_to_density(ase.io.read(FRAMES / f"{name}.xyz"), x) for x in densities]


def disordered(atoms, volumes=(1.15, 1.0, 0.7)):
    """A small crystal with its atoms off their sites, at three volumes."""
    frames = []
    for seed, volume in enumerate(volumes):
        frame = atoms.copy()
        frame.set_cell(frame.cell * np.cbrt(volume), scale_atoms=True)
        frame.rattle(0.07, seed=seed)
        frames.append(frame)
    return frames


WATER = Atoms("OH2", [[0, 0, 0], [0.8, 0.4, 0.4], [-0.6, 0.7, 0.3]], cell=[3.1] * 3, pbc=True)
HYDROGEN = Atoms(
    "H4", [[0, 0, 0], [0.5, 0.4, 0.4], [1.5, 1.4, 1.6], [1.9, 1.9, 1.2]], cell=[3] * 3, pbc=True
)
# element: frames, functional, temperature, mesh, cutoffs (the last is the reference)
CASES = {
    "P": (liquid("p16-cubic", (1.1, 1.56, 2.3)), "blyp", 1500, None, (50, 80, 100, 150, 500)),
    "C": (liquid("c16-liquid", (1.73, 2.8, 3.99)), "bp86", 6000, None, (150, 200, 250, 300, 1000)),
    "H": (disordered(HYDROGEN), "pbe", 2000, 2, (150, 200, 250, 300, 400, 650, 1500)),
    "O": (disordered(WATER), "pbe", 2000, 2, (300, 350, 400, 450, 550, 700, 1800)),
    "Mg": (
        disordered(bulk("MgO", "rocksalt", a=4.21)),
        "pbe",
        2000,
        2,
        (1200, 1550, 2000, 4000),
    ),
    "Al": (disordered(bulk("Al", cubic=True)), "pbe", 2000, 2, (40, 60, 80, 100, 150, 500)),
    "Si": (disordered(bulk("Si")), "pbe", 2000, 2, (40, 60, 80, 100, 150, 500)),
    "Ca": (
        disordered(bulk("Ca", "bcc", a=4.4, cubic=True)),
        "pbe",
        2000,
        2,
        (150, 200, 250, 300, 400, 550, 1200),
    ),
    "Ge": (disordered(bulk("Ge")), "pbe", 2000, 2, (60, 80, 100, 150, 200, 600)),
}


def evaluate(atoms, xc, temperature_K, mesh, cutoff_Ry):
    atoms.calc = PySCFCalculator(
        xc, None, cutoff_Ry, temperature_K, scf_tolerance=1e-5, kpts=mesh and [mesh] * 3
    )
    return (
        1e3 * atoms.get_potential_energy() / len(atoms),
        1e3 * atoms.get_forces(),
        atoms.get_stress()[:3].mean() / GPa,
        1e3 * atoms.calc.get_gap(),
    )


def main(elements):
    print(
        "| element | cutoff, Ry | free energy, meV/atom | force, meV/Å | pressure, GPa | gap, meV |"
    )
    print("|---|---|---|---|---|---|")
    for element in elements:
        frames, *settings, cutoffs = CASES[element]
        exact = [evaluate(atoms, *settings, cutoffs[-1]) for atoms in frames]
        for cutoff in cutoffs[:-1]:
            errors = [
                [np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(result, reference, strict=True)]
                for atoms, reference in zip(frames, exact, strict=True)
                for result in [evaluate(atoms, *settings, cutoff)]
            ]
            energy, force, pressure, gap = np.max(errors, axis=0)
            row = f"{energy:.2f} | {force:.1f} | {pressure:.3f} | {gap:.1f}"
            print(f"| {element} | {cutoff} | {row} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
