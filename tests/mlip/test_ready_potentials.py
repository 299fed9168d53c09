"""The potentials that ship, against their own labels, and those against DFT."""

import json

import numpy as np
import pytest
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf import attempts
from aimd_flows.mlip.potential import Potential
from aimd_flows.shipped import shipped_folder

pytest.importorskip("lammps", reason="needs the lammps extra")
NAMES = ["phosphorus", "carbon"]


def provenance(name):
    return json.loads((shipped_folder("potentials") / name / "provenance.json").read_text())


def labelled_again(name, labels):
    told = provenance(name)
    label = next(x for x in labels if x.info["reason"] != "first")
    again = label.copy()
    settings = {key: told["teacher"][key] for key in ("xc", "basis", "cutoff_Ry", "scf_tolerance")}
    kelvin = told["electronic_temperature_K"]
    again.calc = PySCFCalculator(**settings, electronic_temperature_K=kelvin)
    return label, again


@pytest.mark.parametrize("name", NAMES)
def test_labels_are_dft_of_the_teacher_that_they_name(name, ready_labels):
    label, again = labelled_again(name, ready_labels(name))
    # The energy is variational, so it hardly depends on the way that the SCF took.
    assert again.get_potential_energy() == pytest.approx(label.get_potential_energy(), abs=1e-4)
    assert again.get_stress() == pytest.approx(label.get_stress(), abs=0.01 * GPa)
    assert (again.get_forces() - label.get_forces()).std() < 0.002


@pytest.mark.parametrize("name", NAMES)
def test_every_force_returns_with_the_mixing_that_made_it(name, ready_labels, monkeypatch):
    monkeypatch.setattr(attempts, "_attempts", lambda cold: attempts.ATTEMPTS)
    label, again = labelled_again(name, ready_labels(name))
    assert again.get_forces() == pytest.approx(label.get_forces(), abs=0.002)


@pytest.mark.parametrize("name", NAMES)
def test_a_potential_fits_its_full_size_labels_as_well_as_it_claims(name, ready_labels):
    """Its provenance has the errors on frames held out of the fit, which can only be larger."""
    packed = (shipped_folder("potentials") / name / "potential.npz").read_bytes()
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
