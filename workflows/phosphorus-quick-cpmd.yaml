# Car-Parrinello dynamics of two P4 molecules with CPMD, to see the whole program work.
# Eight atoms and a few dozen femtoseconds say nothing about the liquid.
format: 1
name: phosphorus-quick-cpmd
description: A first CPMD run. 8 P atoms at three pressures; far too small and short for physics.
structure: {builder: p4-liquid, atoms: 8, cell: cubic, density: 1.56 g/cm3}
engine: {name: cpmd, method: cp, xc: blyp}
dynamics:
  equilibration: 100 steps
  production: 200 steps
  levels_interval: 100 steps
ladders:
  - name: compress
    temperature: 1500 K
    pressure: [2 GPa, 4 GPa, 6 GPa]
