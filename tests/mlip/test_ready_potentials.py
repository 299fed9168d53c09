"""The potentials that ship: what their provenance claims, and what is known of their materials."""

import json

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.eos import calculate_eos
from ase.optimize import BFGS

from aimd_flows import SurrogateCalculator
from aimd_flows.campaigns.plan import load_spec
from aimd_flows.mlip.ace.calculator import predicted
from aimd_flows.mlip.corrections import shipped_near
from aimd_flows.mlip.labels import differences, unpacked
from aimd_flows.mlip.potentials import ready_potentials, unpack_potential

pytest.importorskip("lammps", reason="needs the lammps extra")


@pytest.mark.parametrize("name", ["phosphorus", "carbon"])
def test_a_potential_fits_its_labels_as_its_provenance_says(name):
    path = ready_potentials()[name]
    potential = unpack_potential(path.read_bytes(), name)
    told = json.loads(path.with_name("provenance.json").read_text())
    labels = unpacked(path.with_name("labels.extxyz.gz").read_bytes())
    assert (told["digest"], told["labels"]) == (potential.digest, len(labels))
    rows = [row for row in told["fitted"] if row["atoms"] == 32]
    found = [differences(predicted(potential, x), x) for x in labels if len(x) == 32]
    squares = sum(row["frames"] * row["force_difference_eV_per_A"] ** 2 for row in rows)
    assert np.sum(np.array(found)[:, 0] ** 2) == pytest.approx(squares, rel=1e-3)


def test_p4_is_a_tetrahedron_of_the_known_size():
    """Experiment has 2.1994 Å (Cossairt et al., JACS 132, 8459, 2010). BLYP's bonds are longer."""
    atoms = Atoms("P4", 0.75 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
    atoms.rattle(0.05, seed=0)
    atoms.calc = SurrogateCalculator("phosphorus", electronic_temperature_K=1500)
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    bonds = atoms.get_all_distances()[np.triu_indices(4, 1)]
    assert np.ptp(bonds) < 0.002 and 1 < bonds[0] / 2.1994 < 1.03


def test_diamond_has_its_known_size_and_stiffness():
    """Experiment has 3.567 Å and 442 GPa (McSkimin and Andreatch, J. Appl. Phys. 43, 2944, 1972).

    A gradient functional makes it a little larger and softer.
    """
    atoms = bulk("C", a=3.567, cubic=True)
    atoms.calc = SurrogateCalculator("carbon", electronic_temperature_K=3000)
    volume, _, modulus = calculate_eos(atoms).fit()
    assert 1 < volume ** (1 / 3) / 3.567 < 1.015 and 0.9 < modulus / units.GPa / 442 < 1


@pytest.mark.parametrize("density", [1.48, 1.92])
def test_the_shipped_corrections_are_for_the_ready_campaigns_reference(density):
    engine = load_spec("phosphorus-llpt", []).engine
    assert len(list(shipped_near(engine, {"P": 1}, 1600.0, density))) == 1
