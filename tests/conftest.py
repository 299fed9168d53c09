import gzip
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import time
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from threading import Timer

import pytest

# Before NumPy is imported: tiny matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Or each of the hundreds of processes that the tests start would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell has its background jobs ignore Ctrl-C, and a test that sends one would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
for variable in os.environ.keys() - {"AIMD_FLOWS_CPMD", "AIMD_FLOWS_LMP"}:
    if variable.startswith("AIMD_FLOWS_"):
        del os.environ[variable]
os.environ.pop("CPMD_PP_LIBRARY_PATH", None)
PSEUDOPOTENTIAL_LIBRARY = os.environ.pop("PP_LIBRARY_PATH", None)

# Real DFT, as cheap as it gets: one P4 molecule in a minimal basis.
TINY = """\
name: tiny
structure: {builder: p4-liquid, atoms: 4, density: 1.2 g/cm3}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry}
dynamics: {timestep: 1 fs, equilibration: 2 steps, production: 8 steps, levels_interval: 4 steps}
ladders:
  - name: up
    temperature: 1500 K
    pressure: [1 GPa, 2 GPa]
"""


def pytest_collection_modifyitems(items):
    """Files that start processes or studies go first, so that short ones fill in at the end."""
    starters = {"program", "shared_program", "released", "run_studies"}
    slow = {item.path for item in items if starters & set(item.fixturenames)}
    items.sort(key=lambda item: item.path not in slow)


@cache
def fork_server():
    """It ends when this process does, and with it its standard input."""
    command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def run_forked(arguments, environment, folder, seconds=300):
    """The exit status, output and errors of a command, which is killed if it takes too long."""
    server = fork_server()
    with NamedTemporaryFile("r") as output, NamedTemporaryFile("r") as errors:
        request = {"arguments": [str(word) for word in arguments], "environment": environment}
        request |= {"folder": str(folder), "output": output.name, "errors": errors.name}
        print(json.dumps(request), file=server.stdin, flush=True)
        timer = Timer(seconds, os.killpg, [int(server.stdout.readline()), signal.SIGKILL])
        timer.start()
        try:
            return int(server.stdout.readline()), output.read(), errors.read()
        finally:
            timer.cancel()


class Program:
    """The real command line, in a process of its own, on a home folder of its own."""

    def __init__(self, home, folder):
        self.home, self.folder, self.started = Path(home), folder, []
        self.environment = os.environ | {"AIMD_FLOWS_HOME": str(home)}

    def write(self, text=TINY, name="campaign.yaml"):
        (self.folder / name).write_text(text, encoding="utf-8")
        return self.folder / name

    def start(self, *arguments, **variables):
        process = subprocess.Popen(
            [sys.executable, "-m", "aimd_flows", *map(str, arguments)],
            env=self.environment | variables,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def __call__(self, *arguments, status=0, **variables):
        ended, output, errors = run_forked(arguments, self.environment | variables, self.folder)
        assert "Traceback" not in errors, errors
        assert ended == status, errors
        return subprocess.CompletedProcess(arguments, status, output, errors)

    def json(self, *arguments, **variables):
        def refuse(constant):
            raise ValueError(f"{constant} is not JSON")

        return json.loads(self(*arguments, "--json", **variables).stdout, parse_constant=refuse)

    def close(self):
        from aimd_flows.store.embedded import EmbeddedServer
        from aimd_flows.store.home import Home

        for process in self.started:
            process.kill()
            process.wait()
            process.stdout.close()
            process.stderr.close()
        EmbeddedServer(Home.locate(self.home)).stop()


@pytest.fixture(scope="session")
def tiny():
    return TINY


@pytest.fixture
def program(tmp_path):
    program = Program(tmp_path / "home", tmp_path)
    yield program
    program.close()


@pytest.fixture(scope="module")
def shared_program(tmp_path_factory):
    """One server for a module's tests, in a home too long and odd to hold its socket."""
    folder = tmp_path_factory.mktemp("shared")
    program = Program(folder / "My Data, é" / ("long" * 20), folder)
    yield program
    program.close()


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The program, on a home that version 0.1.0 left. `printed` is what that version said of it.

    It holds `run`, `search` and `learning`, which are complete; `run-killed`, `search-stopped` and
    `learning-stopped`; and `imported`. tests/data/released/freeze.py wrote it.
    """
    from bson import json_util
    from pymongo import MongoClient

    from aimd_flows.store.embedded import EmbeddedServer
    from aimd_flows.store.home import Home

    root = tmp_path_factory.mktemp("released").resolve()
    with tarfile.open(Path(__file__).parent / "data" / "released" / "0.1.0.tar.xz") as archive:
        archive.extractall(root, filter="data")
    for path in root.rglob("*.json"):
        path.write_text(path.read_text().replace("@ROOT@", str(root)))
    for link in root.glob("home/campaigns/*/.writers/*/*"):  # the killed worker's last heartbeat
        os.utime(link, (0, 0), follow_symlinks=False)
    program = Program(root / "home", root / "user")
    program.printed = json.loads((root / "printed.json").read_text())
    # Not through `connect`, so that the first command meets the documents as they were.
    with EmbeddedServer(Home(program.home)).running() as uri, MongoClient(uri) as client:
        for path in root.glob("database/*.json"):
            if documents := json_util.loads(path.read_text()):
                client.aimd_flows[path.stem].insert_many(documents)
    yield program
    program.close()


@pytest.fixture
def load(tmp_path):
    """The resolved spec of the tiny campaign, or of `text`, after --set overrides."""
    from aimd_flows.campaigns.plan import load_spec

    def load(*overrides, text=TINY):
        path = tmp_path / "campaign.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_spec(str(path), overrides)

    return load


@pytest.fixture(scope="session")
def released_potentials():
    """The folder of the linear POD potentials that version 0.1.0 shipped."""
    return Path(__file__).parent / "data" / "released" / "potentials"


@pytest.fixture(scope="session")
def ready_labels(released_potentials):
    """The DFT frames that trained one of those, by its name."""
    import ase.io

    @cache
    def ready_labels(name):
        packed = (released_potentials / name / "labels.extxyz.gz").read_bytes()
        # ASE seeks to each frame, which in a compressed file means starting over.
        return ase.io.read(io.StringIO(gzip.decompress(packed).decode()), ":", "extxyz")

    return ready_labels


@pytest.fixture(scope="session")
def cpmd():
    from aimd_flows.engines.cpmd.program import command
    from aimd_flows.errors import InputError

    try:
        return command()
    except InputError:
        pytest.skip("needs CPMD: put cpmd.x on PATH, or set AIMD_FLOWS_CPMD")


@pytest.fixture
def martins_troullier(monkeypatch):
    if not (Path(PSEUDOPOTENTIAL_LIBRARY or "") / "P_MT_BLYP.psp").is_file():
        pytest.skip("needs P_MT_BLYP.psp from CPMD-code/Regtests in PP_LIBRARY_PATH")
    monkeypatch.setenv("PP_LIBRARY_PATH", PSEUDOPOTENTIAL_LIBRARY)


@pytest.fixture
def recorded(tmp_path):
    """A copy, which a test may damage, of a folder that CPMD 4.3 wrote."""

    def recorded(name):
        source = Path(__file__).parent / "data" / "cpmd" / name
        return Path(shutil.copytree(source, tmp_path / name))

    return recorded


@pytest.fixture
def closed_port():
    """A loopback port that is ours, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


@pytest.fixture(scope="session")
def wait_until():
    def wait_until(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)
        return result

    return wait_until


SILICON = {"name": "lammps", "pair_style": "sw", "pair_coeff": "* * Si.sw Si"}


def classical_labels(block, start, kelvins, pressure_GPa=0.0, each=8):
    """Frames of an engine's own dynamics with its results, and the engine's settings."""
    import numpy as np

    from aimd_flows.engines.protocol import Resources
    from aimd_flows.engines.registry import engine_class, resolve_block
    from aimd_flows.md.declared import MDRun, Stop
    from aimd_flows.md.dynamics import draw_velocities
    from aimd_flows.md.running import initial_state, run_md

    settings = resolve_block(block, start, Path())
    engine, labels = engine_class(settings["name"])(settings, Resources(1, 2.0)), []
    draw_velocities(atoms := start.copy(), kelvins[0], np.random.default_rng(0))
    for seed, kelvin in enumerate(np.repeat(kelvins, each)):
        run = MDRun(
            ensemble="npt",
            timestep_fs=2.0,
            temperature_K=kelvin,
            pressure_GPa=pressure_GPa,
            barostat_time_fs=500.0,
            stop=Stop(steps=300),
        )
        atoms = run_md(engine, run, initial_state(atoms, seed + 1), Path()).state["atoms"]
        labels.append(engine.evaluate(atoms, kelvin, Path())[0])
        labels[-1].set_array("momenta", None)
        labels[-1].info = {"temperature_K": float(kelvin)}
    return labels, settings


@pytest.fixture(scope="session")
def labels_from():
    return classical_labels


@pytest.fixture(scope="session")
def silicon_potential(tmp_path_factory):
    """The file of a quick fit to liquid Stillinger-Weber silicon at 2000 to 3000 K and 0 GPa."""
    import numpy as np

    from aimd_flows.mlip.ace.training import train
    from aimd_flows.structures.liquid import random_liquid

    start = random_liquid(["Si"] * 64, 2.45, "cubic", np.random.default_rng(0))
    labels, teacher = classical_labels(SILICON, start, [3200, 2700, 2300, 1900], each=10)
    path = tmp_path_factory.mktemp("silicon") / "potential.npz"
    path.write_bytes(train(labels, teacher, steps=500).packed())
    return path
