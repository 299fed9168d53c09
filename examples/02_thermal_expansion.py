"""Heat a Lennard-Jones crystal of argon along a ladder, and watch it expand."""

from itertools import pairwise
from math import hypot

from aimd_flows import Campaign

campaign = Campaign(
    name="example-argon",
    structure={"builder": "crystal", "formula": "Ar", "lattice": "fcc", "a": "5.3 A", "repeat": 2},
    engine={"name": "lammps", "pair_style": "lj/cut 8", "pair_coeff": "* * 0.0103 3.405"},
    dynamics={"timestep": "10 fs", "equilibration": "10 ps", "production": "20 ps"},
    ladders=[{"pressure": "1 bar", "temperature": ["20 K", "35 K", "50 K"]}],
)
with campaign.run() as results:
    rungs = results.rungs(campaign.name)

densities = [(rung["density_g_cm3"], rung["density_error_g_cm3"]) for rung in rungs]
for rung, (density, error) in zip(rungs, densities, strict=True):
    print(f"{rung['target_temperature_K']:.0f} K: {density:.4f} ± {error:.4f} g/cm3")

# It stays a crystal, and each step lowers its density by far more than the errors.
assert all(rung["matter"] == "crystal" for rung in rungs)
for (cold, cold_error), (hot, hot_error) in pairwise(densities):
    assert cold - hot > 5 * hypot(cold_error, hot_error)
