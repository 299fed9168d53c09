"""`bands`: its numerics on models with known answers, and the whole study on cheap DFT."""

import numpy as np
import pytest
from ase.build import bulk, graphene

from aimd_flows import PySCFCalculator
from aimd_flows.campaigns.plan import make_plan
from aimd_flows.engines.kmesh import mesh_as_dense
from aimd_flows.errors import InputError
from aimd_flows.studies.crystal.band_edges import survey
from aimd_flows.studies.crystal.tetrahedra import Tetrahedra
from aimd_flows.studies.crystal.zone import Zone
from aimd_flows.views.figures.model import Figure

SILICON = """\
name: silicon
structure: {builder: crystal, formula: Si, lattice: diamond, a: 5.43 A}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry, kpts: [2, 2, 2]}
studies: [{kind: bands, relax: false, path_spacing: 0.2 1/A}]
"""
CUBIC = Zone(bulk("Po", "sc", a=3.0))


def test_edges_off_the_path_and_the_mesh_are_found():
    """The conduction band is the square of a cubic invariant's distance from its value there."""
    valley = np.cos(2 * np.pi * np.array([0.07, 0.19, 0.36]))

    def levels(points):
        cosines = np.cos(2 * np.pi * points)
        misses = np.sort(cosines, axis=1) - np.sort(valley)
        return np.column_stack([cosines.sum(axis=1) / 3, 2.5 + 4 * (misses**2).sum(axis=1)])

    edges = survey(levels, CUBIC, 2, 0.1, [8, 8, 8])["edges"]
    assert edges["gap_eV"] == pytest.approx(1.5, abs=1e-3)
    assert edges["places"][0] == "Γ"
    assert np.sort(np.abs(edges["points"][1])) == pytest.approx([0.07, 0.19, 0.36], abs=2e-3)
    # Where the slopes of the two bands are equal, each cosine is 1/24 above the valley's.
    assert edges["direct_gap_eV"] == pytest.approx(2.5 - valley.sum() / 3 - 1 / 48, abs=1e-3)


def test_bands_that_touch_between_the_samples_leave_no_gap():
    def levels(points):
        cosines = np.sort(np.cos(2 * np.pi * points), axis=1)
        cone = np.linalg.norm(cosines - [-0.5, 0.3, 0.8], axis=1)
        return np.column_stack([-cone, cone])

    assert survey(levels, CUBIC, 2, 0.1, [8, 8, 8])["edges"] is None


def test_tetrahedra_count_the_states_of_a_fermi_sphere():
    zone = Zone(bulk("Al"))
    mesh, shifts = zone.mesh([24] * 3), np.indices((3, 3, 3)).reshape(3, -1).T - 1
    squares = (((mesh.points[:, None] + shifts) @ zone.reciprocal) ** 2).sum(axis=2)
    assert len(mesh.points) == 413  # as spglib has it
    levels, radii = np.sort(squares)[:, :4], np.array([1.0, 1.3, 1.75])
    found = Tetrahedra(mesh.rows, zone.reciprocal).states_below(levels, radii**2)
    exact = 2 * (4 / 3 * np.pi * radii**3) / abs(np.linalg.det(zone.reciprocal))
    assert found == pytest.approx(exact, rel=0.015)


def test_a_conventional_cell_gives_the_unfolded_bands(run_studies, monkeypatch):
    monkeypatch.setattr("aimd_flows.studies.crystal.bands._DOS_MESH_ATOMS", 1000)  # for speed
    summary = run_studies(text=SILICON)["bands"].progress.summary
    (point,) = summary["values"]["points"]
    assert (point["primitive_atoms"], point["mesh"]) == (2, [3, 3, 3])
    assert (point["character"], point["valence_maximum_at"]) == ("indirect", "Γ")

    atoms = bulk("Si", a=5.43)
    atoms.calc = PySCFCalculator("lda", "gth-szv", 30, kpts=(3, 3, 3))
    atoms.get_potential_energy()
    gamma, x, ell = atoms.calc.get_bands([[0, 0, 0], [0.5, 0, 0.5], [0.5, 0.5, 0.5]])
    gaps = [point["direct_gaps_eV"][name] for name in "ΓXL"] + [point["gaps_from_gamma_eV"]["X"]]
    expected = [own[4] - own[3] for own in (gamma, x, ell)] + [x[4] - gamma[3]]
    assert gaps == pytest.approx(expected, abs=0.01)
    assert point["gap_eV"] <= min(point["gaps_from_gamma_eV"].values())

    bands, dos = map(Figure.from_stored, summary["figures"])
    assert "Conduction" in bands.csv() and bands.x.ticks[0][1] == "Γ"
    energy, states = np.array([dos.traces[0].x, dos.traces[0].y])
    assert 0.05 * states[energy < 0].sum() == pytest.approx(4, abs=1e-3)
    assert not states[(energy > 0.03) & (energy < point["gap_eV"] - 0.03)].any()
    assert "Kohn-Sham" in summary["warnings"][0] and "300 K" in summary["methods"]


def test_a_sheet_has_its_path_in_its_plane():
    sheet = graphene(vacuum=5)
    sheet.pbc = True
    assert Zone(sheet).path_name == "Γ–M–K–Γ"
    assert Zone(sheet).special["K"] == pytest.approx([1 / 3, 1 / 3, 0])


def test_an_odd_number_of_electrons_makes_a_metal():
    found = survey(lambda k: np.cos(2 * np.pi * k).sum(1)[:, None] + [0, 9], CUBIC, 1, 0.2, [6] * 3)
    assert found["edges"] is None
    assert found["bands_eV"][0].max() == pytest.approx(3, abs=1e-3)  # it is half filled


@pytest.mark.parametrize(
    ("overrides", "mesh"),
    [
        (["engine={name: pyscf, xc: pbe}", "structure.repeat=2"], "Γ-centred 6×6×6"),
        (["structure.repeat=2", "structure.tags=[0, 1, 2, 3, 4, 5, 6, 7]"], "Γ-centred 6×6×6"),
    ],
)
def test_the_mesh_is_for_the_primitive_cell(load, overrides, mesh):
    (study,) = make_plan(load(*overrides, text=SILICON)).studies
    assert mesh in study.model and len(study.engine_atoms) == 2 and study.seconds > 0


@pytest.mark.parametrize(
    ("override", "saying"),
    [
        ("engine={name: ase, calculator: ase.calculators.lj.LennardJones}", "engine: .*pyscf"),
        ("studies.0.pressure=5 GPa", "pressure: with relax: false"),
        ("studies.0.primitive=false", "primitive: bands are"),
    ],
)
def test_check_refuses(load, override, saying):
    with pytest.raises(InputError, match=f"studies.0.{saying}"):
        make_plan(load(override, text=SILICON))


def test_a_mesh_that_takes_the_place_of_the_users_is_as_dense_along_every_axis():
    magnesium = bulk("Mg")
    assert mesh_as_dense([16, 16, 2], magnesium, magnesium) == [16, 16, 2]
    assert mesh_as_dense([4, 8, 6], magnesium.repeat((2, 1, 3)), magnesium) == [8, 8, 18]
    assert mesh_as_dense([4, 4, 4], bulk("Si", cubic=True), bulk("Si")) == [6, 6, 6]
