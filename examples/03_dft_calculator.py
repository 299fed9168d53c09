"""Use the built-in DFT as an ASE calculator, on a stretched P2 molecule."""

from ase import Atoms

from aimd_flows import PySCFCalculator

# A minimal basis and a low cutoff keep this quick. Use the defaults for real work.
atoms = Atoms("P2", positions=[(0, 0, 0), (0, 0, 2.3)], cell=[6, 6, 7], pbc=True)
atoms.calc = PySCFCalculator(xc="lda", basis="gth-szv", cutoff_Ry=60)
force = atoms.get_forces()[1, 2]

energies = []
for bond in (2.29, 2.31):
    atoms.positions[1, 2] = bond
    energies.append(atoms.get_potential_energy())
slope = (energies[1] - energies[0]) / 0.02
print(f"force {force:.3f} eV/Å; slope of the energy {slope:.3f} eV/Å")

# The bond pulls back, with a force that is the energy's derivative.
assert force < 0
assert abs(force + slope) < 0.01
