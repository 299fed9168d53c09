"""Write a small home with a released version, and freeze it as one file beside this one.

    PYTHONPATH=COPY_OF_THE_RELEASE python freeze.py VERSION

The file holds the campaigns' folders, the database as Extended JSON (which any MongoDB can load),
the user's own files, and what that version printed. Never write a version's file again.
"""

import json
import os
import platform
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import ase.io
from ase.build import bulk
from bson import json_util

HERE = Path(__file__).resolve().parent
ROOT = Path(tempfile.mkdtemp()).resolve()
HOME, USER = ROOT / "home", ROOT / "user"
os.environ |= {"AIMD_FLOWS_HOME": str(HOME), "OMP_NUM_THREADS": "1"}

RUN = """\
name: NAME
structure: {builder: p4-liquid, atoms: 4, density: 1.2 g/cm3}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry}
dynamics: {timestep: 1 fs, equilibration: 2 steps, production: 8 steps, levels_interval: 4 steps}
ladders: [{name: up, temperature: 1500 K, pressure: [1 GPa, 2 GPa]}]
"""
SEARCH = """\
name: NAME
structure: {file: argon.xyz}
engine: {name: lammps, pair_style: lj/cut 7, pair_coeff: "* * 0.0104 3.4", tail: true}
dynamics:
  {timestep: 10 fs, equilibration: 10 ps, production: 30 ps, barostat_time: 3 ps,
   frame_interval: 40 steps}
ladders:
  - name: heat
    pressure: 0.05 GPa
    temperature: [40 K, 100 K, 160 K, 220 K]
    search: {resolution: 60 K, replicas: 0, hysteresis: false}
"""
LEARNING = """\
name: NAME
structure: {builder: p4-liquid, atoms: 4, density: 0.9 g/cm3}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 60 Ry, scf_tolerance: 1.0e-3}
dynamics: {timestep: 1 fs, equilibration: 0, production: 50 steps, levels_interval: 25 steps}
learn:
  budget: 1 h
  label_interval: 25 steps
  explore: [{temperature: 600 K}]
ladders: [{name: up, temperature: 300 K}]
"""
# The usual descriptors make a potential of 4 MB. Fewer leave its format as it is.
FEW_DESCRIPTORS = """\
from aimd_flows.engines.lammps import pod
from aimd_flows.cli import main
pod._MOLECULAR = pod._Form(2.35, ((3, 2), *[(0, 0)] * 4), pod._MOLECULAR.centroids[:3])
main()
"""


def start(*words, **variables):
    command = [sys.executable, "-c", FEW_DESCRIPTORS, *words]
    settings = {"cwd": USER, "stdout": subprocess.PIPE, "start_new_session": True}
    return subprocess.Popen(command, env=os.environ | variables, **settings)


def run(*words):
    process = start(*words)
    output = process.communicate()[0]
    assert process.returncode == 0, words
    return json.loads(output) if "--json" in words else output


def write(name, text):
    (USER / f"{name}.yaml").write_text(text.replace("NAME", name))
    return f"{name}.yaml"


def interrupt(file, rung, number):
    """As soon as that rung has a checkpoint."""
    process = start("run", file, AIMD_FLOWS_CHECKPOINT_INTERVAL="0.01 s")
    while not any(HOME.glob(f"campaigns/{Path(file).stem}/{rung}*/checkpoint.npz")):
        assert process.poll() is None
        time.sleep(0.002)
    os.killpg(process.pid, number)
    process.wait()


def make_campaigns():
    ase.io.write(USER / "argon.xyz", bulk("Ar", a=5.3, cubic=True).repeat(2))
    first, second = run("run", write("run", RUN), "--json")
    run("analyze", "--campaign", "run", "--rung", first["rung"], "--levels", "1")
    run("run", write("search", SEARCH))
    run("run", write("learning", LEARNING))
    run("fit", "learning", "-o", "fitted")
    run("export", "--campaign", "run", "--archive", "-o", "run.zip")
    shutil.copytree(HERE.parent / "cpmd" / "bo-nvt", ROOT / "imported")
    run("import", str(ROOT / "imported"))

    interrupt(write("run-killed", RUN), "up_02", signal.SIGKILL)
    interrupt(write("search-stopped", SEARCH), "heat_03", signal.SIGINT)
    taught = LEARNING.replace("explore: [{temperature: 600 K}]", "potential: fitted")
    taught = taught.replace("production: 50 steps", "production: 125 steps")
    run("submit", write("learning-stopped", taught))
    revised = write("learning-stopped", taught.replace("1 h", "2 h"))
    run("extend", revised)
    interrupt(revised, "up_01", signal.SIGINT)
    run("analyze", "--campaign", "run", "--rung", second["rung"], "--r-max", "5A", "--queue")


def printed():
    from aimd_flows import Results

    found = {"query": run("query", "--json"), "status": run("status", "--json")}
    for command in ("transitions", "decisions", "phase-diagram"):
        found[f"{command} search"] = run(command, "search", "--json")
    found["labels learning"] = run("labels", "learning", "--json")
    with Results() as results:
        found["specs"] = {x["campaign"]: results.spec(x["campaign"]) for x in found["status"]}
    return found


def dump_database(folder):
    from aimd_flows.store.connection import open_store

    database = open_store(HOME).database
    folder.mkdir()
    for name in database.list_collection_names():
        documents = list(database[name].find())
        (folder / f"{name}.json").write_text(json_util.dumps(documents))


def scrub(text):
    """Of all that names this machine. A test puts its own folder for @ROOT@."""
    text = text.replace(str(ROOT), "@ROOT@").replace(platform.platform(), "Linux")
    text = text.replace(os.environ["PYTHONPATH"], "release").replace(sys.prefix, "python")
    text = text.replace(f'"{socket.gethostname()}"', '"node01"')
    return text.replace(f'"{socket.gethostbyname(socket.gethostname())}"', '"127.0.0.1"')


def scrub_archive(path):
    from zipfile import ZIP_DEFLATED, ZipFile

    with ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, scrub(content.decode()) if name.endswith(".json") else content)


def main(version):
    USER.mkdir()
    frozen = ROOT / "frozen"
    try:
        make_campaigns()
        shutil.copytree(HOME / "campaigns", frozen / "home" / "campaigns", symlinks=True)
        shutil.copytree(USER, frozen / "user")
        dump_database(frozen / "database")
        found = printed()
        assert sum(row["state"] == "interrupted" for row in found["query"]) == 3
        for name in ("run-killed", "search-stopped", "learning-stopped"):
            found[f"resumed {name}"] = run("run", f"{name}.yaml", "--json")
    finally:
        run("database", "stop")
    (frozen / "printed.json").write_text(json.dumps(found))
    for path in frozen.rglob("*.json"):
        path.write_text(scrub(path.read_text()))
    scrub_archive(frozen / "user" / "run.zip")
    with tarfile.open(HERE / f"{version}.tar.xz", "x:xz") as archive:
        for path in sorted(frozen.iterdir()):
            archive.add(path, path.name)
    shutil.rmtree(ROOT)


if __name__ == "__main__":
    main(sys.argv[1])
