"""Frames labelled by CP2K 2023.1, each with its settings in its header."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap

FRAMES = Path(__file__).parents[2] / "data" / "dft"


def rms_force_eV_A(atoms, reference):
    """The length of the error vector, as a root mean square over the atoms."""
    return np.sqrt(np.mean(np.sum((atoms.get_forces() - reference.get_forces()) ** 2, axis=1)))


@pytest.mark.parametrize("name", ["p8-cubic", "p8-fcc", "p16-cubic", "c16-liquid"])
def test_frame(name):
    reference = ase.io.read(FRAMES / f"{name}.xyz")
    atoms = reference.copy()
    settings = ("xc", "basis", "cutoff_Ry", "electronic_temperature_K")
    atoms.calc = ours = PySCFCalculator(**{key: reference.info[key] for key in settings})

    energy_eV = atoms.get_potential_energy() - reference.calc.results["free_energy"]
    gap_eV = homo_lumo_gap(ours.get_frontier_levels(), ours.get_number_of_electrons())
    errors = {
        "free energy, meV/atom": (1e3 * abs(energy_eV) / len(atoms), 0.1),
        "gap, eV": (abs(gap_eV - reference.info["gap_eV"]), 0.001),
        "force, eV/Å": (rms_force_eV_A(atoms, reference), 0.002),
        "stress, GPa": (np.abs(atoms.get_stress() - reference.get_stress()).max() / GPa, 0.01),
    }
    print(name, {what: f"{error:.2g}" for what, (error, _) in errors.items()})
    assert {what: error for what, (error, limit) in errors.items() if not error < limit} == {}


# The other frames with k-points take longer, and are compared by benchmarks/speed/references.py.
@pytest.mark.parametrize("name", ["si2-k333", "al4-k442"])
def test_frame_with_kpoints(name):
    reference = ase.io.read(FRAMES / f"{name}.xyz")
    atoms = reference.copy()
    settings = ("xc", "basis", "electronic_temperature_K", "kpts")
    atoms.calc = PySCFCalculator(cutoff_Ry=100, **{key: reference.info[key] for key in settings})
    energy_eV = atoms.get_potential_energy() - reference.calc.results["free_energy"]
    assert abs(energy_eV) / len(atoms) < 1e-4
    assert rms_force_eV_A(atoms, reference) < 0.002
    assert atoms.get_stress() == pytest.approx(reference.get_stress(), abs=0.01 * GPa)


def test_default_basis_is_the_one_nearest_to_plane_waves():
    reference = ase.io.read(FRAMES / "p8-cubic-plane-waves.xyz")
    errors, pressures_GPa = {}, {}
    for basis in (None, "gth-dzvp", "gth-dzvp-molopt-sr"):
        atoms = reference.copy()
        atoms.calc = PySCFCalculator("blyp", basis)
        errors[basis] = rms_force_eV_A(atoms, reference)
        pressures_GPa[basis] = (reference.get_stress() - atoms.get_stress())[:3].mean() / GPa
    print(errors, pressures_GPa)
    assert min(errors, key=errors.get) is None
    # The table in docs/validation.md, to its last digit.
    assert list(errors.values()) == pytest.approx([0.15, 0.87, 0.26], abs=0.01)
    assert list(pressures_GPa.values()) == pytest.approx([0.4, 2.0, 0.6], abs=0.1)
