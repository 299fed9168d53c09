"""PBE gaps of MgO and CaO under pressure from the `bands` study, beside all-electron GGA values.

    python benchmarks/band_gaps.py [MgO] [CaO] [--cutoff "600 Ry"] [--mesh N] [--home FOLDER]

Those are from Table XIII of T. Tsuchiya, Molecular Dynamics of Pressure-Induced Structural
Transformations and Elastic Stability in Oxide Minerals, thesis, Osaka (2000).
It resumes if it is run again with the same settings and home.
"""

import argparse
from pathlib import Path

from ase.build import bulk

from aimd_flows import Campaign

LATTICE_A = {"MgO": 4.21, "CaO": 4.81}
# By pressure in GPa: the direct gaps at Γ, X and L, and the gap from Γ to X, in eV.
ALL_ELECTRON = {
    "MgO": {
        2.7: (4.73, 10.39, 8.55, None),
        104.4: (8.55, 11.08, 11.23, None),
        222.9: (11.29, 11.26, 12.89, 9.21),
    },
    "CaO": {
        0.2: (5.25, 4.38, 8.83, 3.97),
        69.0: (7.40, 3.88, 10.89, 3.61),
        160.5: (7.53, 3.29, 12.17, 3.22),
    },
}


def campaign(formula: str, options: argparse.Namespace) -> Campaign:
    engine = {"name": "pyscf", "xc": "pbe", "cutoff": options.cutoff, "basis": options.basis}
    if options.mesh:
        engine["kpts"] = {"size": [options.mesh] * 3, "gamma": True}
    pressures = [f"{pressure} GPa" for pressure in ALL_ELECTRON[formula]]
    settings = [options.cutoff, options.basis, options.mesh]
    return Campaign(
        "-".join(str(x).replace(" ", "") for x in ["gaps", formula, *settings] if x),
        structure=bulk(formula, "rocksalt", a=LATTICE_A[formula]),
        engine={key: value for key, value in engine.items() if value},
        studies=[{"kind": "bands", "pressure": pressures, "stability_check": False}],
        home=options.home,
    )


def row(formula: str, point: dict) -> str:
    ours = [*map(point["direct_gaps_eV"].get, "ΓXL"), point["gaps_from_gamma_eV"].get("X")]
    pairs = zip(ours, ALL_ELECTRON[formula][point["pressure_GPa"]], strict=True)
    cells = [formula, f"{point['pressure_GPa']:g}", f"{point['cell_A'][0]:.4f}"]
    cells += ["{} ({})".format(*("-" if x is None else f"{x:.2f}" for x in pair)) for pair in pairs]
    edges = f"{point['valence_maximum_at']} to {point['conduction_minimum_at']}"
    return f"| {' | '.join(cells)} | {point['gap_eV']:.2f}, {edges} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("crystals", nargs="*", default=list(LATTICE_A), help="MgO, CaO or both")
    parser.add_argument("--cutoff", help="with its unit; by default the engine's")
    parser.add_argument("--basis", help="by default the engine's")
    parser.add_argument("--mesh", type=int, help="points along each axis; by default the study's")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--home", type=Path)
    options = parser.parse_args()
    if unknown := set(options.crystals) - set(LATTICE_A):
        parser.error(f"{min(unknown)} is not one of {', '.join(LATTICE_A)}")
    lines = ["| crystal | GPa | a, Å | Γ | X | L | Γ–X | least gap |", "|---" * 8 + "|"]
    for formula in options.crystals:
        own = campaign(formula, options)
        (study,) = own.run(workers=options.workers).studies(own.name)
        lines += [row(formula, point) for point in study["points"]]
        print(f"{formula}: {study['model']}", *study["warnings"], sep="\n  ")
    print("In eV, with the all-electron values in brackets.", *lines, sep="\n")


if __name__ == "__main__":
    main()
