"""Linear POD over a ZBL core, run by LAMMPS, as `aimd-flows fit --model pod` makes it."""

from aimd_flows.engines.lammps.calculator import LAMMPSCalculator
from aimd_flows.engines.lammps.pod import design
from aimd_flows.engines.lammps.simulation import AT_REST, Simulation
from aimd_flows.mlip.pod.potential import Potential

SETTINGS = {
    "basis": "the built-in one for P: up to four bodies, blended over 7 environments",
    "cutoff_A": 5.03,
    "zbl_A": [1.07, 2.14],
}


def train(frames, folder):
    # Not `fit`, whose cross-validation would be counted as training time.
    potential = Potential.untrained("P", None, None)
    for number, frame in enumerate(frames):
        potential = potential.with_label(str(number), frame, design(potential.basis, frame))
    (folder / "potential.npz").write_bytes(potential.packed())


def engine_settings(folder):
    path = folder / "potential.npz"
    potential = Potential.unpacked(path.read_bytes(), str(path))
    return potential.basis.settings(potential.coefficients)


def calculator(folder):
    return LAMMPSCalculator(engine_settings(folder))


def stepper(folder, atoms):
    simulation = Simulation(engine_settings(folder), atoms, AT_REST, None)
    simulation.set_up()
    return lambda: simulation.step(1)
