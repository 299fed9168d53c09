# Paths through the state points at which L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006,
# chapter 5, saw P4 turn into a network: 2.0 GPa at 2500 K, 1.5 GPa at 2700 K, 3100 K at 1 GPa and
# 3500 K at 0.5 GPa. That work used Car-Parrinello dynamics and plane waves; this is
# Born-Oppenheimer dynamics in a Gaussian basis. See its cost with `check` first.
format: 1
name: phosphorus-2500-3500K
description: The published hot paths. 64 P atoms heated at 1 GPa, and paths that branch off.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.26 g/cm3}
engine: {name: pyscf, xc: blyp}
dynamics: {timestep: 2 fs, melt: 5 ps, equilibration: 1 ps, production: 4 ps}
ladders:
  - name: heat
    pressure: 1 GPa
    temperature: {from: 1500 K, to: 3100 K, step: 100 K}
  - name: compress-2500K
    after: {ladder: heat, temperature: 2500 K}
    pressure: {from: 1.2 GPa, to: 2.2 GPa, step: 0.2 GPa}
  - name: compress-2700K
    after: {ladder: heat, temperature: 2700 K}
    pressure: [1.2 GPa, 1.4 GPa, 1.5 GPa, 1.7 GPa]
  - name: expand
    after: {ladder: heat, temperature: 2500 K}
    pressure: [0.75 GPa, 0.5 GPa]
  - name: heat-0.5GPa
    after: expand
    temperature: [2600 K, 2700 K, 2800 K, 2900 K, 3000 K, 3250 K, 3500 K]
