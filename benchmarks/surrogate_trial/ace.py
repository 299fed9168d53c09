"""The non-linear ACE over a ZBL core, as `aimd-flows fit` makes it."""

from pathlib import Path

import numpy as np

from aimd_flows import SurrogateCalculator
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import SURROGATE, engine_class
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state
from aimd_flows.mlip.ace import training
from aimd_flows.mlip.ace.network import Shape
from aimd_flows.mlip.potentials import unpack_potential
from aimd_flows.mlip.settings import with_potential

SETTINGS = Shape().model_dump(exclude={"products"}) | {"steps": training.STEPS}


def train(frames, folder):
    (folder / "potential.npz").write_bytes(training.train(frames).packed())


def calculator(folder):
    return SurrogateCalculator(Path(folder))


def stepper(folder, atoms):
    """Ten steps of a study's dynamics at 2500 K, with its grading and its neighbour lists."""
    settings = {"name": SURROGATE, "mode": "frozen", "teacher": {"name": "pyscf"}, "pilots": 0}
    settings |= {"electronic_temperature_K": None, "budget_s": 0, "trusted_grade": 3}
    settings |= {"force_tolerance_eV_per_A": 0, "pressure_tolerance_GPa": 0}
    potential = unpack_potential((folder / "potential.npz").read_bytes(), "it")
    engine = engine_class(SURROGATE)(with_potential(settings, potential), Resources(1, 2.0))
    draw_velocities(atoms := atoms.copy(), 2500.0, np.random.default_rng(0))
    run = MDRun(ensemble="nvt", timestep_fs=2.0, temperature_K=2500.0, stop=Stop(steps=10**6))
    simulation = engine.declared_dynamics(run, initial_state(atoms, 1))

    def step():
        simulation.step(step.count)

    step.count = 10  # so that a time includes its share of the rebuilds
    return step
