"""Run a frozen potential over a grid of states, with nothing to stop it, and see whether it lasts.

    python benchmarks/frozen_stability.py phosphorus-llpt --temperature 1200 3600 --pressure 0.05 7

The campaign gives the structure, the potential and the timestep. At each temperature one cell goes
up the pressures and down again, so that it meets both phases and the way between them. Each run
ends with 2 ps of NVE. A line is added to --output after each, and a second call goes on from there.
"""

import argparse
import json
import math
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from aimd_flows.campaigns.plan import load_spec
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import RunError
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.store.job_folder import decode, encode
from aimd_flows.structures.cells import density_g_cm3
from aimd_flows.structures.start import placed_atoms

NVE_PS = 2.0


def one_state(engine, atoms, step_fs, kelvin, GPa, ps):
    common = {"timestep_fs": step_fs, "temperature_K": kelvin}
    npt = MDRun(
        ensemble="npt",
        pressure_GPa=GPa,
        barostat_time_fs=500 * step_fs,
        observables=("temperature_K",),
        stop=Stop(steps=round(1000 * ps / step_fs)),
        **common,
    )
    nve = MDRun(
        ensemble="nve",
        observables=("conserved_energy_eV",),
        stop=Stop(steps=round(1000 * NVE_PS / step_fs)),
        **common,
    )
    engine.guard.forget()
    result = run_md(engine, npt, initial_state(atoms, round(kelvin + 100 * GPa)), Path())
    atoms, hottest_K = result.state["atoms"], result.series["temperature_K"].max()
    series = run_md(engine, nve, initial_state(atoms, 1), Path()).series
    energies = 1000 * series["conserved_energy_eV"] / len(atoms)
    return {
        "atoms": atoms,
        "density_g_cm3": density_g_cm3(atoms),
        "highest_grade": engine.guard.highest.grade,
        # A fall into a hole leaves heat.
        "hottest_sigmas": (hottest_K / kelvin - 1) / math.sqrt(2 / (3 * len(atoms))),
        "drift_meV_per_atom_ps": np.polyfit(series["step"] * step_fs / 1000, energies, 1)[0],
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("campaign")
    parser.add_argument("--temperature", type=float, nargs=2, required=True, metavar="K")
    parser.add_argument("--pressure", type=float, nargs=2, required=True, metavar="GPA")
    parser.add_argument("--grid", type=int, nargs=2, default=(4, 6))
    parser.add_argument("--ns", type=float, default=5.0, help="in all")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--output", type=Path, default=Path("runs/frozen_stability.jsonl"))
    args = parser.parse_args()
    spec = load_spec(args.campaign, args.set)
    engine = engine_class("surrogate")(spec.engine | {"trusted_grade": math.inf}, Resources(1, 2))
    rising = np.geomspace(*args.pressure, args.grid[1]).tolist()
    kelvins = np.linspace(*args.temperature, args.grid[0]).tolist()
    states = [(kelvin, GPa) for kelvin in kelvins for GPa in rising + rising[::-1]]
    ps, rng = 1000 * args.ns / len(states), np.random.default_rng(0)
    lines = args.output.read_text().splitlines() if args.output.exists() else []
    rows = [decode(line) for line in lines]
    if any(row["potential"] != spec.engine["digest"] for row in rows):
        parser.error(f"{args.output} is of another potential")
    for kelvin, GPa in states[len(rows) :]:
        atoms = rows[-1].get("atoms") if rows and rows[-1]["temperature_K"] == kelvin else None
        if atoms is None:
            atoms = placed_atoms(spec.structure, spec.structure.density_g_cm3, rng)
            draw_velocities(atoms, kelvin, rng)
        row = {"potential": spec.engine["digest"], "temperature_K": kelvin, "pressure_GPa": GPa}
        try:
            row |= one_state(engine, atoms, spec.dynamics.timestep_fs, kelvin, GPa, ps)
        except RunError as error:
            row["blow_up"] = str(error)
        rows.append(row | {"ps": ps})
        with args.output.open("a") as file:
            print(encode(rows[-1]), file=file)
        print(json.dumps({key: x for key, x in row.items() if key != "atoms"}), flush=True)
    whole = [row for row in rows if "blow_up" not in row]
    print(f"{len(rows) - len(whole)} blow-up(s) in {sum(row['ps'] for row in rows) / 1000:g} ns")
    for key in ("highest_grade", "hottest_sigmas", "drift_meV_per_atom_ps"):
        sizes = np.abs([row[key] for row in whole])
        print(f"{key}: median {np.median(sizes):.3g}, most {sizes.max():.3g}")


if __name__ == "__main__":
    main()
