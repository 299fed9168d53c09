"""What `check` says of our own DFT: its k-points, and a magnetic start."""

import pytest
from ase.build import bulk

from aimd_flows import Campaign
from aimd_flows.campaigns.plan import resolve_source
from aimd_flows.errors import InputError
from aimd_flows.store.campaign_folder import write_campaign
from aimd_flows.store.home import Home

LADDERS = [{"temperature": "300 K", "density": "2.33 g/cm3"}]
CHEAP = {"xc": "lda", "basis": "gth-szv", "cutoff": "30 Ry"}
EMT = {"name": "ase", "calculator": "ase.calculators.emt.EMT"}


@pytest.fixture
def campaign(tmp_path):
    def campaign(structure, engine=CHEAP, **keys):
        keys = keys or {"ladders": LADDERS}
        return Campaign("si", structure=structure, engine=engine, home=tmp_path / "home", **keys)

    return campaign


def magnetic(symbol="Si"):
    atoms = bulk(symbol, cubic=True)
    atoms.set_initial_magnetic_moments([1.5, -1.5] * (len(atoms) // 2))
    return atoms


def test_check_shows_the_mesh_and_costs_a_better_one(campaign):
    at_gamma = campaign(bulk("Si", cubic=True)).check()
    (now,) = at_gamma["kpoints"]
    assert (now["points"], now["recommended"]) == (1, "kpts: [2, 2, 2]")
    assert "`kpts: [2, 2, 2]` would compute 4" in str(at_gamma)
    (then,) = campaign(bulk("Si", cubic=True), CHEAP | {"kpts": [2, 2, 2]}).check()["kpoints"]
    assert (then["mesh"], then["points"], then["recommended"]) == ([2, 2, 2], 4, None)
    assert then["seconds_per_step"] == pytest.approx(now["recommended_seconds_per_step"])


def test_a_magnetic_start_is_refused_and_the_fix_works(campaign):
    with pytest.raises(InputError, match=r"^structure.magnetic_moments: .*ase engine.*\{Si: 0\}"):
        campaign(magnetic()).check()
    campaign({"atoms": magnetic(), "magnetic_moments": {"Si": 0}}).check()


def test_each_study_is_judged_by_its_own_engine(campaign):
    studies = [{"kind": "relax", "engine": EMT}]
    campaign(magnetic("Al"), studies=studies).check()
    with pytest.raises(InputError, match="spin-restricted"):
        campaign(magnetic("Al"), EMT, studies=[{"kind": "relax", "engine": CHEAP}]).check()


def test_a_campaign_that_was_stored_without_its_moments_resumes(campaign, tmp_path):
    stored = resolve_source(campaign(bulk("Si", cubic=True))._source)
    write_campaign(Home(tmp_path / "home").folder("campaigns", stored.id), stored)
    checked = campaign(magnetic()).check()
    assert checked["spec"]["structure"]["content"]["magnetic_moments"] is None
    assert any("are dropped" in warning for warning in checked["warnings"])


def test_a_campaign_keeps_the_default_cutoff_that_it_began_with(campaign, tmp_path):
    def cutoff_Ry(**engine):
        return campaign(bulk("Si"), {"xc": "pbe"} | engine).check()["spec"]["engine"]["cutoff_Ry"]

    assert cutoff_Ry() == 80
    source = campaign(bulk("Si"), {"xc": "pbe"})._source
    stored = resolve_source(source.with_overrides(["engine.cutoff=150 Ry"]))
    folder = Home(tmp_path / "home").folder("campaigns", stored.id)
    write_campaign(folder, stored, source=source._asdict())
    assert (cutoff_Ry(), cutoff_Ry(cutoff="90 Ry"), cutoff_Ry(xc="lda")) == (150, 90, 80)
    retried = source.with_overrides(["engine.scf_tolerance=1e-4"])
    assert resolve_source(retried, (source, stored)).engine["cutoff_Ry"] == 150
