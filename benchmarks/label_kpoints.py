"""How far a potential's labels are from converged k-points.

    python benchmarks/label_kpoints.py POTENTIAL [--frames 12] [--atoms 16]

Some of its typical labels are computed again, with one more point along each axis. A free energy
feels the mean difference, and the fit averages the scatter away.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import sem

from aimd_flows.engines.kmesh import with_kpts
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.mlip.labels import KELVIN, TYPICAL, Differences, differences
from aimd_flows.mlip.potentials import potential_content, unpack_potential
from aimd_flows.spec.kpoints import mesh_size, read_kpts
from aimd_flows.structures.cells import density_g_cm3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("potential")
    parser.add_argument("--frames", type=int, default=12)
    parser.add_argument("--atoms", type=int, default=16)
    args = parser.parse_args()
    potential = unpack_potential(potential_content(args.potential, Path(), "POTENTIAL"), "It")
    teacher, found = potential.teacher, []
    labels = [x for x in potential.labels if x.info["reason"] == TYPICAL and len(x) == args.atoms]
    labels.sort(key=density_g_cm3)
    for place in np.linspace(0, len(labels) - 1, args.frames).round().astype(int):
        label = labels[place]
        mesh = mesh_size(teacher.get("kpts"), label)
        finer = with_kpts(teacher, read_kpts([count + 1 for count in mesh]))
        engine = engine_class(teacher["name"])(finer, Resources(1, 8.0))
        found.append(differences(label, engine.label(label, label.info[KELVIN], Path())[0]))
        print(f"{density_g_cm3(label):.2f} g/cm3", mesh, np.round(found[-1], 4), flush=True)
    for name, values in zip(Differences._fields, np.transpose(found), strict=True):
        print(f"{name}: {values.mean():.4f} ± {sem(values):.4f}, scatter {values.std(ddof=1):.4f}")


if __name__ == "__main__":
    main()
