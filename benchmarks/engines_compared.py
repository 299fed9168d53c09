"""Forces, pressure and gap from PySCF and CPMD on the same frames.

    python benchmarks/engines_compared.py

Needs CPMD, and PP_LIBRARY_PATH with P_MT_BLYP.psp and C_MT_BP.psp. Each frame's first setting is
the reference for the others. Finished evaluations are kept under runs/engines and not repeated.
"""

import json
from pathlib import Path

import ase.io
import numpy as np
from ase.units import GPa

from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap
from aimd_flows.engines.registry import engine_class
from aimd_flows.execution import machine

ROOT = Path(__file__).parents[1]
GTH = {"pseudopotentials": "gth"}
METAL = {"xc": "bp86", "method": "free-energy"}
# frame: temperature in K, valence electrons an atom, and (label, engine, settings)
CASES = {
    "p8-cubic": (
        1500,
        5,
        [
            ("CPMD, GTH, 80 Ry", "cpmd", GTH | {"cutoff": "80 Ry"}),
            ("CPMD, GTH, default", "cpmd", GTH),
            ("CPMD, MT, 25 Ry", "cpmd", {}),
            ("CPMD, MT, 80 Ry", "cpmd", {"cutoff": "80 Ry"}),
            ("PySCF, default", "pyscf", {}),
        ],
    ),
    "c16-liquid": (
        6000,
        4,
        [
            ("CPMD, GTH, 150 Ry", "cpmd", METAL | GTH | {"cutoff": "150 Ry"}),
            ("CPMD, GTH, default", "cpmd", METAL | GTH),
            ("CPMD, MT, 35 Ry", "cpmd", METAL),
            ("CPMD, MT, 120 Ry", "cpmd", METAL | {"cutoff": "120 Ry"}),
            ("  35 Ry, no smearing", "cpmd", {"xc": "bp86"}),
            ("  the same to 2e-4", "cpmd", {"xc": "bp86", "scf_tolerance": 2e-4}),
            ("PySCF, default", "pyscf", {"xc": "bp86"}),
        ],
    ),
}


def evaluate(atoms, temperature_K, valence, name, block, folder):
    if not (folder / "result.json").exists():
        kind = engine_class(name)
        settings = kind.resolve(block, atoms, folder)
        frame, levels = kind(settings, machine.share(1)).evaluate(atoms, temperature_K, folder)[:2]
        result = {
            "cutoff_Ry": settings["cutoff_Ry"],
            "forces": frame.get_forces().tolist(),
            "pressure_GPa": -frame.get_stress()[:3].mean() / GPa,
            "gap_eV": homo_lumo_gap(levels.levels_eV, valence * len(atoms)),
        }
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "result.json").write_text(json.dumps(result))
    return json.loads((folder / "result.json").read_text())


for frame_name, (temperature_K, valence, settings) in CASES.items():
    atoms = ase.io.read(ROOT / "tests" / "data" / "dft" / f"{frame_name}.xyz").copy()
    reference = None
    for number, (label, name, block) in enumerate(settings):
        folder = ROOT / "runs" / "engines" / f"{frame_name}-{number}"
        found = evaluate(atoms, temperature_K, valence, name, block, folder)
        if reference is None:
            reference = np.array(found["forces"])
            size = np.sqrt(np.mean(np.sum(reference**2, axis=1)))
            print(f"{frame_name}, RMS force {size:.2f} eV/Å: cutoff, force error, pressure, gap")
        error = np.sqrt(np.mean(np.sum((found["forces"] - reference) ** 2, axis=1)))
        print(
            f"  {label:20}{found['cutoff_Ry']:5.0f} Ry{error:8.3f} eV/Å"
            f"{found['pressure_GPa']:8.2f} GPa{found['gap_eV']:7.3f} eV",
            flush=True,
        )
