"""The whole chain, with Lennard-Jones argon as the teacher: learn from nothing, freeze, find the
coexistence and correct it. That must agree with the same study on the teacher itself.

    python benchmarks/learned_coexistence.py [--atoms N] [--target "1 %"] [--seed N] [--workers N]

It resumes if it is run again, and exits with 1 if the two differ by over three standard errors.
"""

import argparse
import math
import sys
import time
from pathlib import Path

from aimd_flows import Campaign

ARGON = {
    "name": "lammps",
    "pair_style": "lj/smooth/linear 10.215",
    "pair_coeff": "* * 0.0103236 3.405",
}
STUDY = {
    "kind": "coexistence",
    "temperature": "110 K",
    "density": {"from": "0.05 g/cm3", "to": "1.25 g/cm3"},
    "timestep": "16 fs",
}
MOST_SIGMAS = 3.0


def run(name, options, studies, **keys):
    name = f"{name}-{options.atoms}-{options.seed}"
    campaign = Campaign(
        name,
        structure={"builder": "liquid", "formula": "Ar", "atoms": options.atoms},
        engine=ARGON,
        studies=studies,
        seed=options.seed,
        home=options.home,
        say=lambda _: None,
        **keys,
    )
    began = time.monotonic()
    with campaign.run(workers=options.workers) as results:
        found = results.studies(name)[-1]
    print(f"{name}: {found['model']}, {(time.monotonic() - began) / 60:.1f} min in this call")
    for study in (found, *found.get("parts", ())):
        for warning in study["warnings"]:
            print(f"  {study['name']}: {warning}")
    return found["points"][0]


def pressure_MPa(point, name):
    if point[f"{name}_GPa"] is None:
        sys.exit(f"There is no {name.replace('_', ' ')}. See the warnings above.")
    return 1000 * point[f"{name}_GPa"], 1000 * point[f"{name}_error_GPa"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, default=128)
    parser.add_argument("--target", default="1 %", help="of each study's own pressure")
    parser.add_argument("--labels", type=int, help="a quick trial: so few, and no pilots")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--home", default=Path(__file__).parents[1] / "runs/learned-coexistence")
    options = parser.parse_args()
    study = STUDY | {"target_error": options.target}
    teacher = run("teacher", options, [study])
    correction = {"target_error": "0.05 meV/atom", "budget": "15 min"}  # 0.7% of the pressure
    studies, learn = [study | {"correction": correction}], {"budget": "10 min"}
    if options.labels:
        first = {key: STUDY[key] for key in ("temperature", "density")}
        first |= {"kind": "learn", "labels": options.labels, "atoms": options.atoms}
        studies, learn = [first, studies[0] | {"from": "learn"}], learn | {"pilots": 0}
    learned = run("learned", options, studies, learn=learn)
    rows = {
        "teacher": pressure_MPa(teacher, "pressure"),
        "surrogate": pressure_MPa(learned, "pressure"),
        "corrected": pressure_MPa(learned, "corrected_pressure"),
    }
    for name, (value, error) in rows.items():
        print(f"{name:10} {value:.4f} ± {error:.4f} MPa")
    (own, own_error), (corrected, error) = rows["teacher"], rows["corrected"]
    sigmas = (corrected - own) / math.hypot(own_error, error)
    print(f"The corrected pressure is {sigmas:+.1f} standard errors from the teacher's.")
    sys.exit(abs(sigmas) > MOST_SIGMAS)


if __name__ == "__main__":
    main()
