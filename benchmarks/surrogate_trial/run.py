"""Train families of machine-learned potentials on the same frames, and compare them.

    python benchmarks/surrogate_trial/run.py prepare DATA WORK
    python benchmarks/surrogate_trial/run.py {train,errors,cost,stability} DATA WORK FAMILY...

DATA is the liquid frames of the P-GAP-20 set. WORK keeps the models, and the figures are merged
into results.json beside this file. Only `prepare` needs aimd_flows, so that an outside package can
have an environment of its own. Pin the process to one core.

A family is a module in this folder with
    SETTINGS               a dict that is recorded with its figures
    train(frames, folder)  fits a model and saves it there
    calculator(folder)     loads it as an ASE calculator with energy, forces and stress
and optionally
    stepper(folder, atoms) gives a function that takes one step in its own MD code, or its `count`
"""

import os

# These are read when NumPy is first imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import importlib
import json
import time
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.md.nose_hoover_chain import IsotropicMTKNPT

RESULTS = Path(__file__).with_name("results.json")
PHASES = ("molecular", "mixed", "network")
DENSITY_G_CM3 = 1.6
SEEDS, ATOMS, KELVIN, GPA, STEP_FS, STEPS = 5, 64, 2500, 0.5, 2, 6000
CLOSEST_A, HOTTEST_K = 1.3, 3 * KELVIN


def held_out(index, count):
    """Neighbouring frames are alike, so whole stretches are held out."""
    return index * 20 // count % 5 == 0


def density(atoms):
    return atoms.get_masses().sum() / atoms.cell.volume * 1e27 / units.kg


def prepare(frames, work):
    from aimd_flows.mlip.accuracy import phase_of
    from aimd_flows.structures import p4_liquid

    work.mkdir(parents=True, exist_ok=True)
    (work / "phases.json").write_text(json.dumps([phase_of(frame) for frame in frames]))
    starts = []
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        atoms = p4_liquid(ATOMS, DENSITY_G_CM3, "cubic", rng)
        widths = np.sqrt(atoms.get_masses() * units.kB * KELVIN)[:, None]
        momenta = widths * rng.standard_normal((ATOMS, 3))
        atoms.set_momenta(momenta - momenta.mean(axis=0))
        starts.append(atoms)
    ase.io.write(work / "starts.extxyz", starts)


def train(family, frames, folder):
    folder.mkdir(exist_ok=True)
    kept = [frame for index, frame in enumerate(frames) if not held_out(index, len(frames))]
    start = time.process_time()
    family.train(kept, folder)
    seconds = round(time.process_time() - start)
    return {"frames": len(kept), "cpu_s": seconds, "settings": family.SETTINGS}


def errors(family, frames, folder):
    """The model's less DFT's, on the held-out frames."""
    phases = json.loads((folder.parent / "phases.json").read_text())
    calculator, groups = family.calculator(folder), {phase: [] for phase in PHASES}
    for index, (label, phase) in enumerate(zip(frames, phases, strict=True)):
        if held_out(index, len(frames)):
            atoms = label.copy()
            atoms.calc = calculator
            force = np.sqrt(np.mean((atoms.get_forces() - label.get_forces()) ** 2))
            energy = (atoms.get_potential_energy() - label.get_potential_energy()) / len(atoms)
            pressure = -(atoms.get_stress() - label.get_stress())[:3].mean() / units.GPa
            groups[phase].append((force, 1000 * energy, pressure))
    return {phase: summary(np.array(rows)) for phase, rows in groups.items() if len(rows) > 1}


def summary(rows):
    mean, scatter = rows.mean(axis=0), rows.std(axis=0, ddof=1)
    return {
        "frames": len(rows),
        "force_eV_per_A": round(np.sqrt(np.mean(rows[:, 0] ** 2)), 4),
        "energy_mean_meV_per_atom": round(mean[1], 2),
        "energy_scatter_meV_per_atom": round(scatter[1], 2),
        "pressure_mean_GPa": round(mean[2], 3),
        "pressure_scatter_GPa": round(scatter[2], 3),
    }


def cost(family, frames, folder):
    """Through ASE, a step includes Python's overhead and whatever the calculator rebuilds."""
    atoms = min(frames, key=lambda frame: abs(density(frame) - DENSITY_G_CM3)).copy()
    atoms.set_cell(atoms.cell * np.cbrt(density(atoms) / DENSITY_G_CM3), scale_atoms=True)
    atoms.calc, rng = family.calculator(folder), np.random.default_rng(0)

    def through_ase():
        atoms.rattle(0.002, rng=rng)  # or ASE would return its last results
        atoms.get_forces()
        atoms.get_stress()

    steps = {"ase": through_ase}
    if hasattr(family, "stepper"):
        steps["own_md"] = family.stepper(folder, atoms)
    return {name: timed(step, len(atoms)) for name, step in steps.items()}


def timed(step, atoms):
    seconds = []
    for _ in range(200):
        start = time.process_time()
        step()
        seconds.append(time.process_time() - start)
    # Other work on the machine can only add to a time, so the gap between these shows the noise.
    least, median = np.percentile(seconds, [0, 50]) * 1e6 / atoms / getattr(step, "count", 1)
    return {"median_us_per_atom": round(median, 1), "least_us_per_atom": round(least, 1)}


def stability(family, frames, folder):
    starts = ase.io.read(folder.parent / "starts.extxyz", ":")
    runs = [survival(atoms, family.calculator(folder)) for atoms in starts]
    return {"blow_ups": sum(run["blow_up"] is not None for run in runs), "runs": runs}


def survival(atoms, calculator):
    atoms.calc = calculator
    dynamics = IsotropicMTKNPT(
        atoms,
        STEP_FS * units.fs,
        temperature_K=KELVIN,
        pressure_au=GPA * units.GPa,
        tdamp=100 * units.fs,
        pdamp=1000 * units.fs,
    )
    closest, reason, densities = np.inf, None, []
    while reason is None and len(densities) < STEPS:
        dynamics.step()
        densities.append(density(atoms))
        closest = min(closest, closest_pair(atoms))
        if not np.isfinite(atoms.get_potential_energy()):
            reason = "energy not finite"
        elif closest < CLOSEST_A:
            reason = "close pair"
        elif atoms.get_temperature() > HOTTEST_K:
            reason = "too hot"
    return {
        "ps": len(densities) * STEP_FS / 1000,
        "blow_up": reason,
        "closest_pair_A": round(closest, 2),
        # A model can also fail quietly, by boiling away or by collapsing.
        "last_ps_density_g_cm3": round(np.mean(densities[-1000 // STEP_FS :]), 2),
    }


def closest_pair(atoms):
    """The cell stays cubic, so rounding finds the nearest image."""
    first, second = np.triu_indices(len(atoms), 1)
    vectors, side = atoms.positions[first] - atoms.positions[second], atoms.cell[0, 0]
    return np.linalg.norm(vectors - side * np.round(vectors / side), axis=1).min()


def record(name, task, figures):
    print(name, task, json.dumps(figures), flush=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results.setdefault(name, {})[task] = figures
    RESULTS.write_text(json.dumps(results, indent=2, ensure_ascii=False) + "\n")


def main():
    tasks = {task.__name__: task for task in (train, errors, cost, stability)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=["prepare", *tasks])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("families", nargs="*")
    args = parser.parse_args()
    frames, work = ase.io.read(args.data, ":"), args.work.resolve()
    if args.task == "prepare":
        return prepare(frames, work)
    if not args.families:
        parser.error("name at least one family")
    if not (work / "phases.json").exists():
        parser.error(f"run `prepare` for {args.work} first")
    for name in args.families:
        figures = tasks[args.task](importlib.import_module(name), frames, work / name)
        record(name, args.task, figures)


if __name__ == "__main__":
    main()
