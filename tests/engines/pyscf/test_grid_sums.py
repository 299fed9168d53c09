"""The compiled sums against NumPy's, and the model of screening against its limits."""

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf import grid_basis
from aimd_flows.engines.pyscf.mesh import Grid, Mesh
from aimd_flows.engines.pyscf.screening import Screening
from aimd_flows.engines.pyscf.waves import Waves

CELL = np.array([[6, 0, 0], [1, 7, 0], [0.5, -1, 5.0]])


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(9, 10, 15), (8, 15, 12), (3, 2, 1)])
@pytest.mark.parametrize("point", [(0, 0, 0), (0.5, 0.5, 0), (0, 0, 0.5), (0.3, -0.2, 0.5)])
def test_waves_are_summed_on_odd_and_even_grids_and_projected_back(point, shape, precision):
    rng, point = np.random.default_rng(0), np.array(point, float)
    waves = Waves(CELL, 6.0, point, shape, precision)
    places = np.indices(shape).reshape(3, -1).T / shape
    amplitudes = rng.normal(size=(len(waves.fractional), 24, 2)) @ [1, 1j]
    if waves.real:
        doubled = np.where(waves.fractional.any(axis=1), 2, 1)
        expected = (doubled * np.exp(2j * np.pi * places @ waves.fractional.T) @ amplitudes).real
        spectra = np.stack([amplitudes.real, amplitudes.imag], 1).reshape(-1, 24).astype(precision)
    else:
        periodic = np.exp(2j * np.pi * places @ (waves.fractional - point).T)
        expected, spectra = (periodic @ amplitudes).view(float), amplitudes.astype(waves.complex)
    digits = 1000 * float(np.finfo(precision).eps)
    planes = waves.empty_planes(expected.shape[1])
    waves.to_planes(spectra, planes)
    assert waves.to_points(planes) == pytest.approx(expected, abs=digits)

    weights = rng.normal(size=len(expected)).astype(precision)
    other = rng.normal(size=expected.shape).astype(precision)
    waves.from_points(other, weights, planes)
    terms = expected * weights[:, None] * other
    projected = np.vdot(spectra, waves.from_planes(planes)).real
    assert projected == pytest.approx(terms.sum(), abs=digits * np.linalg.norm(terms))


def test_forces_do_not_depend_on_how_the_slabs_are_grouped(monkeypatch):
    def forces():
        atoms = bulk("Si")
        atoms.rattle(0.1, seed=1)
        atoms.calc = PySCFCalculator("lda", "gth-dzvp-molopt", 100, kpts=(3, 1, 1))
        return atoms.get_forces(), atoms.calc._solution.evaluation.fine.basis.slab_groups()

    whole, one = forces()
    monkeypatch.setattr(grid_basis, "_GROUP_BYTES", 1e5)
    in_parts, several = forces()
    assert len(one) == 1 < len(several)
    assert in_parts == pytest.approx(whole, abs=1e-6)


def left_after_screening(electrons, states, waves=1):
    """The share of a long wave of charge."""
    grid = Grid(Mesh(40 * np.eye(3), 4.0), 40 * np.eye(3))
    x = np.indices(grid.mesh.shape)[0] / grid.mesh.shape[0]
    density, at_fermi, charge = (
        grid.mesh.to_reciprocal(field + 0 * x)
        for field in (electrons, states, np.cos(2 * np.pi * waves * x))
    )
    screened = Screening(grid, density, at_fermi)(charge)
    assert screened[0, 0, 0] == pytest.approx(0, abs=1e-12)
    return screened[waves, 0, 0].real / charge[waves, 0, 0].real


def test_a_vacuum_screens_nothing_an_insulator_some_and_a_metal_as_thomas_and_fermi_found():
    assert left_after_screening(0, 0) == pytest.approx(1)
    assert 1 / 12 < left_after_screening(0.03, 0) < 1 / 2
    g2 = (2 * np.pi / 40) ** 2
    assert left_after_screening(0, 0.1) == pytest.approx(g2 / (g2 + 4 * np.pi * 0.1), rel=0.1)
