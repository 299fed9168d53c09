"""CP2K's own NPT dynamics and single points.

Phosphorus at Γ has orbital transformation. Carbon, and anything with k-points, has smearing.
"""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from ase import units
from ase.stress import full_3x3_to_voigt_6_stress
from cases import Steps
from jinja2 import StrictUndefined, Template


def run(case, steps, ranks):
    """With no steps, the one entry is the whole of a cold single point."""
    if not steps:
        began = time.perf_counter()
        _, iterations = single_point(case, ranks)
        return Steps([time.perf_counter() - began], [iterations], [np.nan])
    iterations = _converged(_launch(case, steps, ranks), steps + 1)
    *_, conserved, seconds = np.loadtxt("md-1.ener")[1:].T
    return Steps(list(seconds), iterations[1:], list(conserved * units.Hartree))


def single_point(case, ranks, tight=False):
    """The free energy, forces and stress in ASE's units, and the number of iterations."""
    output = _launch(case, 0, ranks, tight)
    (iterations,) = _converged(output, 1)
    forces = re.findall(rf"(?m)^ +\d+ +1 +{case.element} +(\S+) +(\S+) +(\S+)$", output)
    pressure_GPa = re.findall(r"(?m)^ STRESS\| +[xyz] +(\S+\d) +(\S+) +(\S+)$", output)[:3]
    results = {
        "free_energy": float(re.findall(r"Total energy: +(\S+)", output)[-1]) * units.Hartree,
        "forces": np.array(forces, float) * units.Hartree / units.Bohr,
        "stress": -full_3x3_to_voigt_6_stress(np.array(pressure_GPa, float)) * units.GPa,
    }
    return results, iterations


def _converged(output, count):
    iterations = re.findall(r"SCF run converged in\s+(\d+)", output)
    if len(iterations) != count:
        raise RuntimeError("One of CP2K's SCFs did not converge.")
    return list(map(int, iterations))


def _launch(case, steps, ranks, tight=False):
    """Runs in the present folder, sharing the cores between MPI ranks and their threads."""
    atoms = case.start()
    template = Path(__file__).with_name("cp2k.inp.j2").read_text()
    text = Template(template, undefined=StrictUndefined, trim_blocks=True).render(
        case=case,
        steps=steps,
        tight=tight,
        atoms=atoms,
        velocities=atoms.get_velocities() * units.AUT / units.Bohr,
        functional=case.xc.removesuffix("86").upper(),
        basis=case.basis.removeprefix("gth-").upper() + "-GTH",
    )
    Path("md.inp").write_text(text)
    for old in ("md.out", "md-1.ener"):  # CP2K appends to them
        Path(old).unlink(missing_ok=True)
    threads = len(os.sched_getaffinity(0)) // ranks
    # CP2K's own: the lammps extra puts another MPI's launcher earlier on PATH.
    mpirun = Path(shutil.which("cp2k.psmp")).with_name("mpirun")
    launcher = [mpirun, "-np", str(ranks), "--bind-to", "core" if threads == 1 else "none"]
    launcher += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    subprocess.run(
        [*launcher, "cp2k.psmp", "-i", "md.inp", "-o", "md.out"],
        env=os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        check=True,
    )
    return Path("md.out").read_text()
