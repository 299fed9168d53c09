"""How far a correction by two cumulants is from the exact one, in the phosphorus network.

    python benchmarks/two_cumulants.py [--share 0.25] [--frames 600]

The ready potential stands in for DFT. Its pupil is fitted to a share of the same labels. With runs
on both, the two means and variances of their difference give the free energy to fourth order
(Hummer and Szabo, J. Chem. Phys. 105, 2004, 1996).
"""

import argparse
import math
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from ase.units import kB

from aimd_flows.campaigns.plan import load_spec
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.surrogate.frozen import FrozenEngine
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.labels import is_bulk
from aimd_flows.mlip.settings import with_potential
from aimd_flows.structures.cells import scaled_to_density
from aimd_flows.structures.start import placed_atoms
from aimd_flows.studies.correction.cumulants import mean_of, perturbation, truncation_eV

KELVIN, MELTING_K, DENSITY = 1600.0, 3000.0, 2.1
KT, STEPS, MELTING_STEPS = kB * KELVIN, 100, 3000


def advanced(engine, atoms, kelvin, steps, rng):
    run = MDRun(
        ensemble="nvt",
        timestep_fs=2.0,
        temperature_K=kelvin,
        thermostat="langevin",
        thermostat_time_fs=200.0,
        sample_interval_steps=STEPS,
        stop=Stop(steps=steps),
    )
    state = initial_state(atoms, int(rng.integers(1, 2**31)))
    return run_md(engine, run, state, Path()).state["atoms"]


def added_eV(engine, both, atoms, frames, rng):
    """The reference's energy less the pupil's, an atom, along a run on one of them."""
    evaluators, found = [x.evaluator(atoms, KELVIN) for x in both], []
    atoms = advanced(engine, atoms, KELVIN, MELTING_STEPS, rng)
    for _ in range(frames):
        atoms = advanced(engine, atoms, KELVIN, STEPS, rng)
        pupil, reference = (x(atoms.positions, atoms.cell.array)[0] for x in evaluators)
        found.append((reference - pupil) / len(atoms))
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=0.25)
    parser.add_argument("--frames", type=int, default=600)
    args = parser.parse_args()
    spec, rng = load_spec("phosphorus-llpt", ["learn.trusted_grade=1e6"]), np.random.default_rng(0)
    reference = FrozenEngine(spec.engine, Resources(1, 2))
    labels = [x for x in reference.potential.labels if not is_bulk(x) or rng.random() < args.share]
    fitted = train(labels, reference.potential.teacher, steps=2000)
    both = FrozenEngine(with_potential(spec.engine, fitted), Resources(1, 2)), reference
    atoms = scaled_to_density(placed_atoms(spec.structure, 1.6, rng), DENSITY)
    draw_velocities(atoms, MELTING_K, rng)
    atoms = advanced(reference, atoms, MELTING_K, MELTING_STEPS, rng)
    there, back = (added_eV(x, both, atoms, args.frames, rng) for x in both)

    def squares(x):
        return len(atoms) * (x - x.mean()) ** 2 / KT

    whole, second = perturbation(there, len(atoms), KT)
    # The exact free energy less that of two cumulants, frame by frame.
    parts = mean_of(-there / 2 + 5 * squares(there) / 12), mean_of(back / 2 + squares(back) / 12)
    missed, error = sum(x.value for x in parts), math.hypot(*(x.error for x in parts))
    print(f"second-order term: {-second.value / KT:.3f} kT an atom")
    print(f"two cumulants:     {1000 * whole.value:.1f} ± {1000 * whole.error:.1f} meV/atom")
    print(f"they leave out:    {1000 * missed:.1f} ± {1000 * error:.1f}")
    print(f"allowed for:       {1000 * truncation_eV(second.value, KT):.1f}")


if __name__ == "__main__":
    main()
