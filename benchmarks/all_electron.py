"""Pressures of elemental crystals with the default basis and cutoff, beside all-electron ones.

    python benchmarks/all_electron.py [ELEMENT ...]

Those follow from the WIEN2k equations of state (PBE) of Lejaeghere et al., Science 351, aad3000
(2016), which ASE has as `dcdft`. The differences include the pseudopotential's error.
"""

import sys

from ase.build import bulk
from ase.collections import dcdft
from ase.units import GPa

from aimd_flows import PySCFCalculator

MESHES = {"Al": (14,) * 3, "Si": (8,) * 3, "Ca": (11,) * 3, "Ge": (9,) * 3}
VOLUMES = (1.0, 0.94)  # over that at zero pressure; the fits reach no further


def birch_murnaghan_GPa(volume, modulus_GPa, slope):
    x = volume ** (-2 / 3)
    return 1.5 * modulus_GPa * (x**3.5 - x**2.5) * (1 + 0.75 * (slope - 4) * (x - 1))


for element in sys.argv[1:] or MESHES:
    theirs = dcdft.data[element]
    atoms = bulk(element)
    for volume in VOLUMES:
        scale = (volume * theirs["wien2k_volume"] * len(atoms) / atoms.get_volume()) ** (1 / 3)
        atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        kpts = {"size": MESHES[element], "gamma": True}
        atoms.calc = PySCFCalculator("pbe", electronic_temperature_K=1000, kpts=kpts)
        ours = -atoms.get_stress()[:3].mean() / GPa
        expected = birch_murnaghan_GPa(volume, theirs["wien2k_B"], theirs["wien2k_Bp"])
        print(f"{element} at {volume:.0%}: {ours:.2f} GPa, against {expected:.2f}", flush=True)
