"""Describe all that a version offers to people and to programs, as JSON.

    PYTHONPATH=COPY_OF_THE_RELEASE python record_interface.py > interface-VERSION.json

tests/test_released_interface.py describes the present code with the same functions.
"""

import inspect
import json
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import typer

import aimd_flows
from aimd_flows import errors
from aimd_flows.cli import app
from aimd_flows.spec.campaign_file import ready_campaigns
from aimd_flows.store.home import Home
from aimd_flows.views.dashboard.app import create_app

HERE = Path(__file__).resolve().parent
RUNG = "up_01_1500K_1GPa"
JSON_COMMANDS = (
    "check phosphorus-quick",
    "workflows",
    "doctor",
    "status run",
    "query --campaign run",
    "transitions run",
    "phase-diagram run",
    "analyze --campaign run",
)
QUERIES = (
    "/api/campaign/run?page=1",
    "/api/compare?campaign=run&element=P&engine=pyscf&state=completed&sort=-gap&page=1",
    f"/api/compare?temperature=1:&pressure=0:&density=0:&gap=0:&rung=run/{RUNG}",
)


def commands(command=None, words=()):
    """Each command's arguments in order, and its options by each of their spellings."""
    command = command or typer.main.get_command(app)
    own = {"arguments": [], "options": {}}
    for parameter in command.params:
        facts = {
            "required": parameter.required,
            "many": parameter.multiple or parameter.nargs == -1,
            "flag": getattr(parameter, "is_flag", False),
            "default": parameter.default,
        }
        if parameter.param_type_name == "argument":
            own["arguments"].append(facts)
        else:
            own["options"] |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
    found = {" ".join(words): own}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, (*words, name))
    return found


def python_names():
    """Each public function's parameters in order, as (name, kind, default)."""
    found = {}
    for name in aimd_flows.__all__:
        found[name] = []
        if inspect.isclass(exported := getattr(aimd_flows, name)):
            for key, function in inspect.getmembers(exported, inspect.isroutine):
                ours = (getattr(function, "__module__", None) or "").startswith("aimd_flows")
                if ours and (key.endswith("__") or not key.startswith("_")):
                    parameters = inspect.signature(function).parameters.values()
                    found[f"{name}.{key}"] = [
                        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
                        for x in parameters
                    ]
    return found


def exceptions():
    """With the built-in classes that catch each."""
    return {
        name: [base.__name__ for base in kind.__mro__ if base.__module__ == "builtins"]
        for name, kind in inspect.getmembers(errors, inspect.isclass)
    }


def variables():
    sources = Path(aimd_flows.__file__).parent.rglob("*.py")
    text = "".join(path.read_text(encoding="utf-8") for path in sources)
    return sorted(set(re.findall(r'"(AIMD_FLOWS_\w+|\w*PP_LIBRARY_PATH)"', text)))


def keys_of(content):
    """Of a JSON object, or of the first in a list."""
    return sorted(content[0] if isinstance(content, list) else content)


def write_archive(path):
    """That of a finished DFT campaign called `run`."""
    with tarfile.open(HERE / "0.1.0.tar.xz") as frozen:
        path.write_bytes(frozen.extractfile("user/run.zip").read())
    return path


def answer(client, address):
    """A route's status and type, and the keys of its JSON or the columns of its CSV."""
    with client.get(address) as response:
        found = {"status": response.status_code, "type": response.mimetype, "keys": []}
        if response.is_json:
            found["keys"] = keys_of(response.json)
        elif response.mimetype == "text/csv":
            found["keys"] = response.text.splitlines()[0].split(",")
    return found


def routes(home):
    dashboard = create_app(Home(home))
    rules = [rule.rule for rule in dashboard.url_map.iter_rules() if rule.endpoint != "static"]
    addresses = [x.replace("<campaign_id>", "run").replace("<key>", RUNG) for x in rules]
    return {x: answer(dashboard.test_client(), x) for x in [*addresses, *QUERIES]}


def record(folder):
    def run(*words):
        program = [sys.executable, "-m", "aimd_flows", "--home", folder / "home"]
        return subprocess.check_output([*program, *words], cwd=folder)

    try:
        run("import", write_archive(folder / "run.zip"))
        return {
            "commands": commands(),
            "python": python_names(),
            "exceptions": exceptions(),
            "variables": variables(),
            "ready": list(ready_campaigns()),
            "json": {x: keys_of(json.loads(run(*x.split(), "--json"))) for x in JSON_COMMANDS},
            "routes": routes(folder / "home"),
        }
    finally:
        run("database", "stop")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sections = record(Path(name).resolve())
    lines = [f"{json.dumps(key)}: {json.dumps(section)}" for key, section in sections.items()]
    print("{\n" + ",\n".join(lines) + "\n}")
