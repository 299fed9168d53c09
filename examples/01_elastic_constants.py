"""Relax copper with ASE's EMT potential, and find its elastic constants."""

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.eos import calculate_eos
from ase.units import GPa

from aimd_flows import Campaign

campaign = Campaign(
    name="example-copper",
    structure=bulk("Cu", a=3.615, cubic=True),
    engine={"name": "ase", "calculator": "ase.calculators.emt.EMT"},
    studies=[{"kind": "relax"}, {"kind": "elastic", "from": "relax"}],
)
with campaign.run() as results:
    relaxed, elastic = results.studies(campaign.name)

a = relaxed["cell_A"][0]
(point,) = elastic["points"]
c = np.array(point["elastic_GPa"])
print(f"a = {a:.4f} Å; C11 = {c[0, 0]:.1f}, C12 = {c[0, 1]:.1f}, C44 = {c[3, 3]:.1f} GPa")

# The study works from stresses. A fit to energies must give the same volume and bulk modulus.
atoms = bulk("Cu", a=a, cubic=True)
atoms.calc = EMT()
volume, _, modulus = calculate_eos(atoms, eps=0.01).fit()
assert np.isclose(a**3, volume, rtol=0.001)
assert np.isclose(point["bulk_modulus_GPa"], modulus / GPa, rtol=0.01)
assert point["stable"]
