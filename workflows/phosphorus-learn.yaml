# Learn a potential for liquid phosphorus from nothing, and search 2500 K with it. Needs the lammps
# extra; run it with --workers 2. Each exploring ladder starts from fresh P4 and breaks it up.
format: 1
name: phosphorus-learn
description: A surrogate learns BLYP phosphorus from nothing, then searches the 2500 K isotherm.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.2 g/cm3}
engine: {name: pyscf, xc: blyp, cutoff: 50 Ry, electronic_temperature: 2500 K, scf_tolerance: 3.0e-3}
dynamics: {timestep: 2 fs, equilibration: 1 ps, production: 5 ps}
learn:
  budget: 3 h
  label_interval: 1.6 ps
  explore:
    - {name: tiny1, atoms: 16, temperature: 2500 K, pressure: [1.5 GPa, 2.5 GPa, 4 GPa, 1 GPa]}
    - {name: tiny2, atoms: 16, temperature: 1500 K, pressure: [2 GPa, 4 GPa, 6 GPa, 9 GPa]}
    - {name: tiny3, atoms: 16, temperature: 3500 K, pressure: [1 GPa, 2 GPa, 0.6 GPa]}
    - {name: tiny4, atoms: 16, temperature: 3000 K, pressure: [1 GPa, 1.5 GPa, 2.5 GPa]}
    - {name: half1, atoms: 32, temperature: 2500 K, pressure: [1 GPa, 1.5 GPa, 2 GPa, 3 GPa, 4 GPa, 2 GPa, 1.5 GPa, 1 GPa]}
    - {name: half2, atoms: 32, temperature: 1500 K, pressure: [1.5 GPa, 3.5 GPa, 5.5 GPa, 8 GPa, 5 GPa, 2 GPa]}
    - {name: half3, atoms: 32, temperature: 2000 K, pressure: [2 GPa, 3 GPa, 4 GPa, 5 GPa, 2 GPa]}
    - {name: half4, atoms: 32, temperature: 3000 K, pressure: [0.7 GPa, 1.2 GPa, 2 GPa, 1 GPa]}
    - {name: half5, atoms: 32, temperature: 3500 K, pressure: [0.5 GPa, 1 GPa, 2 GPa]}
    - {name: half6, atoms: 32, temperature: 2500 K, pressure: [2 GPa, 2.5 GPa, 3 GPa]}
    - {name: half7, atoms: 32, temperature: 2700 K, pressure: [1.5 GPa, 2 GPa, 2.5 GPa]}
    - {name: full1, temperature: 2500 K, pressure: [1.5 GPa, 2.5 GPa, 3.5 GPa, 2 GPa]}
    - {name: full2, temperature: 1750 K, pressure: [3.5 GPa, 7 GPa]}
    - {name: full3, temperature: 3000 K, pressure: [1.2 GPa, 2 GPa]}
ladders:
  - name: compress
    temperature: 2500 K
    pressure: {from: 0.6 GPa, to: 4.2 GPa, step: 0.4 GPa}
    search: {resolution: 0.2 GPa}
    production: 19 ps
