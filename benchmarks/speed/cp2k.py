"""CP2K's own NPT dynamics: orbital transformation for phosphorus, smearing for carbon."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from ase import units
from cases import Steps
from jinja2 import StrictUndefined, Template


def run(case, steps, ranks):
    """Runs in the present folder, sharing the cores between MPI ranks and their threads."""
    atoms = case.start()
    template = Path(__file__).with_name("cp2k.inp.j2").read_text()
    text = Template(template, undefined=StrictUndefined, trim_blocks=True).render(
        case=case,
        steps=steps,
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
    *_, conserved, seconds = np.loadtxt("md-1.ener")[1:].T
    iterations = re.findall(r"SCF run converged in\s+(\d+)", Path("md.out").read_text())
    if len(iterations) != steps + 1:
        raise RuntimeError("One of CP2K's SCFs did not converge.")
    return Steps(list(seconds), list(map(int, iterations[1:])), list(conserved * units.Hartree))
