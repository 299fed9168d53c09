# How far the limit of stability at 2500 K falls when rungs are ten times as long as the published
# 4 ps. Each starts from fresh molecules. Run it with `aimd-flows run benchmarks/long_rungs.yaml`.
format: 1
name: long-rungs
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.05 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 0, production: 40 ps, levels_interval: 40 ps, frame_interval: 50 steps}
learn: {budget: 1 h, potential: phosphorus}
ladders:
  - {name: low, temperature: 2500 K, pressure: 1 GPa}
  - {name: middle, temperature: 2500 K, pressure: 1.25 GPa}
  - {name: high, temperature: 2500 K, pressure: 1.5 GPa}
