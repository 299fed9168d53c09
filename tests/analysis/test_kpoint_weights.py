"""A mesh of k-points must give what the supercell gives at Γ, for a tight-binding chain."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointDFTCalculator, SinglePointKPoint

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues, homo_lumo_gap
from aimd_flows.analysis.electronic.electrons import participation_ratios, report_electrons
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.report import Report
from aimd_flows.engines.ase.engine import _eigenvalues
from aimd_flows.errors import InputError
from aimd_flows.spec.kpoints import kpoints_of, read_kpts
from aimd_flows.store.rung_folder import levels_from, levels_record

SITES_eV = [-6.0, -0.7, 0.4, 0.1, 30.0]  # the last keeps the top of the spectrum out of the way
CHAIN = Atoms("H", cell=[1, 9, 9], pbc=True)


def ring(cells, k=0.0):
    """Levels, and participation ratios of the Bloch states."""
    hamiltonian = np.diag(np.tile(SITES_eV, cells)).astype(complex)
    for site in range(size := len(hamiltonian)):
        for reach, hopping_eV in ((1, -1.0), (2, -0.5), (3, -0.3)):
            crossings, other = divmod(site + reach, size)
            term = hopping_eV * np.exp(2j * np.pi * k * crossings)
            hamiltonian[site, other] += term
            hamiltonian[other, site] += term.conjugate()
    levels, states = np.linalg.eigh(hamiltonian)
    return levels, participation_ratios(abs(states.T) ** 2)


def mesh(cells):
    points, weights = kpoints_of(read_kpts({"size": [cells, 1, 1], "gamma": True}), CHAIN)
    levels, ratios = zip(*(ring(1, point[0]) for point in points), strict=True)
    return np.array(levels), np.array(ratios), weights


def reported(frame, atoms):
    report = Report()
    report_electrons(report, [frame], {"time_ps": np.zeros(1)}, atoms, 1000, Options())
    return report


@pytest.mark.parametrize("cells", [2, 3, 6, 7, 30])
@pytest.mark.parametrize("electrons", [2, 3, 4, 5, 6])
def test_a_mesh_equals_its_supercell(cells, electrons):
    levels, ratios, weights = mesh(cells)
    whole = ring(cells)[0]
    homo, lumo = (electrons * cells - 1) // 2, electrons * cells // 2
    fermi_eV = (whole[homo] + whole[lumo]) / 2
    merged = Eigenvalues.over_kpoints(0, levels, weights, fermi_eV, electrons, ratios)
    stored = levels_from(json.loads(json.dumps(levels_record(merged))))
    assert merged.gap_eV == pytest.approx(whole[lumo] - whole[homo], abs=1e-10)
    assert stored.gap_eV == pytest.approx(merged.gap_eV, abs=1e-6)

    small = reported(merged, 5)
    large = reported(Eigenvalues(0, whole, fermi_eV, electrons * cells), 5 * cells)
    for name in ("sampled_gap_eV", "level_spacing_eV", "dos_at_fermi_per_eV_per_atom"):
        if cells > 2 or name != "level_spacing_eV":  # which would reach the highest band
            assert small.values[name] == pytest.approx(large.values[name], abs=1e-9), name
    dos = [np.array(report.curves["dos"]["states_per_eV"]) for report in (small, large)]
    assert cells * dos[0] == pytest.approx(dos[1], rel=1e-4, abs=1e-5)

    by_level = dict(zip(levels.round(8).flat, ratios.flat, strict=True))
    for name, place in (("homo", homo), ("lumo", lumo)):
        expected = by_level[whole[place].round(8)]
        assert small.values[f"{name}_participation"] == pytest.approx(expected)


@pytest.mark.parametrize(("electrons", "state"), [(2, "insulator"), (3, "metal")])
def test_a_half_filled_band_is_a_metal(electrons, state):
    levels, _, weights = mesh(30)
    frame = Eigenvalues.over_kpoints(0, levels, weights, -1.0, electrons)
    assert reported(frame, 5).values["electronic_state"] == state


def test_the_incomplete_top_is_dropped():
    frame = Eigenvalues.over_kpoints(0, [[0, 1], [2, 3, 4]], [1, 3], 0.0, 2)
    assert frame.levels_eV.tolist() == [0, 1] and not frame.reaches_lumo
    with pytest.raises(InputError, match="Compute more empty levels"):
        homo_lumo_gap(frame.levels_eV, 2, frame.weights)
    ratios = [[0.1, 0.2], [0.3, 0.4]]
    frame = Eigenvalues.over_kpoints(0, [[0, 3, 5], [1, 2, 4, 6]], [1, 3], 0.0, 2, ratios)
    assert frame.levels_eV.tolist() == [0, 1, 2, 3, 4, 5]
    assert frame.weights.tolist() == [0.25, 0.75, 0.75, 0.25, 0.75, 0.25]
    assert frame.participation.tolist() == [0.1, 0.3, 0.4]


def test_a_single_kpoint_is_stored_as_ever():
    record = {"step": 1, "fermi_eV": 0.5, "electrons": 2, "levels_eV": [0, 1]}
    record["participation"] = None
    assert levels_record(Eigenvalues.over_kpoints(1, [[1, 0]], [2], 0.5, 2)) == record
    assert levels_from(record).weights is None


@pytest.mark.parametrize("full", [lambda weight: 1, lambda weight: 2, lambda weight: 2 * weight])
def test_an_ase_calculators_kpoints_count_in_any_convention(full):
    levels, _, weights = mesh(6)
    calculator = SinglePointDFTCalculator(CHAIN, efermi=-3.5, ibzkpts=np.zeros((len(weights), 3)))
    calculator.kpts = [
        SinglePointKPoint(weight, 0, k, row, full(weight) * (row < -3.5))
        for k, (row, weight) in enumerate(zip(levels, weights, strict=True))
    ]
    found, whole = _eigenvalues(calculator, 0), ring(6)[0]
    assert found.electrons == 2
    assert found.gap_eV == pytest.approx(whole[6] - whole[5])
