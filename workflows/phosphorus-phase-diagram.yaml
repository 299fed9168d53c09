# The ready surrogate from 1500 to 3500 K, with the published 4 ps of production a rung, and one DFT
# check in each. Needs the lammps extra; run it with --workers 2. phosphorus-llpt has 2500 K, and
# `aimd-flows phase-diagram` joins the two. Under 1 GPa DFT is slow, and from 2700 K the
# molecules break even there, so those isotherms only expand the network.
format: 1
name: phosphorus-phase-diagram
description: 64 P atoms on the ready BLYP surrogate. Searches at 1500 and 2000 K, and two hotter isotherms.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.1 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 4 ps, levels_interval: 4 ps}
learn: {budget: 1 h, potential: phosphorus}
ladders:
  - name: at1500
    temperature: 1500 K
    pressure: {from: 2.2 GPa, to: 9.4 GPa, step: 1.2 GPa}
    search: {resolution: 0.6 GPa, replicas: 0}
  - name: at2000
    temperature: 2000 K
    pressure: {from: 2 GPa, to: 6 GPa, step: 0.5 GPa}
    search: {resolution: 0.5 GPa, replicas: 0}
  - {name: at2700, temperature: 2700 K, pressure: [2 GPa, 1.5 GPa]}
  - {name: at3500, temperature: 3500 K, pressure: [2 GPa, 1.5 GPa]}
