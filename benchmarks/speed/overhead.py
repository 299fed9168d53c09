"""What storage, checkpoints, analysis and FireWorks add to a 16-atom rung, and `check`'s error.

    python benchmarks/speed/overhead.py [STEPS]

The rung runs under a real firetask in this process, where the time inside the engine is summed.
Both times come from one run, so a machine whose speed varies does not spoil their ratio.
"""

import json
import os
import sys
import time
from contextlib import chdir
from tempfile import TemporaryDirectory

from cases import FRAMES
from fireworks.core.rocket_launcher import launch_rocket

from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.campaigns.session import Session
from aimd_flows.engines.pyscf.engine import PySCFEngine
from aimd_flows.store.embedded import EmbeddedServer

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 250
campaign = {
    "name": "overhead",
    "structure": {"file": str(FRAMES / "p16-cubic.xyz")},
    "dynamics": {"equilibration": 0, "production": f"{steps} steps"},
    "ladders": [{"temperature": "1500 K", "pressure": "2.2 GPa"}],
}
in_engine, advance = [], PySCFEngine.advance


def timed_advance(*arguments):
    began = time.perf_counter()
    segment = advance(*arguments)
    in_engine.append(time.perf_counter() - began)
    return segment


PySCFEngine.advance = timed_advance
with TemporaryDirectory() as home, chdir(home):
    os.environ["AIMD_FLOWS_HOME"] = home
    with open("campaign.yaml", "w") as file:
        json.dump(campaign, file)
    plan, session = make_plan(load_spec("campaign.yaml")), Session(None)
    try:
        began = time.perf_counter()
        session.submit(plan)
        launch_rocket(session.launchpad, strm_lvl="ERROR")
        whole = time.perf_counter() - began
        assert session.store.rungs({})[0]["state"] == "completed"
    finally:
        EmbeddedServer(session.home).stop()

overhead, estimate = whole / sum(in_engine) - 1, plan.wall_seconds / whole
print(f"{steps} steps and {len(in_engine)} checkpoints in {whole:.0f} s")
print(f"overhead {overhead:.2%} (wanted under 2%); estimated over measured time {estimate:.2f}")
sys.exit(not (overhead < 0.02 and 0.5 < estimate < 2))
