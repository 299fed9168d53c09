"""The POD potentials of version 0.1.0, against their own labels, and those against DFT."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.mlip.pod.potential import Potential

pytest.importorskip("lammps", reason="needs the lammps extra")
CONVERGED = Path(__file__).parents[1] / "data" / "released" / "labels-0.1.0.json"
POTENTIALS = CONVERGED.with_name("potentials")
NAMES = ["phosphorus", "carbon"]


def provenance(name):
    return json.loads((POTENTIALS / name / "provenance.json").read_text())


def labelled_again(name, labels, **changes):
    """A label, its atoms with the teacher, and the released version's converged answer."""
    told = provenance(name)
    label = next(x for x in labels if x.info["reason"] != "first")
    again = label.copy()
    settings = {key: told["teacher"][key] for key in ("xc", "basis", "cutoff_Ry", "scf_tolerance")}
    kelvin = told["electronic_temperature_K"]
    again.calc = PySCFCalculator(**settings | changes, electronic_temperature_K=kelvin)
    return label, again, json.loads(CONVERGED.read_text())[name]


@pytest.mark.parametrize("name", NAMES)
def test_the_teacher_that_labels_name_gives_what_it_gave_when_released(name, ready_labels):
    label, again, released = labelled_again(name, ready_labels(name), scf_tolerance=1e-6)
    assert again.get_forces() == pytest.approx(np.array(released["forces"]), abs=0.002)
    assert again.get_stress() == pytest.approx(released["stress"], abs=0.01 * GPa)
    # A label's SCF is loose, which shows in its forces but hardly in its variational energy.
    for energy_eV in (released["energy_eV"], label.get_potential_energy()):
        assert again.get_potential_energy() == pytest.approx(energy_eV, abs=1e-4 * len(label))


@pytest.mark.parametrize("name", NAMES)
def test_a_teachers_loose_scf_is_as_near_convergence_as_it_was(name, ready_labels):
    label, again, released = labelled_again(name, ready_labels(name))
    for key in ("forces", "stress"):
        now, then = again.calc.get_property(key, again), label.calc.results[key]
        assert np.linalg.norm(now - released[key]) < np.linalg.norm(then - released[key]), key


@pytest.mark.parametrize("name", NAMES)
def test_a_potential_fits_its_full_size_labels_as_well_as_it_claims(name, ready_labels):
    """Its provenance has the errors on frames held out of the fit, which can only be larger."""
    packed = (POTENTIALS / name / "potential.npz").read_bytes()
    potential, labels = Potential.unpacked(packed, name), ready_labels(name)
    rows = [row for row in provenance(name)["held_out"] if row["atoms"] == 64]
    found = np.array([potential.differences(label) for label in labels if len(label) == 64])
    counts = [row["frames"] for row in rows]
    assert len(found) == sum(counts)

    def held_out_rms(mean, scatter):
        return np.sqrt(np.average([x[mean] ** 2 + x[scatter] ** 2 for x in rows], weights=counts))

    claimed = [
        held_out_rms("force_difference_eV_per_A", "force_scatter_eV_per_A"),
        held_out_rms("pressure_difference_GPa", "pressure_scatter_GPa"),
        held_out_rms("energy_difference_eV_per_atom", "energy_scatter_eV_per_atom"),
    ]
    measured = np.sqrt(np.mean(found**2, axis=0))
    assert (measured < claimed).all(), (measured, claimed)
