# The band structure of silicon, and how pressure narrows its indirect gap, in a few minutes.
# The study chooses the k-points. Kohn-Sham gaps are well below the measured 1.17 eV.
format: 1
name: silicon-bands
description: DFT. The bands, density of states and gaps of silicon, at 0 and 8 GPa.
structure: {builder: crystal, formula: Si, lattice: diamond, a: 5.43 A}
engine: {name: pyscf, xc: pbe}
studies:
  - {kind: bands, pressure: [0 GPa, 8 GPa], stability_check: false}
