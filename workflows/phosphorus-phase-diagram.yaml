# The ready surrogate from 1500 to 3500 K, with the published 4 ps a rung and one DFT check in
# each. Needs the lammps extra; run it with --workers 2. From 2500 K up, its P4 fluid lasts too short
# a time for a search, so those isotherms are plain ladders.
format: 1
name: phosphorus-phase-diagram
description: 64 P atoms on the ready BLYP surrogate. Searches at 1500 and 2000 K, and three hotter isotherms.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.4 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 4 ps, levels_interval: 4 ps}
learn: {budget: 1 h, potential: phosphorus}
ladders:
  - name: cold
    temperature: 1500 K
    pressure: {from: 2.2 GPa, to: 8.2 GPa, step: 1 GPa}
    search: {resolution: 0.5 GPa}
  - name: warm
    temperature: 2000 K
    pressure: {from: 1 GPa, to: 5 GPa, step: 0.5 GPa}
    search: {resolution: 0.5 GPa}
  - {name: hot, temperature: 2500 K, pressure: [2 GPa, 1.5 GPa, 1 GPa]}
  - {name: hotter, temperature: 3000 K, pressure: [2 GPa, 1.5 GPa, 1 GPa]}
  - {name: hottest, temperature: 3500 K, pressure: [2 GPa, 1.5 GPa, 1 GPa]}
