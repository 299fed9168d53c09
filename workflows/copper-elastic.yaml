# The lattice constant of copper, and its elastic constants under pressure, in a few seconds.
# EMT is a simple model that comes with ASE. Name another calculator to use that in its place.
format: 1
name: copper-elastic
description: Classical. The relaxed cell and the static elastic constants of copper, to 20 GPa.
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.615 A}
engine: {name: ase, calculator: ase.calculators.emt.EMT}
studies:
  - {kind: relax}
  - {kind: elastic, from: relax, pressure: [0 GPa, 10 GPa, 20 GPa]}
