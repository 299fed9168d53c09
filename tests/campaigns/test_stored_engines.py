"""A new campaign's surrogate is frozen. A stored one keeps its mode, its potential and its file."""

import shutil

import numpy as np
import pytest

from aimd_flows import Campaign
from aimd_flows.campaigns import earlier_editions
from aimd_flows.campaigns.plan import load_spec
from aimd_flows.engines.protocol import with_results
from aimd_flows.errors import InputError
from aimd_flows.mlip import potentials, settings
from aimd_flows.mlip.ace.training import train
from aimd_flows.spec import campaign_file
from aimd_flows.spec.model import is_frozen
from aimd_flows.structures import p4_liquid

pytest.importorskip("lammps", reason="needs the lammps extra")
SMALL = ["structure.atoms=8"]


@pytest.fixture
def shipped(monkeypatch, tmp_path, released_potentials):
    """Ready files that a test may replace. They begin as those of version 0.1.0."""
    shutil.copytree(released_potentials, tmp_path / "potentials")
    (tmp_path / "workflows").mkdir()
    shutil.copy(released_potentials.with_name("phosphorus-llpt.yaml"), tmp_path / "workflows")
    for module in (potentials, campaign_file, earlier_editions):
        monkeypatch.setattr(module, "shipped_folder", tmp_path.joinpath)
    return tmp_path


@pytest.fixture
def upgrade(shipped):
    """Make the ready phosphorus an expansion with k-points, whose numbers do not matter."""

    def upgrade():
        path = shipped / "potentials" / "phosphorus" / "potential.npz"
        teacher = potentials.unpack_potential(path.read_bytes(), "").teacher
        teacher = teacher | {"kpts": {"size": [2, 2, 2], "gamma": None}}
        (frame := p4_liquid(8, 1.5, "fcc", np.random.default_rng(0))).rattle(0.1)
        label = with_results(frame, {"energy": 0.0, "forces": frame.positions})
        path.write_bytes(train([label], teacher, steps=2).packed())

    return upgrade


@pytest.mark.parametrize(
    ("keys", "frozen"),
    [
        ("", True),
        (", mode: on-the-fly", False),
        (", label_interval: 9 steps", False),
        (", explore: [{temperature: 9 K}]", False),
        (", explore: [{temperature: 9 K}], mode: frozen", True),
    ],
)
def test_the_default_mode(load, keys, frozen):
    assert is_frozen(load(f"learn={{budget: 1 h{keys}}}").engine) == frozen


def test_a_released_file_takes_the_new_potential_and_says_what_becomes_of_its_keys(
    upgrade, tmp_path
):
    keys = ["learn.label_interval=1 ps", "learn.explore=[{temperature: 3000 K, pressure: 5 GPa}]"]
    assert not is_frozen(load_spec("phosphorus-llpt", keys).engine)
    upgrade()
    checked = Campaign.from_file("phosphorus-llpt", SMALL + keys, home=tmp_path).check()
    assert is_frozen(engine := checked["spec"]["engine"]) and engine["teacher"]["kpts"]
    assert checked["spec"]["studies"][0]["keys"]["pressure_GPa"] == [1, 5]
    told = [text.partition(":")[0] for text in checked["warnings"][:2]]
    assert told == ["learn.explore", "learn.label_interval"]


def test_stored_campaigns_outlast_an_upgrade(shipped, upgrade, shared_program, tiny, monkeypatch):
    ready = shipped / "workflows" / "phosphorus-llpt.yaml"
    own = shared_program.write(ready.read_text().replace("name: phosphorus-llpt", "name: own"))
    untaught = shared_program.write(tiny + "learn: {budget: 1 h}\n", "untaught.yaml")

    def campaigns():
        given = ("phosphorus-llpt", SMALL), (own, SMALL), (untaught, [])
        return [Campaign.from_file(*x, home=shared_program.home, say=said.append) for x in given]

    said = []
    with monkeypatch.context() as patch:
        patch.setattr(settings, "_freezes", lambda *_: False)  # as in version 0.1.0
        engines = [
            campaign.submit() or campaign.check()["spec"]["engine"] for campaign in campaigns()
        ]
    upgrade()
    ready.write_text(ready.read_text().replace("2500 K", "2400 K").replace("cutoff: 50 Ry, ", ""))
    for campaign, engine in zip(campaigns(), engines, strict=True):
        campaign.submit()
        assert campaign.check()["spec"]["engine"] == engine
        stored = Campaign.stored(campaign.name, home=shared_program.home, say=said.append)
        stored.extend(time="1 ps")
        stored.retry(["engine.scf_tolerance=1e-4"])
        engine["teacher"]["scf_tolerance"] = 1e-4
        assert stored.check()["spec"]["engine"] == engine
    assert sum("goes on as it was stored" in text for text in said) == 1
    home = shared_program.home
    with pytest.raises(InputError, match="exists with other settings"):
        Campaign.from_file("phosphorus-llpt", ["structure.atoms=16"], home=home).submit()
    new = Campaign.from_file("phosphorus-llpt", [*SMALL, "name=new"], home=home).check()["spec"]
    assert is_frozen(new["engine"]) and new["ladders"][0]["temperature_K"] == [2400]
