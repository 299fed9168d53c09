# Real DFT on a drop of hot carbon, to see the whole program work in a minute or two.
# Eight atoms and a few dozen femtoseconds say nothing about the liquid.
format: 1
name: carbon-quick
description: A first run. 8 C atoms at three densities; far too small and short for physics.
structure: {builder: carbon-liquid, atoms: 8, cell: cubic}
engine: {name: pyscf, xc: bp86}
dynamics:
  timestep: 0.5 fs
  equilibration: 20 steps
  production: 40 steps
  levels_interval: 10 steps
ladders:
  - name: compress
    temperature: 6000 K
    density: [2.0 g/cm3, 2.4 g/cm3, 2.8 g/cm3]
