# A control for the verdicts: the 6000 K isotherm of carbon-6000K with a bond-order potential, in minutes.
# LAMMPS has the LCBOP of Los and Fasolino, PRB 68, 024107 (2003). Needs the lammps extra.
format: 1
name: carbon-lcbop
description: Classical. Liquid carbon at 6000 K, 216 atoms from 1.75 to 4 g/cm3, and back.
structure: {builder: carbon-liquid, atoms: 216}
engine: {name: lammps, potential: lcbop}
dynamics: {timestep: 0.25 fs, melt: 2 ps, equilibration: 1 ps, production: 4 ps}
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.75 g/cm3, to: 4 g/cm3, step: 0.25 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.75 g/cm3, to: 1.75 g/cm3, step: 0.25 g/cm3}
