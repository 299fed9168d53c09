"""PySCF as it comes: multigrid, each SCF restarted from the last density.

It runs NVE and computes no stress, in its favour: its stress needs a far slower integrator.
"""

import time

from ase import units
from ase.calculators.calculator import Calculator
from ase.md.verlet import VelocityVerlet
from cases import Steps
from pyscf.pbc import dft, gto
from pyscf.pbc.dft.multigrid import MultiGridNumInt2


class StockPySCF(Calculator):
    implemented_properties = ["energy", "forces"]

    def __init__(self, case):
        super().__init__()
        self.case, self.density_matrix, self.iterations = case, None, 0

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        cell = gto.M(
            atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
            a=atoms.cell.array,
            basis=self.case.basis,
            pseudo=f"gth-{self.case.xc.removesuffix('86')}",
            ke_cutoff=self.case.cutoff_Ry / 2,
            verbose=0,
        )
        scf = dft.RKS(cell, xc=self.case.xc)
        scf._numint = MultiGridNumInt2(cell)
        scf.run(self.density_matrix, conv_tol=1e-7)
        if not scf.converged:
            raise RuntimeError("PySCF's SCF did not converge.")
        self.density_matrix, self.iterations = scf.make_rdm1(), scf.cycles
        self.results = {
            "energy": scf.e_tot * units.Hartree,
            "forces": -scf.Gradients().kernel() * units.Hartree / units.Bohr,
        }


def run(case, steps):
    atoms = case.start()
    atoms.calc = StockPySCF(case)
    atoms.get_forces()
    dynamics, done = VelocityVerlet(atoms, case.timestep_fs * units.fs), Steps()
    for _ in range(steps):
        began = time.perf_counter()
        dynamics.step()
        done.seconds.append(time.perf_counter() - began)
        done.iterations.append(atoms.calc.iterations)
        done.conserved_eV.append(atoms.get_total_energy())
    return done
