# The ready surrogate from 1500 to 3500 K, with the published 4 ps of production a rung, and one DFT
# check in each. Needs the lammps extra; run it with --workers 2. phosphorus-llpt has 1500 K, and
# `aimd-flows phase-diagram` joins the two. Above 2500 K the molecules break at almost any
# pressure, so the line is crossed by heating.
format: 1
name: phosphorus-phase-diagram
description: 64 P atoms on the ready BLYP surrogate. Searches at 2000 and 2500 K, and heating at 1 and 0.5 GPa.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.1 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 4 ps, levels_interval: 4 ps}
learn: {budget: 1 h, potential: phosphorus, check_kpts: baldereschi}
ladders:
  - name: at2000K
    temperature: 2000 K
    pressure: {from: 0.5 GPa, to: 6 GPa, step: 0.5 GPa}
    search: {resolution: 0.5 GPa, replicas: 0}
  - name: at2500K
    temperature: 2500 K
    pressure: {from: 0.25 GPa, to: 3 GPa, step: 0.25 GPa}
    search: {resolution: 0.25 GPa, replicas: 0}
  - name: at1GPa
    pressure: 1 GPa
    temperature: {from: 1500 K, to: 3500 K, step: 250 K}
    search: {resolution: 250 K, replicas: 0}
  - name: at0.5GPa
    pressure: 0.5 GPa
    temperature: {from: 2000 K, to: 3500 K, step: 250 K}
