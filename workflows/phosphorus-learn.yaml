# Learn a potential for fluid phosphorus from nothing, freeze it, and search 2500 K with it. Needs
# the lammps extra; run it with --workers 2. Labels have k-points, and electrons at the ions'
# temperature.
format: 1
name: phosphorus-learn
description: A surrogate learns BLYP phosphorus from nothing, then searches the 2500 K isotherm.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.1 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 3 ps, levels_interval: 3 ps}
learn: {budget: 6 h, check_kpts: baldereschi}
studies:
  - kind: learn
    temperature: {from: 1200 K, to: 3600 K}
    pressure: {from: 0.05 GPa, to: 7 GPa}
    labels: 400
  # Most of that range is the network. Both liquids, and the states between them, are here.
  - kind: learn
    name: transition
    from: learn
    temperature: {from: 1300 K, to: 2500 K}
    density: {from: 0.9 g/cm3, to: 2.5 g/cm3}
    labels: 400
ladders:
  - name: compress
    temperature: 2500 K
    pressure: {from: 1 GPa, to: 4 GPa, step: 0.5 GPa}
    search: {resolution: 0.25 GPa}
