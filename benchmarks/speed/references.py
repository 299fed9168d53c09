"""Label the frames with k-points in tests/data/dft anew with CP2K, and print how far we are off.

python benchmarks/speed/references.py [FRAME ...]
"""

import sys
from contextlib import chdir
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import GPa
from cases import FRAMES, Case
from cp2k import single_point

from aimd_flows import PySCFCalculator

NAMES = ("al4-k333", "al4-k442", "p16-network-k222", "p16-network-k311")
SETTINGS = ("xc", "basis", "cutoff_Ry", "electronic_temperature_K", "kpts")


def main(names):
    print("frame: largest difference in meV/atom, meV/Å and GPa")
    for name in names:
        atoms = ase.io.read(FRAMES / f"{name}.xyz")
        xc, basis, cutoff_Ry, kelvin, kpts = settings = [atoms.info[key] for key in SETTINGS]
        case = Case(
            atoms[0].symbol, len(atoms), "", name, xc, basis, cutoff_Ry, kelvin, kpts=tuple(kpts)
        )
        with TemporaryDirectory() as folder, chdir(folder):
            theirs, _ = single_point(case, ranks=2, tight=True)
        atoms.calc = SinglePointCalculator(atoms, **theirs)
        ase.io.write(FRAMES / f"{name}.xyz", atoms)
        atoms.calc = PySCFCalculator(**dict(zip(SETTINGS, settings, strict=True)))
        energy = 1e3 * abs(atoms.get_potential_energy() - theirs["free_energy"]) / len(atoms)
        force = 1e3 * np.abs(atoms.get_forces() - theirs["forces"]).max()
        stress = np.abs(atoms.get_stress() - theirs["stress"]).max() / GPa
        print(f"{name}: {energy:.3f} {force:.2f} {stress:.4f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
