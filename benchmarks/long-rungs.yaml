# How long the molecular fluid lasts under its limit at 4 ps, and whether the ready surrogate stays
# stable meanwhile. Run it with --workers 2.
format: 1
name: long-rungs
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.15 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 69 ps, levels_interval: 70 ps, frame_interval: 50 steps}
learn: {budget: 1 h, potential: phosphorus}
ladders:
  - {name: low, temperature: 2500 K, pressure: 1.25 GPa}
  - {name: high, temperature: 2500 K, pressure: 1.5 GPa}
