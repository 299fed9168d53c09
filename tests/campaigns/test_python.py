"""`Campaign`, as a script or a notebook uses it, with real workers and a real database."""

import importlib
import inspect
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from aimd_flows import Campaign, Results
from aimd_flows.errors import InputError
from aimd_flows.store.connection import connect
from aimd_flows.store.home import Home

# The estimate spares a trial of the calculator in another process.
ON_EMT = {"name": "ase", "calculator": EMT, "seconds_per_step": 0.01}
LADDER = {"name": "warm", "temperature": ["300 K"]}
SEARCH = {"temperature": ["300 K", "400 K", "500 K"], "search": True}
OWN_MODULE = """\
from ase.calculators.emt import EMT

def scaled(factor, strict, label):
    assert (factor, strict, label) == (2.5, False, "7")
    return EMT()
"""
COPPER = """\
name: copper
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.615 A, repeat: [4, 4, 4]}
engine: {name: ase, calculator: ase.calculators.emt.EMT, arguments: {}}
studies:
  - {kind: elastic}
"""
COPPER_SCRIPT = """\
import json
from ase.build import bulk
from aimd_flows import Campaign

atoms = bulk("Cu", a=3.615, cubic=True).repeat(4)
engine = {"name": "ase", "calculator": "ase.calculators.emt.EMT", "arguments": {}}
campaign = Campaign(name="script", structure=atoms, engine=engine, studies=[{"kind": "elastic"}])
campaign.check()
print(json.dumps(campaign.run(workers=2).studies("script")))
"""


def copper():
    return bulk("Cu", a=3.6, cubic=True)


def process_state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    return dict(os.environ), os.getcwd(), list(sys.path), handlers


def test_the_copper_example_gives_the_same_from_a_file_and_from_a_plain_script(shared_program):
    (from_file,) = shared_program.json("run", shared_program.write(COPPER))
    script = [sys.executable, shared_program.write(COPPER_SCRIPT, "script.py")]
    printed = subprocess.check_output(script, env=shared_program.environment, text=True)
    with Results(shared_program.home) as results:
        (from_python,) = results.studies("script")
        assert results.studies("copper") == [from_file]
    assert json.loads(printed) == [from_python]
    assert (from_file["kind"], from_file["state"]) == ("elastic", "completed")
    first, second = (np.array(x["points"][0]["elastic_GPa"]) for x in (from_file, from_python))
    assert first == pytest.approx(second, abs=0.01)
    # Copper's measured bulk modulus at room temperature.
    assert from_file["points"][0]["bulk_modulus_GPa"] == pytest.approx(137, rel=0.03)
    found = shared_program.json("points", "--kind=Elastic", "--element=cu", "--density=8:10")
    assert [x["campaign"] for x in found] == ["copper", "script"]
    assert found[0].items() >= from_file["points"][0].items()
    assert "model 1: " in shared_program("points", "copper").stdout
    assert "elastic_GPa.1.1" in shared_program("points", "--csv").stdout
    assert "'elastic'" in shared_program("points", "--kind=elastc", status=2).stderr
    with Results(shared_program.home) as results:
        assert results.points(element="Al") == results.points(gap_eV=(0, None)) == []


def test_workers_get_the_callers_home_database_and_modules(shared_program, tmp_path, monkeypatch):
    (tmp_path / "own_potential.py").write_text(OWN_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    uri = connect(Home(shared_program.home)).uri + "/notebook"
    arguments = {"factor": np.float64(2.5), "strict": False, "label": "7"}
    engine = {"calculator": importlib.import_module("own_potential").scaled, "arguments": arguments}
    said, before = [], process_state()
    campaign = Campaign(
        "own",
        structure=copper(),
        engine=ON_EMT | engine,
        dynamics={"equilibration": 0, "production": "5 steps"},
        studies=[
            {"kind": "relax", "structure": bulk("Al", a=4.2, cubic=True)},
            {"kind": "ladder"} | LADDER,
        ],
        home="data",
        uri=uri,
        say=said.append,
    )
    with campaign.run() as results:
        relax, ladder = results.studies("own")
        assert ladder["points"] == results.rungs("own")
        assert [x["rung"] for x in results.points()] == [x["rung"] for x in ladder["points"]]
    assert process_state() == before
    assert [(x["kind"], x["state"]) for x in (relax, ladder)] == [
        ("relax", "completed"),
        ("ladder", "completed"),
    ]
    assert relax["cell_A"] == pytest.approx([4.05] * 3, rel=0.02)  # aluminium's, as measured
    assert "Too short" in ladder["warnings"][0]
    assert said[0].startswith("Submitted own.")
    assert (tmp_path / "data" / ladder["points"][0]["trajectory"]).exists()
    assert not (tmp_path / "data" / "database").exists()

    archive = campaign.export_archive(tmp_path / "own.zip")
    with pytest.raises(InputError, match=r"own_potential\.scaled"):
        Campaign.import_from(archive, home=shared_program.home, say=said.append)
    copy = Campaign.import_from(archive, trust=True, home=shared_program.home, say=said.append)
    with copy.results() as results:
        assert results.studies(copy.name)[0] == relax
    assert "relax" in copy.report(tmp_path).read_text()
    assert copy.analyze(r_max="5 A")[0]["options"]["r_max_A"] == 5
    copy.remove()
    with pytest.raises(InputError, match="none is called 'own'"):
        copy.status()


def test_ctrl_c_saves_the_work_and_wall_time_counts_from_the_call(shared_program, monkeypatch):
    def press_ctrl_c(message):
        if (found := re.search(r": step (\d+)/", message)) and int(found[1]) > saved:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("aimd_flows.campaigns.display._LOG_SECONDS", 0)
    monkeypatch.setattr("psutil.Process.create_time", lambda _: 0.0)  # an old notebook
    saved, dynamics = 0, {"production": "100 ns"}
    keys = {"structure": copper(), "engine": ON_EMT, "ladders": [LADDER], "dynamics": dynamics}
    campaign = Campaign("endless", **keys, home=shared_program.home, say=press_ctrl_c)
    with campaign.results() as results:
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                campaign.run(wall_time="1 h")
            (row,) = results.rungs("endless")
            assert row["state"] == "interrupted" and row["steps"] > saved
            saved = row["steps"]
        assert np.ptp(np.diff(results.series("endless", row["rung"], full=True)["step"])) == 0


def test_python_and_a_file_make_the_same_campaign(tmp_path, shared_program):
    atoms = copper()
    atoms.set_initial_magnetic_moments([1, -1, 1, -1])
    ase.io.write(tmp_path / "start.traj", atoms)
    (tmp_path / "same.yaml").write_text(
        "format: 1\nname: same\nseed: 7\nstructure: {file: start.traj, repeat: [2, 1, 1]}\n"
        "engine: {name: ase, calculator: ase.calculators.emt.EMT, seconds_per_step: 0.01,\n"
        "  arguments: {asap_cutoff: true, a: 1e-3, b: [1, '2'], c: no}}\n"
        "ladders: [{temperature: [300 K, 400 K], pressure: 0, search: false}]\n"
    )
    said = []
    where = {"home": shared_program.home, "say": said.append}
    arguments = {"asap_cutoff": np.True_, "a": 0.001, "b": (1, "2"), "c": "no"}
    keys = {"format": 1, "seed": np.int64(7), "engine": ON_EMT | {"arguments": arguments}}
    keys["ladders"] = (
        {"temperature": np.array(["300 K", "400 K"]), "pressure": 0, "search": False},
    )
    from_file = Campaign.from_file(tmp_path / "same.yaml", **where)
    from_file.submit()
    for source in ({"atoms": atoms}, {"file": tmp_path / "start.traj"}):
        said.clear()
        Campaign("same", structure=source | {"repeat": (2, 1, 1)}, **keys, **where).submit()
        assert said[0].startswith("same was submitted before")

    from_file.extend({"ladders.0.temperature": ("300 K", "400 K", "500 K"), "replicas": 2})
    assert "4 rung(s) added" in said[-1]
    for campaign in (from_file, Campaign.stored("same", **where)):
        assert len(campaign.check()["rungs"]) == campaign.status()["rungs"] == 6
    assert "500 K" in str(from_file.check())
    assert "work same --batch --workers 2" in from_file.job_script("1 h", cores=2, workers=2)


def test_a_campaign_is_not_said_to_use_an_engine_that_no_study_does(shared_program):
    studies = [{"kind": "relax", "engine": ON_EMT}, {"kind": "elastic", "from": "relax"}]
    campaign = Campaign("own", structure=bulk("Al"), studies=studies, home=shared_program.home)
    assert "pyscf" not in str(campaign.check())
    campaign.submit()
    status = campaign.status()
    assert (status["engine"], status["theory"]) == ("ase", "ASE calculator")
    campaign.remove()


def mixed(keys):
    """A ladder among the studies, and after it one with these keys."""
    return {"ladders": None, "studies": [LADDER | {"kind": "ladder"}, {"kind": "relax"} | keys]}


def fixed():
    atoms = copper()
    atoms.set_constraint(FixAtoms([0]))
    return atoms


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ladders": [{"temperature": 300}]}, "ladders.0.temperature: 300 needs a unit"),
        ({"engine": ON_EMT | {"calculator": EMT()}}, "engine.calculator: give the class EMT"),
        ({"engine": ON_EMT | {"calculator": lambda: EMT()}}, "workers cannot import"),
        ({"engine": ON_EMT | {"arguments": {"a": {1, 2}}}}, "engine.arguments.a: a set cannot"),
        ({"seed": float("nan")}, "seed: give a finite number"),
        ({"studies": [{"kind": "relax", "structure": fixed()}]}, "^studies.0.structure.*constrain"),
        ({"engine": ON_EMT | {"stress": False}, "ladders": [SEARCH]}, "0.search: it compares"),
        ({"engine": EMT()}, "^engine: give its keys"),
        ({"engine": {"calculator": EMT}}, "^engine.name: .* Add name: ase"),
        ({"studies": [{"kind": "relax", "name": "warm"}]}, "^studies.0.name: a ladder is called"),
        (mixed({"presure": 0}), "^studies.1: unknown key 'presure'"),
        (mixed({"budget": "soon"}), "^studies.1.budget"),
        (mixed({"target_error": "1 %"}), "^studies.1.target_error"),
        (mixed({"kind": "ladder", "temperature": 300}), "^studies.1.temperature: 300 needs"),
        (mixed({"kind": "ladder", "after": "hot"}), "^studies.1.after"),
        ({"ladder": [LADDER]}, "Did you mean 'ladders'"),
    ],
)
def test_a_bad_value_is_named(keys, message, tmp_path):
    keys = {"structure": copper(), "engine": ON_EMT, "ladders": [LADDER]} | keys
    with pytest.raises(InputError, match=message):
        Campaign("bad", **keys, home=tmp_path).run()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [Campaign, Results])
def test_every_public_argument_is_documented(kind):
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    for name, member in [("", kind), *inspect.getmembers(kind, inspect.isroutine)]:
        if not name.startswith("_"):
            assert f"`{name or kind.__name__}(" in manual or f".{name}(" in manual, name
            assert (text := inspect.getdoc(member)), name
            for argument in inspect.signature(member).parameters.keys() - {"self"}:
                assert argument in text.partition("Args:")[2], (name, argument)
