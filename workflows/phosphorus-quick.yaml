# Real DFT on two P4 molecules, to see the whole program work in a minute or two.
# Eight atoms and a tenth of a picosecond say nothing about the liquid.
format: 1
name: phosphorus-quick
description: A first run. 8 P atoms at three pressures; far too small and short for physics.
structure: {builder: p4-liquid, atoms: 8, cell: cubic, density: 1.56 g/cm3}
engine: {name: pyscf, xc: blyp}
dynamics:
  timestep: 2 fs
  equilibration: 20 steps
  production: 40 steps
  levels_interval: 10 steps
ladders:
  - name: compress
    temperature: 1500 K
    pressure: [2 GPa, 4 GPa, 6 GPa]
