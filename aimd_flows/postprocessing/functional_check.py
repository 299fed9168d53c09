"""An isolated P4 molecule with a DFT engine's settings, beside the published values."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.analysis.phosphorus.tetrahedron import relax_tetrahedron
from aimd_flows.engines.registry import engine_class
from aimd_flows.execution import machine
from aimd_flows.studies.ladder.results.eigenvalues import resolve_engine

_BOX_A = 12.0
_COLD_K = 300.0
# L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, chapter 4.
_EXPERIMENTAL_BOND_A = 2.22
_PUBLISHED_BONDS_A = {"lda": 2.18, "blyp": 2.22, "bp86": 2.21}
_PUBLISHED_PER_CM = {"blyp": {"E": 346.0, "T2": 432.0, "A1": 572.0}}


def check_functional(block: Mapping[str, Any]) -> dict[str, Any]:
    molecule = Atoms("P4", cell=[_BOX_A] * 3, pbc=True)
    settings = resolve_engine(block, molecule)
    engine, scratch = engine_class(settings["name"])(settings, machine.share(1)), Path(mkdtemp())

    def forces(positions: np.ndarray) -> np.ndarray:
        molecule.positions = positions + _BOX_A / 2
        return engine.evaluate(molecule, _COLD_K, scratch)[0].get_forces()

    found = relax_tetrahedron(forces, molecule.get_masses()[0], _EXPERIMENTAL_BOND_A)
    shutil.rmtree(scratch)
    published = _PUBLISHED_PER_CM.get(settings["xc"], {})
    return {
        "engine": settings,
        "bond_A": found.bond_A,
        "published_bond_A": _PUBLISHED_BONDS_A.get(settings["xc"]),
        "experimental_bond_A": _EXPERIMENTAL_BOND_A,
        "modes": [
            {"symmetry": name, "frequency_per_cm": value, "published_per_cm": published.get(name)}
            for name, value in found.frequencies_per_cm.items()
        ],
    }
