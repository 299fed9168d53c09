"""Every command, flag, route, ready campaign, variable and Python name of version 0.1.0 stays."""

import json
import runpy
from pathlib import Path

import pytest

from aimd_flows.execution import machine
from aimd_flows.spec.campaign_file import ready_campaigns
from aimd_flows.store.connection import given_uri
from aimd_flows.store.home import Home
from aimd_flows.store.leases import lost_after_seconds

DATA = Path(__file__).parent / "data" / "released"
RELEASED = json.loads((DATA / "interface-0.1.0.json").read_text())
PRESENT = runpy.run_path(str(DATA / "record_interface.py"))


def test_every_command_takes_its_arguments_and_flags():
    present = PRESENT["commands"]()
    for name, old in RELEASED["commands"].items():
        new, count = present[name], len(old["arguments"])
        for before, after in zip(old["arguments"], new["arguments"][:count], strict=True):
            assert after["required"] <= before["required"] and after["many"] == before["many"], name
        assert {flag: new["options"].get(flag) for flag in old["options"]} == old["options"], name
        added = [x for flag, x in new["options"].items() if flag not in old["options"]]
        assert not any(x["required"] for x in added + new["arguments"][count:]), name


def test_every_python_name_takes_its_arguments():
    present = PRESENT["python_names"]()
    for name, old in RELEASED["python"].items():
        new = present[name]
        by_place = [x for x in old if x[1] != "KEYWORD_ONLY"]
        assert new[: len(by_place)] == by_place, name
        assert all(x in new for x in old), name
        assert all(x[2] is not None or x[1].startswith("VAR") for x in new if x not in old), name
    assert RELEASED["exceptions"].items() <= PRESENT["exceptions"]().items()


def test_every_ready_campaign_is_there():
    """tests/campaigns/test_plan.py shows that each can start."""
    assert set(RELEASED["ready"]) <= set(ready_campaigns())


def test_every_variable_is_obeyed(monkeypatch, tmp_path):
    from aimd_flows.engines.cpmd.program import command
    from aimd_flows.engines.cpmd.pseudopotentials import library
    from aimd_flows.errors import InputError
    from aimd_flows.views.dashboard.server import serve

    def token_is_judged():
        with pytest.raises(InputError, match="AIMD_FLOWS_DASHBOARD_TOKEN: give"):
            serve(Home(tmp_path), "127.0.0.1", 0, print)
        return True

    (file := tmp_path / "file").write_text("mongodb://in-a-file\n")
    file.chmod(0o700)
    cases = {
        "AIMD_FLOWS_CHECKPOINT_INTERVAL": ("2 min", machine.checkpoint_seconds, 120),
        "AIMD_FLOWS_CPMD": (file, command, [str(file)]),
        "AIMD_FLOWS_DASHBOARD_TOKEN": ("short", token_is_judged, True),
        "AIMD_FLOWS_HOME": (tmp_path, Home.locate, Home(tmp_path.resolve())),
        "AIMD_FLOWS_LOST_AFTER": ("1 h", lost_after_seconds, 3600),
        "AIMD_FLOWS_MEMORY": ("500 MB", machine.memory_GB, 0.5),
        "AIMD_FLOWS_MONGO_URI": ("mongodb://given", given_uri, "mongodb://given"),
        "AIMD_FLOWS_MONGO_URI_FILE": (file, given_uri, "mongodb://in-a-file"),
        "CPMD_PP_LIBRARY_PATH": (tmp_path, library, tmp_path),
        "PP_LIBRARY_PATH": (tmp_path, library, tmp_path),
    }
    assert sorted(cases) == RELEASED["variables"]
    for name, (value, read, expected) in cases.items():
        with monkeypatch.context() as patch:
            patch.setenv(name, str(value))
            assert read() == expected, name


@pytest.fixture(scope="module")
def imported(shared_program):
    shared_program("import", PRESENT["write_archive"](shared_program.folder / "run.zip"))
    return shared_program


def test_every_json_keeps_its_keys(imported):
    for command, keys in RELEASED["json"].items():
        assert set(keys) <= set(PRESENT["keys_of"](imported.json(*command.split()))), command


def test_every_route_answers_with_its_keys(imported):
    client = PRESENT["create_app"](Home(imported.home)).test_client()
    for address, old in RELEASED["routes"].items():
        new = PRESENT["answer"](client, address)
        assert (new["status"], new["type"]) == (200, old["type"]), address
        assert set(old["keys"]) <= set(new["keys"]), address
