"""How results depend on the density cutoff. Prints the table in docs/validation.md."""

from pathlib import Path

import ase.io
import numpy as np
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap
from aimd_flows.structures import scaled_to_density

FRAMES = Path(__file__).parents[1] / "tests" / "data" / "dft"
# element: frame, functional, temperature, densities, cutoffs (the last is the reference)
CASES = {
    "P": ("p16-cubic", "blyp", 1500, (1.1, 1.56, 2.3), (40, 50, 60, 80, 100, 150, 200, 500)),
    "C": ("c16-liquid", "bp86", 6000, (1.73, 2.8, 3.99), (100, 150, 200, 250, 300, 400, 1000)),
}


def evaluate(atoms, xc, temperature_K, cutoff_Ry):
    atoms.calc = calculator = PySCFCalculator(
        xc, cutoff_Ry=cutoff_Ry, electronic_temperature_K=temperature_K, scf_tolerance=1e-5
    )
    return (
        1e3 * atoms.get_potential_energy() / len(atoms),
        1e3 * atoms.get_forces(),
        atoms.get_stress()[:3].mean() / GPa,
        1e3 * homo_lumo_gap(calculator.get_frontier_levels(), calculator.get_number_of_electrons()),
    )


def main():
    print(
        "| element | cutoff, Ry | free energy, meV/atom | force, meV/Å | pressure, GPa | gap, meV |"
    )
    print("|---|---|---|---|---|---|")
    for element, (name, xc, temperature_K, densities, cutoffs) in CASES.items():
        frame = ase.io.read(FRAMES / f"{name}.xyz")
        frames = [scaled_to_density(frame, density) for density in densities]
        exact = [evaluate(atoms, xc, temperature_K, cutoffs[-1]) for atoms in frames]
        for cutoff in cutoffs[:-1]:
            errors = [
                [np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(result, reference, strict=True)]
                for atoms, reference in zip(frames, exact, strict=True)
                for result in [evaluate(atoms, xc, temperature_K, cutoff)]
            ]
            energy, force, pressure, gap = np.max(errors, axis=0)
            row = f"{energy:.2f} | {force:.1f} | {pressure:.3f} | {gap:.1f}"
            print(f"| {element} | {cutoff} | {row} |", flush=True)


if __name__ == "__main__":
    main()
