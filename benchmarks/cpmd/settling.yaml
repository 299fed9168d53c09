# Do temperature and pressure settle, and do the electrons stay cold?
#   aimd-flows run benchmarks/cpmd/settling.yaml --home runs/cpmd
name: settling
structure: {builder: p4-liquid, atoms: 8, cell: fcc, density: 1.56 g/cm3}
engine: {name: cpmd, method: cp, pseudopotentials: {P: P_MT_BLYP.psp}, cell_mass_ratio: 0.2387}
dynamics: {equilibration: 0.2 ps, production: 1.05 ps}
ladders:
  - {temperature: 1500 K, pressure: 2.2 GPa}
