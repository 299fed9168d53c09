"""What a LAMMPS rung costs over the same steps in LAMMPS alone, and `check`'s error.

    python benchmarks/lammps_overhead.py

The rung is the first of each ready campaign, from `submit` to its stored analysis. The bare run
has the same atoms and commands, and is one `run` that writes nothing. Needs an idle machine.
"""

import os
import sys
import time
from contextlib import chdir, closing
from tempfile import TemporaryDirectory

from fireworks.core.rocket_launcher import launch_rocket

from aimd_flows.campaigns.plan import load_spec, make_plan
from aimd_flows.campaigns.session import Session
from aimd_flows.engines.lammps.settings import Settings
from aimd_flows.engines.lammps.simulation import Simulation
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.studies.ladder.runs.start import starting_atoms

FIRST_RUNGS = {
    "geo2-quartz": ["ladders=[{temperature: 300 K, pressure: 0 GPa}]"],
    "carbon-lcbop": ["ladders=[{temperature: 6000 K, density: 1.75 g/cm3}]", "dynamics.melt=0"],
}


def as_a_rung(plan):
    with TemporaryDirectory() as home, chdir(home):
        os.environ["AIMD_FLOWS_HOME"] = home
        session = Session(None)
        try:
            began = time.perf_counter()
            session.submit(plan)
            launch_rocket(session.launchpad, strm_lvl="ERROR")
            assert session.store.rungs({})[0]["state"] == "completed"
            return time.perf_counter() - began
        finally:
            EmbeddedServer(session.home).stop()


def bare(plan):
    spec, (rung,) = plan.spec, plan.rungs
    settings, conditions = Settings.model_validate(spec.engine), rung.stages(spec.dynamics)[-1][1]
    with closing(Simulation(settings, starting_atoms(spec, rung), conditions, None)) as simulation:
        began = time.perf_counter()
        simulation.set_up()
        simulation.step(rung.steps)
        return time.perf_counter() - began


ratios = []
for name, changes in FIRST_RUNGS.items():
    plan = make_plan(load_spec(name, changes))
    ours, theirs = as_a_rung(plan), bare(plan)
    ratios.append(ours / theirs)
    print(
        f"{name}: {ours:.1f} s as a rung and {theirs:.1f} s bare, {ratios[-1]:.2f} times (wanted "
        f"at most 1.2); estimated {plan.wall_seconds:.0f} s"
    )
sys.exit(max(ratios) > 1.2)
