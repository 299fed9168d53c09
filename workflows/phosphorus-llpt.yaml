# Phosphorus's liquid-liquid transition at 1500 K, on the ready surrogate. Needs the lammps extra.
# DFT checks one frame of each rung, which takes most of the time.
format: 1
name: phosphorus-llpt
description: 64 P atoms on the ready BLYP surrogate. A search for the transition at 1500 K.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.15 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 4 ps, levels_interval: 4 ps}
learn: {budget: 1 h, potential: phosphorus, check_kpts: baldereschi}
ladders:
  - name: compress
    temperature: 1500 K
    pressure: {from: 0.6 GPa, to: 7 GPa, step: 0.8 GPa}
    search: {resolution: 0.4 GPa}
