"""Where levels lie: CPMD's projection of its orbitals on a minimal basis of atomic ones."""

from pathlib import Path

import numpy as np
from scipy.io import FortranFile

from aimd_flows.engines.cpmd import program
from aimd_flows.engines.cpmd.inputs import Inputs

_SPECIES = np.dtype([("charge", "f8"), ("atoms", "i4"), ("orbitals", "i4")])


def lowdin_populations(inputs: Inputs, folder: Path) -> np.ndarray:
    """[levels, atoms in CPMD's order], for the levels in the folder's RESTART."""
    program.run(folder, "projection", inputs.projection())
    with FortranFile(folder / "WFNCOEF") as file:
        header, coefficients = file.read_record("u1").tobytes(), file.read_reals()
    species = np.frombuffer(header, _SPECIES, offset=8)  # after two counts
    sizes = species["orbitals"].repeat(species["atoms"])
    with FortranFile(folder / "OVERLAP") as file:
        norms, directions = np.linalg.eigh(file.read_reals().reshape(sizes.sum(), -1))
    root = (directions * np.sqrt(norms.clip(0))) @ directions.T
    weights = (coefficients.reshape(-1, sizes.sum()) @ root) ** 2
    return np.add.reduceat(weights, np.cumsum(sizes) - sizes, axis=1)
