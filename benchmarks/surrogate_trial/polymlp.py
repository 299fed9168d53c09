"""pypolymlp: ridge regression on polynomials of rotational invariants. It offers no ZBL core."""

import numpy as np
from ase.calculators.calculator import Calculator, all_changes
from pypolymlp.calculator.properties import Properties
from pypolymlp.core.data_format import PolymlpStructure
from pypolymlp.mlp_dev.pypolymlp import Pypolymlp

SETTINGS = {
    "cutoff": 5.0,
    "n_gaussians": 8,
    "model_type": 4,
    "max_p": 2,
    "gtinv_order": 3,
    "gtinv_maxl": (4, 2),
    "solver_alpha_params": (-4, 1, 6),
    "weight_stress": 1.0,  # the default of 0.1 leaves the pressure poorly fitted
}


def structure(atoms):
    return PolymlpStructure(
        axis=atoms.cell.array.T,
        positions=atoms.get_scaled_positions().T,
        n_atoms=[len(atoms)],
        elements=atoms.get_chemical_symbols(),
        types=[0] * len(atoms),
        volume=atoms.cell.volume,
    )


def train(frames, folder):
    # It picks the ridge by its "test" frames, so those must come out of the training set.
    parts = {"train": [x for i, x in enumerate(frames) if i % 10], "test": frames[::10]}
    data = {}
    for name, part in parts.items():
        data[f"{name}_structures"] = [structure(x) for x in part]
        data[f"{name}_energies"] = np.array([x.get_potential_energy() for x in part])
        data[f"{name}_forces"] = [x.get_forces().T for x in part]
        virials = [-x.get_stress(voigt=False) * x.cell.volume for x in part]
        data[f"{name}_stresses"] = np.array(virials)
    model = Pypolymlp()
    model.set_params(elements=["P"], atomic_energy=[0.0], **SETTINGS)
    model.set_datasets_structures(**data)
    model.fit()
    model.save_mlp(str(folder / "polymlp.yaml"), str(folder / "polymlp.log"))


class Polymlp(Calculator):
    """The package's own calculator needs phonopy, and gives a virial where ASE expects a stress."""

    implemented_properties = ["energy", "forces", "stress"]

    def __init__(self, path):
        super().__init__()
        self._model = Properties(pot=str(path))

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        energy, forces, virial = self._model.eval(structure(self.atoms), use_openmp=False)
        stress = -np.asarray(virial)[[0, 1, 2, 4, 5, 3]] / self.atoms.cell.volume
        self.results = {"energy": energy, "forces": forces.T, "stress": stress}


def calculator(folder):
    return Polymlp(folder / "polymlp.yaml")
