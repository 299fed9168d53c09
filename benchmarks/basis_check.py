"""The default basis of each element against plane waves, with the same pseudopotential and mesh.

    python benchmarks/basis_check.py [CASE ...]

Needs CPMD. Prints the table in docs/validation.md. Finished evaluations are kept under runs/basis.
"""

import json
import sys
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.units import GPa
from cutoff_convergence import HYDROGEN, WATER

from aimd_flows.engines.registry import engine_class
from aimd_flows.execution import machine

RUNS = Path(__file__).parents[1] / "runs" / "basis"
SHORT, LONG = "gth-dzvp-molopt-sr", "gth-dzvp-molopt"
# case: cell, CPMD's cutoff in Ry, whether it needs smearing, bases
CASES = {
    "H2": (HYDROGEN, 150, False, (SHORT, LONG)),
    "H2O": (WATER, 250, False, (SHORT, LONG)),
    "MgO": (bulk("MgO", "rocksalt", a=4.21), 500, False, ("gth-dzvp", SHORT)),
    "Al": (bulk("Al", cubic=True), 50, True, (SHORT,)),
    "Si": (bulk("Si"), 60, False, (SHORT, LONG)),
    "CaO": (bulk("CaO", "rocksalt", a=4.81), 250, False, (SHORT,)),
    "Ge": (bulk("Ge"), 60, True, (SHORT,)),
}
TEMPERATURE_K = 1000
KPTS = {"MgO": "baldereschi"}  # its plane waves are costly. The others have a 2 × 2 × 2 mesh


def evaluate(atoms, name, block, folder):
    if not (folder / "result.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        kind = engine_class(name)
        settings = kind.resolve(block, atoms, folder)
        frame = atoms.copy()
        frame.calc = kind(settings, machine.share(1)).calculator(atoms, folder, TEMPERATURE_K)
        result = frame.get_forces().tolist(), -frame.get_stress()[:3].mean() / GPa
        (folder / "result.json").write_text(json.dumps(result))
    forces, pressure_GPa = json.loads((folder / "result.json").read_text())
    return np.array(forces), pressure_GPa


def length(vectors):
    return np.sqrt(np.mean(np.sum(vectors**2, axis=1)))


def main(cases):
    print("| cell | plane waves, Ry | force, eV/Å | basis | force error | pressure error, GPa |")
    print("|---|---|---|---|---|---|")
    for case in cases:
        atoms, cutoff_Ry, smeared, bases = CASES[case]
        atoms = atoms.copy()
        atoms.rattle(0.1, seed=1)
        both = {"xc": "pbe", "kpts": KPTS.get(case, [2, 2, 2])}
        block = both | {"pseudopotentials": "gth", "pulay": "false", "cutoff": f"{cutoff_Ry} Ry"}
        block["method"] = "free-energy" if smeared else "bo"
        exact, exact_GPa = evaluate(atoms, "cpmd", block, RUNS / f"{case}-{cutoff_Ry}")
        for basis in bases:
            forces, pressure_GPa = evaluate(
                atoms,
                "pyscf",
                both | {"basis": {"Mg": basis} if case == "MgO" else basis},
                RUNS / f"{case}-{basis}",
            )
            print(
                f"| {case} | {cutoff_Ry} | {length(exact):.2f} | `{basis}` | "
                f"{length(forces - exact):.3f} | {pressure_GPa - exact_GPa:+.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
