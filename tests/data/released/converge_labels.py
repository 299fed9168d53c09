"""Converge the DFT of one label of each ready potential, with a released version.

PYTHONPATH=<a checkout of that version> python tests/data/released/converge_labels.py
"""

import json
from pathlib import Path

import ase.io

import aimd_flows

HERE = Path(__file__).parent
POTENTIALS = Path(aimd_flows.__file__).parents[1] / "potentials"

found = {}
for name in ("phosphorus", "carbon"):
    told = json.loads((POTENTIALS / name / "provenance.json").read_text())
    labels = ase.io.iread(POTENTIALS / name / "labels.extxyz.gz")
    atoms = next(x for x in labels if x.info["reason"] != "first").copy()
    atoms.calc = aimd_flows.PySCFCalculator(
        **{key: told["teacher"][key] for key in ("xc", "basis", "cutoff_Ry")},
        electronic_temperature_K=told["electronic_temperature_K"],
        scf_tolerance=1e-6,
    )
    found[name] = {
        "energy_eV": atoms.get_potential_energy(),
        "forces": atoms.get_forces().round(7).tolist(),
        "stress": atoms.get_stress().round(9).tolist(),
    }
(HERE / f"labels-{aimd_flows.__version__}.json").write_text(json.dumps(found) + "\n")
