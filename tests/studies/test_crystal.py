"""`relax` and `elastic`, run in this process with no database."""

from functools import partial

import gemmi
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.geometry import cellpar_to_cell
from ase.stress import full_3x3_to_voigt_6_stress
from scipy.optimize import minimize_scalar

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.errors import InputError
from aimd_flows.studies.crystal import strains
from aimd_flows.studies.crystal.symmetry import conventional_sites, reduce_crystal, space_group

COPPER = """\
name: copper
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.615 A, repeat: [4, 4, 4]}
engine: {name: ase, calculator: ase.calculators.emt.EMT, seconds_per_step: 0.01}
studies: [{kind: elastic}]
"""
# EMT with a constant error in its stress, as a finite basis gives. It logs what it is given.
FLAWED = """\
from ase.calculators.emt import EMT

class Flawed(EMT):
    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, ["stress"], system_changes)
        self.results["stress"][:3] += self.parameters["offset"]
        with open(self.parameters["log"], "a") as log:
            print(len(atoms), atoms.get_initial_magnetic_moments().sum(), file=log)
"""
VOIGT_PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


@pytest.fixture
def run(run_studies):
    return partial(run_studies, text=COPPER)


@pytest.fixture
def flawed(tmp_path):
    def flawed(offset_GPa=0.0):
        (tmp_path / "flawed_emt.py").write_text(FLAWED)
        arguments = f"{{offset: {offset_GPa * units.GPa}, log: '{tmp_path / 'calls'}'}}"
        return (
            "engine={name: ase, calculator: flawed_emt.Flawed, seconds_per_step: 1, "
            f"arguments: {arguments}}}"
        )

    return flawed


def crystal(formula, lattice, a_A, more=""):
    return (
        f"structure={{builder: crystal, formula: {formula}, lattice: {lattice}, a: {a_A} A{more}}}"
    )


def lammps(style, file, element):
    pytest.importorskip("lammps")
    return f"engine={{name: lammps, pair_style: {style}, pair_coeff: ['* * {file} {element}']}}"


def summary(replays, name="elastic"):
    assert replays[name].progress.error is None
    return replays[name].progress.summary


def cubic(point):
    tensor = point["elastic_GPa"]
    return [tensor[0][0], tensor[0][1], tensor[3][3]]


def voigt(tensor):
    return np.array([[tensor[*i, *j] for j in VOIGT_PAIRS] for i in VOIGT_PAIRS])


def turned(tensor, rotation):
    return np.einsum("ai,bj,ck,dl,ijkl->abcd", *[rotation] * 4, tensor, optimize=True)


def test_copper_s_constants_are_the_curvatures_of_its_enthalpy(run):
    found = summary(run("studies.0.pressure=[30 GPa, 0 GPa]"))
    assert found["warnings"] == [] and len(found["figures"]) == 2
    for point, pressure_GPa in zip(found["values"]["points"], (30, 0), strict=True):

        def enthalpy(a_A, strain=0.0, pressure=pressure_GPa * units.GPa):
            atoms = bulk("Cu", a=a_A)
            atoms.set_cell(atoms.cell @ (np.eye(3) + strain))
            return EMT().get_potential_energy(atoms) + pressure * atoms.get_volume()

        def curvature(a_A, strain, step=1e-3):
            lower, middle, upper = (enthalpy(a_A, x * np.array(strain)) for x in (-step, 0, step))
            return (lower - 2 * middle + upper) / step**2 / (a_A**3 / 4) / units.GPa

        a_A = minimize_scalar(enthalpy, (3.3, 3.7), tol=1e-7).x
        c11 = curvature(a_A, np.diag([1, 0, 0]))
        c12 = curvature(a_A, np.diag([1, 1, 0])) / 2 - c11
        c44 = curvature(a_A, [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
        assert (point["pressure_GPa"], point["temperature_K"]) == (pressure_GPa, 0)
        assert point["cell_A"] == pytest.approx([a_A] * 3, rel=1e-5)
        assert cubic(point) == pytest.approx([c11, c12, c44], rel=1e-3)
        assert point["bulk_modulus_GPa"] == pytest.approx((c11 + 2 * c12) / 3, rel=1e-3)
        assert point["stable"] is True and point["space_group"] == 225
        assert 0 < np.max(point["elastic_error_GPa"]) < 0.005 * c11


@pytest.mark.parametrize(
    ("structure", "potential", "a_A", "energy_eV", "constants_GPa"),
    [
        # EAM1 of Mishin et al., Phys. Rev. B 63, 224106 (2001). See docs/validation.md.
        (
            ("Cu", "fcc", 3.9),
            ("eam/alloy", "Cu_mishin1.eam.alloy"),
            3.615,
            -3.54,
            (169.9, 122.6, 76.2),
        ),
        # Cowley (1988), as in LAMMPS's examples/ELASTIC. Clamped atoms give about twice this C44.
        # The bond is 2^(1/6) σ and the energy -2ε.
        (("Si", "diamond", 5.3), ("sw", "Si.sw"), 5.431, -4.3366, (151.4, 76.4, 56.4)),
    ],
)
def test_published_constants(run, structure, potential, a_A, energy_eV, constants_GPa):
    replays = run(
        crystal(*structure, ", repeat: [3, 2, 1]"),
        lammps(*potential, structure[0]),
        "studies=[{kind: relax}, {kind: elastic, from: relax}]",
    )
    relaxed = summary(replays, "relax")["values"]
    assert relaxed["cell_A"] == pytest.approx([a_A] * 3, abs=5e-4)
    assert relaxed["supercell_A"] == pytest.approx([3 * a_A, 2 * a_A, a_A], abs=2e-3)
    assert relaxed["energy_eV_per_atom"] == pytest.approx(energy_eV, abs=5e-4)
    assert cubic(summary(replays)["values"]["points"][0]) == pytest.approx(constants_GPa, abs=0.1)
    assert replays["elastic"].progress.parts == []  # it was handed a relaxed crystal


def test_symmetry_and_the_primitive_cell_change_nothing_and_the_axes_are_the_user_s(run, tmp_path):
    engine = lammps("eam/fs", "Mg_mm.eam.fs", "Mg")
    (point,) = summary(run(crystal("Mg", "hcp", 3.2), engine))["values"]["points"]
    tensor = np.array(point["elastic_GPa"])
    assert tensor[5, 5] == pytest.approx((tensor[0, 0] - tensor[0, 1]) / 2, abs=1e-5)
    assert tensor[5, 5] < np.array(point["clamped_elastic_GPa"])[5, 5]

    lying = bulk("Mg", a=3.2, orthorhombic=True)
    lying.rotate(90, "y", rotate_cell=True)  # c along x
    lying.write(tmp_path / "lying.xyz")
    found = summary(run("structure={file: lying.xyz}", engine, "studies.0.primitive=false"))
    (other,) = found["values"]["points"]
    order = [2, 1, 0, 5, 4, 3]
    assert other["elastic_GPa"] == pytest.approx(tensor[np.ix_(order, order)], abs=0.05)
    assert other["cell_A"] == pytest.approx(point["cell_A"], rel=1e-4)
    assert ["not along x, y and z" in text for text in found["warnings"]] == [True]


@pytest.mark.parametrize("symbol", ["P1", "P2/m", "Pmmm", "P4/m", "P4/mmm", "P-3", "P321", "Pm-3"])
def test_few_strains_give_the_whole_tensor_along_any_axes(symbol):
    group, rng = gemmi.SpaceGroup(symbol), np.random.default_rng(0)
    cell = cellpar_to_cell([1, 1, 1, 90, 90, 120 if 143 <= group.number < 195 else 90])
    for axes in (np.eye(3), np.linalg.qr(rng.normal(size=(3, 3)))[0]):
        basis = (cell @ axes).T
        rotations = np.array(
            [basis @ np.array(x.rot) / x.DEN @ np.linalg.inv(basis) for x in group.operations()]
        )
        modes = rng.normal(size=(8, 3, 3))
        modes += modes.transpose(0, 2, 1)
        tensor = np.einsum("mij,mkl->ijkl", modes, modes)
        tensor = np.mean([turned(tensor, rotation) for rotation in rotations], axis=0)
        items = []
        for level in (0, 1):
            for component in strains.independent_strains(rotations):
                for size in strains.amplitude(0.01, level) * np.array([1, -1]):
                    strain = (size + 3 * size**2 + 50 * size**3) * strains.unit_strain(component)
                    stress = full_3x3_to_voigt_6_stress(np.tensordot(tensor, strain))
                    item = {"component": component, "level": level, "strain": size}
                    items.append(item | {"stress_GPa": stress, "unrelaxed_GPa": 0.0})
        found = strains.constants(items, rotations, 1)
        assert found.values == pytest.approx(voigt(tensor), abs=1e-5)
        assert found.errors == pytest.approx(150 * 0.01**2 * abs(voigt(tensor)), abs=1e-5)


def test_a_saddle_is_named_and_can_be_left(run):
    studies = "studies=[{kind: elastic}, {kind: relax, keep_symmetry: false}]"
    replays = run(crystal("Cu", "bcc", 2.9), studies)
    (point,) = summary(replays)["values"]["points"]
    c11, c12, _ = cubic(point)
    assert point["stable"] is False and point["space_group"] == 229
    assert point["least_eigenvalue_GPa"] == pytest.approx(c11 - c12) and c11 < c12
    saddle, unstable = summary(replays)["warnings"]
    assert "saddle point" in saddle and "elastically unstable" in unstable
    freed = summary(replays, "relax")
    assert freed["values"]["space_group"] == 225 and freed["values"]["local_minimum"] is True
    assert "changed from Im-3m (No. 229) to Fm-3m (No. 225)" in freed["warnings"][0]


def test_an_ionic_crystal_held_in_its_hot_form_is_a_saddle(run):
    pytest.importorskip("lammps")
    beta_quartz = (
        "structure={builder: crystal, space_group: P6222, a: 5.25 A, c: 5.75 A, formula: GeO2, "
        "sites: [Ge 1/2 0 0, O 0.416 0.208 1/6]}"
    )
    replays = run(beta_quartz, "engine={name: lammps, potential: geo2}", "studies=[relax]")
    found = summary(replays, "relax")
    assert found["values"]["space_group"] == 180 and found["values"]["local_minimum"] is False
    assert "a displacement of the atoms lowers" in found["warnings"][0]


def test_an_unknown_calculator_gets_the_whole_cell_and_its_pulay_stress_is_found(
    run, flawed, tmp_path
):
    structure = crystal("Cu", "fcc", 3.6, ", magnetic_moments: {Cu: 0.5}")
    studies = "studies=[{kind: relax, stability_check: false}]"
    found = summary(run(structure, flawed(offset_GPa=1.0), studies), "relax")
    assert set((tmp_path / "calls").read_text().splitlines()) == {"4 2.0"}
    assert found["values"]["pressure_mismatch_GPa"] == pytest.approx(1.0, abs=0.02)
    assert found["values"]["local_minimum"] is None and "Pulay" in found["warnings"][0]


def test_a_stopped_or_underfunded_relaxation_goes_on_and_repeats_nothing(run, flawed, tmp_path):
    given = crystal("Cu", "hcp", 2.7), flawed(), "studies=[{kind: relax, name: whole}]"
    whole = summary(run(*given), "whole")["values"]
    calls = (tmp_path / "calls").read_text()
    (tmp_path / "calls").unlink()

    def broken(keys):
        rng = np.random.default_rng(1)
        study = f"studies=[{{kind: relax, {keys}}}]"
        return run(*given, study, should_stop=lambda: rng.random() < 0.3)["relax"].progress

    for keys, saying in [("max_steps: 3", "did not converge"), ("budget: 5 s", "budget is too")]:
        assert saying in broken(keys).error and broken(keys).summary is None
    assert broken("budget: 1 h").summary["values"] == whole
    assert (tmp_path / "calls").read_text() == calls


def test_a_target_error_brings_smaller_strains_and_the_error_is_honest(run):
    def found(keys):
        return summary(run(f"studies=[{{kind: elastic, {keys}}}]"))

    (exact,) = found("strain: 0.001")["values"]["points"]
    (rough,) = found("strain: 0.02, target_error: 10 %")["values"]["points"]
    (fine,) = found("strain: 0.02, target_error: 0.1 GPa")["values"]["points"]
    assert rough["strain"] == 0.02 > fine["strain"] and np.max(fine["elastic_error_GPa"]) <= 0.1
    for point in (rough, fine):
        missed = np.abs(np.subtract(point["elastic_GPa"], exact["elastic_GPa"]))
        assert (missed <= point["elastic_error_GPa"]).all()
    assert "was aimed at" in found("strain: 0.02, target_error: 1 kPa")["warnings"][0]


def test_a_cell_that_flies_apart_gives_no_result(run):
    progress = run("studies=[{kind: relax, pressure: -40 GPa}]")["relax"].progress
    assert "flew apart" in progress.error and progress.summary is None


def test_magnetic_order_sets_the_primitive_cell_and_near_symmetry_is_made_exact():
    atoms = bulk("Fe", cubic=True).repeat((3, 2, 2))
    atoms.rattle(0.001, seed=1)
    assert len(reduce_crystal(atoms, 0.01).primitive) == 1
    atoms.set_initial_magnetic_moments([2, -2] * 12)
    primitive, operations, supercell = reduce_crystal(atoms, 0.01)
    assert len(primitive) == 2 and len(operations.rotations) == 48
    exact = supercell.expanded(primitive)
    assert exact.positions == pytest.approx(atoms.positions, abs=0.005)
    assert exact.get_initial_magnetic_moments().tolist() == [2, -2] * 12
    group = space_group(exact, 1e-8)
    assert group.number == 229 and len(conventional_sites(group)) == 2


@pytest.mark.parametrize(
    ("override", "saying"),
    [
        ("studies.0.temperature=300 K", "studies.0.temperature: only static"),
        ("studies.0.pressure=[1 GPa, 10 kbar]", "studies.0.pressure: .* each once"),
        ("studies=[{kind: relax, target_error: 1 %}]", "studies.0.target_error: .*force_tol"),
        ("engine.stress=false", "studies.0.engine: it gives no stress"),
    ],
)
def test_check_refuses(load, override, saying):
    with pytest.raises(InputError, match=saying):
        make_plan(load(override, text=COPPER))


def test_dft_gets_a_mesh_and_the_primitive_cell_unless_it_is_given_k_points(load):
    def checked(engine):
        silicon = crystal("Si", "diamond", 5.43)
        return make_plan(load(silicon, f"engine={engine}", text=COPPER), memory="64 GB").studies[0]

    chosen, given = checked("pyscf"), checked("{kpts: gamma}")
    assert "6×6×6" in chosen.model and len(chosen.engine_atoms) == 2
    assert ["the study chose" in warning for warning in chosen.warnings] == [True]
    assert len(given.engine_atoms) == 8 and "too small" in given.warnings[0]


def test_the_error_covers_the_noise_of_an_abrupt_cutoff(run):
    """Two of the four strains agree by chance, 6 GPa from the limit of a long cutoff."""
    pytest.importorskip("lammps")
    quartz = "structure={builder: geo2-quartz, atoms: 9}", "engine={name: lammps, potential: geo2}"
    found = summary(run(*quartz, "studies.0.stability_check=false"))
    (point,) = found["values"]["points"]
    converged_GPa = 113.4  # with Ewald sums, and cutoffs of 20 and 25 Å
    assert abs(point["elastic_GPa"][2][2] - converged_GPa) < 3 * point["elastic_error_GPa"][2][2]
    assert point["elastic_error_GPa"][2][2] < 5 and "noisy" in " ".join(found["warnings"])
