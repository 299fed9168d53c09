import hashlib
from itertools import combinations

import pytest
from ase import Atoms

from aimd_flows.engines.carrying import carried_over
from aimd_flows.engines.registry import resolve_block
from aimd_flows.errors import InputError
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.settings import _require_same_model
from aimd_flows.spec.kpoints import resolved_kpts
from aimd_flows.spec.model import fixed_model, model_differences, model_label, teacher_of
from aimd_flows.studies.ladder.results.eigenvalues import engine_like
from aimd_flows.studies.ladder.results.provenance import INCLUDES_TS, Model

CARBON = Atoms("C2", [(0, 0, 0), (1.3, 0, 0)], cell=[4, 4, 4], pbc=True)
COPPER = {
    "name": "lammps",
    "potential": None,
    "pair_style": "eam/alloy",
    "pair_coeff": ["* * Cu.eam Cu"],
    "files": {"Cu.eam": "numbers"},
    "cell": "isotropic",
}
IMPORTED = {
    "name": "cpmd",
    "method": "cp",
    "xc": "BP",
    "cutoff_Ry": 35.0,
    "pseudopotentials": ["C_MT_BP.psp"],
}


@pytest.fixture
def resolved(tmp_path):
    return lambda **block: resolve_block(block, CARBON, tmp_path)


def surrogate(teacher, kelvin=6000.0):
    return {"name": "surrogate", "teacher": teacher, "electronic_temperature_K": kelvin}


@pytest.mark.parametrize(
    ("name", "change", "retry_may"),
    [
        ("pyscf", {"xc": "pbe"}, False),
        ("pyscf", {"basis": "gth-szv"}, False),
        ("pyscf", {"cutoff": "30 Ry"}, False),
        ("pyscf", {"electronic_temperature": "9000 K"}, True),
        ("pyscf", {"electronic_temperature": "0 K"}, True),
        ("cpmd", {"cutoff": "35 Ry"}, False),
        ("cpmd", {"method": "free-energy"}, True),
        ("cpmd", {"keywords": {"cpmd": ["LSD"]}}, True),
        ("cpmd", {"pulay": "false"}, True),
    ],
)
def test_another_model_differs_and_has_another_label(resolved, name, change, retry_may):
    first, second = resolved(name=name), resolved(name=name, **change)
    assert model_differences(first, second)
    assert model_label(first) != model_label(second)
    assert (fixed_model(first) == fixed_model(second)) == retry_may


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("pyscf", {"scf_tolerance": "1e-3"}),
        ("cpmd", {"method": "cp", "electron_mass": "600 au", "chain_length": "3"}),
    ],
)
def test_numerical_settings_are_no_other_model(resolved, name, change):
    first, second = resolved(name=name), resolved(name=name, **change)
    assert first != second
    assert not model_differences(first, second)
    assert model_label(first) == model_label(second)


def test_an_unknown_key_counts_unless_it_is_unused(resolved):
    engine = resolved()
    for wrapped in (dict, surrogate):
        with_u = wrapped(engine | {"hubbard": [2, 2]})
        assert fixed_model(with_u) != fixed_model(wrapped(engine))
        assert model_label(with_u) != model_label(wrapped(engine))
        assert fixed_model(wrapped(engine | {"hubbard": None})) == fixed_model(wrapped(engine))


def test_every_sampling_of_kpoints_is_a_model_of_its_own(resolved):
    given = [[2, 2, 2], {"size": [2, 2, 2], "gamma": True}, "0.2 1/A", "baldereschi"]
    given += [[[0.25, 0, 0]], [[0.5, 0, 0]]]
    engines = [resolved(), *(resolved() | {"kpts": resolved_kpts(x, CARBON)} for x in given)]
    assert ", 2×2×2 k-points, " in model_label(engines[1])
    for wrapped in (dict, surrogate):
        for first, second in combinations(map(wrapped, engines), 2):
            assert fixed_model(first) != fixed_model(second)  # so `retry` refuses the change
            assert model_differences(teacher_of(first), teacher_of(second))  # and so does pooling
            assert model_label(first) != model_label(second)
    for name in ("pyscf", "cpmd"):
        assert carried_over(engines[3], {"name": name}).block["kpts"] == engines[3]["kpts"]
        assert carried_over(engines[3], {"name": name, "kpts": "gamma"}).block["kpts"] == "gamma"


def test_a_ready_potential_refuses_a_teacher_with_other_kpoints(released_potentials):
    ready = Potential.unpacked((released_potentials / "carbon" / "potential.npz").read_bytes(), "")
    _require_same_model(ready, ready.teacher, CARBON)
    with pytest.raises(InputError, match=r"engine\.kpts: .* the Γ point, not .* Remove the key"):
        _require_same_model(ready, ready.teacher | {"kpts": resolved_kpts("2 2 2", CARBON)}, CARBON)


def test_a_potential_is_known_by_its_content_however_it_is_stored():
    stored = COPPER | {"files": {"Cu.eam": f"sha256:{hashlib.sha256(b'numbers').hexdigest()}"}}
    assert model_label(stored | {"cell": "flexible"}) == model_label(COPPER)
    assert model_label(COPPER).startswith("LAMMPS eam/alloy, Cu.eam [")
    assert model_label(COPPER | {"files": {"Cu.eam": "others"}}) != model_label(COPPER)


def test_a_surrogate_has_its_teacher_at_one_electronic_temperature(resolved):
    hot = resolved(xc="bp86", electronic_temperature="6000 K")
    learned = surrogate(resolved(xc="bp86"))
    assert not model_differences(teacher_of(learned), hot)
    assert model_label(learned).startswith(
        "surrogate of PySCF BP86, gth-dzvp-molopt-sr, 200 Ry, smearing at 6000 K"
    )
    assert fixed_model(learned) != fixed_model(learned | {"electronic_temperature_K": 5000.0})


def test_a_surrogate_says_what_its_energy_and_pressure_lack(resolved):
    assert Model.of(resolved()).warnings == []
    smeared, whole = Model.of(surrogate(resolved())), Model.of(surrogate(resolved(name="cpmd")))
    assert (smeared.includes_TS, smeared.warnings) == (True, [INCLUDES_TS])
    assert not whole.includes_TS
    assert ["no Pulay correction" in warning for warning in whole.warnings] == [True]


@pytest.mark.parametrize("smearing", [None, "0 K", "9000 K"])
def test_a_model_survives_the_way_to_cpmd_and_back(resolved, smearing):
    run = resolved(xc="bp86", electronic_temperature=smearing)
    there = resolved(**carried_over(run, {"name": "cpmd"}).block)
    assert (there["xc"], there["method"]) == ("bp86", "bo" if smearing == "0 K" else "free-energy")
    assert resolved(**carried_over(there, {"name": "pyscf"}).block) == run


@pytest.mark.parametrize(
    "block",
    [
        {"name": "pyscf", "basis": "gth-szv", "cutoff": "30 Ry", "electronic_temperature": "1 eV"},
        {"name": "cpmd", "cutoff": "35 Ry", "method": "free-energy", "keywords": {"cpmd": "LSD"}},
    ],
)
def test_the_same_engine_keeps_all_that_the_block_leaves_out(resolved, block):
    carried = carried_over(resolved(xc="bp86", **block), {"name": block["name"], "xc": "lda"})
    assert resolved(**carried.block) == resolved(xc="lda", **block)
    assert carried.lost == []


def test_what_cannot_carry_over_is_named(resolved):
    run = resolved(xc="pbe") | {"dispersion": "d3bj", "hubbard": [2, 2]}
    lost = " ".join(carried_over(run, {"name": "cpmd"}).lost)
    assert all(word in lost for word in ("d3bj", "basis", "hubbard"))
    assert carried_over(run, {"name": "pyscf"}).block["dispersion"] == "d3bj"
    # Files made for one functional do not suit another, nor their cutoff other files.
    assert carried_over(IMPORTED, {"name": "cpmd"}).block["cutoff"] == "35 Ry"
    other = carried_over(IMPORTED, {"name": "cpmd", "xc": "pbe"})
    assert not other.block.keys() & {"cutoff", "pseudopotentials"}
    assert "35 Ry" in other.lost[0]


def test_levels_of_an_imported_run_keep_its_functional_or_ask_for_one():
    said = []
    engine = engine_like(IMPORTED, {"name": "pyscf"}, CARBON, said.append)
    assert (engine["xc"], engine["electronic_temperature_K"]) == ("bp86", 0)
    assert "The run used CPMD BP86, 35 Ry" in said[0]
    with pytest.raises(InputError, match="PBE0, is not available"):
        engine_like(IMPORTED | {"xc": "PBE0"}, {"name": "pyscf"}, CARBON, said.append)
