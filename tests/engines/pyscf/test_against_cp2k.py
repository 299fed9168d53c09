"""Frames labelled by CP2K 2023.1, each with its settings in its header."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.units import GPa

from aimd_flows import PySCFCalculator
from aimd_flows.analysis.levels import homo_lumo_gap

FRAMES = Path(__file__).parents[2] / "data" / "dft"


def rms_force_eV_A(atoms, reference):
    """The length of the error vector, as a root mean square over the atoms."""
    return np.sqrt(np.mean(np.sum((atoms.get_forces() - reference.get_forces()) ** 2, axis=1)))


@pytest.mark.parametrize(
    ("name", "force_eV_A", "stress_GPa"),
    [
        ("p8-cubic", 0.01, 0.1),
        ("p8-fcc", 0.01, 0.1),
        ("p16-cubic", 0.01, 0.1),
        ("c16-liquid", 0.05, 1.0),
    ],
)
def test_frame(name, force_eV_A, stress_GPa):
    reference = ase.io.read(FRAMES / f"{name}.xyz")
    atoms = reference.copy()
    settings = ("xc", "basis", "cutoff_Ry", "electronic_temperature_K")
    atoms.calc = ours = PySCFCalculator(**{key: reference.info[key] for key in settings})

    energy_eV = atoms.get_potential_energy() - reference.calc.results["free_energy"]
    gap_eV = homo_lumo_gap(ours.get_frontier_levels(), ours.get_number_of_electrons())
    errors = {
        "free energy, meV/atom": (1e3 * abs(energy_eV) / len(atoms), 1.0),
        "gap, eV": (abs(gap_eV - reference.info["gap_eV"]), 0.01),
        "force, eV/Å": (rms_force_eV_A(atoms, reference), force_eV_A),
        "stress, GPa": (
            np.abs(atoms.get_stress() - reference.get_stress()).max() / GPa,
            stress_GPa,
        ),
    }
    print(name, {what: f"{error:.2g}" for what, (error, _) in errors.items()})
    assert {what: error for what, (error, limit) in errors.items() if not error < limit} == {}


def test_default_basis_is_the_one_nearest_to_plane_waves():
    reference = ase.io.read(FRAMES / "p8-cubic-plane-waves.xyz")
    errors = {}
    for basis in (None, "gth-dzvp", "gth-dzvp-molopt-sr"):
        atoms = reference.copy()
        atoms.calc = PySCFCalculator("blyp", basis)
        errors[basis] = rms_force_eV_A(atoms, reference)
        pressure_GPa = (reference.get_stress() - atoms.get_stress())[:3].mean() / GPa
        print(basis, f"force {errors[basis]:.2f} eV/Å, pressure {pressure_GPa:+.1f} GPa")
    assert min(errors, key=errors.get) is None
