"""Learn liquid CuZr from nothing with the defaults, and compare its density with its teacher's.

python benchmarks/learned_alloy.py [--home runs/learned_alloy]
"""

import argparse

from aimd_flows import Campaign

COMMON = {
    "structure": {"builder": "liquid", "formula": "CuZr", "atoms": 128, "density": "6.8 g/cm3"},
    "engine": {"name": "lammps", "pair_style": "eam/fs", "pair_coeff": "* * CuZr_mm.eam.fs Cu Zr"},
    "dynamics": {"equilibration": "5 ps", "production": "20 ps"},
    "ladders": [{"temperature": ["2000 K", "1500 K"], "pressure": "0 GPa"}],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--home", default="runs/learned_alloy")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    rows = {}
    for name, more in (("teacher", {}), ("learned", {"learn": {"budget": "10 min"}})):
        campaign = Campaign(name=name, home=args.home, **COMMON, **more)
        rows[name] = campaign.run(workers=args.workers).rungs(name)
    for teacher, learned in zip(*rows.values(), strict=True):
        found = [
            f"{x['density_g_cm3']:.4f} ± {x['density_error_g_cm3']:.4f}" for x in (teacher, learned)
        ]
        share = learned["density_g_cm3"] / teacher["density_g_cm3"] - 1
        print(f"{teacher['rung']}: {found[0]} g/cm3, learned {found[1]} ({share:+.2%})")


if __name__ == "__main__":
    main()
