# Learn a potential for liquid phosphorus from nothing, and search 2500 K with it. Needs the lammps
# extra; run it with --workers 2. Every exploring ladder starts from fresh P4. Some rewind, to learn
# how molecules break, which is what sets the transition. Only after those do molecules last long
# enough to be squeezed hard. The electrons are kept as near their ground state, which
# Car-Parrinello dynamics has, as lets the SCF converge readily.
format: 1
name: phosphorus-learn
description: A surrogate learns BLYP phosphorus from nothing, then searches the 2500 K isotherm.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.1 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, electronic_temperature: 1000 K, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 0, production: 2.4 ps, levels_interval: 3 ps}
learn:
  budget: 3 h
  label_interval: 1.2 ps
  explore:
    - {name: tiny-a, atoms: 16, temperature: 2500 K, pressure: [1.5 GPa, 2.5 GPa, 4 GPa, 1 GPa]}
    - {name: tiny-b, atoms: 16, temperature: 1500 K, pressure: [2 GPa, 4 GPa, 6 GPa, 9 GPa]}
    - {name: tiny-c, atoms: 16, temperature: 3700 K, pressure: [1.5 GPa, 1 GPa], repeats: 2}
    - {name: tiny-d, atoms: 16, temperature: 3200 K, pressure: 1.5 GPa, repeats: 4}
    - {name: tiny-e, atoms: 16, temperature: 2600 K, pressure: 2.8 GPa, repeats: 4}
    - {name: tiny-f, atoms: 16, temperature: 1800 K, pressure: 5.5 GPa, repeats: 3}
    - {name: half-a, atoms: 32, temperature: 2500 K, pressure: [2 GPa, 3 GPa, 4 GPa, 2 GPa, 1.5 GPa, 1 GPa]}
    - {name: half-b, atoms: 32, temperature: 1500 K, pressure: [1 GPa, 3 GPa, 6 GPa, 9 GPa, 5 GPa, 3 GPa]}
    - {name: half-c, atoms: 32, temperature: 3500 K, pressure: [1 GPa, 0.75 GPa]}
    - {name: half-d, atoms: 32, temperature: 3100 K, pressure: [1.5 GPa, 1 GPa], repeats: 2}
    - {name: half-e, atoms: 32, temperature: 2000 K, pressure: [4.5 GPa, 3 GPa], repeats: 2}
    - {name: half-f, atoms: 32, temperature: 2600 K, pressure: [2.5 GPa, 2 GPa, 1.5 GPa], repeats: 2}
    - {name: full-a, temperature: 2500 K, pressure: [2 GPa, 3 GPa, 2 GPa, 1.5 GPa]}
    - {name: full-b, temperature: 1750 K, pressure: [3 GPa, 5 GPa, 7 GPa, 4 GPa]}
    - {name: break-a, rewind: true, atoms: 16, temperature: 3000 K, density: [1 g/cm3, 1.2 g/cm3], production: 30 ps, repeats: 2}
    - {name: break-b, rewind: true, atoms: 32, temperature: 1500 K, density: 1.9 g/cm3, production: 15 ps}
    - {name: break-c, rewind: true, atoms: 32, temperature: 2000 K, density: 1.6 g/cm3, production: 15 ps}
    - {name: break-d, rewind: true, atoms: 32, temperature: 2500 K, density: 1.3 g/cm3, production: 25 ps}
    - {name: break-e, rewind: true, atoms: 16, temperature: 2600 K, density: [1.2 g/cm3, 1.4 g/cm3], production: 50 ps, repeats: 4}
    - {name: dense, temperature: 1500 K, pressure: [3 GPa, 4.5 GPa, 6 GPa, 7 GPa]}
ladders:
  - name: compress
    temperature: 2500 K
    pressure: {from: 1 GPa, to: 4 GPa, step: 0.5 GPa}
    search: {resolution: 0.25 GPa}
    equilibration: 1 ps
    production: 3 ps
