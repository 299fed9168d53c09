"""Run the command line in forks of one process that has most modules loaded already.

Importing them takes most of a short command's time. Each fork is a process of its own. A request
is a line of JSON on standard input. The fork's id is printed in reply, and then its exit status.
"""

import gc
import importlib
import json
import os
import runpy
import sys

LIBRARIES = """
    numpy scipy.fft scipy.interpolate scipy.linalg scipy.ndimage scipy.optimize scipy.signal
    scipy.spatial ase.build ase.io.extxyz ase.md ase.neighborlist pyscf.pbc.gto pyscf.dft
    fireworks pymongo pydantic.main yaml jinja2.sandbox typer rich.live psutil filelock numba
    aimd_flows.cli aimd_flows.campaigns.campaign aimd_flows.campaigns.results
    aimd_flows.studies.ladder.pages.sections aimd_flows.views.report aimd_flows.analysis.liquid
"""


def serve():
    """Returns only in a fork, with its request."""
    for name in LIBRARIES.split():
        importlib.import_module(name)
    gc.freeze()
    for line in sys.stdin:
        if (child := os.fork()) == 0:
            return json.loads(line)
        print(child, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    sys.exit()


request = serve()
os.setsid()
os.chdir(request["folder"])
os.environ.clear()
os.environ.update(request["environment"])
for number, path in enumerate([os.devnull, request["output"], request["errors"]]):
    opened = os.open(path, os.O_RDWR)
    os.dup2(opened, number)
    os.close(opened)
sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
sys.argv = ["aimd-flows", *request["arguments"]]
runpy.run_module("aimd_flows", run_name="__main__")
